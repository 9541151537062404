"""The part of a state that people put in: raw files, manual flags and assignments."""

from dataclasses import dataclass, field

from edges_archive.store._journal.entries import (
    Assignment,
    Commit,
    Entry,
    ManualFlag,
    Occurrence,
    Reading,
    Recount,
    Retraction,
    Supersession,
    Withdrawal,
)
from edges_archive.store._journal.holdings import Holdings


@dataclass(frozen=True)
class Event:
    """An entry that changed what is in force, with the commit that holds it."""

    entry: Retraction | Supersession | ManualFlag | Assignment | Withdrawal
    commit: Commit


@dataclass
class Inputs:
    """What those entries add up to. ``State`` describes each field."""

    holdings: Holdings = field(default_factory=Holdings)
    events: list[Event] = field(default_factory=list)
    flags: dict[str, ManualFlag] = field(default_factory=dict)
    all_flags: dict[str, ManualFlag] = field(default_factory=dict)
    assignments: dict[str, Assignment] = field(default_factory=dict)
    all_assignments: dict[str, Assignment] = field(default_factory=dict)
    born: dict[object, Commit] = field(default_factory=dict)

    def apply(self, entry: Entry, commit: Commit) -> None:
        """Take one more entry into account."""
        if isinstance(entry, Reading | Recount):
            self.holdings.apply(entry, commit)
        elif isinstance(entry, Occurrence):
            key = (entry.file_id, entry.path)
            if key not in self.born or key in self.holdings.superseded:
                self.born[key] = commit
            self.holdings.apply(entry, commit)
        elif isinstance(entry, Retraction | Supersession):
            self.holdings.apply(entry, commit)
            self.events.append(Event(entry, commit))
        elif isinstance(entry, ManualFlag):
            self.flags[entry.flag_id] = entry
            self.all_flags[entry.flag_id] = entry
            self.born[entry.flag_id] = commit
            self.events.append(Event(entry, commit))
        elif isinstance(entry, Assignment):
            self.assignments[entry.assignment_id] = entry
            self.all_assignments[entry.assignment_id] = entry
            self.born[entry.assignment_id] = commit
            self.events.append(Event(entry, commit))
        elif isinstance(entry, Withdrawal):
            self.flags.pop(entry.flag_id or "", None)
            self.assignments.pop(entry.assignment_id or "", None)
            self.events.append(Event(entry, commit))

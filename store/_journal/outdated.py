"""Which runs would come out differently if they were made again today."""

from dataclasses import dataclass

from edges_archive.store._journal.entries import Assignment, ManualFlag, Run, Withdrawal
from edges_archive.store._journal.state import Event, RunHeader, State


@dataclass(frozen=True)
class OutdatedRun:
    """The latest version of a run, as ``name@version``, and what has changed since it was made."""

    label: str
    causes: list[str]


def outdated_runs(state: State) -> list[OutdatedRun]:
    """Return the runs whose files, flags or assignments have changed. A study's parts are left out.

    Data that were added since do not count, as only a run's own SQL could tell if it wants them.
    """
    files_changed = len(state.readings) != len(state.files)
    events = [e for e in state.events if isinstance(e.entry, ManualFlag | Assignment | Withdrawal)]
    if not files_changed and not events:
        return []
    latest: dict[str, RunHeader] = {}
    for header in state.run_headers():
        if "study" not in header.origin:
            latest[header.run] = header
    outdated = []
    for header in latest.values():
        later = [event for event in events if event.commit.sequence > header.commit.sequence]
        if not files_changed and not later:
            continue
        run = state.runs[header.run, header.version]
        causes = [*_changed_files(state, run), *_changed_by_hand(state, run, later)]
        if causes:
            outdated.append(OutdatedRun(f"{run.run}@{run.version}", list(dict.fromkeys(causes))))
    return outdated


def _changed_files(state: State, run: Run) -> list[str]:
    reading_ids = [one.reading_id for found in run.bindings.rows.values() for one in found]
    reading_ids += [one.reading_id for found in run.bindings.files.values() for one in found]
    causes = []
    for reading_id in dict.fromkeys(reading_ids):
        file_id = state.readings[reading_id].file_id
        if file_id not in state.files:
            causes.append(_why_gone(state, file_id))
        elif state.files[file_id].reading_id != reading_id:
            causes.append(f"{state.current_paths(file_id)[0]} was read again")
    return causes


def _why_gone(state: State, file_id: str) -> str:
    for (old_id, path), superseded in state.superseded.items():
        if old_id == file_id:
            return f"{path} has grown" if superseded.cause == "grown" else f"{path} was corrected"
    for old_id, path in state.retracted:
        if old_id == file_id:
            return f"{path} was retracted"
    return f"file {file_id} was withdrawn"


def _changed_by_hand(state: State, run: Run, events: list[Event]) -> list[str]:
    """Return the flags and assignments, made or withdrawn after a run, that reach its nights."""
    nights = {one.night for one in run.bindings.rows.get("select", [])}
    nights.update(one.night for one in run.bindings.run_nights)
    applied = {match.flag.flag_id for match in run.bindings.flags}
    calibrates = any(step.name == "calibrate" for step in run.steps)
    causes = []
    for event in events:
        entry = event.entry
        if isinstance(entry, ManualFlag):
            named = nights.intersection(entry.nights) if entry.nights else nights
            if entry.flag_id in state.flags and _reaches(entry, named):
                causes.append(f"flag {entry.flag_id} was added")
        elif isinstance(entry, Assignment):
            if calibrates and entry.assignment_id in state.assignments and _reaches(entry, nights):
                causes.append(f"{entry.source} was assigned")
        elif isinstance(entry, Withdrawal):
            if entry.flag_id in applied:
                causes.append(f"flag {entry.flag_id} was withdrawn")
            assignment = state.all_assignments.get(entry.assignment_id or "")
            if assignment and any(
                assignment.source in season.sources.values() for season in run.bindings.seasons
            ):
                causes.append(f"{assignment.source} was unassigned")
    return causes


def _reaches(entry: ManualFlag | Assignment, nights: set[str]) -> bool:
    """Say whether a range of time meets any of these dates. ISO times sort as text."""
    first_date = (entry.start_utc or "")[:10]
    end_utc = entry.end_utc or "9999"
    return any(first_date <= night and f"{night}T00:00:00" < end_utc for night in nights)

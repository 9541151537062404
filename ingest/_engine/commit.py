"""The driver's part of an ingest: deciding what is new, and committing it."""

import logging
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from msgspec.structs import replace

from edges_archive.ingest._discovery import CONTAINER, Outcome, refused
from edges_archive.ingest._engine.archive_index import is_same_place
from edges_archive.ingest._engine.cross_checks import cross_check
from edges_archive.ingest._engine.repeats import count_repeated, find_repeats
from edges_archive.ingest._engine.store_file import store_problems
from edges_archive.ingest._reader import ReadOptions
from edges_archive.store import Store
from edges_archive.store._files import read_table
from edges_archive.store._journal import Entry, Occurrence, Reading, Retraction, Role
from edges_archive.store._support import DamageError, counted

# A commit is due after this much work, which is the most that a crash can cost.
_COMMIT_BYTES = 32 << 20
_COMMIT_SECONDS = 2.0
_SUBJECT = ("instrument", "source")

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True, repr=False)
class Ingested:
    """What an ingest did. Each list has a line per file; the last two give the cause as well.

    ``updated`` files were read again, with other options or to heal them. ``kinds`` counts the
    added files by kind, and ``n_integrations`` the cycles that the archive did not hold before.
    """

    added: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    n_integrations: int = 0

    def __repr__(self) -> str:
        return f"<Ingested: {self}>"

    def __str__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(self.kinds.items()))
        text = f"added {counted(len(self.added), 'file')}"
        text += f" ({kinds})" if kinds else ""
        text += f" with {counted(self.n_integrations, 'new cycle')}" if self.n_integrations else ""
        others = ("updated", "unchanged", "skipped", "refused")
        counts = [f"{len(getattr(self, name))} {name}" for name in others if getattr(self, name)]
        return "; ".join([text, *counts])


class Ledger:
    """Turns outcomes into journal entries. Earlier outcomes count as if already committed."""

    def __init__(self, store: Store, options: ReadOptions) -> None:
        state = store.state()
        self._store, self._options = store, options
        self._files, self._repeats = dict(state.files), dict(state.repeats)
        self._places: dict[str, dict[str, Role]] = defaultdict(dict)
        for (file_id, path), occurrence in state.occurrences.items():
            self._places[file_id][path] = occurrence.role
        self._omitted = state.omitted
        self._seen: set[str] = set()
        self._met: dict[tuple[str, str], tuple[str, ...]] = {}
        self._pending: list[Entry] = []
        self._pending_bytes, self._committed_at = 0, time.monotonic()
        self._report, self._new_cycles = Ingested(), 0

    def add(self, outcome: Outcome) -> None:
        """Account for one file."""
        if outcome.reading is None:
            getattr(self._report, outcome.status).append(outcome.message)
            level = logging.ERROR if outcome.status == "refused" else logging.INFO
            _log.log(level, "%s", outcome.message)
            return
        file_id, label = outcome.reading.file_id, outcome.found.label
        try:
            content = self._content(outcome, outcome.reading)
        except DamageError as error:
            self.add(refused(outcome.found, f"cannot be checked for repeated cycles: {error}"))
            return
        self._seen.add(file_id)
        place = self._place(outcome, file_id)
        is_added = place is not None and place.path not in self._places[file_id]
        if place:
            self._places[file_id][place.path] = place.role
        self._pending += [*content, place] if place else content
        self._pending_bytes += outcome.reading.bytes if content else 0
        if outcome.reading.kind == CONTAINER and not outcome.members:
            return
        if is_added:
            for warning in outcome.warnings if outcome.status == "known" else ():
                _log.warning("%s", warning)
            self._report.added.append(label)
            self._report.kinds[outcome.reading.kind] += 1
        else:
            (self._report.updated if content or place else self._report.unchanged).append(label)

    def commit_if_due(self) -> None:
        """Commit once enough work is waiting."""
        waited = time.monotonic() - self._committed_at
        if self._pending_bytes >= _COMMIT_BYTES or waited >= _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        """Commit what is waiting, if anything is."""
        entries, self._pending, self._pending_bytes = self._pending, [], 0
        if entries:
            self._store.commit("ingest", entries)
            self._committed_at = time.monotonic()

    def finish(self) -> Ingested:
        """Commit, note the doubts that involve several files, and say what was done."""
        self.commit()
        doubts = defaultdict(list)
        for file_id, message in cross_check(self._store.root, self._store.state(), self._seen):
            doubts[file_id].append(message)
        for file_id, messages in doubts.items():
            self._note_doubts(self._files[file_id], messages)
        self.commit()
        return Ingested(**{**vars(self._report), "n_integrations": self._new_cycles})

    def _content(self, outcome: Outcome, reading: Reading) -> list[Entry]:
        """Return the entries that store content, which are none if an earlier file had it."""
        if outcome.status == "known" or reading.file_id in self._seen:
            return []
        entries: list[Entry] = [reading]
        old = self._files.get(reading.file_id)
        if old is None or _cycles_may_differ(old, reading):
            entries = self._counting_once(outcome, reading, old)
        if old and any(blob.table == "cycles" for blob in reading.blobs):
            entries += self._renaming(reading)
        self._files[reading.file_id] = reading
        for warning in outcome.warnings:
            _log.warning("%s", warning)
        return entries

    def _counting_once(
        self, outcome: Outcome, reading: Reading, old: Reading | None
    ) -> list[Entry]:
        file_id = reading.file_id
        repeats, clashes = find_repeats(
            self._store.root, reading, self._files.values(), self._omitted
        )
        label, repeated = outcome.found.label, count_repeated(repeats)
        if repeated:
            holders = [self._name(r.of_file_id) or "this file" for r in repeats[:3]]
            where = ", ".join(holders) + (" and others" if len(repeats) > 3 else "")
            _log.warning(
                "%s: %d cycles repeat those of %s; each counts once", label, repeated, where
            )
        for other, count in clashes:
            _log.warning(
                "%s: %d cycles have the times of cycles in %s but other values; both count",
                *(label, count, self._name(other)),
            )
        entries: list[Entry] = [replace(reading, repeats=repeats)]
        if old is None:
            self._new_cycles += sum(b.rows for b in reading.blobs if b.table == "cycles") - repeated
        elif repeats or self._is_in_repeats(file_id):
            # The journal keeps a file's first repeats until it is withdrawn.
            withdrawn = Retraction(reason="read again, with other cycles", file_id=file_id)
            places = self._places[file_id].items()
            again = [Occurrence(file_id=file_id, path=path, role=role) for path, role in places]
            entries = [withdrawn, *entries, *again]
        self._repeats[file_id] = repeats
        return entries

    def _renaming(self, reading: Reading) -> list[Occurrence]:
        """Give every place of a file the instrument and source that its cycles now have."""
        named = {name: reading.options[name] for name in _SUBJECT if reading.options[name]}
        places = self._places[reading.file_id]
        changed = {p: new for p, old in places.items() if (new := replace(old, **named)) != old}
        places.update(changed)
        return [Occurrence(file_id=reading.file_id, path=p, role=r) for p, r in changed.items()]

    def _is_in_repeats(self, file_id: str) -> bool:
        held = (repeat.of_file_id for repeats in self._repeats.values() for repeat in repeats)
        return bool(self._repeats.get(file_id)) or file_id in held

    def _name(self, file_id: str) -> str:
        return next(iter(self._places[file_id]), "")

    def _place(self, outcome: Outcome, file_id: str) -> Occurrence | None:
        """Return the entry for where content was found, unless the journal has it already."""
        found, role, places = outcome.found, outcome.role, self._places[file_id]
        for path, old in sorted(places.items(), key=lambda place: place[0] != found.stored):
            # Paths that only look alike are told apart when both are met in one ingest.
            is_other = self._met.get((file_id, path), found.parts) != found.parts
            is_here = path == found.stored or (is_same_place(path, found.stored) and not is_other)
            if is_here and _set_of(old) == _set_of(role):
                self._met[file_id, path] = found.parts
                new = self._superseding(old, role)
                return None if new == old else Occurrence(file_id=file_id, path=path, role=new)
        # Equal bytes under one name in two sets of sweeps: the folders above tell them apart.
        path = found.stored
        for folder in reversed(found.above):
            path = f"{folder}/{path}" if path in places else path
        self._met[file_id, path] = found.parts
        return Occurrence(file_id=file_id, path=path, role=role)

    def _superseding(self, old: Role, new: Role) -> Role:
        """Keep an instrument or a source that the user may have chosen, unless they choose now."""
        kept = [n for n in _SUBJECT if getattr(old, n) and getattr(self._options, n) is None]
        return replace(new, **{name: getattr(old, name) for name in kept})

    def _note_doubts(self, reading: Reading, messages: list[str]) -> None:
        """Add to a file's problems. No step reads those, so its reading keeps its id."""
        stored = [blob for blob in reading.blobs if blob.table == "problems"]
        try:
            rows = [row for b in stored for row in read_table(self._store.root, b).to_pylist()]
        except DamageError:
            rows = None
        noted = {row["message"] for row in rows or []}
        fresh = [message for message in dict.fromkeys(messages) if message not in noted]
        for message in fresh:
            _log.warning("%s", message)
        if fresh and rows is not None and self._store.state().is_whole(reading):
            problems = [(row["line"], row["message"]) for row in rows] + [(None, m) for m in fresh]
            blobs = [blob for blob in reading.blobs if blob not in stored]
            blobs += store_problems(self._store.root, reading.file_id, problems)
            self._pending.append(replace(reading, blobs=blobs))


def _set_of(role: Role) -> tuple[str | None, str | None]:
    return role.observation, role.sweep_set


def _cycles_may_differ(old: Reading, new: Reading) -> bool:
    def shaping(reading: Reading) -> tuple[object, ...]:
        options = {key: value for key, value in reading.options.items() if key not in _SUBJECT}
        return reading.reader, reading.reader_version, options

    return shaping(old) != shaping(new)

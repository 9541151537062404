"""Checking an archive's own files against its journal, and the journal against itself."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from edges_archive.store import _journal
from edges_archive.store._files import ORIGINALS, fault_of
from edges_archive.store._journal import (
    HEAD,
    MARKER,
    REPAIR,
    Blob,
    BrokenSealError,
    Head,
    Occurrence,
    Reading,
    Record,
    Run,
    State,
    kept_paths,
    label,
    needed_paths,
    paths_of,
    read_marker,
)
from edges_archive.store._support import counted, printable, size_text

# The tables from which a raw file's own bytes come back.
_BYTES = (ORIGINALS, "tiles", "acq_text")
_HASHING_THREADS = 4
_RUNS_SHOWN = 20


@dataclass(frozen=True)
class Damage:
    """A file that cannot be believed. ``path`` is within the archive or release.

    ``runs`` are the versions that depend on it, and ``raw_files`` the paths of the ingested files
    whose data it held.
    """

    path: str
    cause: str
    remedy: str = REPAIR
    runs: tuple[str, ...] = ()
    raw_files: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"damaged: {self.path} {self.cause}"]
        if self.raw_files:
            lines.append(f"  holds data of: {', '.join(self.raw_files)}")
        if self.runs:
            more = f" and {len(self.runs) - _RUNS_SHOWN} more" if self.runs[_RUNS_SHOWN:] else ""
            lines.append(f"  runs that depend on it: {', '.join(self.runs[:_RUNS_SHOWN])}{more}")
        return "\n".join(map(printable, [*lines, f"  to heal it: {self.remedy}"]))


@dataclass(frozen=True, repr=False)
class Verification:
    """The outcome of ``verify``. Printing it gives what the command shows.

    ``damaged`` is what is wrong now, and ``repaired`` has the paths that a repair put right.
    ``n_files`` and ``bytes`` count the stored files that were read.
    """

    n_commits: int = 0
    n_files: int = 0
    bytes: int = 0
    damaged: tuple[Damage, ...] = ()
    repaired: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether nothing is damaged."""
        return not self.damaged

    def __str__(self) -> str:
        checked = (
            f"checked {counted(self.n_commits, 'commit')} and "
            f"{counted(self.n_files, 'stored file')} ({size_text(self.bytes)})"
        )
        found = f"{counted(len(self.damaged), 'file')} damaged" if self.damaged else "all intact"
        lines = [*(f"repaired: {path}" for path in self.repaired), *map(str, self.damaged)]
        return "\n".join([*lines, f"{checked}: {found}"])

    __repr__ = __str__


def check_marker(root: Path) -> list[Damage]:
    """Check the marker to the byte. A newer format is refused, not reported."""
    try:
        is_intact = read_marker(root).to_bytes() == (root / MARKER).read_bytes()
    except BrokenSealError as error:
        return [Damage(MARKER, error.cause)]
    return [] if is_intact else [Damage(MARKER, "does not match its own check")]


def check_journal(root: Path, witness: Head | None = None) -> tuple[State | None, list[Damage]]:
    """Read the journal afresh. There is a state only if every record is sound.

    ``witness`` is a commit known to have happened, besides the one in the head.
    """
    damaged, heads = [], [witness] if witness else []
    try:
        heads.append(_journal.read_head(root))
    except BrokenSealError as error:
        damaged.append(Damage(HEAD, error.cause))
    records, broken = _read_chain(root, heads)
    if broken:
        # Without its journal nothing in an archive can be opened.
        runs = tuple(label(e) for r, _ in records for e in r.entries if isinstance(e, Run))
        remedy = "restore it from a copy; a repair never goes back to an earlier commit"
        names = {_journal.record_name(sequence): cause for sequence, cause in broken.items()}
        return None, damaged + [Damage(n, cause, remedy, runs) for n, cause in names.items()]
    state = State()
    for record, sha256 in records:
        state.apply(record, sha256)
    return state, damaged


def check_blobs(
    root: Path, blobs: Collection[Blob], progress: Callable[[str, float, float], None] | None = None
) -> dict[str, str]:
    """Hash stored files, and return what is wrong with each that is damaged, by path."""
    total, done, faults = sum(blob.bytes for blob in blobs), 0, {}
    pool = ThreadPoolExecutor(_HASHING_THREADS)
    try:
        for blob, fault in zip(blobs, pool.map(lambda b: fault_of(root, b), blobs), strict=True):
            if fault:
                faults[blob.path] = fault
            if progress:
                progress("checking", done := done + blob.bytes, total)
    finally:
        pool.shutdown(cancel_futures=True)
    return dict(sorted(faults.items()))


def describe(state: State, faults: dict[str, str], *, after_repair: bool = False) -> list[Damage]:
    """Say, for each damaged stored file, what depends on it and what would heal it."""
    if not faults:
        return []
    runs: dict[str, list[str]] = defaultdict(list)
    for _, run in sorted(state.runs.items()):
        for path in needed_paths(state, [run]) & faults.keys():
            runs[path].append(label(run))
    readings: dict[str, list[Reading]] = defaultdict(list)
    for reading in state.readings.values():
        for path in paths_of([reading]) & faults.keys():
            readings[path].append(reading)
    kept, places = kept_paths(state), places_of(state)

    def remedy(path: str) -> str:
        if path not in kept or not readings[path]:
            return REPAIR
        again = _ingest_again(state, readings[path], places)
        is_rereadable = any(bytes_survive(state, reading, faults) for reading in readings[path])
        return f"{REPAIR}, or {again}" if is_rereadable and not after_repair else again

    return [
        Damage(
            path,
            cause,
            remedy(path),
            tuple(runs[path]),
            tuple(dict.fromkeys(places[reading.file_id] for reading in readings[path])),
        )
        for path, cause in faults.items()
    ]


def bytes_survive(state: State, reading: Reading, damaged: Collection[str]) -> bool:
    """Say whether the archive can still give back a raw file, and so read it again."""
    paths = [blob.path for blob in reading.blobs if blob.table in _BYTES]
    return bool(paths) and not any(path in damaged or path in state.omitted for path in paths)


def places_of(state: State) -> dict[str, str]:
    """Return a path for every file id, retracted ones included."""
    entries = (entry for record in state.records for entry in record.entries)
    found: Iterable[Occurrence] = (e for e in entries if isinstance(e, Occurrence))
    places = {reading.file_id: f"file {reading.file_id}" for reading in state.readings.values()}
    return places | {one.file_id: one.path for one in (*found, *state.occurrences.values())}


def _ingest_again(state: State, readings: list[Reading], places: dict[str, str]) -> str:
    reading = next((r for r in readings if r is state.files.get(r.file_id)), readings[-1])
    remedy = f"ingest {places[reading.file_id]} again (SHA-256 {reading.sha256})"
    if reading is state.files.get(reading.file_id):
        return remedy
    options = ", ".join(f"{key} = {value!r}" for key, value in reading.options.items())
    return f"{remedy} as it was read before it was retracted or read anew ({options})"


def _read_chain(root: Path, heads: list[Head]) -> tuple[list[tuple[Record, str]], dict[int, str]]:
    """Return the records that can be read, and what is wrong with the others, by number."""
    records, broken = [], {}
    previous: str | None = ""
    last = max([_journal.last_listed(root), *(head.sequence for head in heads)])
    for sequence in range(1, last + 1):
        try:
            record, sha256 = _journal.read_record(root, sequence)
        except BrokenSealError as error:
            broken[sequence], previous = error.cause, None
            continue
        if previous not in (None, record.previous_sha256):
            broken[sequence] = "does not follow the record before it"
        elif any(head.sequence == sequence and head.sha256 != sha256 for head in heads):
            broken[sequence] = "is not the record that was committed"
        records.append((record, sha256))
        previous = None if sequence in broken else sha256
    return records, broken

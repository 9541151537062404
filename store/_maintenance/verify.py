"""Checking an archive's own files against its journal, and the journal against itself."""

from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from edges_archive.store import _journal
from edges_archive.store._files import fault_of
from edges_archive.store._journal import (
    HEAD,
    MARKER,
    REPAIR,
    Blob,
    BrokenSealError,
    Head,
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
from edges_archive.store._maintenance.clean import RAW_TABLES, Spare, unnamed_text
from edges_archive.store._support import counted, printable, size_text

if TYPE_CHECKING:
    from edges_archive.store._support import Progress

_HASHING_THREADS = 4
_RUNS_SHOWN = 20


@dataclass(frozen=True)
class Damage:
    """A file that cannot be believed.

    Attributes
    ----------
    path : str
        Its path within the archive or release.
    cause : str
        What is wrong with it.
    remedy : str
        What would heal it.
    runs : tuple of str
        The runs that depend on it, each as ``name@version``.
    raw_files : tuple of str
        The paths of the ingested files whose data it held.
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
            shown = ", ".join(self.runs[:_RUNS_SHOWN])
            if len(self.runs) > _RUNS_SHOWN:
                shown += f" and {len(self.runs) - _RUNS_SHOWN} more"
            lines.append(f"  runs that depend on it: {shown}")
        lines.append(f"  to heal it: {self.remedy}")
        return "\n".join(map(printable, lines))


@dataclass(frozen=True, repr=False)
class Verification:
    """What ``verify`` found. Printing it gives what the command shows.

    Attributes
    ----------
    n_commits, n_files, bytes : int
        The commits and stored files that were checked, and the size of those files.
    damaged : tuple of Damage
        What is wrong now.
    repaired : tuple of str
        The paths that a repair put right.
    unnamed : tuple of Spare
        Raw data that no record names. They are no damage, but may be a day that was lost.
    leftovers : tuple of Spare
        Other files that interrupted commands left, which ``clean`` frees.
    """

    n_commits: int = 0
    n_files: int = 0
    bytes: int = 0
    damaged: tuple[Damage, ...] = ()
    repaired: tuple[str, ...] = ()
    unnamed: tuple[Spare, ...] = ()
    leftovers: tuple[Spare, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether nothing is damaged."""
        return not self.damaged

    def __str__(self) -> str:
        lines = [f"repaired: {path}" for path in self.repaired]
        lines += map(str, self.damaged)
        if self.leftovers:
            count = counted(len(self.leftovers), "file")
            lines.append(f"found {count} left by interrupted commands, which 'clean' frees")
        if self.unnamed:
            lines.append(f"found {unnamed_text(self.unnamed)}")

        verdict = "all intact"
        if self.damaged:
            verdict = f"{counted(len(self.damaged), 'file')} damaged"
        elif self.unnamed:
            verdict = "those are intact, but some raw data have no record"
        lines.append(
            f"checked {counted(self.n_commits, 'commit')} and "
            f"{counted(self.n_files, 'stored file')} ({size_text(self.bytes)}): {verdict}"
        )
        return "\n".join(lines)

    __repr__ = __str__


def check_marker(root: Path, state: State | None = None) -> list[Damage]:
    """Check the marker to the byte, and against a state. A newer format is refused outright."""
    try:
        marker = read_marker(root)
    except BrokenSealError as error:
        return [Damage(MARKER, error.cause)]
    if marker.to_bytes() != (root / MARKER).read_bytes():
        return [Damage(MARKER, "does not match its own check")]
    if state is not None and marker.format_version < state.format_version:
        return [Damage(MARKER, f"gives an older format than the journal's {state.format_version}")]
    return []


def check_journal(root: Path, witness: Head | None = None) -> tuple[State | None, list[Damage]]:
    """Read the journal afresh. There is a state only if every record is sound.

    ``witness`` is a commit known to have happened, besides the one in the head.
    """
    damaged = []
    head = None
    try:
        head = _journal.read_head(root)
    except BrokenSealError as error:
        damaged.append(Damage(HEAD, error.cause))
    witnesses = [one for one in (witness, head) if one is not None]
    last = max(_journal.last_commit(root, head), witness.sequence if witness else 0)
    records, broken = _read_chain(root, last, witnesses)

    if broken:
        # Without its journal nothing in an archive can be opened, so every run depends on it.
        entries = [entry for record, _ in records for entry in record.entries]
        runs = tuple(label(entry) for entry in entries if isinstance(entry, Run))
        remedy = "restore it from a copy; a repair never goes back to an earlier commit"
        for sequence, cause in broken.items():
            damaged.append(Damage(_journal.record_name(sequence), cause, remedy, runs))
        return None, damaged
    state = State()
    for record, sha256 in records:
        state.apply(record, sha256)
    return state, damaged


def check_blobs(
    root: Path, blobs: Collection[Blob], progress: "Progress | None" = None
) -> dict[str, str]:
    """Hash stored files, and return what is wrong with each that is damaged, by path."""
    total = sum(blob.bytes for blob in blobs)
    done = 0
    faults = {}
    pool = ThreadPoolExecutor(_HASHING_THREADS)
    try:
        verdicts = pool.map(lambda blob: fault_of(root, blob), blobs)
        for blob, fault in zip(blobs, verdicts, strict=True):
            if fault:
                faults[blob.path] = fault
            done += blob.bytes
            if progress:
                progress("checking", done, total)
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
    kept = kept_paths(state)
    places = places_of(state)

    damaged = []
    for path, cause in faults.items():
        remedy = REPAIR
        if path in kept and readings[path]:
            remedy = _ingest_again(state, readings[path], places)
            can_reread = any(bytes_survive(state, reading, faults) for reading in readings[path])
            if can_reread and not after_repair:
                remedy = f"{REPAIR}, or {remedy}"
        raw_files = dict.fromkeys(places[reading.file_id] for reading in readings[path])
        damaged.append(Damage(path, cause, remedy, tuple(runs[path]), tuple(raw_files)))
    return damaged


def bytes_survive(state: State, reading: Reading, damaged: Collection[str]) -> bool:
    """Say whether the archive can still give back a raw file, and so read it again."""
    paths = [blob.path for blob in reading.blobs if blob.table in RAW_TABLES]
    return bool(paths) and not any(path in damaged or path in state.omitted for path in paths)


def places_of(state: State) -> dict[str, str]:
    """Return a path for every file id, retracted ones included. A current path is preferred."""
    places = {reading.file_id: f"file {reading.file_id}" for reading in state.readings.values()}
    places.update(dict(state.first_found.keys()))
    places.update(dict(state.occurrences.keys()))
    return places


def _ingest_again(state: State, readings: list[Reading], places: dict[str, str]) -> str:
    current = [reading for reading in readings if reading == state.files.get(reading.file_id)]
    reading = (current or readings)[-1]
    remedy = f"ingest {places[reading.file_id]} again (SHA-256 {reading.sha256})"
    if current:
        return remedy
    options = ", ".join(f"{key} = {value!r}" for key, value in reading.options.items())
    return f"{remedy} as it was read before it was retracted or read anew ({options})"


def _read_chain(
    root: Path, last: int, witnesses: list[Head]
) -> tuple[list[tuple[Record, str]], dict[int, str]]:
    """Return the records that can be read, and what is wrong with the others, by number."""
    records = []
    broken = {}
    # The hash of the record before, or None if that one is broken.
    previous: str | None = ""
    for sequence in range(1, last + 1):
        try:
            record, sha256 = _journal.read_record(root, sequence)
        except BrokenSealError as error:
            broken[sequence] = error.cause
            previous = None
            continue
        if previous not in (None, record.previous_sha256):
            broken[sequence] = "does not follow the record before it"
        elif any(head.sequence == sequence and head.sha256 != sha256 for head in witnesses):
            broken[sequence] = "is not the record that was committed"
        records.append((record, sha256))
        previous = None if sequence in broken else sha256
    return records, broken

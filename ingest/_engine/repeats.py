"""Finding the cycles that the archive holds already, so that each counts once.

For each pair of files that share cycles, one lists them as repeats of the other's. So whichever
files are withdrawn later, a cycle still counts once among those that remain.
"""

import functools
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._engine.cycles import cycles_blob, has_cycles
from edges_archive.ingest._engine.options import SUBJECT
from edges_archive.store._files import read_table, to_columns
from edges_archive.store._journal import Blob, Reading, Repeat

_KEY = np.dtype([("time", np.int64), ("fingerprint", np.int64)])


@dataclass
class Overlaps:
    """How a file's cycles relate to those of other files. The keys are those files' ids."""

    # Its cycles that count under another file, or that it holds twice.
    repeats: list[Repeat] = field(default_factory=list)
    # The other files' cycles that count under this one instead, since it is the better copy.
    taken_over: dict[str, Repeat] = field(default_factory=dict)
    # How many of its cycles have the time, instrument and source of another's, but other values.
    clashes: dict[str, int] = field(default_factory=dict)
    # The copies whose flags differ from its own in such a way that some are not used.
    unused_flags: list[str] = field(default_factory=list)
    # The copies of which the one that counts has the narrower band.
    unused_channels: list[str] = field(default_factory=list)
    # How many of its cycles no other file holds.
    n_new: int = 0


def find_overlaps(
    root: Path,
    reading: Reading,
    others: Iterable[Reading],
    omitted: Container[str],
    *,
    compare_values: bool = True,
) -> Overlaps:
    """Compare a file's cycles with each other, and with those of every file of the same hours.

    Without ``compare_values`` only the tables of cycles are read, which finds exact copies but
    not a file converted to another format.
    """
    overlaps = Overlaps()
    if not has_cycles(reading) or not cycles_blob(reading).rows:
        return overlaps
    keys = _keys(root, cycles_blob(reading))
    is_held = np.ones(len(keys), bool)
    is_held[np.unique(keys, return_index=True)[1]] = False
    if is_held.any():
        overlaps.repeats.append(_repeat(reading.file_id, is_held))

    for other in others:
        if other.file_id == reading.file_id or not _share_hours(reading, other):
            continue
        if cycles_blob(other).path in omitted:
            continue
        their_keys = _keys(root, cycles_blob(other))
        has_same_time = np.isin(keys["time"], their_keys["time"])
        is_copy = np.isin(keys, their_keys)
        takes_over = False
        if compare_values and has_same_time.any() and _needs_values(reading, other, omitted):
            from edges_archive.ingest._engine.copies import compare_copies

            copies = compare_copies(root, reading, other)
            is_copy |= copies.ours
            takes_over = copies.ours_is_better and bool(is_copy.any())
            if takes_over:
                theirs = copies.theirs | np.isin(their_keys, keys)
                overlaps.taken_over[other.file_id] = _repeat(reading.file_id, theirs)
            if copies.loses_flags:
                overlaps.unused_flags.append(other.file_id)
            if copies.loses_channels:
                overlaps.unused_channels.append(other.file_id)
        if is_copy.any() and not takes_over:
            overlaps.repeats.append(_repeat(other.file_id, is_copy))
        is_held |= is_copy
        n_clashing = int((has_same_time & ~is_copy).sum())
        if n_clashing and _subject(reading) == _subject(other):
            overlaps.clashes[other.file_id] = n_clashing
    overlaps.n_new = int((~is_held).sum())
    return overlaps


def needs_spectra(reading: Reading, others: Iterable[Reading], omitted: Container[str]) -> bool:
    """Say whether ``find_overlaps`` may read a file's spectra, and not only its table of cycles."""
    return "first_utc" in reading.metadata and any(
        _share_hours(reading, other) and _needs_values(reading, other, omitted) for other in others
    )


def count_repeated(repeats: Iterable[Repeat]) -> int:
    """Return the number of distinct cycles in these repeats."""
    cycles: set[int] = set()
    for repeat in repeats:
        for start, stop in repeat.cycles:
            cycles.update(range(start, stop))
    return len(cycles)


def _share_hours(ours: Reading, other: Reading) -> bool:
    # A YAML file's metadata are the user's, and may have these keys too.
    return (
        "first_utc" in other.metadata
        and has_cycles(other)
        and other.metadata["first_utc"] <= ours.metadata["last_utc"]
        and ours.metadata["first_utc"] <= other.metadata["last_utc"]
    )


def _needs_values(ours: Reading, other: Reading, omitted: Container[str]) -> bool:
    """Say whether two files' spectra can and must be compared. For ACQ, fingerprints suffice."""
    if ours.reader == other.reader == "acq":
        return False
    return not any(blob.path in omitted for blob in other.blobs)


def _subject(reading: Reading) -> list[object]:
    return [reading.options.get(name) for name in SUBJECT]


@functools.lru_cache(maxsize=16)
def _keys(root: Path, blob: Blob) -> NDArray[np.void]:
    table = to_columns(read_table(root, blob, ["time_utc", "fingerprint"]))
    keys = np.empty(len(table["time_utc"]), _KEY)
    keys["time"] = table["time_utc"].view(np.int64)
    keys["fingerprint"] = table["fingerprint"]
    return keys


def _repeat(of_file_id: str, is_repeated: NDArray[np.bool_]) -> Repeat:
    edges = np.flatnonzero(np.diff(is_repeated, prepend=False, append=False))
    ranges = [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]
    return Repeat(of_file_id=of_file_id, cycles=ranges)

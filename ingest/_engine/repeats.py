"""Finding the cycles that the archive holds already, so that each counts once."""

import functools
from collections.abc import Container, Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._files import read_table, to_columns
from edges_archive.store._journal import Blob, Reading, Repeat

_KEY = np.dtype([("time", np.int64), ("fingerprint", np.int64)])


def find_repeats(
    root: Path, reading: Reading, others: Iterable[Reading], omitted: Container[str]
) -> tuple[list[Repeat], list[tuple[str, int]]]:
    """Return the repeats of a file's cycles, in itself and in every other file that holds them.

    The second list has, for each other file of the same instrument and source, the number of
    cycles that share only their time with one of its own.
    """
    if not any(blob.table == "cycles" and blob.rows for blob in reading.blobs):
        return [], []
    keys = _keys(root, _cycles_blob(reading))
    again = np.ones(len(keys), bool)
    again[np.unique(keys, return_index=True)[1]] = False
    masks, clashes = {reading.file_id: again}, []
    for other in others:
        if other.file_id != reading.file_id and _overlap(reading, other):
            if _cycles_blob(other).path in omitted:
                continue
            theirs = _keys(root, _cycles_blob(other))
            masks[other.file_id] = np.isin(keys, theirs)
            same_time = np.isin(keys["time"], theirs["time"]) & ~masks[other.file_id]
            if same_time.any() and _subject(reading) == _subject(other):
                clashes.append((other.file_id, int(same_time.sum())))
    repeats = [
        Repeat(of_file_id=k, cycles=_ranges(mask)) for k, mask in masks.items() if mask.any()
    ]
    return repeats, clashes


def count_repeated(repeats: Iterable[Repeat]) -> int:
    """Return the number of distinct cycles in these repeats."""
    return len({cycle for repeat in repeats for span in repeat.cycles for cycle in range(*span)})


def _cycles_blob(reading: Reading) -> Blob:
    return next(blob for blob in reading.blobs if blob.table == "cycles")


def _overlap(ours: Reading, other: Reading) -> bool:
    # A YAML file's metadata are the user's, and may have these keys too.
    return (
        "first_utc" in other.metadata
        and any(blob.table == "cycles" for blob in other.blobs)
        and other.metadata["first_utc"] <= ours.metadata["last_utc"]
        and ours.metadata["first_utc"] <= other.metadata["last_utc"]
    )


def _subject(reading: Reading) -> tuple[object, object]:
    return reading.options.get("instrument"), reading.options.get("source")


@functools.lru_cache(maxsize=16)
def _keys(root: Path, blob: Blob) -> NDArray[np.void]:
    table = to_columns(read_table(root, blob, ["time_utc", "fingerprint"]))
    keys = np.empty(len(table["time_utc"]), _KEY)
    keys["time"] = table["time_utc"].view(np.int64)
    keys["fingerprint"] = table["fingerprint"]
    return keys


def _ranges(mask: NDArray[np.bool_]) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]

"""Comparing a stored product's tables with those of its recomputation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from edges_archive.analysis.pipeline._execution import SHORTCUT_TABLES
from edges_archive.store._files import read_table
from edges_archive.store._journal import Product

# Large values, such as covariances, cannot be held to an absolute tolerance.
_RELATIVE = 1e-12


@dataclass(frozen=True)
class ColumnDifference:
    """The largest difference in one column, named TABLE.COLUMN, in that column's unit."""

    column: str
    largest: float
    is_past_tolerance: bool


def differences(
    old_root: Path, old: Product, new_root: Path, new: Product, tolerance: float
) -> list[ColumnDifference]:
    """Return every column that differs between two products."""
    old_blobs = {blob.table: blob for blob in old.blobs if blob.table not in SHORTCUT_TABLES}
    new_blobs = {blob.table: blob for blob in new.blobs if blob.table not in SHORTCUT_TABLES}
    in_one_only = sorted(old_blobs.keys() ^ new_blobs.keys())
    found = [ColumnDifference(name, np.inf, True) for name in in_one_only]
    for name, new_blob in new_blobs.items():
        if name not in old_blobs:
            continue
        # Read even if the hashes agree, so that a damaged file is not reported as identical.
        before = read_table(old_root, old_blobs[name])
        if old_blobs[name].sha256 == new_blob.sha256:
            continue
        after = read_table(new_root, new_blob)
        # A column that only the new table has was added by a later version of the program.
        for column in before.column_names:
            if column not in after.column_names:
                found.append(ColumnDifference(f"{name}.{column}", np.inf, True))
            elif not before[column].equals(after[column]):
                found.append(_compare(f"{name}.{column}", before[column], after[column], tolerance))
    return [one for one in found if one.largest > 0]


def _compare(
    column: str, before: pa.ChunkedArray, after: pa.ChunkedArray, tolerance: float
) -> ColumnDifference:
    """Only floats can be close. Flags, counts, times and text must be equal."""
    first, second = before.combine_chunks(), after.combine_chunks()
    if pa.types.is_list(first.type) and pa.types.is_list(second.type):
        first, second = first.flatten(), second.flatten()
    if first.equals(second):
        return ColumnDifference(column, 0.0, False)
    if len(first) != len(second) or not first.type == second.type == pa.float64():
        return ColumnDifference(column, np.inf, True)
    old = first.to_numpy(zero_copy_only=False)
    new = second.to_numpy(zero_copy_only=False)
    changed = ~((old == new) | (np.isnan(old) & np.isnan(new)))
    old, new = old[changed], new[changed]
    if not (np.isfinite(old) & np.isfinite(new)).all():
        return ColumnDifference(column, np.inf, True)
    gaps = abs(old - new)
    is_past = bool((gaps > tolerance + _RELATIVE * abs(old)).any())
    return ColumnDifference(column, float(gaps.max(initial=0)), is_past)

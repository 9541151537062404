"""A file's quicklook as a table, whether it was stored at ingest or is made from its spectra."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from edges_archive.store._files import Columns, read_table, to_arrow, to_columns
from edges_archive.store._journal import Blob, Reading
from edges_archive.store._quicklook.coarse import CoarseCycle, CoarseSpectra

QUICKLOOK = "quicklook_blocks"


def lacks_quicklook(reading: Reading) -> bool:
    """Say whether a file may have sky cycles, and was stored without a quicklook of them."""
    has_cycles = any(blob.rows for blob in _blobs(reading, "cycles"))
    # A file that is joined from several loads' has no one source.
    may_be_sky = reading.options.get("source") in ("antenna", None)
    return has_cycles and may_be_sky and not _blobs(reading, QUICKLOOK)


def quicklook_of(root: Path, reading: Reading) -> pa.Table:
    """Return the quicklook of a file of cycles. Making one that is not stored reads every value."""
    if stored := _blobs(reading, QUICKLOOK):
        return read_table(root, stored[0])
    coarse = CoarseSpectra()
    if _blobs(reading, "tiles"):
        from edges_archive.store._tiles import iter_integers

        for k in iter_integers(root, reading):
            coarse.add_integers(k)
    for blob in _blobs(reading, "float_spectra"):
        for q in _ratios_in(root, blob):
            coarse.add_ratio(q)
    cycles = to_columns(read_table(root, _blobs(reading, "cycles")[0]))
    return quicklook_table(reading.file_id, cycles, coarse.cycles)


def quicklook_table(file_id: str, cycles: Columns, coarse: Sequence[CoarseCycle]) -> pa.Table:
    """Return a row for each sky cycle that has a Q on evenly spaced channels."""
    is_wanted = (cycles["source"] == "antenna") & np.isfinite(cycles["channel_width_mhz"])
    numbers = [
        n for n in np.flatnonzero(is_wanted).tolist() if not np.isnan(coarse[n].q_mean).all()
    ]
    chosen = [coarse[number] for number in numbers]
    widths = np.array([cycle.width for cycle in chosen])
    channel_mhz = cycles["channel_width_mhz"][numbers]
    columns = {
        "file_id": file_id,
        "cycle": np.array(numbers, np.int32),
        "first_mhz": cycles["first_mhz"][numbers] + (widths - 1) / 2 * channel_mhz,
        "width_mhz": widths * channel_mhz,
        "q_mean": [cycle.q_mean.astype(float) for cycle in chosen],
        "q_max": [cycle.q_max.astype(float) for cycle in chosen],
    }
    return to_arrow(QUICKLOOK, columns)


def _ratios_in(root: Path, blob: Blob) -> np.ndarray:
    """Return Q for each row of a block of floats. Temperatures have none, and give NaN."""
    block = to_columns(read_table(root, blob, ["unit", "data", "p_load", "p_noise"]))
    if block["unit"][0] == "q":
        return block["data"]
    if block["unit"][0] != "power" or block["p_load"].ndim != 2:
        return np.full(block["data"].shape, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (block["data"] - block["p_load"]) / (block["p_noise"] - block["p_load"])


def _blobs(reading: Reading, table: str) -> list[Blob]:
    return [blob for blob in reading.blobs if blob.table == table]

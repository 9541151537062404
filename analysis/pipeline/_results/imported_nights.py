"""Nightly spectra that another program made, as ``Spectra``."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import IMPORTED_NIGHTS, same_channels
from edges_archive.analysis.astrometry import lst_hours
from edges_archive.catalog import unpack_rows
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import BoundRows, Reading


def imported_spectra(root: Path, readings: Mapping[str, Reading], rows: list[BoundRows]) -> Spectra:
    """Return the selected blocks in time order. A file's weights are their sample counts."""
    tables: dict[str, Columns] = {}
    blocks: list[Columns] = []
    for one in rows:
        if one.reading_id not in tables:
            blob = next(b for b in readings[one.reading_id].blobs if b.table == "imported_spectra")
            tables[one.reading_id] = to_columns(read_table(root, blob))
        table = tables[one.reading_id]
        for block in unpack_rows(one.mask):
            lines = np.flatnonzero(table["block"] == block)
            blocks.append({name: column[lines] for name, column in table.items()})
    blocks.sort(key=lambda block: block["time_utc"][0])
    for block in blocks:
        if not same_channels(block["freq_mhz"], blocks[0]["freq_mhz"]):
            raise ValueError(
                f"the nights {blocks[0]['night'][0]} and {block['night'][0]} have different "
                "channels; choose one kind with --where"
            )
    first = {
        n: np.array([b[n][0] for b in blocks]) for n in ("time_utc", "night", "n_integrations")
    }
    time_utc = first.pop("time_utc")
    return Spectra(
        blocks[0]["freq_mhz"],
        [block["temperature_k"] for block in blocks],
        nsamples=[block["weight"] for block in blocks],
        time_utc=time_utc,
        lst_hours=lst_hours(time_utc),
        aux=first,
        facts=IMPORTED_NIGHTS,
    )

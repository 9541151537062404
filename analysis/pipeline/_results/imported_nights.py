"""Nightly spectra that another program made, as ``Spectra``."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import common_facts, same_channels
from edges_archive.analysis.astrometry import lst_hours
from edges_archive.analysis.pipeline._definition import facts_of_reading
from edges_archive.catalog import unpack_rows
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import BoundRows, Reading


def imported_spectra(root: Path, readings: Mapping[str, Reading], rows: list[BoundRows]) -> Spectra:
    """Return the selected nights in time order. A file's weights are their ``nsamples``."""
    tables: dict[str, Columns] = {}
    nights: list[Columns] = []
    for one in rows:
        if one.reading_id not in tables:
            blob = next(b for b in readings[one.reading_id].blobs if b.table == "imported_spectra")
            tables[one.reading_id] = to_columns(read_table(root, blob))
        table = tables[one.reading_id]
        for block in unpack_rows(one.mask):
            lines = np.flatnonzero(table["block"] == block)
            nights.append({name: column[lines] for name, column in table.items()})
    nights.sort(key=lambda night: night["time_utc"][0])
    first = nights[0]
    for night in nights:
        if not same_channels(night["freq_mhz"], first["freq_mhz"]):
            raise ValueError(
                f"the nights {first['night'][0]} and {night['night'][0]} have different "
                "channels; choose one kind with --where"
            )
    time_utc = np.array([night["time_utc"][0] for night in nights])
    facts = [facts_of_reading(readings[reading_id]) for reading_id in tables]
    return Spectra(
        first["freq_mhz"],
        [night["temperature_k"] for night in nights],
        nsamples=[night["weight"] for night in nights],
        time_utc=time_utc,
        # That of the stamp alone; the facts say that the night's own LSTs are not known.
        lst_hours=lst_hours(time_utc),
        aux={key: [night[key][0] for night in nights] for key in ("night", "n_integrations")},
        facts=functools.reduce(common_facts, facts),
    )

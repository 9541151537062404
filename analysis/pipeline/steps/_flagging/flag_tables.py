"""The steps that apply ingested tables of flags."""

import functools
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import step, warn
from edges_archive.analysis.pipeline._definition import File
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._flagging.bands import channels_holding, channels_in_band
from edges_archive.analysis.pipeline.steps._flagging.listed_times import SAME_STAMP
from edges_archive.analysis.pipeline.steps._flagging.marks import reason_text
from edges_archive.analysis.pipeline.steps._flagging.verdicts import is_set
from edges_archive.store._files import Columns

FlagTables = Annotated[list[File] | None, "kind = 'flag_table'"]

_NO_TIME = np.datetime64("NaT", "us")
_ONE_DAY = np.timedelta64(1, "D")
# Each column, with what stands for "any". Tables that an earlier version read lack most of them.
_COLUMNS = {
    "night": np.datetime64("NaT", "D"),
    "time_utc": _NO_TIME,
    "start_utc": _NO_TIME,
    "end_utc": _NO_TIME,
    "freq_mhz": np.nan,
    "low_mhz": np.nan,
    "high_mhz": np.nan,
    "instrument": None,
    "reason": None,
    "author": None,
}


@step(version="1", judge=is_set, reads="none")
def imported_flags(spectra: Spectra, tables: FlagTables) -> Floats:
    """Reject the cycles or nights that ingested flag tables list without a frequency or band.

    In a recipe without `imported_channel_flags`, tables that list bands have those applied too.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    tables : list of File or None
        The flag tables. With none, nothing is rejected.

    Returns
    -------
    Spectra
        The input, with the listed rows flagged.
    """
    rejected = np.zeros(len(spectra))
    for row, _ in matching_entries(spectra, entries_of(tables, of_channels=False)):
        rejected[row] = 1
    return rejected


@step(version="1", elementwise=True)
def imported_channel_flags(spectra: Spectra, tables: FlagTables) -> Bools:
    """Flag the channels and bands that ingested flag tables list.

    A listed frequency flags the channel that it falls in, so finer flags can be put on bins. A band
    that is listed for a range of time is flagged in all the cycles of the nights that it reaches.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    tables : list of File or None
        The flag tables. With none, nothing is flagged.

    Returns
    -------
    Spectra
        The input, with the listed channels flagged.
    """
    entries = entries_of(tables, of_channels=True)
    flags = np.zeros(spectra.data.shape, bool)
    for row, found in matching_entries(spectra, entries):
        listed_mhz = entries["freq_mhz"][found]
        flags[row, channels_holding(spectra.freq_mhz, listed_mhz[np.isfinite(listed_mhz)])] = True
        for entry in found[np.isfinite(entries["low_mhz"][found])]:
            band_mhz = (entries["low_mhz"][entry], entries["high_mhz"][entry])
            flags[row] |= channels_in_band(spectra, band_mhz)
    return flags


def entries_of(tables: list[File] | None, of_channels: bool) -> Columns:
    """Return the rows that are set to flagged: those that name channels, or those that do not."""
    return _read_entries(tuple(tables or ()), of_channels)


def entry_reason(entries: Columns, entry: int) -> str | None:
    """Return the reason that one row of a table gives, if it gives one."""
    if not entries["reason"][entry]:
        return None
    band_mhz = None
    if np.isfinite(entries["low_mhz"][entry]):
        band_mhz = (entries["low_mhz"][entry], entries["high_mhz"][entry])
    return reason_text(entries["reason"][entry], entries["author"][entry], band_mhz)


def matching_entries(spectra: Spectra, entries: Columns) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Yield each row of the spectra that any entry applies to, with those entries' numbers."""
    dates = row_labels(spectra)["night"]
    near = _entries_near(spectra, dates, entries)
    if not len(near):
        return
    night, stamp = entries["night"][near], entries["time_utc"][near]
    start, end = entries["start_utc"][near], entries["end_utc"][near]
    if "cycle" in spectra.aux:
        # A band that some cycles lack would stand out from the night's average as a step.
        is_band = np.isfinite(entries["low_mhz"][near])
        start = np.where(is_band, start.astype("datetime64[D]"), start)
        last_date = (end - np.timedelta64(1, "us")).astype("datetime64[D]")
        end = np.where(is_band, last_date + _ONE_DAY, end)
    instrument = entries["instrument"][near]
    for_any = np.array([not name for name in instrument])
    own_instruments = spectra.aux.get("instrument")
    if own_instruments is None and not for_any.all():
        warn("these spectra do not say their instrument, so rows that name one are applied to them")
    for row, moment in enumerate(spectra.time_utc):
        applies = np.isnat(night) | (night == dates[row])
        applies &= np.isnat(stamp) | (abs(stamp - moment) < SAME_STAMP)
        applies &= np.isnat(start) | (start <= moment)
        applies &= np.isnat(end) | (moment < end)
        if own_instruments is not None:
            applies &= for_any | (instrument == own_instruments[row])
        if applies.any():
            yield row, near[applies]


def _entries_near(
    spectra: Spectra, dates: NDArray[np.datetime64], entries: Columns
) -> NDArray[np.intp]:
    """Drop what is far from all of these rows, since a table may cover years."""
    first = np.fmin.reduce(spectra.time_utc, initial=_NO_TIME)
    last = np.fmax.reduce(spectra.time_utc, initial=_NO_TIME)
    stamp, night = entries["time_utc"], entries["night"]
    is_far = (stamp < first - SAME_STAMP) | (stamp > last + SAME_STAMP)
    return np.flatnonzero(~is_far & (np.isnat(night) | np.isin(night, np.unique(dates))))


@functools.lru_cache(maxsize=2)
def _read_entries(files: tuple[File, ...], of_channels: bool) -> Columns:
    parts = {name: [np.full(0, absent)] for name, absent in _COLUMNS.items()}
    for file in files:
        table = file.table("imported_flags")
        count = len(table["flagged"])
        table = {name: np.full(count, absent) for name, absent in _COLUMNS.items()} | table
        names_channels = np.isfinite(table["freq_mhz"]) | np.isfinite(table["low_mhz"])
        wanted = table["flagged"] & (names_channels == of_channels)
        for name in _COLUMNS:
            parts[name].append(table[name][wanted])
    return {name: np.concatenate(pieces) for name, pieces in parts.items()}

"""Flags that were decided elsewhere: bands in the recipe, and tables from another pipeline."""

import functools
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._flagging.verdicts import is_set
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    SAME_TIME,
    Band,
    Settings,
    check_ranges,
)
from edges_archive.store._files import Columns

FlagTables = Annotated[list[File], "kind = 'flag_table'"]


def _check_bands(settings: Settings) -> None:
    if not settings["bands_mhz"] and settings["outside_mhz"] is None:
        raise ValueError("give bands_mhz, outside_mhz or both")
    check_ranges(settings)


@step(version="1", elementwise=True, check=_check_bands)
def flag_bands(
    spectra: Spectra, *, bands_mhz: list[Band] | None = None, outside_mhz: Band | None = None
) -> Bools:
    """Flag the channels in any of `bands_mhz`, and those outside `outside_mhz`.

    A band includes its ends.
    """
    freq = spectra.freq_mhz
    # Cycles arrive cut to whatever band a later step reads, so only averages can be checked.
    if "cycle" not in spectra.aux and len(freq):
        for low, high in [*(bands_mhz or []), *([outside_mhz] if outside_mhz else [])]:
            if high < freq[0] or low > freq[-1]:
                raise ValueError(
                    f"the band {low:g}-{high:g} MHz is outside the data "
                    f"({freq[0]:g}-{freq[-1]:g} MHz)"
                )
    flags = np.zeros(len(freq), bool)
    if outside_mhz:
        flags |= (freq < outside_mhz[0]) | (freq > outside_mhz[1])
    for low, high in bands_mhz or []:
        flags |= (freq >= low) & (freq <= high)
    return flags


@step(version="1", judge=is_set, reads="none")
def imported_flags(spectra: Spectra, tables: FlagTables) -> Floats:
    """Reject the cycles or nights that ingested flag tables list without a frequency."""
    entries = _entries(tuple(tables), with_frequency=False)
    return np.array([len(listed) > 0 for listed in _by_row(spectra, entries)], float)


@step(version="1", elementwise=True)
def imported_channel_flags(spectra: Spectra, tables: FlagTables) -> Bools:
    """Flag the channels that ingested flag tables list, at their night and time if they give one.

    A listed frequency flags the channel that it falls in, so finer flags can be put on bins.
    """
    entries, freq = _entries(tuple(tables), with_frequency=True), spectra.freq_mhz
    flags = np.zeros(spectra.data.shape, bool)
    if len(freq) < 2:
        return flags
    centres = np.concatenate([[2 * freq[0] - freq[1]], freq, [2 * freq[-1] - freq[-2]]])
    edges = (centres[1:] + centres[:-1]) / 2
    for row, listed in enumerate(_by_row(spectra, entries)):
        channels = edges.searchsorted(listed, "right") - 1
        flags[row, channels[(channels >= 0) & (channels < len(freq))]] = True
    return flags


@functools.lru_cache(maxsize=2)
def _entries(files: tuple[File, ...], with_frequency: bool) -> Columns:
    tables = [file.table("imported_flags") for file in files]
    joined = {
        key: np.concatenate([table[key] for table in tables])
        for key in ("night", "time_utc", "freq_mhz", "flagged")
    }
    ours = np.isfinite(joined["freq_mhz"]) == with_frequency
    if not ours.any():
        names = ", ".join(file.path for file in files)
        lack, other = ("no", "flags") if with_frequency else ("a", "channel_flags")
        raise ValueError(f"every row of {names} has {lack} frequency; use imported_{other}")
    return {key: column[ours & joined["flagged"]] for key, column in joined.items()}


def _by_row(spectra: Spectra, entries: Columns) -> Iterator[Floats]:
    """Yield the frequency of each entry that applies to a row. No night or time means any."""
    dates, times = row_labels(spectra)["night"], spectra.time_utc
    night, time, freq = (entries[key] for key in ("night", "time_utc", "freq_mhz"))
    # A table may cover years, so first drop what is far from all of these rows.
    first, last = (
        end.reduce(times, initial=np.datetime64("NaT", "us")) for end in (np.fmin, np.fmax)
    )
    near = ~((time < first - SAME_TIME) | (time > last + SAME_TIME))
    near &= np.isnat(night) | np.isin(night, np.unique(dates))
    night, time, freq = night[near], time[near], freq[near]
    for date, moment in zip(dates, times, strict=True):
        on_night = np.isnat(night) | (night == date)
        yield freq[on_night & (np.isnat(time) | (abs(time - moment) < SAME_TIME))]

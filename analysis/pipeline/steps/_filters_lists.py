"""Flags that were decided elsewhere: lists in the recipe, and tables from another pipeline."""

import functools
import re
from datetime import datetime
from typing import Annotated

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._units import Bools, Floats
from edges_archive.analysis.pipeline._codec import row_labels
from edges_archive.analysis.pipeline._inputs import File
from edges_archive.analysis.pipeline._step import step
from edges_archive.analysis.pipeline.steps._filters_verdicts import is_set
from edges_archive.analysis.pipeline.steps._spectra_parts import Band, Settings, check_ranges
from edges_archive.store._parquet import Columns

FlagTables = Annotated[list[File], "kind = 'flag_table'"]

# Other pipelines print whole seconds.
_SAME_TIME = np.timedelta64(1, "s")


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


def _listed(text: str) -> np.datetime64:
    """Return a night as a date, or one spectrum's stamp as a time."""
    try:
        if not re.fullmatch(r"\d{4}:\d{1,3}", text):
            moment = datetime.fromisoformat(text.removesuffix("Z"))
            if moment.tzinfo is None:
                return np.datetime64(moment, "D" if len(text) <= len("2016-09-06") else "s")
        elif (moment := datetime.strptime(text, "%Y:%j")).year == int(text[:4]):
            return np.datetime64(moment, "D")
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a night (2016-09-06 or 2016:250) or a UTC time")


def _check_nights(settings: Settings) -> None:
    for text in settings["nights"]:
        _listed(text)


@step(version="1", judge=is_set, reads="none", check=_check_nights)
def flag_nights(spectra: Spectra, *, nights: list[str], keep: bool = False) -> Floats:
    """Reject the listed nights, or with `keep` all others.

    A night is "2016-09-06" or "2016:250". A time, such as "2016-10-04T23:10:05", names one of two
    spectra that share a date.
    """
    listed = np.zeros(len(spectra), bool)
    night = row_labels(spectra)["night"]
    for moment in map(_listed, nights):
        is_date = moment.dtype == night.dtype
        listed |= night == moment if is_date else abs(spectra.time_utc - moment) < _SAME_TIME
    return (listed != keep).astype(float)


@step(version="1", judge=is_set, reads="none")
def imported_flags(spectra: Spectra, tables: FlagTables) -> Floats:
    """Reject the cycles or nights that ingested flag tables list without a frequency."""
    entries = _entries(tuple(tables), with_frequency=False)
    return np.array([_about(spectra, row, entries).any() for row in range(len(spectra))], float)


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
    for row in range(len(spectra)):
        listed = entries["freq_mhz"][_about(spectra, row, entries)]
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


def _about(spectra: Spectra, row: int, entries: Columns) -> Bools:
    """Return which entries apply to a row. One with no night or time applies to any."""
    night, time = entries["night"], entries["time_utc"]
    on_night = np.isnat(night) | (night == row_labels(spectra)["night"][row])
    return on_night & (np.isnat(time) | (abs(time - spectra.time_utc[row]) < _SAME_TIME))

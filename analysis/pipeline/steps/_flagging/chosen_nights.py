"""Steps that pick nights from a list."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._flagging.verdicts import is_set
from edges_archive.analysis.pipeline.steps._spectra_parts import SAME_TIME, Settings


def _listed(text: str) -> np.datetime64:
    """Return a night as a date, or one spectrum's stamp as a time."""
    try:
        if not re.fullmatch(r"\d{4}:\d{1,3}", text):
            moment = datetime.fromisoformat(text.removesuffix("Z"))
            if moment.tzinfo is None:
                return np.datetime64(moment, "D" if len(text) <= len("2016-09-06") else "us")
        elif (moment := datetime.strptime(text, "%Y:%j")).year == int(text[:4]):
            return np.datetime64(moment, "D")
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a night (2016-09-06 or 2016:250) or a UTC time")


def _checking(*keys: str) -> Callable[[Settings], None]:
    def check(settings: Settings) -> None:
        for key in keys:
            for text in settings[key] or []:
                _listed(text)

    return check


def _matches(spectra: Spectra, nights: list[str]) -> Bools:
    """Return which spectra (columns) each entry of a list (rows) names."""
    dates = row_labels(spectra)["night"]
    found = [
        dates == moment
        if moment.dtype == dates.dtype
        else abs(spectra.time_utc - moment) < SAME_TIME
        for moment in map(_listed, nights)
    ]
    return np.array(found, bool).reshape(len(nights), len(spectra))


@step(version="1", judge=is_set, reads="none", check=_checking("nights"))
def flag_nights(spectra: Spectra, *, nights: list[str], keep: bool = False) -> Floats:
    """Reject the listed nights, or with `keep` all others.

    A night is "2016-09-06" or "2016:250". A time, such as "2016-10-04T23:10:05", names one of two
    spectra that share a date.
    """
    return (_matches(spectra, nights).any(axis=0) != keep).astype(float)


@step(version="1", across_nights=True, check=_checking("nights", "without"))
def resample(
    spectra: Spectra, *, nights: list[str] | None = None, without: list[str] | None = None
) -> Output:
    """Pass on the listed `nights` (by default all) less those in `without`.

    A night listed twice counts twice, as a bootstrap needs. Nights are written as for
    `flag_nights`.
    """
    wanted, dropped = _matches(spectra, nights or []), _matches(spectra, without or [])
    counts = np.ones(len(spectra), int) if nights is None else wanted.sum(axis=0)
    rows = np.repeat(np.arange(len(spectra)), counts * ~dropped.any(axis=0))
    if not len(rows):
        raise ValueError("nights and without leave no night")
    listed = zip([*(nights or []), *(without or [])], [*wanted, *dropped], strict=True)
    absent = ", ".join(sorted({text for text, found in listed if not found.any()}))
    warnings = [f"there is no spectrum of {absent}"] if absent else []
    return Output(spectra.select(rows), warnings=warnings)

"""Steps that pick nights from a list."""

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._flagging.listed_times import SAME_STAMP, parse_night
from edges_archive.analysis.pipeline.steps._flagging.verdicts import is_set


def _check_nights(settings: Settings) -> None:
    for text in [*(settings["nights"] or []), *(settings.get("without") or [])]:
        parse_night(text)


def _check_flag_nights(settings: Settings) -> None:
    _check_nights(settings)
    if not settings["nights"] and not settings["keep"]:
        warn("nights is empty, so no night is rejected")


@step(version="1", judge=is_set, reads="none", check=_check_flag_nights)
def flag_nights(spectra: Spectra, *, nights: list[str], keep: bool = False) -> Floats:
    """Reject the listed nights, or all the others.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    nights : list of str
        Nights, as "2016-09-06" or "2016:250". A UTC time, such as "2016-10-04T23:10:05", names one
        of two spectra that share a date.
    keep : bool
        If true, the listed nights are kept and all others are rejected.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    is_listed = _matches(spectra, nights).any(axis=0)
    rejected = ~is_listed if keep else is_listed
    return rejected.astype(float)


@step(version="1", across_nights=True, check=_check_nights, gives="spectra")
def resample(
    spectra: Spectra, *, nights: list[str] | None = None, without: list[str] | None = None
) -> Output:
    """Pass on some nights, perhaps more than once, as a jackknife or a bootstrap needs.

    Parameters
    ----------
    spectra : Spectra
        The averaged nights.
    nights : list of str or None
        The nights to pass on, written as for `flag_nights`. One that is listed twice counts twice.
        By default every night is passed on once.
    without : list of str or None
        The nights to leave out.

    Returns
    -------
    Spectra
        The chosen rows, in their first order.
    """
    wanted = _matches(spectra, nights or [])
    dropped = _matches(spectra, without or [])
    counts = np.ones(len(spectra), int) if nights is None else wanted.sum(axis=0)
    counts[dropped.any(axis=0)] = 0
    if not counts.any():
        raise ValueError("nights and without leave no night")
    listed = zip([*(nights or []), *(without or [])], [*wanted, *dropped], strict=True)
    absent = sorted({text for text, matches in listed if not matches.any()})
    if absent:
        warn(f"there is no spectrum of {', '.join(absent)}")
    return Output(spectra.select(np.repeat(np.arange(len(spectra)), counts)))


def _matches(spectra: Spectra, nights: list[str]) -> Bools:
    """Return which spectra (columns) each entry of a list (rows) names."""
    dates = row_labels(spectra)["night"]
    matches = np.zeros((len(nights), len(spectra)), bool)
    for position, moment in enumerate(map(parse_night, nights)):
        if moment.dtype == dates.dtype:
            matches[position] = dates == moment
        else:
            matches[position] = abs(spectra.time_utc - moment) < SAME_STAMP
    return matches

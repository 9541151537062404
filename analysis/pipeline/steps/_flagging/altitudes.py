"""Filters on what is above the horizon."""

import functools
from collections.abc import Callable

import numpy as np

from edges_archive.analysis import Facts, Spectra, astrometry
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline.steps._flagging.verdicts import within
from edges_archive.analysis.pipeline.steps._spectra_parts import check_ranges

# An average is judged at times this far apart, in which an altitude moves by 0.5 degrees at most.
_TIME_STEP = np.timedelta64(120, "s")


def _judge(measure: Floats, *, low_deg: float = -90.0, high_deg: float = 0.0) -> Bools:
    return within(measure, low=low_deg, high=high_deg)


def _check_limits(settings: Settings) -> None:
    check_ranges(settings)
    if settings["low_deg"] > 90 or settings["high_deg"] < -90:
        raise ValueError("an altitude is from -90 to 90 degrees, so these limits keep nothing")
    if settings["low_deg"] <= -90 and settings["high_deg"] >= 90:
        warn("low_deg and high_deg take in every altitude, so nothing is rejected")


def _check_spectra(facts: Facts, _: Settings) -> Facts:
    if facts.rows == "average" and not facts.corrections_known:
        raise ValueError(
            "these averages come from another program, and do not say when their cycles were "
            "taken, so one time stamp would stand for many hours; use this filter on raw cycles, "
            "or skip it"
        )
    return facts


def _version(_: Settings, facts: Facts) -> str:
    """Version 1 judged an average by its mean time alone."""
    return "2" if facts.rows == "average" else "1"


def _check_position(settings: Settings) -> None:
    _check_limits(settings)
    ra_deg, dec_deg = _position_deg(settings["ra_deg"], settings["dec_deg"], settings["source"])
    astrometry.alt_deg([], ra_deg=ra_deg, dec_deg=dec_deg)


@step(version=_version, judge=_judge, reads="none", check=_check_limits, changes=_check_spectra)
def sun(spectra: Spectra, *, low_deg: float = -90.0, high_deg: float = 0.0) -> Floats:
    """Keep spectra taken while the Sun was within a range of altitude.

    An average is kept only if that holds from its first cycle to its last.

    Parameters
    ----------
    spectra : Spectra
        Cycles, or averages that know their span in time.
    low_deg : float
        The lowest altitude to keep, in degrees.
    high_deg : float
        The highest altitude to keep, in degrees.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return _altitudes(spectra, astrometry.sun_alt_deg, low_deg, high_deg)


@step(version=_version, judge=_judge, reads="none", check=_check_limits, changes=_check_spectra)
def moon(spectra: Spectra, *, low_deg: float = -90.0, high_deg: float = 0.0) -> Floats:
    """Keep spectra taken while the Moon was within a range of altitude.

    An average is kept only if that holds from its first cycle to its last.

    Parameters
    ----------
    spectra : Spectra
        Cycles, or averages that know their span in time.
    low_deg : float
        The lowest altitude to keep, in degrees.
    high_deg : float
        The highest altitude to keep, in degrees.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return _altitudes(spectra, astrometry.moon_alt_deg, low_deg, high_deg)


@step(version=_version, judge=_judge, reads="none", check=_check_limits, changes=_check_spectra)
def galaxy(spectra: Spectra, *, low_deg: float = -90.0, high_deg: float = 0.0) -> Floats:
    """Keep spectra taken while the Galactic centre was within a range of altitude.

    An average is kept only if that holds from its first cycle to its last.

    Parameters
    ----------
    spectra : Spectra
        Cycles, or averages that know their span in time.
    low_deg : float
        The lowest altitude to keep, in degrees.
    high_deg : float
        The highest altitude to keep, in degrees.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    ra_deg, dec_deg = astrometry.GALACTIC_CENTRE_DEG
    compute = functools.partial(astrometry.alt_deg, ra_deg=ra_deg, dec_deg=dec_deg)
    return _altitudes(spectra, compute, low_deg, high_deg)


@step(
    version=_version,
    judge=_judge,
    reads="none",
    check=_check_position,
    changes=_check_spectra,
    added=("source",),
)
def sky_position(
    spectra: Spectra,
    *,
    ra_deg: float | None = None,
    dec_deg: float | None = None,
    source: str | None = None,
    low_deg: float = -90.0,
    high_deg: float = 0.0,
) -> Floats:
    """Keep spectra taken while a point of the sky was within a range of altitude.

    An average is kept only if that holds from its first cycle to its last.

    Parameters
    ----------
    spectra : Spectra
        Cycles, or averages that know their span in time.
    ra_deg : float or None
        Its ICRS right ascension, in degrees.
    dec_deg : float or None
        Its ICRS declination, in degrees.
    source : str or None
        A bright source's name, such as "Cen A", in place of `ra_deg` and `dec_deg`.
    low_deg : float
        The lowest altitude to keep, in degrees.
    high_deg : float
        The highest altitude to keep, in degrees.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    ra_deg, dec_deg = _position_deg(ra_deg, dec_deg, source)
    compute = functools.partial(astrometry.alt_deg, ra_deg=ra_deg, dec_deg=dec_deg)
    return _altitudes(spectra, compute, low_deg, high_deg)


def _position_deg(
    ra_deg: float | None, dec_deg: float | None, source: str | None
) -> tuple[float, float]:
    if source is not None and ra_deg is None and dec_deg is None:
        return astrometry.source_position_deg(source)
    if source is not None or ra_deg is None or dec_deg is None:
        raise ValueError("give either source, or both ra_deg and dec_deg")
    return ra_deg, dec_deg


def _altitudes(
    spectra: Spectra, compute: Callable[..., Floats], low_deg: float, high_deg: float
) -> Floats:
    """Return each row's altitude. For an average, it is the one least within the limits."""
    has_data = ~spectra.flagged.all(axis=1)
    if np.isnat(spectra.time_utc).all() and has_data.any():
        raise ValueError("the spectra have no times")
    altitudes_deg = np.array(compute(spectra.time_utc, spectra.site))
    if spectra.facts.rows != "average":
        return altitudes_deg
    if np.isnan(spectra.span_hours[has_data]).any():
        raise ValueError(
            "these averages do not say when their first and last cycles were taken; put this "
            "filter before the average"
        )
    for row in np.flatnonzero(spectra.span_hours > 0):
        start, end = spectra.aux["start_utc"][row], spectra.aux["end_utc"][row]
        track_deg = compute(np.append(np.arange(start, end, _TIME_STEP), end), spectra.site)
        beyond_deg = track_deg - high_deg
        if low_deg > -90:
            beyond_deg = np.maximum(beyond_deg, low_deg - track_deg)
        altitudes_deg[row] = track_deg[beyond_deg.argmax()]
    return altitudes_deg

"""Filters that need no spectrum: auxiliary readings, and what is above the horizon."""

from collections.abc import Callable

import numpy as np

from edges_archive.analysis import Spectra, astrometry
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline.steps._flagging.verdicts import within
from edges_archive.analysis.pipeline.steps._spectra_parts import Settings, check_ranges
from edges_archive.store._support import suggest


def _judge_adc(measure: Floats, *, threshold: float = 0.35) -> Bools:
    return measure > threshold


@step(version="1", judge=_judge_adc, reads="none")
def adc(spectra: Spectra) -> Floats:
    """Keep cycles whose largest ADC sample, in any switch position, is at most `threshold`."""
    return _reading(spectra, "adcmax")


def _check_limits(settings: Settings) -> None:
    if settings["low"] is None and settings["high"] is None:
        raise ValueError("give low, high or both")
    check_ranges(settings)


@step(version="1", judge=within, reads="none", check=_check_limits)
def aux_range(spectra: Spectra, *, reading: str) -> Floats:
    """Keep spectra whose auxiliary `reading` is from `low` to `high`; a missing one is rejected.

    Cycles come with adcmax, adcmin, data_drops, n_blocks, gha_hours, sun_alt_deg and
    moon_alt_deg. A `weather` step adds more.
    """
    return _reading(spectra, reading)


def _reading(spectra: Spectra, name: str) -> Floats:
    numeric = [key for key, values in spectra.aux.items() if values.dtype.kind in "biuf"]
    if name not in numeric:
        raise ValueError(f"the spectra have no reading {name!r}; {suggest(name, numeric)}")
    return spectra.aux[name].astype(float)


def _judge_altitude(measure: Floats, *, low_deg: float = -90.0, high_deg: float = 0.0) -> Bools:
    return within(measure, low=low_deg, high=high_deg)


def _check_position(settings: Settings) -> None:
    check_ranges(settings)
    astrometry.alt_deg([], ra_deg=settings["ra_deg"], dec_deg=settings["dec_deg"])


@step(version="1", judge=_judge_altitude, reads="none", check=check_ranges)
def sun(spectra: Spectra) -> Floats:
    """Keep spectra taken with the Sun's altitude from `low_deg` to `high_deg`."""
    return _altitude(spectra, astrometry.sun_alt_deg)


@step(version="1", judge=_judge_altitude, reads="none", check=check_ranges)
def moon(spectra: Spectra) -> Floats:
    """Keep spectra taken with the Moon's altitude from `low_deg` to `high_deg`."""
    return _altitude(spectra, astrometry.moon_alt_deg)


@step(version="1", judge=_judge_altitude, reads="none", check=check_ranges)
def galaxy(spectra: Spectra) -> Floats:
    """Keep spectra taken with the Galactic centre's altitude from `low_deg` to `high_deg`."""
    ra_deg, dec_deg = astrometry.GALACTIC_CENTRE_DEG
    return _altitude(spectra, astrometry.alt_deg, ra_deg=ra_deg, dec_deg=dec_deg)


@step(version="1", judge=_judge_altitude, reads="none", check=_check_position)
def sky_position(spectra: Spectra, *, ra_deg: float, dec_deg: float) -> Floats:
    """Keep spectra taken with an ICRS position's altitude from `low_deg` to `high_deg`."""
    return _altitude(spectra, astrometry.alt_deg, ra_deg=ra_deg, dec_deg=dec_deg)


def _altitude(spectra: Spectra, compute: Callable[..., Floats], **position: float) -> Floats:
    if np.isnat(spectra.time_utc).all() and not spectra.flagged.all():
        raise ValueError("the spectra have no times")
    return compute(spectra.time_utc, spectra.site, **position)

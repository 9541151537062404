"""Filters on the readings that come with a spectrum."""

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline.steps._flagging.verdicts import within
from edges_archive.analysis.pipeline.steps._spectra_parts import check_ranges
from edges_archive.store._support import suggest

# These describe an average itself. Its other readings are the means of its cycles' readings.
_OF_THE_AVERAGE = ("n_integrations", "n_nights", "lst_bin_hours", "lst_bin_width_hours")


def _judge_adc(measure: Floats, *, threshold: float = 0.35) -> Bools:
    return measure > threshold


def _check_adc(settings: Settings) -> None:
    if settings["threshold"] > 1:
        warn("threshold is a fraction of the ADC's full scale, so one above 1 rejects nothing")


def _warn_of_mean(facts: Facts, settings: Settings) -> Facts:
    reading = settings.get("reading", "adcmax")
    is_own = reading in _OF_THE_AVERAGE or reading.endswith("_statistic")
    if facts.rows == "average" and not is_own:
        warn(
            f"it judges each average by the mean of its cycles' {reading}, which hides the "
            "extremes; to judge each cycle, put it before the average"
        )
    return facts


@step(version="1", judge=_judge_adc, reads="none", check=_check_adc, changes=_warn_of_mean)
def adc(spectra: Spectra) -> Floats:
    """Keep cycles whose largest ADC sample, in any switch position, is not too high.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles.
    threshold : float
        The largest sample to keep, as a fraction of the ADC's full scale.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return _reading(spectra, "adcmax")


def _check_limits(settings: Settings) -> None:
    if settings["low"] is None and settings["high"] is None:
        raise ValueError("give low, high or both")
    check_ranges(settings)


@step(version="1", judge=within, reads="none", check=_check_limits, changes=_warn_of_mean)
def aux_range(spectra: Spectra, *, reading: str) -> Floats:
    """Keep spectra whose auxiliary reading is within a range. A missing reading is rejected.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    reading : str
        The reading's name. Cycles come with adcmax, adcmin, data_drops, n_blocks, gha_hours,
        sun_alt_deg and moon_alt_deg. A `weather` step adds more.
    low : float or None
        The lowest value to keep, in the reading's own unit.
    high : float or None
        The highest value to keep, in the reading's own unit.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return _reading(spectra, reading)


def _reading(spectra: Spectra, name: str) -> Floats:
    numeric = [key for key, values in spectra.aux.items() if values.dtype.kind in "biuf"]
    if name not in numeric:
        raise ValueError(f"the spectra have no reading {name!r}; {suggest(name, numeric)}")
    return spectra.aux[name].astype(float)

"""Filters that reject a whole cycle for something in its spectrum."""

import numpy as np

from edges_archive.analysis import Facts, Spectra, flagging
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import Weighting, ratio
from edges_archive.analysis.flagging import median
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import Needs, Settings, step, warn
from edges_archive.analysis.pipeline.steps._flagging.verdicts import below, within
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Band,
    channel_flags,
    channel_weights,
    check_ranges,
    need_unit,
    reading,
    rejected_rows,
    sample_counts,
    unflagged,
)

_POWER_LAW = LinearModel("linlog", 1, beta=-2.5)
# A spike at the edge of its band needs its neighbour outside.
_NEIGHBOURS_MHZ = 1.0
_READS_NEIGHBOURS = reading("band_mhz", margin_mhz=_NEIGHBOURS_MHZ)
_READS_PEAK = reading("peak_mhz", "mean_mhz")
_LEGACY_JUMP_SCALE = 509.117
_POWERS = Needs(levels=("power",))
_TEMPERATURES = Needs(levels=("approximate", "calibrated"))


def _judge_percent(measure: Floats, *, low: float = 0.7, high: float = 3.0) -> Bools:
    return within(measure, low=low, high=high)


@step(version="1", judge=_judge_percent, check=check_ranges, needs=_POWERS)
def power_percent(spectra: Spectra, *, band_mhz: Band = (100.0, 200.0)) -> Floats:
    """Keep cycles whose antenna power in a band is a usual share of the total.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles, before `dicke`.
    band_mhz : tuple of float
        The band, in MHz.
    low : float
        The lowest share to keep, in percent.
    high : float
        The highest share to keep, in percent.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "power")
    return flagging.power_percent(spectra.freq_mhz, unflagged(spectra), band_mhz)


def _judge_negative(measure: Floats) -> Bools:
    return measure < 0


@step(version="1", judge=_judge_negative, needs=_POWERS)
def negative_power(spectra: Spectra) -> Floats:
    """Reject cycles with a negative power in any switch position.

    The statistic is the least power.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles, before `dicke`.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "power")
    planes = [one for one in (spectra.data, spectra.p_load, spectra.p_noise) if one is not None]
    return np.fmin.reduce([np.fmin.reduce(plane, axis=1) for plane in planes])


@step(version="1", judge=below(40.0), reads=_READS_PEAK, check=check_ranges)
def peak_power(spectra: Spectra, *, peak_mhz: Band, mean_mhz: Band) -> Floats:
    """Keep spectra whose highest value in one band is not far above the mean of another.

    The mean leaves out values that are not positive, or not below a tenth of that band's highest.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    peak_mhz : tuple of float
        The band in which the highest value is found, in MHz.
    mean_mhz : tuple of float
        The band whose mean it is compared with, in MHz.
    threshold : float
        The ratio of peak to mean from which a spectrum is rejected, in dB.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return flagging.peak_power_db(spectra.freq_mhz, unflagged(spectra), peak_mhz, mean_mhz)


@step(version="1", judge=below(40.0), reads=_READS_PEAK, check=check_ranges, needs=_TEMPERATURES)
def orbcomm(
    spectra: Spectra, *, peak_mhz: Band = (136.5, 138.5), mean_mhz: Band = (80.0, 200.0)
) -> Floats:
    """Keep cycles in which the Orbcomm satellites are faint. This is B18's `peak_power`.

    Parameters
    ----------
    spectra : Spectra
        Temperatures, so after `dicke`.
    peak_mhz : tuple of float
        The band in which the highest value is found, in MHz.
    mean_mhz : tuple of float
        The band whose mean it is compared with, in MHz.
    threshold : float
        The ratio of peak to mean from which a spectrum is rejected, in dB.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "K")
    return flagging.peak_power_db(spectra.freq_mhz, unflagged(spectra), peak_mhz, mean_mhz)


def _judge_spike(measure: Floats, *, threshold: float) -> Bools:
    return measure >= threshold


@step(version="1", judge=_judge_spike, reads=_READS_NEIGHBOURS, check=check_ranges)
def spike(
    spectra: Spectra, *, band_mhz: Band, two_sided: bool = True, relative: bool = False
) -> Floats:
    """Keep spectra in which no channel stands far from the mean of its two neighbours.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    band_mhz : tuple of float
        The band to search, in MHz.
    two_sided : bool
        Whether dips count as well as peaks.
    relative : bool
        Whether `threshold` is a fraction of the band's median, so that it follows the sky's level.
    threshold : float
        The height from which a spectrum is rejected, in the data's unit unless `relative`.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return _spike(spectra, band_mhz, two_sided, relative)


@step(
    version="1",
    judge=below(200.0),
    reads=_READS_NEIGHBOURS,
    check=check_ranges,
    needs=_TEMPERATURES,
)
def fm(spectra: Spectra, *, band_mhz: Band = (88.0, 120.0)) -> Floats:
    """Keep cycles in which no FM channel is far above its neighbours. This is B18's `spike`.

    Parameters
    ----------
    spectra : Spectra
        Temperatures, so after `dicke`.
    band_mhz : tuple of float
        The band to search, in MHz.
    threshold : float
        The height from which a cycle is rejected, in K.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "K")
    return _spike(spectra, band_mhz, two_sided=False, relative=False)


def _spike(spectra: Spectra, band_mhz: Band, two_sided: bool, relative: bool) -> Floats:
    freq = spectra.freq_mhz
    low, high = _READS_NEIGHBOURS({"band_mhz": band_mhz})
    near = slice(freq.searchsorted(low), freq.searchsorted(high, "right"))
    if near.start == near.stop:
        near = slice(None)  # so that the refusal can say what the data do hold
    data = unflagged(spectra)[:, near]
    return flagging.spike(freq[near], data, band_mhz, two_sided=two_sided, relative=relative)


@step(
    version="1",
    judge=below(200.0),
    reads=reading("band_mhz"),
    check=check_ranges,
    needs=_TEMPERATURES,
)
def rms(
    spectra: Spectra,
    *,
    band_mhz: Band = (59.995, 79.995),
    model: LinearModel = _POWER_LAW,
    weighting: Weighting = "flagged_uniform",
) -> Floats:
    """Keep spectra that scatter little about a smooth model.

    Parameters
    ----------
    spectra : Spectra
        Temperatures, so after `dicke`.
    band_mhz : tuple of float
        The band in which the model is fitted, in MHz. The default is B18's 3,277 channels.
    model : LinearModel
        The model. The default is a power law.
    weighting : str
        How channels are weighted in the fit; see the page on averaging.
    threshold : float
        The RMS from which a spectrum is rejected, in K.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "K")
    counts = sample_counts(spectra)
    is_even = channel_flags(spectra) is None and np.ndim(counts) == 0 and counts > 0
    weights = None if is_even else channel_weights(spectra, weighting)
    return flagging.model_rms(spectra.freq_mhz, spectra.data, band_mhz, model, weights)


def _warn_if_averaged(facts: Facts, _: Settings) -> Facts:
    if facts.rows == "average":
        warn(
            "it compares the spectra of one night, so an average is compared with itself and "
            "always passes; put it before the average"
        )
    return facts


def _judge_band_power(
    measure: Floats, rows: Spectra, *, low: float = 0.5, high: float = 2.0
) -> tuple[Floats, Bools]:
    passed = ~rejected_rows(rows)
    if not passed.any():
        passed = np.ones(len(measure), bool)
    statistic = ratio(measure, median(measure[passed]))
    return statistic, within(statistic, low=low, high=high)


@step(
    version="1",
    judge=_judge_band_power,
    reads=reading("band_mhz", "sky_mhz"),
    check=check_ranges,
    changes=_warn_if_averaged,
)
def band_power(
    spectra: Spectra, *, band_mhz: Band = (100.0, 200.0), sky_mhz: Band = (50.0, 100.0)
) -> Floats:
    """Keep cycles whose power in a band is in the night's usual proportion to the sky's level.

    The usual proportion is the median over the cycles that passed the earlier filters.

    Parameters
    ----------
    spectra : Spectra
        A night's cycles.
    band_mhz : tuple of float
        The band whose mean is judged, in MHz.
    sky_mhz : tuple of float
        The band whose median is the sky's level, in MHz.
    low : float
        The lowest proportion to keep, as a multiple of the usual one.
    high : float
        The highest proportion to keep, as a multiple of the usual one.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    return flagging.band_power(spectra.freq_mhz, unflagged(spectra), band_mhz, sky_mhz)


def _judge_jump(
    measure: Floats, rows: Spectra, *, threshold: float = 1000.0, scaled: bool = True
) -> tuple[Floats, Bools]:
    statistic = flagging.jumps(measure, ~rejected_rows(rows))
    if scaled:
        blocks = rows.aux.get("n_blocks", np.nan)
        channels = rows.aux.get("n_channels", np.nan)
        samples = np.multiply(blocks, channels, dtype=float)
        if not np.any(samples > 0):
            raise ValueError("these cycles do not say how many blocks they sum; set scaled = false")
        statistic *= np.sqrt(np.where(samples > 0, samples, np.nan) / 4) / _LEGACY_JUMP_SCALE
    return statistic, statistic >= threshold


@step(version="1", judge=_judge_jump, reads=reading("band_mhz"), check=check_ranges, needs=_POWERS)
def load_jump(spectra: Spectra, *, band_mhz: Band = (50.0, 198.0)) -> Floats:
    """Reject cycles in which the internal load's level has jumped.

    The jump is from the last cycle that passed the earlier filters. So one bad cycle fails, and
    the next one fails too, for jumping back.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles, before `dicke`.
    band_mhz : tuple of float
        The band in which the level is measured, in MHz.
    threshold : float
        The jump from which a cycle is rejected, in K unless `scaled`.
    scaled : bool
        Whether to use the legacy pipeline's statistic, in which 1000 is 27.8 K for 40,960 blocks of
        32,768 channels.

    Returns
    -------
    Spectra
        The input, with the rejected rows flagged.
    """
    need_unit(spectra, "power")
    if spectra.p_load is None or spectra.p_noise is None:
        raise ValueError("the data have no load and noise-source powers")
    return flagging.load_level_k(spectra.freq_mhz, spectra.p_load, spectra.p_noise, band_mhz)

"""Filters that reject a whole cycle for something in its spectrum."""

import numpy as np

from edges_archive.analysis import Spectra, flagging
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import Weighting, ratio
from edges_archive.analysis.flagging import median
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import step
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


def _judge_percent(measure: Floats, *, low: float = 0.7, high: float = 3.0) -> Bools:
    return within(measure, low=low, high=high)


@step(version="1", judge=_judge_percent, check=check_ranges)
def power_percent(spectra: Spectra, *, band_mhz: Band = (100.0, 200.0)) -> Floats:
    """Keep cycles whose antenna power in a band is from `low` to `high` percent of the total."""
    need_unit(spectra, "power")
    return flagging.power_percent(spectra.freq_mhz, unflagged(spectra), band_mhz)


@step(version="1", judge=lambda measure: measure < 0)
def negative_power(spectra: Spectra) -> Floats:
    """Reject cycles with a negative power in any switch position. The statistic is the least."""
    need_unit(spectra, "power")
    planes = [one for one in (spectra.data, spectra.p_load, spectra.p_noise) if one is not None]
    return np.fmin.reduce([np.fmin.reduce(plane, axis=1) for plane in planes])


@step(version="1", judge=below(40.0), reads=_READS_PEAK, check=check_ranges)
def peak_power(spectra: Spectra, *, peak_mhz: Band, mean_mhz: Band) -> Floats:
    """Keep spectra whose highest value in one band is under `threshold` dB above another's mean.

    The mean leaves out values that are not positive, or not below a tenth of that band's highest.
    """
    return flagging.peak_power_db(spectra.freq_mhz, unflagged(spectra), peak_mhz, mean_mhz)


@step(version="1", judge=below(40.0), reads=_READS_PEAK, check=check_ranges)
def orbcomm(
    spectra: Spectra, *, peak_mhz: Band = (136.5, 138.5), mean_mhz: Band = (80.0, 200.0)
) -> Floats:
    """Keep cycles where the Orbcomm satellites are under `threshold` dB: B18's `peak_power`."""
    need_unit(spectra, "K")
    return flagging.peak_power_db(spectra.freq_mhz, unflagged(spectra), peak_mhz, mean_mhz)


def _judge_spike(measure: Floats, *, threshold: float) -> Bools:
    return measure >= threshold


@step(version="1", judge=_judge_spike, reads=_READS_NEIGHBOURS, check=check_ranges)
def spike(
    spectra: Spectra, *, band_mhz: Band, two_sided: bool = True, relative: bool = False
) -> Floats:
    """Keep spectra where no channel in a band is `threshold` from the mean of its neighbours.

    Without `two_sided`, dips do not count. With `relative`, the threshold is a fraction of the
    band's median, so that it follows the sky's level; otherwise it is in the data's unit.
    """
    return _spike(spectra, band_mhz, two_sided, relative)


@step(version="1", judge=below(200.0), reads=_READS_NEIGHBOURS, check=check_ranges)
def fm(spectra: Spectra, *, band_mhz: Band = (88.0, 120.0)) -> Floats:
    """Keep cycles where no FM channel is `threshold` K above its neighbours: B18's `spike`."""
    need_unit(spectra, "K")
    return _spike(spectra, band_mhz, False, False)


def _spike(spectra: Spectra, band_mhz: Band, two_sided: bool, relative: bool) -> Floats:
    freq = spectra.freq_mhz
    low, high = _READS_NEIGHBOURS({"band_mhz": band_mhz})
    near = slice(freq.searchsorted(low), freq.searchsorted(high, "right"))
    if near.start == near.stop:
        near = slice(None)  # so that the refusal can say what the data do hold
    data = unflagged(spectra)[:, near]
    return flagging.spike(freq[near], data, band_mhz, two_sided=two_sided, relative=relative)


@step(version="1", judge=below(200.0), reads=reading("band_mhz"), check=check_ranges)
def rms(
    spectra: Spectra,
    *,
    band_mhz: Band = (59.995, 79.995),
    model: LinearModel = _POWER_LAW,
    weighting: Weighting = "flagged_uniform",
) -> Floats:
    """Keep spectra whose RMS about a model, fitted within a band, is below `threshold` K.

    The default band is the 3,277 channels that B18 used.
    """
    need_unit(spectra, "K")
    counts = sample_counts(spectra)
    is_even = channel_flags(spectra) is None and np.ndim(counts) == 0 and counts > 0
    weights = None if is_even else channel_weights(spectra, weighting)
    return flagging.model_rms(spectra.freq_mhz, spectra.data, band_mhz, model, weights)


def _judge_band_power(
    measure: Floats, rows: Spectra, *, low: float = 0.5, high: float = 2.0
) -> tuple[Floats, Bools]:
    passed = ~rejected_rows(rows)
    statistic = ratio(measure, median(measure[passed] if passed.any() else measure))
    return statistic, within(statistic, low=low, high=high)


@step(
    version="1", judge=_judge_band_power, reads=reading("band_mhz", "sky_mhz"), check=check_ranges
)
def band_power(
    spectra: Spectra, *, band_mhz: Band = (100.0, 200.0), sky_mhz: Band = (50.0, 100.0)
) -> Floats:
    """Keep cycles whose power in a band is in the night's usual proportion to the sky's level.

    The measure is the mean in `band_mhz` over the median in `sky_mhz`. It must be from `low` to
    `high` times its median over the cycles that passed the earlier filters.
    """
    return flagging.band_power(spectra.freq_mhz, unflagged(spectra), band_mhz, sky_mhz)


def _judge_jump(
    measure: Floats, rows: Spectra, *, threshold: float = 1000.0, scaled: bool = True
) -> tuple[Floats, Bools]:
    statistic = flagging.jumps(measure, ~rejected_rows(rows))
    if scaled:
        blocks, channels = (rows.aux.get(key, np.nan) for key in ("n_blocks", "n_channels"))
        samples = np.multiply(blocks, channels, dtype=float)
        if not np.any(samples > 0):
            raise ValueError("these cycles do not say how many blocks they sum; set scaled = false")
        statistic *= np.sqrt(np.where(samples > 0, samples, np.nan) / 4) / _LEGACY_JUMP_SCALE
    return statistic, statistic >= threshold


@step(version="1", judge=_judge_jump, reads=reading("band_mhz"), check=check_ranges)
def load_jump(spectra: Spectra, *, band_mhz: Band = (50.0, 198.0)) -> Floats:
    """Reject cycles where the internal load's level has jumped.

    The jump is from the last cycle that passed the earlier filters, so one bad cycle fails going
    and its successor fails returning. If `scaled`, the statistic is the legacy pipeline's, where
    1000 is 27.8 K for 40,960 blocks of 32,768 channels. Otherwise it is in K.
    """
    need_unit(spectra, "power")
    if spectra.p_load is None or spectra.p_noise is None:
        raise ValueError("the data have no load and noise-source powers")
    return flagging.load_level_k(spectra.freq_mhz, spectra.p_load, spectra.p_noise, band_mhz)

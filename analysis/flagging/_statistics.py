"""One number for each spectrum, by which it can be rejected whole.

A band here excludes its ends, as in B18. These run over every raw value, so each makes few
passes and takes a slower way only for data that are not all finite.
"""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Band, Floats, band_slice, plain
from edges_archive.analysis.averaging import kelvin, ratio
from edges_archive.analysis.flagging._common import (
    fitted_rows,
    median,
    spectra_of,
    usable_weights,
)
from edges_archive.analysis.flagging._nights import residual_rms
from edges_archive.analysis.models import LinearModel


def power_percent(freq_mhz: ArrayLike, power: ArrayLike, band_mhz: Band) -> Floats:
    """Return the power in a band, as a percentage of that in all channels.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    power : array_like, shape (channels,) or (rows, channels)
        Linear powers.
    band_mhz : pair of float
        The band, in MHz. Its ends are excluded.

    Returns
    -------
    ndarray, shape () or (rows,)
        The share, in percent.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.

    Examples
    --------
    >>> float(power_percent([50, 100, 150, 199], [7, 1, 1, 1], (100, 200)))
    20.0
    """
    freq, values = spectra_of(freq_mhz, power)
    band = _inside(freq, band_mhz)
    within = _sum(values[..., band])
    rest = _sum(values[..., : band.start]) + _sum(values[..., band.stop :])
    return 100 * ratio(within, within + rest)


def peak_power_db(freq_mhz: ArrayLike, data: ArrayLike, peak_mhz: Band, mean_mhz: Band) -> Floats:
    """Return the highest value in one band over the mean of another, in decibels.

    The mean is of the positive values below a tenth of its own band's highest, and is 1 if there
    are none. A peak that is not positive gives minus infinity.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    peak_mhz : pair of float
        The band of the peak, in MHz. Its ends are excluded.
    mean_mhz : pair of float
        The band of the mean, in MHz. Its ends are excluded.

    Returns
    -------
    ndarray, shape () or (rows,)
        The ratio, in dB.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.
    """
    from edges_archive.analysis.flagging._quiet import quiet_means

    freq, values = spectra_of(freq_mhz, data)
    peak = _highest(values[..., _inside(freq, peak_mhz)])
    band = _inside(freq, mean_mhz)
    limits = np.atleast_1d(_highest(values[..., band]) / 10)
    means = np.empty(len(limits))
    rows = np.ascontiguousarray(np.atleast_2d(values))
    quiet_means(means, rows, int(band.start), int(band.stop), limits)
    mean = means.reshape(peak.shape)
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.maximum(peak, 0) / mean)


def spike(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    band_mhz: Band,
    *,
    two_sided: bool = False,
    relative: bool = False,
) -> Floats:
    """Return the most that a channel in a band stands above the mean of its two neighbours.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    band_mhz : pair of float
        The band, in MHz. Its ends are excluded.
    two_sided : bool
        Whether dips count too.
    relative : bool
        Whether to divide by the band's median, so that one limit serves whether the sky is bright
        or faint.

    Returns
    -------
    ndarray, shape () or (rows,)
        The height, in the data's unit or as a fraction.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.

    Examples
    --------
    >>> float(spike([90, 91, 92, 93], [10, 10, 15, 10], (88, 120)))
    5.0
    """
    freq, values = spectra_of(freq_mhz, data)
    band = _inside(freq, band_mhz)
    around = _finite(values[..., max(band.start - 1, 0) : band.stop + 1])
    if around.shape[-1] < 3:
        raise ValueError("a spike needs a channel with two neighbours, and the band has none")
    excess = around[..., :-2] + around[..., 2:]
    excess *= -0.5
    excess += around[..., 1:-1]
    height = _highest(abs(excess) if two_sided else excess)
    return ratio(height, median(around[..., 1:-1])) if relative else height


def band_power(freq_mhz: ArrayLike, data: ArrayLike, band_mhz: Band, sky_mhz: Band) -> Floats:
    """Return the mean of one band over the median of another, which stands for the sky's level.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    band_mhz : pair of float
        The band of the mean, in MHz. Its ends are excluded.
    sky_mhz : pair of float
        The band of the median, in MHz. Its ends are excluded.

    Returns
    -------
    ndarray, shape () or (rows,)
        The ratio.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.
    """
    freq, values = spectra_of(freq_mhz, data)
    sky = median(_finite(values[..., _inside(freq, sky_mhz)]))
    return ratio(_mean(values[..., _inside(freq, band_mhz)]), sky)


def model_rms(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    band_mhz: Band,
    model: LinearModel,
    weights: ArrayLike | None = None,
) -> Floats:
    """Return the weighted RMS of the residuals to a model that is fitted within a band.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    band_mhz : pair of float
        The band, in MHz. Its ends are excluded.
    model : LinearModel
        The model that is fitted to each row.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.

    Returns
    -------
    ndarray, shape () or (rows,)
        The RMS, in the data's unit.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.
    """
    freq, values = spectra_of(freq_mhz, data)
    band = _inside(freq, band_mhz)
    given = None if weights is None else np.broadcast_to(weights, values.shape)[..., band]
    freq, values = freq[band], values[..., band]
    if given is None and np.isfinite(values).all():
        residuals = model.fit(freq, values).residuals
        return np.sqrt(np.einsum("...j,...j->...", residuals, residuals) / len(freq))
    weight = usable_weights(values, given)
    return residual_rms(values - fitted_rows(model, freq, values, weight), weight)


def load_level_k(
    freq_mhz: ArrayLike, p_load: ArrayLike, p_noise: ArrayLike, band_mhz: Band
) -> Floats:
    """Return a band's mean load power, on a scale where the noise source adds 1000 K.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    p_load : array_like, shape (channels,) or (rows, channels)
        Linear powers on the internal load.
    p_noise : array_like, shape (channels,) or (rows, channels)
        Linear powers on the load plus the noise source.
    band_mhz : pair of float
        The band, in MHz. Its ends are excluded.

    Returns
    -------
    ndarray, shape () or (rows,)
        The level, in K.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a band holds no channel.
    """
    freq, load = spectra_of(freq_mhz, p_load)
    band = _inside(freq, band_mhz)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1000 * _mean(load[..., band] / (kelvin(p_noise)[..., band] - load[..., band]))


def jumps(levels: ArrayLike, trusted: ArrayLike = True) -> Floats:
    """Return how far each level is from the last trusted one before it, or 0 if there is none.

    Parameters
    ----------
    levels : array_like, shape (rows,)
        A level for each cycle, in time order.
    trusted : array_like of bool, shape (rows,)
        Which levels a later one may be compared with. By default, all that are finite.

    Returns
    -------
    ndarray, shape (rows,)
        The size of each jump, in the levels' unit.

    Examples
    --------
    >>> jumps([300, 301, 350, 302], [True, True, False, True])
    array([ 0.,  1., 49.,  1.])
    """
    values = kelvin(levels)
    own = np.where(np.isfinite(values) & np.asarray(trusted, bool), np.arange(len(values)), -1)
    before = np.concatenate([[-1], np.maximum.accumulate(own)])[:-1]
    return abs(values - np.where(before < 0, values, values[before]))


def _inside(freq_mhz: Floats, band_mhz: Band) -> slice:
    low, high = (float(plain(edge, "MHz")) for edge in band_mhz)
    return band_slice(freq_mhz, (np.nextafter(low, np.inf), np.nextafter(high, -np.inf)))


def _finite(values: Floats) -> Floats:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, np.nan)


def _sum(values: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        total = np.einsum("...j->...", values)
    return total if np.isfinite(total).all() else np.nansum(_finite(values), axis=-1)


def _mean(values: Floats) -> Floats:
    return ratio(_sum(values), np.count_nonzero(np.isfinite(values), axis=-1))


def _highest(values: Floats) -> Floats:
    highest = values.max(axis=-1)
    return highest if np.isfinite(highest).all() else np.fmax.reduce(_finite(values), axis=-1)

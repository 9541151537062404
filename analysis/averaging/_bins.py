"""Binning in frequency, and the correlation that it leaves between bins."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.averaging._weights import Weighting, kelvin, ratio, terms

# B18's rounding of ln 2.
_LN_2 = 0.69
_WIDEST_KERNEL = 1 << 17
# Beyond this many channels, a sum over all pairs of them would take too long.
_LONGEST_DIRECT_SUM = 10_000


@dataclass(frozen=True, eq=False)
class _BinWindows:
    """Bin i weights the channels from ``start + i * factor`` on, which may lie off the band."""

    shape: Floats
    start: int
    factor: int
    n_bins: int

    def windows(self, values: Any) -> Any:
        """Return a view of each bin's channels, with zeros off the band."""
        size = len(self.shape)
        before = max(-self.start, 0)
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, size)])
        every = sliding_window_view(padded, size, axis=-1)
        return every[..., self.start + before :: self.factor, :][..., : self.n_bins, :]

    def sum(self, values: Any, power: int = 1) -> Floats:
        return np.einsum("...j,j->...", self.windows(values), self.shape**power)


@dataclass(frozen=True, eq=False)
class Binned:
    """Spectra binned in frequency, as `bin_boxcar` and `bin_gaussian` return them.

    Parameters
    ----------
    freq_mhz : ndarray, shape (bins,)
        The bins' frequencies, in MHz.
    data : ndarray, shape (..., bins)
        The binned values. A flagged bin is NaN.
    nsamples : ndarray, shape (..., bins)
        The samples behind each bin; 0 if it is flagged.
    model : ndarray or None
        The model at the bins, if one was given.
    """

    freq_mhz: Floats
    data: Floats
    nsamples: Floats
    model: Floats | None
    _kernel: _BinWindows = field(repr=False)
    _weights: Floats = field(repr=False)

    def covariance(self, sigma: ArrayLike, correlation: Sequence[float] = ()) -> Floats:
        """Return the covariance of one spectrum's bins, with its flags and weights.

        Parameters
        ----------
        sigma : array_like, shape (channels,)
            The noise of each channel before binning, in the data's unit.
        correlation : sequence of float
            The correlation of channels 1, 2, ... apart.

        Returns
        -------
        ndarray, shape (bins, bins)
            The covariance, in the square of the data's unit. Flagged bins have NaN.

        Raises
        ------
        ValueError
            If more than one spectrum was binned.
        """
        from scipy import sparse

        if self._weights.size != self._weights.shape[-1]:
            raise ValueError("bin one spectrum at a time to get its covariance")
        kernel, weights = self._kernel, self._weights.ravel()
        scaled = weights * np.where(weights > 0, kelvin(sigma), 0)
        shares = ratio(kernel.windows(scaled) * kernel.shape, kernel.sum(weights)[:, None], 0)
        channels = kernel.windows(np.arange(len(weights)))
        bins = np.indices(channels.shape)[0]
        size = len(weights)
        matrix = sparse.csr_array(
            (shares.ravel(), (bins.ravel(), channels.ravel())), (kernel.n_bins, size)
        )
        band = _symmetric(correlation[: size - 1])
        offsets = np.arange(len(band)) - len(band) // 2
        between = sparse.diags_array(list(band), offsets=offsets, shape=(size, size))
        usable = self.nsamples.ravel() > 0
        return np.where(np.outer(usable, usable), (matrix @ between @ matrix.T).toarray(), np.nan)

    def noise(self, correlation: Sequence[float] = ()) -> tuple[float, Floats]:
        """Return how binning changes the noise, far from flags.

        Parameters
        ----------
        correlation : sequence of float
            The correlation of channels 1, 2, ... apart, before binning.

        Returns
        -------
        variance_factor : float
            The true variance over that which the counts imply. They take channels as independent.
        correlation : ndarray
            The correlation of bins 1, 2, ... apart.
        """
        return binned_noise(self._kernel.shape, self._kernel.factor, correlation)


def binned_noise(kernel: Floats, factor: int, correlation: Sequence[float]) -> tuple[float, Floats]:
    """Return what ``Binned.noise`` does, from a kernel's weights and the spacing of its bins."""
    overlap = np.convolve(_overlap_with_itself(kernel), _symmetric(correlation))
    by_lag = overlap[len(overlap) // 2 :: factor]
    return float(by_lag[0] / (kernel @ kernel)), by_lag[1:] / by_lag[0]


def _overlap_with_itself(kernel: Floats) -> Floats:
    if len(kernel) <= _LONGEST_DIRECT_SUM:
        return np.correlate(kernel, kernel, "full")
    size = 2 * len(kernel) - 1
    return np.fft.fftshift(np.fft.irfft(abs(np.fft.rfft(kernel, size)) ** 2, size))


def gaussian_kernel(factor: int, reach: int | None) -> Floats:
    """Return the weights of a Gaussian of FWHM ``factor``, ``reach`` channels to each side."""
    if reach is None:
        reach = 4 * factor
    return np.exp(-_LN_2 * (2 * np.arange(-reach, reach + 1) / factor) ** 2)


def bin_boxcar(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    nsamples: ArrayLike = 1.0,
    flagged: ArrayLike | None = None,
    model: ArrayLike | None = None,
    *,
    factor: int,
    weighting: Weighting = "flagged_samples",
) -> Binned:
    """Average consecutive groups of channels, dropping a last, incomplete one.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (..., channels)
        The spectra, in K or as Q.
    nsamples : array_like
        The sample count behind each value, broadcast to the data.
    flagged : array_like of bool, optional
        True where a value is rejected, broadcast to the data.
    model : array_like, optional
        A smooth model of the data, in their unit. Residuals to it are averaged.
    factor : int
        The number of channels in a bin.
    weighting : str
        How a value's flag and count weight it; see `weights`.

    Returns
    -------
    Binned
        The bins, each at its channels' mean frequency.

    Raises
    ------
    ValueError
        If the shapes differ, or there are fewer channels than ``factor``.

    Examples
    --------
    >>> bin_boxcar([50, 51, 52, 53], [1, 3, 5, 9], flagged=[0, 0, 0, 1], factor=2).data
    array([2., 5.])
    """
    freq = _frequencies(freq_mhz, data, factor)
    parts = terms(data, nsamples, flagged, model, weighting)
    kernel = _BinWindows(np.ones(factor), 0, factor, len(freq) // factor)
    mean = ratio(kernel.sum(parts.weights * parts.residuals), kernel.sum(parts.weights))
    smooth = None if parts.model is None else kernel.sum(parts.model) / factor
    counts = kernel.sum(parts.nsamples)
    return _binned(kernel.sum(freq) / factor, mean, counts, smooth, kernel, parts.weights)


def bin_gaussian(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    nsamples: ArrayLike = 1.0,
    flagged: ArrayLike | None = None,
    model: ArrayLike | None = None,
    *,
    factor: int,
    reach: int | None = None,
    first: int | None = None,
    reflag_channels: int = 0,
    reflag_fraction: float = 0.0,
    weighting: Weighting = "flagged_uniform",
) -> Binned:
    """Smooth residuals with a Gaussian, and keep one channel in every few.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (..., channels)
        The spectra, in K or as Q.
    nsamples : array_like
        The sample count behind each value, broadcast to the data.
    flagged : array_like of bool, optional
        True where a value is rejected, broadcast to the data.
    model : array_like, optional
        A smooth model of the data, in their unit. Residuals to it are averaged.
    factor : int
        The Gaussian's FWHM, in channels. One channel in so many is kept.
    reach : int, optional
        Where the Gaussian ends, in channels to each side. By default, 4 times ``factor``.
    first : int, optional
        The first channel kept. By default, ``factor // 2``.
    reflag_channels : int
        A bin is flagged if this many channels at its centre all were. Odd, or 0 for never.
    reflag_fraction : float
        A bin is flagged if its weight, in units of the largest channel's, is at most this
        fraction of ``factor``.
    weighting : str
        How a value's flag and count weight it; see `weights`.

    Returns
    -------
    Binned
        The bins. A count is the number of independent samples that has the same variance.

    Raises
    ------
    ValueError
        If the shapes differ, or a setting makes no sense.
    """
    freq = _frequencies(freq_mhz, data, factor)
    check_gaussian(factor, reach, first, reflag_channels, reflag_fraction)
    if first is None:
        first = factor // 2
    parts = terms(data, nsamples, flagged, model, weighting)
    kept = slice(first, None, factor)
    shape = gaussian_kernel(factor, reach)
    kernel = _BinWindows(shape, first - len(shape) // 2, factor, len(freq[kept]))
    total = kernel.sum(parts.weights)
    mean = ratio(kernel.sum(parts.weights * parts.residuals), total)
    counted = parts.weights * (parts.nsamples > 0)
    variance = kernel.sum(ratio(counted**2, parts.nsamples, 0), power=2)
    counts = ratio(kernel.sum(counted) ** 2, variance, 0)
    counts[total <= reflag_fraction * factor * parts.weights.max(axis=-1, keepdims=True)] = 0
    if reflag_channels:
        near = _BinWindows(
            np.ones(reflag_channels), first - reflag_channels // 2, factor, kernel.n_bins
        )
        counts[near.sum(parts.nsamples) == 0] = 0
    smooth = None if parts.model is None else parts.model[..., kept]
    return _binned(freq[kept], mean, counts, smooth, kernel, parts.weights)


def check_gaussian(
    factor: int, reach: int | None, first: int | None, reflag_channels: int, reflag_fraction: float
) -> None:
    """Refuse a Gaussian binning that makes no sense on any channels."""
    check_factor(factor)
    if reach is not None and reach < 0:
        raise ValueError(f"reach must not be negative, not {reach}")
    if reach is not None and reach > 4 * _WIDEST_KERNEL:
        raise ValueError(f"reach = {reach} is more than the channels of any spectrum")
    if first is not None and not 0 <= first < factor:
        raise ValueError(f"first must be from 0 to factor - 1, not {first}")
    if reflag_channels < 0 or (reflag_channels and reflag_channels % 2 == 0):
        raise ValueError(f"reflag_channels must be odd, or 0 for none, not {reflag_channels}")
    if not 0 <= reflag_fraction <= 1:
        raise ValueError(f"reflag_fraction must be from 0 to 1, not {reflag_fraction:g}")


def check_factor(factor: int) -> None:
    """Refuse a number of channels per bin that is not a positive whole number."""
    if not isinstance(factor, int | np.integer) or factor < 1:
        raise ValueError(f"factor must be a whole number of at least 1, not {factor!r}")
    if factor > _WIDEST_KERNEL:
        raise ValueError(f"factor = {factor} is more than the channels of any spectrum")


def _frequencies(freq_mhz: ArrayLike, data: ArrayLike, factor: int) -> Floats:
    check_factor(factor)
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    if freq.ndim != 1 or np.shape(data)[-1:] != freq.shape:
        raise ValueError(f"data has shape {np.shape(data)}, but there are {freq.size} channels")
    if factor > len(freq):
        raise ValueError(f"factor = {factor} is more than the {len(freq)} channels")
    return freq


def _binned(
    freq: Floats, mean: Floats, counts: Floats, model: Any, kernel: _BinWindows, weights: Floats
) -> Binned:
    values = mean if model is None else model + mean
    usable = (counts > 0) & np.isfinite(values)
    return Binned(freq, np.where(usable, values, np.nan), counts * usable, model, kernel, weights)


def _symmetric(correlation: Any) -> Floats:
    lags = np.asarray(correlation, float)
    if not (abs(lags) <= 1).all():
        raise ValueError("a correlation must be from -1 to 1")
    return np.concatenate([lags[::-1], [1.0], lags])

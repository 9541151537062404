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


@dataclass(frozen=True, eq=False)
class _Kernel:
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
    """Binned spectra. A flagged bin is NaN and has no samples."""

    freq_mhz: Floats
    data: Floats
    nsamples: Floats
    model: Floats | None
    _kernel: _Kernel = field(repr=False)
    _weights: Floats = field(repr=False)

    def covariance(self, sigma: ArrayLike, correlation: Sequence[float] = ()) -> Floats:
        """Return the covariance of one spectrum's bins, with its flags and weights.

        ``sigma`` is the noise of each channel before binning, and ``correlation`` that between
        channels 1, 2, ... apart. Flagged bins have NaN.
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
        """Return a variance factor, and the correlation of bins 1, 2, ... apart, far from flags.

        ``correlation`` is that of the channels before binning. Sample counts take channels to be
        independent; the true variance is the factor times what the counts imply.
        """
        shape = self._kernel.shape
        overlap = np.convolve(np.correlate(shape, shape, "full"), _symmetric(correlation))
        by_lag = overlap[len(overlap) // 2 :: self._kernel.factor]
        return float(by_lag[0] / (shape @ shape)), by_lag[1:] / by_lag[0]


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
    """Average consecutive groups of ``factor`` channels, dropping a last, incomplete one."""
    freq = _frequencies(freq_mhz, data, factor)
    parts = terms(data, nsamples, flagged, model, weighting)
    kernel = _Kernel(np.ones(factor), 0, factor, len(freq) // factor)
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
    """Smooth residuals with a Gaussian whose FWHM is ``factor`` channels, and keep one in so many.

    The kernel ends ``reach`` channels to each side (4 ``factor``), and the first channel kept is
    ``first`` (``factor`` // 2). A bin is flagged if the ``reflag_channels`` channels centred on it
    all were, or if its weight, in units of the largest channel's, is at most ``reflag_fraction``
    times ``factor``. The count is the number of independent samples that has the same variance.
    """
    freq = _frequencies(freq_mhz, data, factor)
    check_gaussian(factor, reach, first, reflag_channels, reflag_fraction)
    reach = 4 * factor if reach is None else reach
    first = factor // 2 if first is None else first
    parts = terms(data, nsamples, flagged, model, weighting)
    kept = slice(first, None, factor)
    shape = np.exp(-_LN_2 * (2 * np.arange(-reach, reach + 1) / factor) ** 2)
    kernel = _Kernel(shape, first - reach, factor, len(freq[kept]))
    total = kernel.sum(parts.weights)
    mean = ratio(kernel.sum(parts.weights * parts.residuals), total)
    counted = parts.weights * (parts.nsamples > 0)
    variance = kernel.sum(ratio(counted**2, parts.nsamples, 0), power=2)
    counts = ratio(kernel.sum(counted) ** 2, variance, 0)
    counts[total <= reflag_fraction * factor * parts.weights.max(axis=-1, keepdims=True)] = 0
    if reflag_channels:
        near = _Kernel(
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
    if first is not None and not 0 <= first < factor:
        raise ValueError(f"first must be from 0 to factor - 1, not {first}")
    if reflag_channels < 0 or (reflag_channels and reflag_channels % 2 == 0):
        raise ValueError(f"reflag_channels must be odd, or 0 for none, not {reflag_channels}")
    if not 0 <= reflag_fraction <= 1:
        raise ValueError(f"reflag_fraction must be from 0 to 1, not {reflag_fraction:g}")


def check_factor(factor: int) -> None:
    """Refuse a number of channels per bin that is not one."""
    if not isinstance(factor, int | np.integer) or factor < 1:
        raise ValueError(f"factor must be a whole number of at least 1, not {factor!r}")


def _frequencies(freq_mhz: ArrayLike, data: ArrayLike, factor: int) -> Floats:
    check_factor(factor)
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    if freq.ndim != 1 or np.shape(data)[-1:] != freq.shape:
        raise ValueError(f"data has shape {np.shape(data)}, but there are {freq.size} channels")
    if factor > len(freq):
        raise ValueError(f"factor = {factor} is more than the {len(freq)} channels")
    return freq


def _binned(
    freq: Floats, mean: Floats, counts: Floats, model: Any, kernel: _Kernel, weights: Floats
) -> Binned:
    values = mean if model is None else model + mean
    usable = (counts > 0) & np.isfinite(values)
    return Binned(freq, np.where(usable, values, np.nan), counts * usable, model, kernel, weights)


def _symmetric(correlation: Any) -> Floats:
    lags = np.asarray(correlation, float)
    if not (abs(lags) <= 1).all():
        raise ValueError("a correlation must be from -1 to 1")
    return np.concatenate([lags[::-1], [1.0], lags])

"""The noise of an average over nights, measured from how the nights differ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats, plain
from edges_archive.analysis.averaging import scatter
from edges_archive.analysis.inference._sky_model import B18_FOREGROUND
from edges_archive.analysis.models import LinearModel, working_basis

_FEWEST_NIGHTS = 3
# Each channel's variance is pooled with its neighbours' until it rests on this many values, which
# makes it good to 6%. Noisier variances would bias chi-squared upwards.
_POOLED_VALUES = 500
_MOST_LAGS = 8
# A correlation below this changes no error by more than a few percent.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, eq=False)
class NightNoise:
    """The result of `noise_from_nights`.

    Attributes
    ----------
    error_k : ndarray, shape (channels,)
        The standard error of the average, in K. It is NaN where no night has weight.
    correlation : tuple of float
        The correlation of channels 1, 2, ... apart. Beyond those listed it is taken as zero.
    """

    error_k: Floats
    correlation: tuple[float, ...]

    def covariance_k2(self) -> Any:
        """Return the covariance of the average, for `fit_signal`.

        Returns
        -------
        scipy.sparse array, shape (channels, channels)
            The covariance, in K^2.
        """
        from scipy import sparse

        count = len(self.error_k)
        by_lag = (1.0, *self.correlation)[:count]
        lags = range(1 - len(by_lag), len(by_lag))
        diagonals = [by_lag[abs(lag)] for lag in lags]
        correlation = sparse.diags_array(diagonals, offsets=list(lags), shape=(count, count))
        errors = sparse.diags_array(np.nan_to_num(self.error_k))
        return errors @ correlation @ errors


def noise_from_nights(
    freq_mhz: ArrayLike,
    nights_k: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    model: LinearModel = B18_FOREGROUND,
    fitted_k: ArrayLike | None = None,
) -> NightNoise:
    """Measure the noise of a weighted average of nights from their scatter.

    A smooth model is taken from each night, and then the mean over nights. What the model takes
    up of the noise is allowed for. An error that all nights share does not show.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Frequencies, in MHz.
    nights_k : array_like, shape (nights, channels)
        Each night's spectrum, in K.
    weights : array_like, shape (nights, channels)
        Each value's weight in the average, which is 0 where it is flagged.
    model : LinearModel
        The model of each night's foreground.
    fitted_k : array_like, shape (nights, channels), optional
        That model as it was fitted to each night, in K. By default it is fitted here.

    Returns
    -------
    NightNoise
        The average's error in each channel, and the correlation between channels.

    Raises
    ------
    ValueError
        If fewer than three nights have data, or they do not differ.

    Examples
    --------
    >>> freq_mhz = np.linspace(50, 100, 200)
    >>> nights_k = np.random.default_rng(0).normal(0, 0.1, (100, 200))
    >>> round(float(noise_from_nights(freq_mhz, nights_k).error_k.mean()), 3)
    0.01
    """
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    nights = np.atleast_2d(np.asarray(plain(nights_k, "K"), float))
    weight = np.where(np.isfinite(nights), weights, 0.0)
    usable = np.count_nonzero(weight, axis=1) > model.n_terms
    if usable.sum() < _FEWEST_NIGHTS:
        raise ValueError(
            f"the scatter of nights needs at least {_FEWEST_NIGHTS} of them, and there are "
            f"{usable.sum()}"
        )
    nights, weight = nights[usable], weight[usable]
    if fitted_k is None:
        fitted = model.fit(freq, nights, weight > 0).fitted
    else:
        fitted = np.asarray(plain(fitted_k, "K"), float)[usable]
    residuals = np.where(weight > 0, nights - fitted, 0)
    counts = np.count_nonzero(weight, axis=0)
    _, error_k = scatter(residuals, weight)
    # One night's variance, so that channels with different numbers of nights can be pooled.
    variance = error_k**2 * counts / (1 - _leverage(model, freq, counts > 0))
    half_width = round(_POOLED_VALUES / (len(weight) - 1) / 2)
    variance = _pooled(variance, (counts - 1).clip(0), min(half_width, len(freq) // 8))
    if not (variance > 0).any():
        raise ValueError("the nights do not differ, so their scatter gives no noise")
    error_k = np.sqrt(variance / np.where(counts > 0, counts, np.nan))
    share = weight / weight.sum(axis=0).clip(np.finfo(float).tiny)
    contributions = share * (residuals - (share * residuals).sum(axis=0))
    scaled = np.divide(contributions, error_k, out=np.zeros_like(share), where=error_k > 0)
    return NightNoise(error_k, _correlation(scaled, counts > 1))


def _leverage(model: LinearModel, freq_mhz: Floats, used: Bools) -> Floats:
    """Return the share of each channel's noise variance that a fit of the model takes up."""
    basis = np.linalg.qr(working_basis(model, freq_mhz).columns(freq_mhz) * used[:, None])[0]
    return np.minimum((basis**2).sum(axis=1), 0.9)


def _pooled(variance: Floats, freedom: Any, half_width: int) -> Floats:
    """Return a running mean of variances, weighted by their degrees of freedom."""
    window = np.ones(2 * half_width + 1)
    total = np.convolve(np.nan_to_num(variance) * freedom, window, "same")
    count = np.convolve(freedom, window, "same")
    return total / np.where(count > 0, count, np.nan)


def _correlation(scaled: Floats, used: Bools) -> tuple[float, ...]:
    """Return the correlation at each lag, up to the first at which it is negligible."""
    power = float((scaled**2).sum() / used.sum())
    found = []
    for lag in range(1, _MOST_LAGS + 1):
        pairs = int(np.count_nonzero(used[lag:] & used[:-lag]))
        value = float((scaled[:, lag:] * scaled[:, :-lag]).sum()) / max(pairs, 1) / power
        if value < _NEGLIGIBLE:
            break
        found.append(value)
    # A series that is cut short can imply a negative variance; a taper mends that.
    lags = np.arange(1, len(found) + 1)
    correlation = np.array(found)
    while (1 + 2 * np.cos(np.outer(np.linspace(0, np.pi, 256), lags)) @ correlation).min() < 0.01:
        correlation *= 0.99**lags
    return tuple(correlation.tolist())

"""What the flaggers share: their inputs, their settings' limits, and medians with gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.averaging import kelvin, terms
from edges_archive.analysis.models import LinearModel

Watershed = Sequence[tuple[float, int]]

B18_MODEL = LinearModel("fourier", 37)
# The median of chi-squared with one degree of freedom.
MEDIAN_SQUARE = 0.454936
# Residuals below this fraction of the data are rounding, however small the noise.
ROUNDING = 1e-12


def spectra_of(freq_mhz: ArrayLike, data: ArrayLike) -> tuple[Floats, Floats]:
    """Return frequencies and data as plain arrays that fit each other."""
    freq, values = np.asarray(plain(freq_mhz, "MHz"), float), kelvin(data)
    if freq.ndim != 1 or values.ndim > 2 or values.shape[-1:] != freq.shape:
        raise ValueError(f"data has shape {values.shape}, but there are {freq.size} channels")
    return freq, values


def usable_weights(data: Floats, weights: ArrayLike | None) -> Floats:
    """Return a new array of weights, which are zero where anything is not finite."""
    if weights is not None and (np.asarray(weights) < 0).any():
        raise ValueError("weights must not be negative")
    return terms(data, 1.0 if weights is None else weights, None, None, "samples").weights


def fitted_rows(model: LinearModel, freq_mhz: Floats, data: Floats, weights: Floats) -> Floats:
    """Return each row's fit, or NaN for a row whose usable channels cannot fix the model."""
    rows, weight = np.atleast_2d(data, weights)
    fitted = np.full(rows.shape, np.nan)
    enough = np.count_nonzero(weight, axis=1) >= model.n_terms
    try:
        fitted[enough] = model.fit(freq_mhz, rows[enough], weight[enough]).fitted
    except ValueError:
        model.fit(freq_mhz, rows[:0])  # Raises again if the model is at fault, not a row's flags.
        if len(rows) > 1:
            fitted[:] = [
                fitted_rows(model, freq_mhz, *row) for row in zip(rows, weight, strict=True)
            ]
    return fitted.reshape(data.shape)


def median(values: Floats, axis: int = -1) -> Floats:
    """Return the median of what is not NaN, with no warning if that is nothing."""
    ordered = np.sort(values, axis=axis)
    count = np.count_nonzero(~np.isnan(ordered), axis=axis, keepdims=True)
    low = np.take_along_axis(ordered, (count - 1) // 2, axis)
    high = np.take_along_axis(ordered, count // 2, axis)
    return ((low + high) / 2).squeeze(axis)


def window_sums(values: Any, length: int, axis: int = -1) -> Floats:
    """Return the sum of every stretch of ``length`` values that lies wholly inside."""
    running = np.cumsum(np.moveaxis(values, axis, 0), axis=0)
    sums = running[length - 1 :].copy()
    sums[1:] -= running[:-length]
    return np.moveaxis(sums, 0, axis)


def check_threshold(*thresholds: float) -> None:
    """Refuse a threshold that would flag about half of the noise, or more."""
    for threshold in thresholds:
        if not threshold > 0:
            raise ValueError(f"threshold must be positive, not {threshold:g}")


def check_search(threshold: float, watershed: Watershed, max_passes: int) -> None:
    """Refuse the settings of a flagger that make no sense on any data."""
    check_threshold(threshold)
    if max_passes < 1:
        raise ValueError(f"max_passes must be at least 1, not {max_passes}")
    for multiple, channels in watershed:
        if not (multiple >= 1 and channels >= 0):
            raise ValueError(
                "a watershed pair is a multiple of the threshold (at least 1) and a number of "
                f"channels, not [{multiple:g}, {channels}]"
            )

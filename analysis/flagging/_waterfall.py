"""RFI flagging in time and frequency together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import ratio
from edges_archive.analysis.flagging._common import (
    B18_MODEL,
    MEDIAN_SQUARE,
    ROUNDING,
    check_threshold,
    fitted_rows,
    median,
    spectra_of,
    usable_weights,
    window_sums,
)
from edges_archive.analysis.models import LinearModel

_PASSES = 3
_NOISE_BLOCKS = 32
_VALUES_FOR_A_SCALE = 50_000


def waterfall_rfi(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: LinearModel = B18_MODEL,
    threshold: float = 4.0,
    durations: Sequence[int] = (4, 16, 128),
    widths: Sequence[int] = (4, 16),
) -> tuple[Bools, Floats]:
    """Flag interference in time and frequency together.

    Residuals to each row's fit are divided by a robust noise level. Single values above the
    threshold are flagged first. Then so is every stretch whose remaining values sum to that many
    standard deviations. Faint interference is thus found by lasting or by being broad, and a burst
    costs only the rows that it is in. The fit and the search are made three times.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (rows, channels)
        Consecutive spectra.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.
    model : LinearModel
        The smooth model that is fitted to each row.
    threshold : float
        The height from which a value is flagged, in standard deviations.
    durations : sequence of int
        The lengths of the stretches in one channel, in rows.
    widths : sequence of int
        The widths of the stretches in one row, in channels.

    Returns
    -------
    flags : ndarray of bool, shape (rows, channels)
        True where flagged. Values that came with no weight are flagged too.
    models : ndarray, shape (rows, channels)
        Each row's fit, with which to average the rows.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a setting makes no sense.
    """
    check_waterfall(threshold, durations, widths)
    freq, values = spectra_of(freq_mhz, np.atleast_2d(data))
    weight = usable_weights(values, weights)
    flags = fixed = weight == 0
    n_rows, n_channels = values.shape
    in_time = {(min(length, n_rows), 0) for length in durations}
    in_frequency = {(min(length, n_channels), 1) for length in widths}
    stretches = sorted(in_time | in_frequency)
    for _ in range(_PASSES):
        fitted = fitted_rows(model, freq, values, weight * ~flags)
        residuals = np.where(fixed, np.nan, values - fitted)
        clean = np.where(flags, np.nan, residuals)
        if np.isnan(clean).all():
            return np.ones_like(fixed), fitted
        least = ROUNDING * abs(values[~fixed]).max() or ROUNDING
        scores = residuals / np.maximum(_noise(clean), least)
        flags = ~(scores <= threshold)
        for length, axis in stretches:
            flags |= _bright_stretches(scores, flags, length, axis, threshold)
    return flags, fitted


def check_waterfall(threshold: float, durations: Sequence[int], widths: Sequence[int]) -> None:
    """Refuse settings that make no sense on any data."""
    check_threshold(threshold)
    if min((*durations, *widths), default=2) < 2:
        raise ValueError("durations and widths must be at least 2; single values are always tried")


def _noise(residuals: Floats) -> Floats:
    """Return sigma as a smooth function of frequency times a level for each row."""
    squares = residuals**2
    channels = np.flatnonzero(~np.isnan(squares).all(axis=0))
    blocks = np.array_split(channels, min(_NOISE_BLOCKS, len(channels) // _NOISE_BLOCKS + 1))
    levels = [median(squares[:, block].ravel()) for block in blocks]
    shape = np.interp(np.arange(squares.shape[1]), [block.mean() for block in blocks], levels)
    level = median(squares / np.where(shape > 0, shape, 1))
    return np.sqrt(np.outer(level, shape) / MEDIAN_SQUARE)


def _bright_stretches(
    scores: Floats, flags: Bools, length: int, axis: int, threshold: float
) -> Bools:
    # Values found already count as the mean of the rest, or a part found would hide the whole.
    total = window_sums(np.where(flags, 0, scores), length, axis)
    left = window_sums(~flags, length, axis)
    present = window_sums(~np.isnan(scores), length, axis)
    sums = ratio(total * np.sqrt(present), left)
    # Neighbouring channels are correlated and ripples last, so sums scatter by more than 1.
    sample = sums.ravel()[:: sums.size // _VALUES_FOR_A_SCALE + 1]
    scale = np.fmax(np.sqrt(median(sample**2) / MEDIAN_SQUARE), 1)
    found = np.zeros_like(flags)
    rows, channels = np.nonzero(sums > threshold * scale)
    for offset in range(length):
        if axis == 0:
            found[rows + offset, channels] = True
        else:
            found[rows, channels + offset] = True
    return found

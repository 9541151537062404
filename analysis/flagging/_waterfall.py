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
    """Return the flags of consecutive spectra, and the model of each to average them with.

    Residuals to each row's fit are divided by a robust noise level. Single values above
    ``threshold`` are flagged first. Then so is every stretch of ``durations`` rows in one channel,
    and of ``widths`` channels in one row, whose remaining values sum to that many sigma. So faint
    interference is found by lasting or by being broad, and a burst costs only the rows it is in.
    The fit and the search are made three times. Values that came with no weight stay flagged.
    """
    check_waterfall(threshold, durations, widths)
    freq, values = spectra_of(freq_mhz, np.atleast_2d(data))
    weight = usable_weights(values, weights)
    flags = fixed = weight == 0
    stretches = sorted(
        {
            (min(n, values.shape[axis]), axis)
            for axis, ns in enumerate((durations, widths))
            for n in ns
        }
    )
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
    parts = (np.where(flags, 0, scores), ~flags, ~np.isnan(scores))
    total, left, present = (window_sums(part, length, axis) for part in parts)
    sums = ratio(total * np.sqrt(present), left)
    # Neighbouring channels are correlated and ripples last, so sums scatter by more than 1.
    sample = sums.ravel()[:: sums.size // _VALUES_FOR_A_SCALE + 1]
    scale = np.fmax(np.sqrt(median(sample**2) / MEDIAN_SQUARE), 1)
    found = np.zeros_like(flags)
    starts = np.nonzero(sums > threshold * scale)
    for offset in range(length):
        found[starts[0] + offset * (axis == 0), starts[1] + offset * (axis == 1)] = True
    return found

"""The compiled pass of the sliding window. It is sequential: each flag changes the next window."""

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.store._compiled import kernel, kernel_helper

# Running sums are made afresh once they fall this far, or a departed spike's rounding would stay.
_REFRESH = 1e-3


@kernel_helper
def _add(sums: Floats, weight: float, residual: float) -> None:
    if weight != 0:
        sums[0] += weight
        sums[1] += weight * residual
        sums[2] += weight * residual * residual


@kernel(error_model="numpy")
def sweep(
    residuals: Floats,
    weights: Floats,
    threshold: float,
    half_width: int,
    watershed: Floats,
    least_sigma: float,
    sums: Floats,
) -> int:
    """Zero the weights of outliers, and return how many were new.

    ``sums`` is room for the window's sums of weights, weighted residuals and weighted squares.
    """
    size, added = len(residuals), 0
    sums[0] = sums[1] = sums[2] = 0.0
    most_weight = most_square = np.inf
    for i in range(size):
        low, high = i - half_width, i + half_width
        if low > 0:
            _add(sums, -weights[low - 1], residuals[low - 1])
        if high < size:
            _add(sums, weights[high], residuals[high])
        if sums[0] < _REFRESH * most_weight or sums[2] < _REFRESH * most_square:
            sums[0] = sums[1] = sums[2] = most_weight = most_square = 0.0
            for j in range(max(low, 0), min(high + 1, size)):
                _add(sums, weights[j], residuals[j])
        most_weight, most_square = max(most_weight, sums[0]), max(most_square, sums[2])
        if sums[0] <= 0:
            continue
        variance = sums[2] / sums[0] - (sums[1] / sums[0]) ** 2
        limit = threshold * max(np.sqrt(max(variance, 0.0)), least_sigma)
        if not residuals[i] > limit:
            continue
        reach = 0
        for pair in range(len(watershed)):
            channels = int(watershed[pair, 1])
            if residuals[i] > watershed[pair, 0] * limit and channels <= i < size - channels:
                reach = max(reach, channels)
        for j in range(i - reach, i + reach + 1):
            added += int(weights[j] > 0)
            if low <= j <= high:
                _add(sums, -weights[j], residuals[j])
            weights[j] = 0.0
    return added

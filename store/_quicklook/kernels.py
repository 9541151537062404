"""The Dicke ratio Q from a spectrometer's integers, and its coarse mean and maximum.

All is in single precision. Only exactly rounded operations are used, in a fixed order,
so every processor gives the same bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._compiled import kernel, kernel_helper
from edges_archive.store._tiles import LANES, widen_eight

Uint8s = NDArray[np.uint8]
Int32s = NDArray[np.int32]
Float32s = NDArray[np.float32]

# Power is 10^(-k/1e6), which is 2^(-k * _OCTAVES_PER_STEP).
_OCTAVES_PER_STEP = math.log2(10) / 1e6
_LN_2 = math.log(2)


@kernel_helper
def _excess(steps: np.int32) -> np.float32:
    """Return 10^(steps/1e6) - 1, to about one part in a million even where it is near zero."""
    octaves = np.float32(steps) * np.float32(_OCTAVES_PER_STEP)
    whole = np.rint(octaves)
    x = (octaves - whole) * np.float32(_LN_2)
    series = np.float32(1 / 120) + x * np.float32(1 / 720)
    series = np.float32(1 / 24) + x * series
    series = np.float32(1 / 6) + x * series
    series = np.float32(1 / 2) + x * series
    series = x + x * x * series
    # 2^whole, by writing the exponent of a float.
    scale = np.int32(np.int32(np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)
    return np.float32(scale * series + (scale - np.float32(1)))


@kernel_helper
def _ratio(source: np.int32, load: np.int32, noise: np.int32) -> np.float32:
    q = _excess(np.int32(load - source)) / _excess(np.int32(load - noise))
    if load == noise:
        q = np.float32(np.nan)
    return q


@kernel(error_model="numpy")
def coarsen_packed(
    source: Uint8s, load: Uint8s, noise: Uint8s, k: Int32s, q: Float32s, out: Float32s
) -> None:
    """Reduce a cycle of big-endian 24-bit integers, a coarse channel at a time.

    ``k``, of shape (3, width), and ``q`` are scratch, small enough to stay in the fastest cache.
    The means go to ``out[0]`` and the maxima to ``out[1]``.
    """
    width = len(q)
    for coarse in range(out.shape[1]):
        first = coarse * width
        count = min(width, len(source) // 3 - first)
        _unpack(source, first, count, k[0])
        _unpack(load, first, count, k[1])
        _unpack(noise, first, count, k[2])
        for i in range(count):
            q[i] = _ratio(k[0, i], k[1, i], k[2, i])
        _reduce(q[:count], out, coarse)


@kernel(error_model="numpy")
def dicke_ratio(k: Int32s, q: Float32s) -> None:
    """Fill ``q`` from integers of shape (3, channels). It is NaN where it is undefined."""
    for i in range(k.shape[1]):
        q[i] = _ratio(k[0, i], k[1, i], k[2, i])


@kernel(error_model="numpy")
def coarsen(q: Float32s, width: int, out: Float32s) -> None:
    """Put the mean of each ``width`` values in ``out[0]``, and their maximum in ``out[1]``."""
    for coarse in range(out.shape[1]):
        _reduce(q[coarse * width : (coarse + 1) * width], out, coarse)


@kernel_helper
def _unpack(packed: Uint8s, first: int, count: int, k: Int32s) -> None:
    whole = count // LANES * LANES
    for i in range(0, whole, LANES):
        widen_eight(packed, 3 * (first + i), k, i)
    for i in range(whole, count):
        at = 3 * (first + i)
        k[i] = np.int64(packed[at]) << 16 | np.int64(packed[at + 1]) << 8 | np.int64(packed[at + 2])


@kernel_helper
def _reduce(values: Float32s, out: Float32s, coarse: int) -> None:
    """Store the mean and the maximum of the values that are not NaN."""
    total, peak = _sum_and_peak(values)
    n_known = len(values)
    if np.isnan(total):
        # Few coarse channels have gaps, so only those take the slow way.
        total = np.float32(0)
        peak = np.float32(np.nan)
        n_known = 0
        for value in values:
            if not np.isnan(value):
                total += value
                peak = np.fmax(peak, value)
                n_known += 1
    out[0, coarse] = np.nan
    out[1, coarse] = peak
    if n_known:
        out[0, coarse] = total / np.float32(n_known)


@kernel_helper
def _sum_and_peak(values: Float32s) -> tuple[np.float32, np.float32]:
    """Keep four running values of each, so that no addition waits for the one before."""
    sum_a = sum_b = sum_c = sum_d = np.float32(0)
    peak_a = peak_b = peak_c = peak_d = values[0]
    for group in range(len(values) // 4):
        a, b = values[4 * group], values[4 * group + 1]
        c, d = values[4 * group + 2], values[4 * group + 3]
        sum_a, sum_b, sum_c, sum_d = sum_a + a, sum_b + b, sum_c + c, sum_d + d
        peak_a, peak_b = max(peak_a, a), max(peak_b, b)
        peak_c, peak_d = max(peak_c, c), max(peak_d, d)
    for value in values[len(values) // 4 * 4 :]:
        sum_a += value
        peak_a = max(peak_a, value)
    return (sum_a + sum_b) + (sum_c + sum_d), max(peak_a, peak_b, peak_c, peak_d)

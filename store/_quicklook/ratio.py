"""The Dicke ratio Q from a spectrometer's integers, quickly and in single precision.

Only exactly rounded operations are used, so every processor gives the same bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._compiled import kernel, kernel_helper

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


@kernel_helper
def _integer(packed: NDArray[np.uint8], channel: int) -> np.int32:
    # Unsigned, so that numba makes no check for a negative index.
    at = np.uint64(3 * channel)
    high = np.int32(packed[at]) << np.int32(16)
    middle = np.int32(packed[at + np.uint64(1)]) << np.int32(8)
    return np.int32(high | middle | np.int32(packed[at + np.uint64(2)]))


@kernel(error_model="numpy")
def ratio_of_packed(
    source: NDArray[np.uint8],
    load: NDArray[np.uint8],
    noise: NDArray[np.uint8],
    q: NDArray[np.float32],
) -> None:
    """Fill ``q`` from three spectra of big-endian 24-bit integers. It is NaN where undefined."""
    for i in range(len(source) // 3):
        q[i] = _ratio(_integer(source, i), _integer(load, i), _integer(noise, i))


@kernel(error_model="numpy")
def ratio_of_integers(k: NDArray[np.int32], q: NDArray[np.float32]) -> None:
    """Fill ``q`` from integers of shape (3, channels). It is NaN where undefined."""
    for i in range(k.shape[1]):
        q[i] = _ratio(k[0, i], k[1, i], k[2, i])

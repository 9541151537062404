"""Reducing each cycle's Q to a mean and a maximum in a few coarse channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._quicklook.ratio import ratio_of_integers, ratio_of_packed

# With 256 channels to a coarse one, the quicklook takes under 1% of the space of the tiles.
_CHANNELS_PER_COARSE = 256
_FEWEST_COARSE = 16
_MOST_COARSE = 128
# Cycles are reduced a few at a time, as many as stay in the processor's cache.
_BATCH_VALUES = 1 << 18


@dataclass(frozen=True)
class CoarseCycle:
    """One cycle's mean and maximum of Q, where each coarse channel is ``width`` channels."""

    width: int
    q_mean: NDArray[np.float32]
    q_max: NDArray[np.float32]


class CoarseSpectra:
    """Takes a file's cycles in order."""

    def __init__(self) -> None:
        self._cycles: list[CoarseCycle] = []
        self._n_channels = 0
        self._width = 0
        self._batch = np.empty((0, 0), np.float32)
        self._n_waiting = 0

    def add_packed(self, spectra: Sequence[bytes]) -> None:
        """Add a cycle, given as three spectra of big-endian 24-bit integers."""
        source, load, noise = (np.frombuffer(packed, np.uint8) for packed in spectra)
        ratio_of_packed(source, load, noise, self._next_row(len(source) // 3))

    def add_integers(self, k: NDArray[np.int32]) -> None:
        """Add a cycle, given as integers of shape (3, channels)."""
        ratio_of_integers(np.ascontiguousarray(k), self._next_row(k.shape[1]))

    def add_ratio(self, q: NDArray[np.float64]) -> None:
        """Add a cycle, given as Q."""
        row = self._next_row(len(q))
        row[: len(q)] = np.where(abs(q) < np.finfo(np.float32).max, q, np.nan)

    def finish(self) -> list[CoarseCycle]:
        """Return every cycle that was added."""
        self._reduce()
        return self._cycles

    def _next_row(self, n_channels: int) -> NDArray[np.float32]:
        if n_channels != self._n_channels or self._n_waiting == len(self._batch):
            self._reduce()
        if n_channels != self._n_channels:
            wanted = min(max(n_channels // _CHANNELS_PER_COARSE, _FEWEST_COARSE), _MOST_COARSE)
            self._n_channels = n_channels
            self._width = math.ceil(n_channels / wanted)
            # The last coarse channel may be short. Its padding stays NaN.
            padded = math.ceil(n_channels / self._width) * self._width
            self._batch = np.full((max(1, _BATCH_VALUES // padded), padded), np.nan, np.float32)
        self._n_waiting += 1
        return self._batch[self._n_waiting - 1]

    def _reduce(self) -> None:
        if not self._n_waiting:
            return
        q = self._batch[: self._n_waiting].reshape(self._n_waiting, -1, self._width)
        self._n_waiting = 0
        with np.errstate(invalid="ignore", over="ignore"):
            means = q.sum(axis=2) / np.float32(self._width)
            maxima = q.max(axis=2)
            # Few coarse channels have gaps, so only those take the slower way.
            has_gaps = np.isnan(means)
            gappy = q[has_gaps]
            counts = (~np.isnan(gappy)).sum(axis=1).astype(np.float32)
            means[has_gaps] = np.nansum(gappy, axis=1) / counts
            maxima[has_gaps] = np.fmax.reduce(gappy, axis=1)
        for q_mean, q_max in zip(means, maxima, strict=True):
            self._cycles.append(CoarseCycle(self._width, q_mean, q_max))

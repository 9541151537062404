"""Reducing each cycle's Q to a mean and a maximum in a few coarse channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._quicklook.kernels import coarsen, coarsen_packed, dicke_ratio

# With 256 channels to a coarse one, the quicklook takes under 1% of the space of the tiles.
_CHANNELS_PER_COARSE = 256
_FEWEST_COARSE = 16
_MOST_COARSE = 128


@dataclass(frozen=True)
class CoarseCycle:
    """One cycle's mean and maximum of Q, where each coarse channel is ``width`` channels."""

    width: int
    q_mean: NDArray[np.float32]
    q_max: NDArray[np.float32]


class CoarseSpectra:
    """Takes a file's cycles in order, and keeps them in ``cycles``."""

    def __init__(self) -> None:
        self.cycles: list[CoarseCycle] = []

    def add_packed(self, spectra: Sequence[bytes]) -> None:
        """Add a cycle, given as three spectra of big-endian 24-bit integers."""
        source, load, noise = (np.frombuffer(packed, np.uint8) for packed in spectra)
        width, out = self._new_cycle(len(source) // 3)
        k = np.empty((3, width), np.int32)
        coarsen_packed(source, load, noise, k, np.empty(width, np.float32), out)

    def add_integers(self, k: NDArray[np.int32]) -> None:
        """Add a cycle, given as integers of shape (3, channels)."""
        q = np.empty(k.shape[1], np.float32)
        dicke_ratio(np.ascontiguousarray(k), q)
        coarsen(q, *self._new_cycle(len(q)))

    def add_ratio(self, q: NDArray[np.float64]) -> None:
        """Add a cycle, given as Q."""
        in_range = np.where(abs(q) < np.finfo(np.float32).max, q, np.nan)
        coarsen(in_range.astype(np.float32), *self._new_cycle(len(q)))

    def _new_cycle(self, n_channels: int) -> tuple[int, NDArray[np.float32]]:
        """Make room for a cycle. Return its width, and the rows for its means and maxima."""
        wanted = min(max(n_channels // _CHANNELS_PER_COARSE, _FEWEST_COARSE), _MOST_COARSE)
        width = math.ceil(n_channels / wanted)
        # The last coarse channel may be short.
        out = np.empty((2, math.ceil(n_channels / width)), np.float32)
        self.cycles.append(CoarseCycle(width, q_mean=out[0], q_max=out[1]))
        return width, out

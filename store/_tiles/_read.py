"""Chosen cycles and channels out of their blocks. Every byte that is used is checked first."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._journal import Blob, Reading
from edges_archive.store._support import DamageError
from edges_archive.store._tables import TILES
from edges_archive.store._tiles._block import OpenBlock
from edges_archive.store._tiles._footer import TILE_CHANNELS, tile_count
from edges_archive.store._tiles._pages import (
    LOW_BITS,
    PAGE_BYTES,
    SLACK_BYTES,
    Words,
    decode_pages,
)

PowerArray = NDArray[np.float64]

# Cycles this close share a read: skipping their neighbours would cost more than copying them.
_SPAN_CYCLES = 16


def iter_powers(
    root: Path, reading: Reading, cycles: NDArray[Any], channels: slice, rows: int
) -> Iterator[tuple[PowerArray, PowerArray, PowerArray]]:
    """Yield new arrays of source, load and noise power, ``rows`` increasing cycles at a time."""
    return map(_positions, _chunks(root, reading, cycles, channels, rows, _power_tables()))


def iter_integers(root: Path, reading: Reading) -> Iterator[NDArray[np.int32]]:
    """Yield every cycle's integers in order, each of shape (3, channels)."""
    for blob in _blocks_of(reading):
        cycles = blob.first_cycle + np.arange(blob.n_cycles)
        for chunk in _chunks(root, reading, cycles, slice(None), 4, (np.empty(0), np.empty(0))):
            yield from chunk.astype(np.int32).swapaxes(0, 1)


def _positions(chunk: PowerArray) -> tuple[PowerArray, PowerArray, PowerArray]:
    return chunk[0], chunk[1], chunk[2]


@functools.cache
def _power_tables() -> tuple[PowerArray, PowerArray]:
    """Return 10^(-k/1e6) for k's high and low bits. Two look-ups are quicker than one ``exp``."""
    # Whole decades are divided out exactly, or rounding the exponent would cost a digit.
    decades, rest = np.divmod(np.arange(0, 1 << 24, 1 << LOW_BITS), 1_000_000)
    coarse = 10.0 ** (-rest / 1e6) / 10**decades
    return coarse, 10.0 ** (-np.arange(1 << LOW_BITS) / 1e6)


def _blocks_of(reading: Reading) -> list[Blob]:
    blobs = (blob for blob in reading.blobs if blob.table == TILES.name)
    return sorted(blobs, key=lambda blob: blob.first_cycle)


def _chunks(
    root: Path,
    reading: Reading,
    cycles: NDArray[Any],
    channels: slice,
    rows: int,
    tables: tuple[PowerArray, PowerArray],
) -> Iterator[PowerArray]:
    """Yield arrays of shape (3, rows, channels); the last may have fewer rows."""
    cycles = np.asarray(cycles, np.int64)
    if rows < 1 or (np.diff(cycles) <= 0).any() or channels.step not in (None, 1):
        raise ValueError("cycles must increase, channels be consecutive, and rows be positive")
    left = len(cycles)
    filled = 0
    out = np.empty((3, 0, 0))
    for blob, wanted in _locate(reading, cycles):
        with OpenBlock(root, blob) as block:
            band = _PageFinder(block, channels)
            while len(wanted):
                if not filled:
                    del out  # so that the next can take its place, which is still in the cache
                    out = np.empty((3, min(rows, left), band.width))
                if out.shape[2] != band.width:
                    raise ValueError(f"the cycles of file {reading.file_id} differ in channels")
                nearby = int(wanted.searchsorted(wanted[0] + _SPAN_CYCLES))
                count = min(out.shape[1] - filled, nearby)
                band.decode(wanted[:count], tables, out, filled)
                wanted = wanted[count:]
                left -= count
                filled = (filled + count) % rows
                if not filled or not left:
                    yield out


def _locate(reading: Reading, cycles: Words) -> list[tuple[Blob, Words]]:
    """Return the blocks that hold cycles, each with the cycles' places in it."""
    found = []
    for blob in _blocks_of(reading):
        start, stop = cycles.searchsorted([blob.first_cycle, blob.first_cycle + blob.n_cycles])
        if stop > start:
            found.append((blob, cycles[start:stop] - blob.first_cycle))
    if sum(len(wanted) for _, wanted in found) != len(cycles):
        raise DamageError(f"the stored spectra of file {reading.file_id} lack cycles asked for")
    return found


class _PageFinder:
    """The places of the pages that cover a band of channels in an open block."""

    def __init__(self, block: OpenBlock, channels: slice) -> None:
        self._block = block
        count = block.n_channels
        if (channels.stop or 0) > count:
            raise ValueError(f"channel {channels.stop - 1} was asked for, of {count} channels")
        first, stop, _ = channels.indices(count)
        self.width = max(stop - first, 0)
        tiles = np.arange(first // TILE_CHANNELS, tile_count(stop) if self.width else 0)

        index = np.frombuffer(block.index, "<i8").reshape(-1, 3, block.n_tiles)[:, :, tiles]
        self._entries = index[1:]
        sizes = self._entries & 0xFFFF
        # Row n is where cycle n's pages start, and so where those of cycle n - 1 end.
        self._offsets = np.concatenate([index[:1], sizes]).cumsum(axis=0)
        is_outside = (self._offsets < 0) | (self._offsets > block.blob.bytes)
        if (sizes > PAGE_BYTES).any() or is_outside.any():
            raise block.damaged("has an index that points outside it")

        # For each tile: the part of it that is wanted, and where that goes in a row of the result.
        edges = tiles * TILE_CHANNELS
        self._firsts = np.maximum(first - edges, 0)
        self._stops = np.minimum(stop - edges, TILE_CHANNELS)
        self._places = edges + self._firsts - first
        self._k = np.empty(2 * TILE_CHANNELS, np.int32)

    def decode(
        self, wanted: Words, tables: tuple[PowerArray, PowerArray], out: PowerArray, row: int
    ) -> None:
        """Fill ``out`` from ``row`` on with a few cycles that lie close together."""
        starts = self._offsets[wanted[0]]
        sizes = self._offsets[wanted[-1] + 1] - starts
        landings = sizes.cumsum().reshape(sizes.shape) - sizes
        data = np.empty(sizes.sum() + SLACK_BYTES, np.uint8)
        view = data.data
        for start, size, at in np.stack([starts, sizes, landings], -1).reshape(-1, 3).tolist():
            self._block.read_into(start, view[at : at + size])
        rows = row + np.arange(len(wanted))[:, None] + np.arange(3) * out.shape[1]
        pages = np.empty((len(wanted), *sizes.shape, 5), np.int64)
        pages[..., 0] = self._offsets[wanted] - starts + landings
        pages[..., 1] = self._entries[wanted]
        pages[..., 2] = self._firsts
        pages[..., 3] = self._stops
        pages[..., 4] = rows[..., None] * self.width + self._places
        bad = decode_pages(data, pages.reshape(-1, 5), self._k, *tables, out.reshape(-1))
        if bad >= 0:
            cycle = self._block.blob.first_cycle + wanted[bad // sizes.size]
            raise self._block.damaged(f"fails the checksum of a page of cycle {cycle}")

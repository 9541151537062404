"""Chosen cycles and channels out of their blocks. Every byte that is used is checked first."""

import functools
import hashlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._files import blob_path, damaged
from edges_archive.store._journal import Blob, Reading
from edges_archive.store._support import DamageError
from edges_archive.store._tables import TILES
from edges_archive.store._tiles._footer import SHAPE, tile_count
from edges_archive.store._tiles._pages import (
    LOW_BITS,
    PAGE_BYTES,
    SLACK_BYTES,
    TILE_CHANNELS,
    Words,
    decode_pages,
)

Floats = NDArray[np.float64]

# Cycles this close share a read: skipping their neighbours would cost more than copying them.
_SPAN_CYCLES = 16
_MAX_END_BYTES = 1 << 20


def iter_powers(
    root: Path, reading: Reading, cycles: NDArray[Any], channels: slice, rows: int
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield new arrays of source, load and noise power, ``rows`` increasing cycles at a time."""
    return map(_positions, _chunks(root, reading, cycles, channels, rows, _power_tables()))


def iter_integers(root: Path, reading: Reading) -> Iterator[NDArray[np.int32]]:
    """Yield every cycle's integers in order, each of shape (3, channels)."""
    for blob in _blocks_of(reading):
        cycles = blob.first_cycle + np.arange(blob.n_cycles)
        for chunk in _chunks(root, reading, cycles, slice(None), 4, (np.empty(0), np.empty(0))):
            yield from chunk.astype(np.int32).swapaxes(0, 1)


def _positions(chunk: Floats) -> tuple[Floats, Floats, Floats]:
    return chunk[0], chunk[1], chunk[2]


@functools.cache
def _power_tables() -> tuple[Floats, Floats]:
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
    tables: tuple[Floats, Floats],
) -> Iterator[Floats]:
    """Yield arrays of shape (3, rows, channels); the last may have fewer rows."""
    cycles = np.asarray(cycles, np.int64)
    if rows < 1 or (np.diff(cycles) <= 0).any() or channels.step not in (None, 1):
        raise ValueError("cycles must increase, channels be consecutive, and rows be positive")
    left, filled, out = len(cycles), 0, np.empty((3, 0, 0))
    for blob, wanted in _locate(reading, cycles):
        with _open(root, blob) as stream:
            block = _Block(root, blob, stream, channels)
            while len(wanted):
                if not filled:
                    del out  # so that the next can take its place, which is still in the cache
                    out = np.empty((3, min(rows, left), block.width))
                if out.shape[2] != block.width:
                    raise ValueError(f"the cycles of file {reading.file_id} differ in channels")
                count = min(
                    out.shape[1] - filled, int(wanted.searchsorted(wanted[0] + _SPAN_CYCLES))
                )
                block.decode(wanted[:count], tables, out, filled)
                wanted, left, filled = wanted[count:], left - count, (filled + count) % rows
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


def _open(root: Path, blob: Blob) -> io.FileIO:
    try:
        return io.FileIO(blob_path(root, blob))
    except FileNotFoundError:
        raise damaged(root, blob, "is missing") from None


class _Block:
    """An open block, with the places of the pages that cover a band."""

    def __init__(self, root: Path, blob: Blob, stream: io.FileIO, channels: slice) -> None:
        self._damaged = functools.partial(damaged, root, blob)
        self._stream = stream
        self._first_cycle = blob.first_cycle
        index, count = self._read_index(blob)
        if (channels.stop or 0) > count:
            raise ValueError(f"channel {channels.stop - 1} was asked for, of {count} channels")
        first, stop, _ = channels.indices(count)
        self.width = max(stop - first, 0)
        tiles = np.arange(first // TILE_CHANNELS, tile_count(stop) if self.width else 0)
        index = index[:, :, tiles]
        self._entries = index[1:]
        sizes = self._entries & 0xFFFF
        # Row n is where cycle n's pages start, and so where those of cycle n - 1 end.
        self._offsets = np.concatenate([index[:1], sizes]).cumsum(axis=0)
        if (sizes > PAGE_BYTES).any() or ((self._offsets < 0) | (self._offsets > blob.bytes)).any():
            raise self._damaged("has an index that points outside it")
        edges = tiles * TILE_CHANNELS
        self._firsts = np.maximum(first - edges, 0)
        self._stops = np.minimum(stop - edges, TILE_CHANNELS)
        self._places = edges + self._firsts - first
        self._k = np.empty(2 * TILE_CHANNELS, np.int32)

    def decode(self, wanted: Words, tables: tuple[Floats, Floats], out: Floats, row: int) -> None:
        """Fill ``out`` from ``row`` on with a few cycles that lie close together."""
        starts = self._offsets[wanted[0]]
        sizes = self._offsets[wanted[-1] + 1] - starts
        landings = sizes.cumsum().reshape(sizes.shape) - sizes
        data = np.empty(sizes.sum() + SLACK_BYTES, np.uint8)
        view = data.data
        for start, size, at in zip(
            *(a.ravel().tolist() for a in (starts, sizes, landings)), strict=True
        ):
            self._read_into(start, view[at : at + size])
        rows = row + np.arange(len(wanted))[:, None] + np.arange(3) * out.shape[1]
        pages = np.empty((len(wanted), *sizes.shape, 5), np.int64)
        pages[..., 0] = self._offsets[wanted] - starts + landings
        pages[..., 1] = self._entries[wanted]
        pages[..., 2] = self._firsts
        pages[..., 3] = self._stops
        pages[..., 4] = rows[..., None] * self.width + self._places
        bad = decode_pages(data, pages.reshape(-1, 5), self._k, *tables, out.reshape(-1))
        if bad >= 0:
            cycle = self._first_cycle + wanted[bad // sizes.size]
            raise self._damaged(f"fails the checksum of a page of cycle {cycle}")

    def _read_index(self, blob: Blob) -> tuple[Words, int]:
        """Return the index, once it matches the journal, and the number of channels."""
        if os.fstat(self._stream.fileno()).st_size != blob.bytes:
            raise self._damaged(f"is not the {blob.bytes} bytes recorded")
        size = 8 + int.from_bytes(self._read_end(blob, 8)[:4], "little") + SHAPE.size
        first_cycle, cycles, channels = SHAPE.unpack_from(self._read_end(blob, size))
        shape = (1 + cycles, 3, tile_count(channels))
        words = shape[0] * shape[1] * shape[2]
        end = self._read_end(blob, size + 8 * words)
        if hashlib.sha256(end).hexdigest() != blob.footer_sha256:
            raise self._damaged("has a footer that does not match its recorded SHA-256")
        if (first_cycle, cycles) != (blob.first_cycle, blob.n_cycles):
            raise self._damaged("holds other cycles than those recorded")
        return np.frombuffer(end, "<i8", words).reshape(shape), channels

    def _read_end(self, blob: Blob, size: int) -> bytearray:
        if size > min(blob.bytes, _MAX_END_BYTES):
            raise self._damaged("has a footer that does not match its recorded SHA-256")
        end = bytearray(size)
        self._read_into(blob.bytes - size, memoryview(end))
        return end

    def _read_into(self, offset: int, view: memoryview) -> None:
        self._stream.seek(offset)
        while view:
            count = self._stream.readinto(view)
            if not count:
                raise self._damaged("is cut short")
            view = view[count:]

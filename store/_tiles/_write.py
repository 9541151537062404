"""A file's cycles, streamed into blocks of tiles."""

import contextlib
import hashlib
import mmap
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from edges_archive.store._files import disk
from edges_archive.store._journal import Blob
from edges_archive.store._support import BackgroundQueue
from edges_archive.store._tables import MAX_CHANNELS, TILES
from edges_archive.store._tiles._footer import (
    MAGIC,
    SHAPE,
    TILE_CHANNELS,
    Chunk,
    footer,
    plain_page,
    tile_count,
)
from edges_archive.store._tiles._pages import (
    PAGE_BYTES,
    SLACK_BYTES,
    encode_cycle,
)

BLOCK_CYCLES = 128
# Spectra of more than 32,768 channels get fewer cycles to a block, so memory stays the same.
_BLOCK_TILES = BLOCK_CYCLES * 16
_BLOCK_BYTES = 3 * _BLOCK_TILES * PAGE_BYTES + SLACK_BYTES


def _buffer() -> np.ndarray:
    """Return room for any block. numpy's own would be in huge pages, all of them resident."""
    return np.frombuffer(mmap.mmap(-1, _BLOCK_BYTES, access=mmap.ACCESS_COPY), np.uint8)


class _NewBlock:
    """The pages of consecutive cycles, each column of each row group in its own stretch."""

    def __init__(self, pages: np.ndarray, first_cycle: int, channels: int) -> None:
        self.first_cycle = first_cycle
        self.channels = channels
        self.cycles = 0
        tiles = tile_count(channels)
        self.capacity = min(BLOCK_CYCLES, _BLOCK_TILES // tiles)
        self._pages = pages
        self._starts = np.arange(3 * tiles).reshape(3, tiles) * self.capacity * PAGE_BYTES
        self._results = np.zeros((3, 3, tiles), np.int64)
        self._ends = self._results[:, 0]
        self._ends[:] = self._starts
        self._entries = np.empty((self.capacity, 3, tiles), np.int64)
        self._body = np.zeros(PAGE_BYTES + SLACK_BYTES, np.uint8)
        self._work = np.zeros(3 * TILE_CHANNELS, np.int32)

    def add(self, spectra: Sequence[bytes]) -> int:
        """Encode a cycle, and return a hash of its values."""
        source, load, noise = (np.frombuffer(packed, np.uint8) for packed in spectra)
        encode_cycle(source, load, noise, self._pages, self._results, self._body, self._work)
        self._entries[self.cycles] = self._results[:, 1]
        self.cycles += 1
        digest = hashlib.sha256(self._results[:, 2, 0].astype("<i8").tobytes()).digest()
        return int.from_bytes(digest[:8], "little", signed=True)

    def assemble(self) -> tuple[list[disk.Buffer], str]:
        """Return the pieces of the Parquet file in order, and the hash of its index and footer."""
        pieces: list[disk.Buffer] = [MAGIC]
        offset = len(MAGIC)

        def put(data: disk.Buffer, values: int, bounds: tuple[int, int] | None = None) -> Chunk:
            nonlocal offset
            chunk = Chunk(offset, len(data), values, bounds)
            pieces.append(data)
            offset += len(data)
            return chunk

        numbers = range(self.first_cycle, self.first_cycle + self.cycles)
        cycle_page = plain_page(numbers)
        groups = []
        for tile, first in enumerate(range(0, self.channels, TILE_CHANNELS)):
            chunks = [
                put(cycle_page, self.cycles, bounds=(numbers[0], numbers[-1])),
                put(plain_page([first] * self.cycles), self.cycles, bounds=(first, first)),
            ]
            values = self.cycles * min(TILE_CHANNELS, self.channels - first)
            for start, stop in zip(self._starts[:, tile], self._ends[:, tile], strict=True):
                chunks.append(put(self._pages[start:stop].data, values))
            groups.append(chunks)

        offsets = [[group[2 + position].offset for group in groups] for position in range(3)]
        end = (
            np.array(offsets, "<i8").tobytes()
            + self._entries[: self.cycles].astype("<i8").tobytes()
            + SHAPE.pack(self.first_cycle, self.cycles, self.channels)
            + footer(groups, self.cycles)
        )
        return [*pieces, end], hashlib.sha256(end).hexdigest()


class TileWriter:
    """Takes a file's cycles in order. Blocks wait in scratch until ``finish`` names them.

    With several threads, a full block is hashed and written while the next is encoded.
    """

    def __init__(self, root: Path, threads: int = 1) -> None:
        self._root = root
        self._cleanup = contextlib.ExitStack()
        self._queue = BackgroundQueue(1 if threads > 1 else 0)
        self._block: _NewBlock | None = None
        self._cycles = 0
        self._written: list[tuple[Path, Blob]] = []
        # Reused, because touching fresh memory costs as much as filling it.
        self._pages = [_buffer() for _ in range(2 if threads > 1 else 1)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        with self._cleanup:
            self._queue.close()

    def add(self, spectra: Sequence[bytes]) -> int:
        """Add three spectra of big-endian 24-bit integers, and return a hash of their values."""
        channels = len(spectra[0]) // 3
        if [len(s) for s in spectra] != [3 * channels] * 3 or not 0 < channels <= MAX_CHANNELS:
            raise ValueError(f"a cycle is three spectra of one length, from 1 to {MAX_CHANNELS}")
        block = self._block
        if block is None or block.channels != channels or block.cycles == block.capacity:
            self._flush()
            block = self._block = _NewBlock(self._pages[0], self._cycles, channels)
        self._cycles += 1
        return block.add(spectra)

    def finish(self, file_id: str) -> list[Blob]:
        """Move the blocks into the archive. They are part of it once a commit names them."""
        self._flush()
        self._queue.wait()
        del self._pages
        blobs = []
        for scratch, blob in self._written:
            path = f"tables/{TILES.name}/{file_id}-{blob.sha256[:24]}.parquet"
            disk.move_into_place(scratch, self._root / path)
            blobs.append(msgspec.structs.replace(blob, path=path))
        return blobs

    def _flush(self) -> None:
        block, self._block = self._block, None
        if block is not None:
            scratch = self._cleanup.enter_context(disk.scratch_path(self._root))
            self._queue.call(self._write, scratch, block)
            self._pages.reverse()  # the other is free: the queue runs at most one block behind

    def _write(self, scratch: Path, block: _NewBlock) -> None:
        pieces, footer_sha256 = block.assemble()
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        blob = Blob(
            table=TILES.name,
            path="",
            sha256=digest.hexdigest(),
            bytes=sum(map(len, pieces)),
            rows=block.cycles * tile_count(block.channels),
            first_cycle=block.first_cycle,
            n_cycles=block.cycles,
            footer_sha256=footer_sha256,
        )
        disk.write_synced(scratch, *pieces)
        self._written.append((scratch, blob))

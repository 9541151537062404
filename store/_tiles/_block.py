"""An open block of tiles, with its index of pages, and checking tiles without decoding them."""

import hashlib
import io
import os
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from edges_archive.store._files import blob_path, damaged
from edges_archive.store._journal import Blob
from edges_archive.store._support import DamageError
from edges_archive.store._tiles._footer import MAGIC, SHAPE, TILE_CHANNELS, plain_page, tile_count

_MAX_END_BYTES = 1 << 20
_WRONG_FOOTER = "has a footer that does not match its recorded SHA-256"
# An index entry: the page's size, its header's size, and a CRC-32 of its body and then its header.
_ENTRY = struct.Struct("<HHI")


def check_tiles(root: Path, blob: Blob, tiles: Iterable[int] | None = None) -> None:
    """Check a block's footer and every byte of some of its tiles, or of all.

    Another Parquet reader can then be trusted with those row groups. Damage raises a
    ``DamageError`` that names the file. A tile past the block's last channel is passed over.
    """
    with OpenBlock(root, blob) as block:
        if block.read(0, len(MAGIC)) != MAGIC:
            raise block.damaged("does not start as a Parquet file does")
        present = range(block.n_tiles)
        for tile in present if tiles is None else tiles:
            if tile in present:
                block.check_tile(tile)


class OpenBlock:
    """A block's file, whose index has been checked against the journal.

    ``index`` holds 64-bit words in the shape (1 + cycles, 3 switch positions, tiles). The first
    row says where each column of pages starts, and each other row has an entry for each page.
    """

    def __init__(self, root: Path, blob: Blob) -> None:
        self._root = root
        self.blob = blob
        try:
            self._stream = io.FileIO(blob_path(root, blob))
        except FileNotFoundError:
            raise self.damaged("is missing") from None
        try:
            self.n_channels, self.index = self._read_index()
        except BaseException:
            self._stream.close()
            raise
        self.n_tiles = tile_count(self.n_channels)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self._stream.close()

    def damaged(self, cause: str) -> DamageError:
        """Return the error that names this file."""
        return damaged(self._root, self.blob, cause)

    def read(self, offset: int, size: int) -> memoryview:
        """Return some bytes of the file, unchecked."""
        if offset < 0 or offset + size > self.blob.bytes:
            raise self.damaged("has an index that points outside it")
        data = memoryview(bytearray(size))
        self.read_into(offset, data)
        return data

    def read_into(self, offset: int, view: memoryview) -> None:
        """Fill a buffer with bytes of the file, unchecked."""
        self._stream.seek(offset)
        while view:
            count = self._stream.readinto(view)
            if not count:
                raise self.damaged("is cut short")
            view = view[count:]

    def check_tile(self, tile: int) -> None:
        """Check all five columns of one row group."""
        cycles = range(self.blob.first_cycle, self.blob.first_cycle + self.blob.n_cycles)
        # The two small columns come first. They follow from the index, so they need no checksum.
        labels = plain_page(cycles) + plain_page([tile * TILE_CHANNELS] * len(cycles))
        if self.read(self._column_start(0, tile) - len(labels), len(labels)) != labels:
            raise self.damaged(f"has wrong cycle or channel numbers in tile {tile}")

        for position in range(3):
            entries = [self._entry(row, position, tile) for row in range(len(cycles))]
            column_size = sum(size for size, _, _ in entries)
            pages = self.read(self._column_start(position, tile), column_size)
            start = 0
            for cycle, (size, header_size, checksum) in zip(cycles, entries, strict=True):
                page = pages[start : start + size]
                if zlib.crc32(page[:header_size], zlib.crc32(page[header_size:])) != checksum:
                    raise self.damaged(f"fails the checksum of a page of cycle {cycle}")
                start += size

    def _column_start(self, position: int, tile: int) -> int:
        return struct.unpack_from("<q", self.index, 8 * (position * self.n_tiles + tile))[0]

    def _entry(self, row: int, position: int, tile: int) -> tuple[int, ...]:
        word = ((1 + row) * 3 + position) * self.n_tiles + tile
        return _ENTRY.unpack_from(self.index, 8 * word)

    def _read_index(self) -> tuple[int, memoryview]:
        """Return the number of channels and the index, which lies just before Parquet's footer."""
        blob = self.blob
        if os.fstat(self._stream.fileno()).st_size != blob.bytes:
            raise self.damaged(f"is not the {blob.bytes} bytes recorded")
        # A Parquet file ends with its footer, the footer's length, and the magic number.
        footer_size = int.from_bytes(self._read_end(8)[:4], "little") + 8
        first_cycle, cycles, channels = SHAPE.unpack_from(self._read_end(SHAPE.size + footer_size))
        index_size = 8 * (1 + cycles) * 3 * tile_count(channels)
        end = self._read_end(index_size + SHAPE.size + footer_size)
        if hashlib.sha256(end).hexdigest() != blob.footer_sha256:
            raise self.damaged(_WRONG_FOOTER)
        if (first_cycle, cycles) != (blob.first_cycle, blob.n_cycles):
            raise self.damaged("holds other cycles than those recorded")
        return channels, end[:index_size]

    def _read_end(self, size: int) -> memoryview:
        if size > min(self.blob.bytes, _MAX_END_BYTES):
            raise self.damaged(_WRONG_FOOTER)
        return self.read(self.blob.bytes - size, size)

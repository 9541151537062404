"""Parquet data pages that each hold one list of integers, in DELTA_BINARY_PACKED.

A page is described by one 64-bit *entry*: its size, its header's size (16 bits each), and a
CRC-32 of its body followed by its header. Parquet's own checksum leaves the header out.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from edges_archive.store._compiled import kernel, kernel_helper
from edges_archive.store._tiles._bytes import (
    Bytes,
    crc32,
    get_zigzag,
    load,
    put_varint,
    store,
)
from edges_archive.store._tiles._footer import TILE_CHANNELS
from edges_archive.store._tiles._vectors import (
    LANES,
    add_up_eight,
    bit_length,
    range_of_32,
    widen_eight,
)

Integers = NDArray[np.int32]
Words = NDArray[np.int64]

# Above any page's size: differences of 24-bit integers take at most 25 bits.
PAGE_BYTES = 6784
# Kernels touch whole words, so buffers need this much room after their last byte.
SLACK_BYTES = 256
_BLOCK, _MINIBLOCK, _MAX_WIDTH, _MAX_QUICK_WIDTH = 128, 32, 25, 16
_K_MASK = (1 << 24) - 1
LOW_BITS = 10

# Casts, for numba's sake. An unsigned index spares the test for counting from the end.
_index: Callable[[Any], int] = cast(Any, np.uint64)
_int64: Callable[[Any], int] = cast(Any, np.int64)


@kernel_helper
def _put_block(out: Bytes, at: int, deltas: Integers, first: int, count: int) -> int:
    """Write up to 128 differences: their least, four bit widths, and four miniblocks."""
    least = _int64(deltas[_index(first)])
    for start in range(first, first + _BLOCK, _MINIBLOCK):
        least = min(least, range_of_32(deltas, start)[0])
    widths = put_varint(out, at, least << 1 ^ least >> 63)
    store(out, widths, 0)
    at = widths + 4
    for start in range(first, first + count, _MINIBLOCK):
        width = bit_length(range_of_32(deltas, start)[1] - least)
        out[_index(widths)] = width
        widths += 1
        if 0 < width <= _MAX_QUICK_WIDTH:
            for i in range(_MINIBLOCK // LANES):
                _put_eight(out, at + i * width, deltas, start + i * LANES, least, width)
        else:
            _put_pairs(out, at, deltas, start, least, width)
        at += 4 * width
    return at


@kernel_helper
def _pair(deltas: Integers, first: int, least: int, width: int) -> int:
    return deltas[_index(first)] - least | deltas[_index(first + 1)] - least << width


@kernel_helper
def _put_eight(out: Bytes, at: int, deltas: Integers, first: int, least: int, width: int) -> None:
    """Write eight narrow differences as two words, which no others have to wait for."""
    low = _pair(deltas, first, least, width) | _pair(deltas, first + 2, least, width) << 2 * width
    high = _pair(deltas, first + 4, least, width)
    high |= _pair(deltas, first + 6, least, width) << 2 * width
    store(out, at, low | high << 2 * width << 2 * width)
    store(out, at + 8, _int64(np.uint64(high) >> np.uint64(64 - 4 * width)))


@kernel_helper
def _put_pairs(out: Bytes, at: int, deltas: Integers, first: int, least: int, width: int) -> None:
    """Write a miniblock of any width."""
    word = bits = 0
    for i in range(first, first + _MINIBLOCK, 2):
        word |= _pair(deltas, i, least, width) << bits
        store(out, at, word)
        bits += 2 * width
        at += bits >> 3
        word >>= bits & 56
        bits &= 7


@kernel_helper
def _put_body(out: Bytes, k: Integers, count: int, deltas: Integers) -> int:
    """Write the levels that make ``k[:count]`` one list, then its values."""
    at = _int64(6)
    store(out, 4, 2)  # repetition levels: a run of one 0, then a run of 1s
    if count > 1:
        at = put_varint(out, at, count - 1 << 1) + 1
        out[at - 1] = 1
    store(out, 0, load(out, 0) >> 32 << 32 | at - 4)
    store(out, at, 2 if count < 64 else 3)  # definition levels: a run of 1s
    at = put_varint(out, at + 4, count << 1)
    store(out, at, 0x04_0180_01)  # ... and the values come in blocks of 128, in 4 miniblocks
    at = put_varint(out, put_varint(out, at + 4, count), _int64(k[0]) << 1)
    for i in range(count - 1):
        deltas[_index(i)] = k[_index(i + 1)] - k[_index(i)]
    for i in range(count - 1, count - 1 + _BLOCK):  # padding that widens no miniblock much
        deltas[_index(i)] = deltas[_index(max(count - 2, 0))]
    for first in range(0, count - 1, _BLOCK):
        at = _put_block(out, at, deltas, first, min(_BLOCK, count - 1 - first))
    return at


@kernel_helper
def _put_header(out: Bytes, at: int, size: int, crc: int, count: int) -> int:
    """Write a version 1 data page's header in Thrift's compact protocol."""
    signed = crc << 32 >> 32
    store(out, at, 0x15_00_15)  # 0x15 starts the next 32-bit field; the page's type is 0
    at = put_varint(out, at + 3, size << 1)
    store(out, at, 0x15)
    at = put_varint(out, at + 1, size << 1)
    store(out, at, 0x15)
    at = put_varint(out, at + 1, signed << 1 ^ signed >> 63)
    store(out, at, 0x15_1C)
    at = put_varint(out, at + 2, count << 1)
    store(out, at, 0x0000_0615_0615_0A15)  # DELTA_BINARY_PACKED, and both levels in RLE
    return at + 8


@kernel()
def encode_spectrum(
    packed: Bytes, out: Bytes, ends: Words, entries: Words, body: Bytes, work: Integers
) -> int:
    """Turn big-endian 24-bit integers into a page per tile, and return a hash of them.

    Tile i goes to ``out`` at ``ends[i]``, which is moved on. ``body`` and ``work`` are scratch.
    """
    k, deltas = work[:TILE_CHANNELS], work[TILE_CHANNELS:]
    fingerprint = 0
    for tile in range(len(ends)):
        first = tile * TILE_CHANNELS
        count = min(TILE_CHANNELS, len(packed) // 3 - first)
        whole = count & -LANES
        for i in range(0, whole, LANES):
            widen_eight(packed, 3 * (first + i), k, i)
        for i in range(whole, count):
            at = 3 * (first + i)
            value = _int64(packed[_index(at)]) << 16 | _int64(packed[_index(at + 1)]) << 8
            k[_index(i)] = value | _int64(packed[_index(at + 2)])
        for i in range(count):
            mixed = (k[_index(i)] + (first + i + 1 << 24)) * 0x2545F4914F6CDD1D
            fingerprint += (mixed ^ mixed >> 32 & 0xFFFFFFFF) * (mixed | 1)
        size = _put_body(body, k, count, deltas)
        crc = crc32(body, _int64(0), size, _int64(0))
        start = ends[tile]
        middle = _put_header(out, start, size, crc, count)
        for i in range(size):
            out[_index(middle + i)] = body[_index(i)]
        ends[tile] = middle + size
        check = crc32(out, start, middle, crc)
        entries[tile] = middle + size - start | middle - start << 16 | check << 32
    return fingerprint


@kernel_helper
def _get_page(data: Bytes, start: int, entry: int, count: int, k: Integers) -> bool:
    """Check a page and decode its first ``count`` values, or a few more, into ``k``.

    Checksums do not stop a stranger's file from lying, so no read goes far past the page.
    """
    at, stop = start + (entry >> 16 & 0xFFFF), start + (entry & 0xFFFF)
    if start < 0 or at > stop or stop + SLACK_BYTES > len(data):
        return False
    if crc32(data, start, at, crc32(data, at, stop, _int64(0))) != entry >> 32 & 0xFFFFFFFF:
        return False
    at += 4 + (load(data, at) & 15)
    at += 4 + (load(data, at) & 15)
    value, at = get_zigzag(data, get_zigzag(data, at + 3)[1])
    k[0] = value
    least = widths = 0
    for first in range(1, count, _MINIBLOCK):
        if first % _BLOCK == 1:
            least, at = get_zigzag(data, at)
            widths = load(data, at)
            at += 4
        width = widths & 255
        widths >>= 8
        if width > _MAX_WIDTH or at + 4 * width > stop:
            return False
        for i in range(_MINIBLOCK // LANES):
            value = add_up_eight(data, at + i * width, width, least, value, k, first + i * LANES)
        at += 4 * width
    return True


@kernel()
def decode_pages(
    data: Bytes,
    pages: Words,
    k: Integers,
    coarse: NDArray[np.float64],
    fine: NDArray[np.float64],
    out: NDArray[np.float64],
) -> int:
    """Decode pages into ``out``, and return the number of the first bad one, or -1.

    A row of ``pages`` is its start in ``data``, its entry, the first value wanted, the end of
    those wanted, and their place in ``out``. An integer becomes the product of ``coarse`` at its
    high bits and ``fine`` at its low bits; without tables it stays as it is. ``k`` is scratch.
    """
    for page in range(len(pages)):
        first, stop, place = pages[page, 2], pages[page, 3], pages[page, 4]
        if not _get_page(data, pages[page, 0], pages[page, 1], stop, k):
            return page
        if len(fine):
            for i in range(stop - first):
                value = k[_index(first + i)] & _K_MASK
                low = value & (1 << LOW_BITS) - 1
                out[_index(place + i)] = coarse[_index(value >> LOW_BITS)] * fine[_index(low)]
        else:
            for i in range(stop - first):
                out[_index(place + i)] = k[_index(first + i)]
    return -1

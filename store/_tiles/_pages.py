"""Parquet data pages that each hold one list of integers, in DELTA_BINARY_PACKED.

A page is described by one 64-bit *entry*: its size, its header's size (16 bits each), and a
CRC-32 of its body followed by its header. Parquet's own checksum leaves the header out.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from edges_archive.store._tiles._bytes import (
    Bytes,
    crc32,
    get_zigzag,
    kernel_helper,
    load,
    put_varint,
    store,
)

Integers = NDArray[np.int32]
Words = NDArray[np.int64]

TILE_CHANNELS = 2048
# Above any page's size: differences of 24-bit integers take at most 25 bits.
PAGE_BYTES = 6784
# Kernels touch whole words, so buffers need this much room after their last byte.
SLACK_BYTES = 256
_BLOCK, _MINIBLOCK, _MAX_WIDTH = 128, 32, 25
_K_MASK = (1 << 24) - 1
LOW_BITS = 10

_kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True)
_index = np.uint64  # an unsigned index spares the test for counting from the end


@kernel_helper
def _put_block(out: Bytes, at: int, deltas: Integers, first: int, count: int) -> int:
    """Write up to 128 differences: their least, four bit widths, and four miniblocks."""
    least = deltas[_index(first)]
    for i in range(_BLOCK):
        least = min(least, deltas[_index(first + i)])
    base = np.int64(least)
    widths = put_varint(out, at, base << 1 ^ base >> 63)
    store(out, widths, 0)
    at = widths + 4
    for start in range(first, first + count, _MINIBLOCK):
        most = least
        for i in range(_MINIBLOCK):
            most = max(most, deltas[_index(start + i)])
        width = 0
        for bit in range(32):
            width += np.int32(most - least) >> bit != 0
        out[_index(widths)] = width
        widths += 1
        word = bits = 0
        for i in range(0, _MINIBLOCK, 2):
            pair = deltas[_index(start + i)] - base | deltas[_index(start + i + 1)] - base << width
            word |= pair << bits
            store(out, at, word)
            bits += 2 * width
            at += bits >> 3
            word >>= bits & 56
            bits &= 7
    return at


@kernel_helper
def _put_body(out: Bytes, k: Integers, count: int, deltas: Integers) -> int:
    """Write the levels that make ``k[:count]`` one list, then its values."""
    at = np.int64(6)
    store(out, 4, 2)  # repetition levels: a run of one 0, then a run of 1s
    if count > 1:
        at = put_varint(out, at, count - 1 << 1) + 1
        out[at - 1] = 1
    store(out, 0, load(out, 0) >> 32 << 32 | at - 4)
    store(out, at, 2 if count < 64 else 3)  # definition levels: a run of 1s
    at = put_varint(out, at + 4, count << 1)
    store(out, at, 0x04_0180_01)  # ... and the values come in blocks of 128, in 4 miniblocks
    at = put_varint(out, put_varint(out, at + 4, count), np.int64(k[0]) << 1)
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


@_kernel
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
        for i in range(count):
            at = 3 * (first + i)
            value = np.int64(packed[_index(at)]) << 16 | np.int64(packed[_index(at + 1)]) << 8
            k[_index(i)] = value | np.int64(packed[_index(at + 2)])
        for i in range(count):
            mixed = (k[_index(i)] + (first + i + 1 << 24)) * 0x2545F4914F6CDD1D
            fingerprint += (mixed ^ mixed >> 32 & 0xFFFFFFFF) * (mixed | 1)
        size = _put_body(body, k, count, deltas)
        crc = crc32(body, np.int64(0), size, np.int64(0))
        start = ends[tile]
        middle = _put_header(out, start, size, crc, count)
        for i in range(0, size, 8):
            store(out, middle + i, load(body, i))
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
    if crc32(data, start, at, crc32(data, at, stop, np.int64(0))) != entry >> 32 & 0xFFFFFFFF:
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
        mask = (1 << width) - 1
        for i in range(0, _MINIBLOCK, 2):
            pair = load(data, at + (i * width >> 3)) >> (i * width & 7)
            value += (pair & mask) + least
            k[_index(first + i)] = value
            value += (pair >> width & mask) + least
            k[_index(first + i + 1)] = value
        at += 4 * width
    return True


@_kernel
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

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
    greatest_of_32,
    least_of_128,
    pack_32,
    widen_eight,
)

Integers = NDArray[np.int32]
Words = NDArray[np.int64]

# Above any page's size: differences of 24-bit integers take at most 25 bits.
PAGE_BYTES = 6784
# Kernels touch whole words, so buffers need this much room after their last byte.
SLACK_BYTES = 256
# Parquet packs differences in blocks, each of four miniblocks that have their own bit width.
_BLOCK = 128
_MINIBLOCK = 32
_MAX_WIDTH = 25
_MAX_QUICK_WIDTH = 16
_K_MASK = (1 << 24) - 1
LOW_BITS = 10
_MIXER = 0x2545F4914F6CDD1D

# Casts, for numba's sake. An unsigned index spares the test for counting from the end.
_index: Callable[[Any], int] = cast(Any, np.uint64)
_int64: Callable[[Any], int] = cast(Any, np.int64)


@kernel_helper
def _put_block(out: Bytes, at: int, deltas: Integers, first: int, count: int) -> int:
    """Write up to 128 differences: their least, four bit widths, and four miniblocks."""
    least = least_of_128(deltas, first)
    widths = put_varint(out, at, least << 1 ^ least >> 63)
    store(out, widths, 0)
    at = widths + 4
    for start in range(first, first + count, _MINIBLOCK):
        width = bit_length(greatest_of_32(deltas, start) - least)
        out[_index(widths)] = width
        widths += 1
        if 0 < width <= _MAX_QUICK_WIDTH:
            pack_32(out, at, deltas, start, least, width)
        else:
            _put_pairs(out, at, deltas, start, least, width)
        at += 4 * width
    return at


@kernel_helper
def _pair(deltas: Integers, first: int, least: int, width: int) -> int:
    return deltas[_index(first)] - least | deltas[_index(first + 1)] - least << width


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


@kernel_helper
def _fingerprint(k: Integers, count: int, first_channel: int) -> int:
    """Return a sum, modulo 2^64, that depends on each value and on its channel."""
    total = 0
    # Each term mixes (k + (channel + 1) 2^24) _MIXER, whose second part only needs adding to.
    channel_part = (first_channel + 1 << 24) * _MIXER
    step = _int64(1 << 24) * _MIXER
    for i in range(count):
        mixed = (k[_index(i)] & _K_MASK) * _MIXER + channel_part
        total += (mixed ^ mixed >> 32 & 0xFFFFFFFF) * (mixed | 1)
        channel_part += step
    return total


@kernel()
def encode_cycle(
    source: Bytes,
    ambient: Bytes,
    noise: Bytes,
    out: Bytes,
    results: Words,
    body: Bytes,
    work: Integers,
) -> None:
    """Turn a cycle's three spectra of big-endian 24-bit integers into a page for each tile.

    ``results`` has the shape (3, 3, tiles). For each spectrum, row 0 says where in ``out`` each
    tile's page goes, and is moved on. Row 1 gets the pages' entries, and the first number of row 2
    a hash of the values. ``body`` and ``work`` are scratch.
    """
    spectra = (source, ambient, noise)
    for i in range(3):
        ends, entries = results[i, 0], results[i, 1]
        results[i, 2, 0] = _encode_spectrum(spectra[i], out, ends, entries, body, work)


@kernel_helper
def _encode_spectrum(
    packed: Bytes, out: Bytes, ends: Words, entries: Words, body: Bytes, work: Integers
) -> int:
    """Write a page for each tile of one spectrum, and return a hash of its values."""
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
        fingerprint += _fingerprint(k, count, first)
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

"""Compiled primitives on byte arrays: unaligned words, variable-length integers and CRC-32."""

from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from edges_archive.store._compiled import kernel_helper, kernel_intrinsic
from edges_archive.store._tiles._vectors import CRC_POLYNOMIAL, FOLD_BYTES, can_fold, fold

Bytes = NDArray[np.uint8]


def _word_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    pointer = ir.IntType(64).as_pointer()
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointer)


@kernel_intrinsic
def load(_typing: Any, data: Any, at: Any) -> Any:
    """Return the eight bytes from ``data[at]`` as a little-endian integer. Nothing is checked."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_at(context, builder, signature, arguments), align=1)

    return types.int64(data, types.int64), generate


@kernel_intrinsic
def store(_typing: Any, data: Any, at: Any, word: Any) -> Any:
    """Write an integer as eight little-endian bytes from ``data[at]``. Nothing is checked."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_at(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(data, types.int64, types.int64), generate


@kernel_helper
def put_varint(data: Bytes, at: int, value: int) -> int:
    """Write a non-negative integer seven bits to a byte, and return where it ends."""
    while value > 127:
        data[at] = value & 127 | 128
        value >>= 7
        at += 1
    data[at] = value
    return at + 1


@kernel_helper
def get_zigzag(data: Bytes, at: int) -> tuple[int, int]:
    """Return a signed variable-length integer of at most five bytes, and where it ends."""
    word = load(data, at)
    value = size = 0
    while True:
        value |= (word & 127) << 7 * size
        size += 1
        if not word & 128 or size == 5:
            return (value >> 1) ^ -(value & 1), at + size
        word >>= 8


def _crc_table() -> NDArray[np.uint32]:
    """Row n is the effect on the CRC of a byte that n more bytes follow."""
    rows = [np.arange(256, dtype=np.uint32)]
    for _ in range(16):
        row = rows[-1]
        for _ in range(8):
            row = (row >> 1) ^ ((row & 1) * np.uint32(CRC_POLYNOMIAL))
        rows.append(row)
    return np.array(rows[1:])


_CRC = _crc_table()


@kernel_helper
def _crc_of_words(low: int, high: int) -> int:
    crc = 0
    for byte in range(8):
        crc ^= _CRC[7 - byte, high >> 8 * byte & 255] ^ _CRC[15 - byte, low >> 8 * byte & 255]
    return crc


@kernel_helper
def crc32(data: Bytes, at: int, stop: int, crc: int) -> int:
    """Continue zlib's CRC-32, which compiled code cannot call, over ``data[at:stop]``."""
    crc ^= 0xFFFFFFFF
    count = (stop - at) // FOLD_BYTES
    if count > 1 and can_fold():
        words, crc = fold(data, at, count, crc), 0
        for i in range(0, len(words), 2):
            crc = _crc_of_words(words[i] ^ crc, words[i + 1])
        at += count * FOLD_BYTES
    while at + 16 <= stop:
        crc = _crc_of_words(load(data, at) ^ crc, load(data, at + 8))
        at += 16
    while at < stop:
        crc = crc >> 8 ^ _CRC[0, (crc ^ data[at]) & 255]
        at += 1
    return crc ^ 0xFFFFFFFF

"""Compiled primitives that numba cannot vectorise by itself. They work on any processor.

Nothing here checks an index. numba is imported inside the functions, as they run only while a
kernel is being compiled.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from edges_archive.store._compiled import kernel_intrinsic

LANES = 8
FOLD_BYTES = 64
CRC_POLYNOMIAL = 0xEDB88320
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_I32, LANES)


def _constant(values: Iterable[int]) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_I32, len(values)), values)


def _has(context: Any, feature: str) -> bool:
    """Say whether the processor has a feature. Each set of features has its own cache."""
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), to.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    return _filled(builder, builder.trunc(value, _I32), LANES)


def _picked(context: Any, builder: Any, vector: Any, lanes: Any) -> Any:
    """Return ``vector[lanes]``. LLVM does not see that AVX2 has one instruction for this."""
    if _has(context, "avx2"):
        return _builtin(builder, "llvm.x86.avx2.permd", _VECTOR, vector, lanes)
    picked = _VECTOR(None)
    for lane in map(_I32, range(LANES)):
        value = builder.extract_element(vector, builder.extract_element(lanes, lane))
        picked = builder.insert_element(picked, value, lane)
    return picked


def _builtin(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    from numba.core import cgutils

    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@kernel_intrinsic
def add_up_eight(
    _typing: Any, data: Any, at: Any, width: Any, least: Any, before: Any, k: Any, first: Any
) -> Any:
    """Unpack eight differences from ``data[at]``, and put their running sum at ``k[first]``.

    Each is ``least`` plus ``width`` bits, at most 25. The sum starts from ``before``, and its
    last value is returned.
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, at, width, least, before, k, first = arguments
        source = _pointer(context, builder, signature.args[0], data, at, _VECTOR)
        words = builder.load(source, align=1)
        widths, ones = _repeated(builder, width), _constant([1] * LANES)
        starts = builder.mul(widths, _constant(range(LANES)))
        lanes = builder.lshr(starts, _constant([5] * LANES))
        low = _picked(context, builder, words, lanes)
        high = _picked(context, builder, words, builder.add(lanes, ones))
        bits = _builtin(builder, "llvm.fshr.v8i32", _VECTOR, high, low, starts)
        sums = builder.and_(bits, builder.sub(builder.shl(ones, widths), ones))
        sums = builder.add(sums, _repeated(builder, least))
        for step in (1, 2, 4):
            earlier = _constant(lane - step if lane >= step else LANES for lane in range(LANES))
            sums = builder.add(sums, builder.shuffle_vector(sums, _VECTOR(None), earlier))
        target = _pointer(context, builder, signature.args[5], k, first, _VECTOR)
        builder.store(builder.add(sums, _repeated(builder, before)), target, align=1)
        total = builder.extract_element(sums, _I32(LANES - 1))
        return builder.add(before, builder.sext(total, _I64))

    word = types.int64
    return word(data, word, word, word, word, k, word), generate


@kernel_intrinsic
def widen_eight(_typing: Any, packed: Any, at: Any, k: Any, first: Any) -> Any:
    """Put the eight big-endian 24-bit integers from ``packed[at]`` at ``k[first]``."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        packed, at, k, first = arguments
        kind = ir.VectorType(_I8, 3 * LANES)
        source = _pointer(context, builder, signature.args[0], packed, at, kind)
        order = [b for i in range(0, 3 * LANES, 3) for b in (i + 2, i + 1, i, 3 * LANES)]
        wide = builder.shuffle_vector(builder.load(source, align=1), kind(None), _constant(order))
        target = _pointer(context, builder, signature.args[2], k, first, wide.type)
        builder.store(wide, target, align=1)
        return context.get_dummy_value()

    return types.void(packed, types.int64, k, types.int64), generate


def _reduction(name: str, count: int) -> Any:
    """Return the code generator for LLVM's reduction ``name`` over ``count`` integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, first = arguments
        kind = ir.VectorType(_I32, count)
        source = _pointer(context, builder, signature.args[0], values, first, kind)
        vector = builder.load(source, align=1)
        reduced = _builtin(builder, f"llvm.vector.reduce.{name}.v{count}i32", _I32, vector)
        return builder.sext(reduced, _I64)

    return generate


@kernel_intrinsic
def least_of_128(_typing: Any, values: Any, first: Any) -> Any:
    """Return the least of the 128 integers from ``values[first]``."""
    from numba import types

    return types.int64(values, types.int64), _reduction("smin", 128)


@kernel_intrinsic
def greatest_of_32(_typing: Any, values: Any, first: Any) -> Any:
    """Return the greatest of the 32 integers from ``values[first]``."""
    from numba import types

    return types.int64(values, types.int64), _reduction("smax", 32)


def _filled(builder: Any, value: Any, count: int) -> Any:
    """Return a vector that holds one value ``count`` times."""
    one = builder.insert_element(ir.VectorType(value.type, count)(None), value, _I32(0))
    return builder.shuffle_vector(one, one, _constant([0] * count))


def _even_and_odd(builder: Any, vector: Any) -> tuple[Any, Any]:
    count = vector.type.count
    even = builder.shuffle_vector(vector, vector, _constant(range(0, count, 2)))
    return even, builder.shuffle_vector(vector, vector, _constant(range(1, count, 2)))


@kernel_intrinsic
def pack_32(
    _typing: Any, out: Any, at: Any, values: Any, first: Any, least: Any, width: Any
) -> Any:
    """Write the 32 integers from ``values[first]``, less ``least``, in ``width`` bits each.

    The width is from 1 to 16. Up to 16 bytes after the last are overwritten too.
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, at, values, first, least, width = arguments
        kind = ir.VectorType(_I32, 32)
        source = _pointer(context, builder, signature.args[2], values, first, kind)
        narrow_width = builder.trunc(width, _I32)
        ones = builder.load(source, align=1)
        ones = builder.sub(ones, _filled(builder, builder.trunc(least, _I32), 32))

        # Neighbours are joined into twos of at most 32 bits, and those into fours of at most 64.
        even, odd = _even_and_odd(builder, ones)
        twos = builder.or_(even, builder.shl(odd, _filled(builder, narrow_width, 16)))
        words = builder.bitcast(twos, ir.VectorType(_I64, 8))
        two_widths = builder.shl(width, _I64(1))
        even = builder.and_(words, _filled(builder, _I64(0xFFFFFFFF), 8))
        odd = builder.lshr(words, _filled(builder, _I64(32), 8))
        fours = builder.or_(even, builder.shl(odd, _filled(builder, two_widths, 8)))

        # Eight values take two words. A shift by all 64 bits is undefined, so it is made in halves.
        even, odd = _even_and_odd(builder, fours)
        half_shift = _filled(builder, two_widths, 4)
        low = builder.or_(even, builder.shl(builder.shl(odd, half_shift), half_shift))
        spill = builder.sub(_I64(64), builder.shl(width, _I64(2)))
        high = builder.lshr(odd, _filled(builder, spill, 4))
        for group in range(4):
            eight = builder.shuffle_vector(low, high, _constant([group, 4 + group]))
            place = builder.add(at, builder.mul(width, _I64(group)))
            target = _pointer(context, builder, signature.args[0], out, place, eight.type)
            builder.store(eight, target, align=1)
        return context.get_dummy_value()

    word = types.int64
    return types.void(out, word, values, word, word, word), generate


@kernel_intrinsic
def bit_length(_typing: Any, value: Any) -> Any:
    """Return the bits that a non-negative integer needs."""
    from numba import types

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(_I64(64), builder.ctlz(arguments[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@kernel_intrinsic
def can_fold(_typing: Any) -> Any:
    """Say whether the processor multiplies without carries, as ``fold`` needs."""
    from numba import types

    return types.boolean(), lambda context, *_: ir.IntType(1)(_has(context, "pclmul"))


def _power_of_x(exponent: int) -> int:
    """Return x to a power, modulo the CRC's polynomial, with its bits in the CRC's order."""
    power = 1 << 31
    for _ in range(exponent):
        power = power >> 1 ^ CRC_POLYNOMIAL * (power & 1)
    return power << 1


@kernel_intrinsic
def fold(_typing: Any, data: Any, at: Any, count: Any, register: Any) -> Any:
    """Reduce ``count`` stretches of 64 bytes to eight words with the same CRC-32 from zero.

    ``register`` is the CRC's state before ``data[at]``.
    """
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not _has(context, "pclmul"):
            return context.get_constant_null(signature.return_type)
        data, at, count, register = arguments
        pair = ir.VectorType(_I64, 2)
        source = _pointer(context, builder, signature.args[0], data, at, pair)
        distances = pair([_power_of_x(8 * FOLD_BYTES + shift) for shift in (32, -32)])
        starts = [builder.load(builder.gep(source, [_I64(i)]), align=1) for i in range(4)]
        starts[0] = builder.xor(starts[0], builder.insert_element(pair(None), register, _I32(0)))
        sums = [cgutils.alloca_once_value(builder, start) for start in starts]
        with cgutils.for_range(builder, count, start=_I64(1)) as loop:
            stretch = builder.gep(source, [builder.mul(loop.index, _I64(4))])
            for i, total in enumerate(sums):
                value = builder.load(builder.gep(stretch, [_I64(i)]), align=1)
                for halves in (0x00, 0x11):
                    factors = (builder.load(total), distances, _I8(halves))
                    product = _builtin(builder, "llvm.x86.pclmulqdq", pair, *factors)
                    value = builder.xor(value, product)
                builder.store(value, total)
        words = [builder.extract_element(builder.load(s), _I32(i)) for s in sums for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.int64, 8)(data, types.int64, types.int64, types.int64), generate

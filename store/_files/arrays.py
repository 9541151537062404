"""numpy and Arrow arrays, built from each other's buffers.

pyarrow's own conversions import pandas wherever it is installed, which adds about a tenth to a
short command. They are still used for whatever is not plain numbers, times or text: a private
function here returns None for a column that it leaves to them.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_NUMPY_TYPES: dict[pa.DataType, np.dtype[Any]] = {
    pa.bool_(): np.dtype(bool),
    pa.int32(): np.dtype(np.int32),
    pa.int64(): np.dtype(np.int64),
    pa.float64(): np.dtype(np.float64),
    pa.date32(): np.dtype("datetime64[D]"),
    pa.timestamp("us"): np.dtype("datetime64[us]"),
}
_ARROW_TYPES = {dtype: kind for kind, dtype in _NUMPY_TYPES.items()}
_TEXT_TYPES = {pa.string(): str, pa.binary(): bytes}
# Arrow's offsets, and the integers that are converted here, must fit in 32 bits.
_INT32_LIMIT = 2**31


def arrow_array(values: Any, kind: pa.DataType | None) -> pa.Array:
    """Return a column as Arrow. NaN, NaT and None become null."""
    array = None
    if type(values) is list:
        array = _from_list(values, kind)
    elif type(values) is np.ndarray and values.ndim == 1:
        if values.dtype.kind in "OU":
            array = _from_list(values.tolist(), kind)
        else:
            array = _from_numbers(values, kind)
    if array is None:
        return pa.array(values, kind, from_pandas=True)
    return array


def numpy_array(array: pa.Array) -> NDArray[Any]:
    """Return a column as numpy. Integers with a null become floats, and text becomes objects."""
    if array.type in _TEXT_TYPES or (array.null_count and array.type == pa.bool_()):
        return np.array(array.to_pylist(), object)
    if pa.types.is_list(array.type) and array.null_count == len(array):
        return np.full(len(array), None)
    dtype = _NUMPY_TYPES.get(array.type)
    if dtype is None:
        return array.to_numpy(zero_copy_only=False)
    if not len(array):
        return np.empty(0, dtype)

    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    if array.type == pa.bool_():
        return _unpack_bits(data)[rows]
    if array.type == pa.date32():
        values = np.frombuffer(data, np.int32, rows.stop)[rows].astype(dtype)
    else:
        values = np.frombuffer(data, dtype, rows.stop)[rows]
    if array.null_count:
        return np.where(_unpack_bits(validity)[rows], values, _null_of(dtype))
    values.flags.writeable = False
    return values


def _null_of(dtype: np.dtype[Any]) -> Any:
    if dtype.kind == "M":
        return np.array("NaT", dtype)
    return np.nan


def _unpack_bits(bits: pa.Buffer) -> NDArray[np.bool_]:
    return np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").view(bool)


def _pack_bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _from_buffers(kind: pa.DataType, is_null: NDArray[np.bool_], *buffers: pa.Buffer) -> pa.Array:
    validity = None
    if is_null.any():
        validity = _pack_bits(~is_null)
    return pa.Array.from_buffers(kind, len(is_null), [validity, *buffers])


def _from_numbers(values: NDArray[Any], kind: pa.DataType | None) -> pa.Array | None:
    if kind is None:
        kind = _ARROW_TYPES.get(values.dtype)
    if kind not in _NUMPY_TYPES or values.dtype not in _ARROW_TYPES:
        return None
    # Only NaN and NaT differ from themselves.
    is_null = values != values
    wanted = _NUMPY_TYPES[kind]
    if values.dtype != wanted:
        if values.dtype.kind not in "if" or wanted.kind != "i":
            return None
        exact = np.where(is_null, 0, values)
        with np.errstate(invalid="ignore"):
            values = exact.astype(wanted)
        if (values != exact).any():
            return None  # pyarrow then refuses them, with its own message

    if kind == pa.bool_():
        return _from_buffers(kind, is_null, _pack_bits(values))
    if kind == pa.date32():
        values = values.astype(np.int32)
    return _from_buffers(kind, is_null, pa.py_buffer(np.ascontiguousarray(values).view(np.uint8)))


def _from_list(values: list[Any], kind: pa.DataType | None) -> pa.Array | None:
    all_types = set(map(type, values))
    has_none = type(None) in all_types
    types = all_types - {type(None)}
    if kind is None and types == {str}:
        kind = pa.string()

    if kind in _TEXT_TYPES and types <= {_TEXT_TYPES[kind]}:
        return _from_text(values, kind)
    if kind in (pa.int32(), pa.int64()) and types <= {int}:
        if any(abs(value or 0) >= _INT32_LIMIT for value in values):
            return None
        return _from_numbers(np.array(values, float), kind)
    if has_none:
        return None
    if kind == pa.list_(pa.string()) and types == {list}:
        items = [item for row in values for item in row]
        return _from_rows(values, _from_list(items, pa.string()))
    if kind == pa.list_(pa.float64()) and types == {np.ndarray}:
        if any(row.ndim != 1 for row in values):
            return None
        return _from_rows(values, _from_numbers(np.concatenate(values), pa.float64()))
    if types in ({bool}, {int}, {float}):
        return _from_numbers(np.array(values), kind)
    return None


def _from_rows(rows: list[Any], items: pa.Array | None) -> pa.Array | None:
    """Return a list column, given its rows and all their items in one array."""
    if items is None:
        return None
    offsets = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return pa.ListArray.from_arrays(arrow_array(offsets, None), items)


def _from_text(values: list[Any], kind: pa.DataType) -> pa.Array | None:
    if kind == pa.string():
        items = [(value or "").encode() for value in values]
    else:
        items = [value or b"" for value in values]
    offsets = np.cumsum([0, *map(len, items)])
    if offsets[-1] >= _INT32_LIMIT:
        return None
    is_null = np.array([value is None for value in values], bool)
    buffers = pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(b"".join(items))
    return _from_buffers(kind, is_null, *buffers)

"""numpy and Arrow arrays from each other's buffers.

pyarrow's own conversions import pandas wherever it is installed, which takes longer than most
commands' work. They remain the way for whatever is not plain numbers, times or text.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_DTYPES: dict[Any, np.dtype[Any]] = {
    pa.bool_(): np.dtype(bool),
    pa.int32(): np.dtype(np.int32),
    pa.int64(): np.dtype(np.int64),
    pa.float64(): np.dtype(np.float64),
    pa.date32(): np.dtype("M8[D]"),
    pa.timestamp("us"): np.dtype("M8[us]"),
}
_KINDS = {dtype: kind for kind, dtype in _DTYPES.items()}
_TEXT = {pa.string(): str, pa.binary(): bytes}
_NOTHING = type(None)


def arrow_array(values: Any, kind: pa.DataType | None) -> pa.Array:
    """Return a column as Arrow. NaN, NaT and None become null."""
    array = None
    if type(values) is np.ndarray and values.ndim == 1:
        is_text = values.dtype.kind in "OU"
        array = _from_list(values.tolist(), kind) if is_text else _from_numbers(values, kind)
    elif type(values) is list:
        array = _from_list(values, kind)
    return pa.array(values, kind, from_pandas=True) if array is None else array


def numpy_array(array: pa.Array) -> NDArray[Any]:
    """Return a column as numpy. Integers with a null become floats, and text becomes objects."""
    dtype = _DTYPES.get(array.type)
    if array.type in _TEXT or (array.null_count and array.type == pa.bool_()):
        return np.array(array.to_pylist(), object)
    if pa.types.is_list(array.type) and array.null_count == len(array):
        return np.full(len(array), None)
    if dtype is None:
        return array.to_numpy(zero_copy_only=False)
    if not len(array):
        return np.empty(0, dtype)
    known, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    if dtype.kind == "b":
        return _unpacked(data)[rows]
    stored = np.int32 if array.type == pa.date32() else dtype
    values = np.frombuffer(data, stored, rows.stop)[rows].astype(dtype, copy=False)
    if array.null_count:
        return np.where(_unpacked(known)[rows], values, _null_of(dtype))
    values.flags.writeable = False
    return values


def _null_of(dtype: np.dtype[Any]) -> Any:
    return np.array("NaT", dtype) if dtype.kind == "M" else np.nan


def _unpacked(bits: pa.Buffer) -> NDArray[np.bool_]:
    return np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").view(bool)


def _packed(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _built(kind: pa.DataType, nulls: NDArray[np.bool_], *buffers: pa.Buffer) -> pa.Array:
    known = _packed(~nulls) if nulls.any() else None
    return pa.Array.from_buffers(kind, len(nulls), [known, *buffers])


def _from_numbers(values: NDArray[Any], kind: pa.DataType | None) -> pa.Array | None:
    kind = _KINDS.get(values.dtype) if kind is None else kind
    if kind not in _DTYPES or values.dtype not in _KINDS:
        return None
    nulls = values != values
    if values.dtype != _DTYPES[kind]:
        if values.dtype.kind not in "if" or _DTYPES[kind].kind != "i":
            return None
        exact = np.where(nulls, 0, values)
        with np.errstate(invalid="ignore"):
            values = exact.astype(_DTYPES[kind])
        if (values != exact).any():
            return None  # for pyarrow to refuse
    if kind == pa.bool_():
        return _built(kind, nulls, _packed(values))
    values = values.astype(np.int32) if kind == pa.date32() else np.ascontiguousarray(values)
    return _built(kind, nulls, pa.py_buffer(values.view(np.uint8)))


def _from_list(values: list[Any], kind: pa.DataType | None) -> pa.Array | None:
    types = set(map(type, values)) - {_NOTHING}
    kind = pa.string() if kind is None and types == {str} else kind
    if kind in _TEXT and types <= {_TEXT[kind]}:
        return _from_text(values, kind)
    if kind in (pa.int32(), pa.int64()) and types <= {int}:
        is_small = all(abs(value or 0) < 2**31 for value in values)
        return _from_numbers(np.array(values, float), kind) if is_small else None
    if kind == pa.list_(pa.string()) and types == {list} and None not in values:
        items = _from_list([item for row in values for item in row], pa.string())
        return _from_rows(values, items)
    if kind == pa.list_(pa.float64()) and set(map(type, values)) == {np.ndarray}:
        is_flat = all(row.ndim == 1 for row in values)
        items = _from_numbers(np.concatenate(values), pa.float64()) if is_flat else None
        return _from_rows(values, items)
    is_plain = len(types) == 1 and types <= {bool, int, float} and None not in values
    return _from_numbers(np.array(values), kind) if is_plain else None


def _from_rows(rows: list[Any], items: pa.Array | None) -> pa.Array | None:
    if items is None:
        return None
    ends = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return pa.ListArray.from_arrays(arrow_array(ends, None), items)


def _from_text(values: list[Any], kind: pa.DataType) -> pa.Array | None:
    items = [value.encode() if type(value) is str else value or b"" for value in values]
    ends = np.cumsum([0, *map(len, items)])
    if ends[-1] >= 2**31:
        return None
    nulls = np.array([value is None for value in values], bool)
    return _built(kind, nulls, pa.py_buffer(ends.astype(np.int32)), pa.py_buffer(b"".join(items)))

"""Small tables to and from Parquet, under their declared schemas."""

import functools
from collections.abc import Iterable, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from edges_archive.store._files.arrays import arrow_array, numpy_array
from edges_archive.store._files.blobs import put_blob, read_blob
from edges_archive.store._journal import ORIGINALS, TABLE_NAME, Blob
from edges_archive.store._support import suggest
from edges_archive.store._tables import TABLES, ColumnType, Table

Columns = dict[str, NDArray[Any]]

_SCALARS = {
    "bool": pa.bool_(),
    "int32": pa.int32(),
    "int64": pa.int64(),
    "float64": pa.float64(),
    "string": pa.string(),
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}
_EXTRA_PREFIX = "aux_"


def arrow_type(name: ColumnType) -> pa.DataType:
    """Return the Arrow type of a declared column."""
    if name.startswith("list<"):
        return pa.list_(_SCALARS[name.removeprefix("list<").removesuffix(">")])
    return _SCALARS[name]


@functools.cache
def arrow_schema(table: Table) -> pa.Schema:
    """Return a table's schema, with each column's unit and meaning."""
    fields = [
        pa.field(c.name, arrow_type(c.type), metadata={"unit": c.unit, "meaning": c.meaning})
        for c in table.columns
    ]
    return pa.schema(fields, metadata={"table": table.name, "meaning": table.meaning})


def to_arrow(name: str, columns: Mapping[str, object]) -> pa.Table:
    """Build a table. A scalar fills its column; NaN and columns left out become null.

    A two-dimensional array is a list column. A table that is not declared (a plug-in's) takes
    its types from the values.
    """
    schema = _declared_schema(name, columns.keys())
    lengths = {len(value) for value in columns.values() if _is_column(value)}
    if len(lengths) > 1:
        raise ValueError(f"the columns of table {name} differ in length: {sorted(lengths)}")
    rows = max(lengths, default=1)

    arrays = [_array(columns.get(field.name), field.type, rows) for field in schema]
    for key, value in columns.items():
        if key not in schema.names:
            arrays.append(_array(value, None, rows))
            schema = schema.append(pa.field(key, arrays[-1].type))
    return pa.Table.from_arrays(arrays, schema=schema)


def to_columns(table: pa.Table) -> Columns:
    """Return numpy columns. Null floats are NaN, and lists of equal length are 2-D arrays."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        # Combining would copy even a single chunk.
        if column.num_chunks == 1:
            columns[name] = _numpy(column.chunk(0))
        else:
            columns[name] = _numpy(column.combine_chunks())
    return columns


def write_table(root: Path, name: str, columns: Mapping[str, object] | pa.Table) -> Blob:
    """Store a table. It is part of the archive only once a commit names it."""
    table = columns if isinstance(columns, pa.Table) else to_arrow(name, columns)
    sink = pa.BufferOutputStream()
    text = [field.name for field in table.schema if field.type == pa.string()]
    pq.write_table(table, sink, compression="zstd", use_dictionary=text, write_page_checksum=True)
    return put_blob(root, name, memoryview(sink.getvalue()), table.num_rows)


def read_table(root: Path, blob: Blob, columns: Sequence[str] | None = None) -> pa.Table:
    """Return a stored table, or some of its columns, after checking the whole file."""
    file = pq.ParquetFile(pa.BufferReader(read_blob(root, blob)), pre_buffer=False)
    if columns is None:
        return file.read(use_threads=False)
    return file.read(list(columns), use_threads=False)


def _declared_schema(name: str, column_names: Iterable[str]) -> pa.Schema:
    """Return a table's schema, which is empty for a plug-in's, after checking the names."""
    if not TABLE_NAME.fullmatch(name) or name == ORIGINALS:
        raise ValueError(f"{name!r} cannot name a table: use lower-case letters, digits and _")
    if name not in TABLES:
        return pa.schema([])
    schema = arrow_schema(TABLES[name])
    for key in column_names:
        if key not in schema.names and not key.startswith(_EXTRA_PREFIX):
            raise ValueError(f"table {name} has no column {key!r}; {suggest(key, schema.names)}")
    return schema


def _is_column(value: object) -> TypeGuard[Sized]:
    """Say whether a value has an item for each row, as opposed to being one for all rows."""
    return isinstance(value, Sized) and not isinstance(value, str | bytes)


def _array(value: Any, kind: pa.DataType | None, rows: int) -> pa.Array:
    if value is None:
        return pa.nulls(rows, kind)
    if isinstance(value, pa.Array):
        if kind in (None, value.type):
            return value
        return value.cast(kind)
    if isinstance(value, np.ndarray):
        return _from_numpy(value, kind, rows)
    if isinstance(value, np.generic):
        return pa.repeat(_from_numpy(np.array([value]), kind, 1)[0], rows)
    if not _is_column(value):
        return pa.repeat(arrow_array([value], kind)[0], rows)
    return arrow_array(value, kind)


def _from_numpy(values: NDArray[Any], kind: pa.DataType | None, rows: int) -> pa.Array:
    if values.dtype.kind == "c":
        raise ValueError("a table cannot hold complex numbers: give real and imaginary columns")
    if values.ndim == 2:
        item_kind = None if kind is None else kind.value_type
        items = _from_numpy(values.ravel(), item_kind, values.size)
        offsets = np.arange(rows + 1, dtype=np.int32) * np.int32(values.shape[1])
        return pa.ListArray.from_arrays(arrow_array(offsets, pa.int32()), items)
    if values.dtype.kind == "M":
        if kind == pa.date32() or (kind is None and values.dtype == "datetime64[D]"):
            values = values.astype("datetime64[D]")
        else:
            values = values.astype("datetime64[us]")
    return arrow_array(values, kind)


def _numpy(array: pa.Array) -> NDArray[Any]:
    if pa.types.is_list(array.type) and len(array) and not array.null_count:
        offsets = numpy_array(array.offsets)
        widths = np.diff(offsets)
        if (widths == widths[0]).all():
            items = array.values.slice(int(offsets[0]), int(offsets[-1] - offsets[0]))
            return _numpy(items).reshape(len(array), widths[0])
    return numpy_array(array)

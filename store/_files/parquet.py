"""Small tables to and from Parquet, under their declared schemas."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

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
        return pa.list_(_SCALARS[name[5:-1]])
    return _SCALARS[name]


@functools.cache
def arrow_schema(table: Table) -> pa.Schema:
    """Return a table's schema, with each column's unit and meaning."""
    fields = [
        pa.field(c.name, arrow_type(c.type), metadata={"unit": c.unit, "meaning": c.meaning})
        for c in table.columns
    ]
    return pa.schema(fields, metadata={"table": table.name, "meaning": table.meaning})


def to_arrow(name: str, columns: Mapping[str, Any]) -> pa.Table:
    """Build a table. A scalar fills its column; NaN and columns left out become null.

    A two-dimensional array is a list column. A table that is not declared (a plug-in's) takes
    its types from the values.
    """
    if not TABLE_NAME.fullmatch(name) or name == ORIGINALS:
        raise ValueError(f"{name!r} cannot name a table: use lower-case letters, digits and _")
    schema = arrow_schema(TABLES[name]) if name in TABLES else pa.schema([])
    for key in columns:
        if name in TABLES and key not in schema.names and not key.startswith(_EXTRA_PREFIX):
            raise ValueError(f"table {name} has no column {key!r}; {suggest(key, schema.names)}")
    lengths = {len(value) for value in columns.values() if not _is_scalar(value)}
    if len(lengths) > 1:
        raise ValueError(f"the columns of table {name} differ in length: {sorted(lengths)}")
    rows = lengths.pop() if lengths else 1
    arrays = [_array(columns.get(field.name), field.type, rows) for field in schema]
    for key, value in columns.items():
        if key not in schema.names:
            arrays.append(_array(value, None, rows))
            schema = schema.append(pa.field(key, arrays[-1].type))
    return pa.Table.from_arrays(arrays, schema=schema)


def to_columns(table: pa.Table) -> Columns:
    """Return numpy columns. Null floats are NaN, and lists of equal length are 2-D arrays."""
    arrays = (c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns)
    return dict(zip(table.column_names, map(_numpy, arrays), strict=True))


def write_table(root: Path, name: str, columns: Mapping[str, Any] | pa.Table) -> Blob:
    """Store a table. It is part of the archive only once a commit names it."""
    table = columns if isinstance(columns, pa.Table) else to_arrow(name, columns)
    sink = pa.BufferOutputStream()
    text = [field.name for field in table.schema if field.type == pa.string()]
    pq.write_table(table, sink, compression="zstd", use_dictionary=text, write_page_checksum=True)
    return put_blob(root, name, memoryview(sink.getvalue()), table.num_rows)


def read_table(root: Path, blob: Blob, columns: Sequence[str] | None = None) -> pa.Table:
    """Return a stored table, or some of its columns, after checking the whole file."""
    file = pq.ParquetFile(pa.BufferReader(read_blob(root, blob)), pre_buffer=False)
    return file.read(None if columns is None else list(columns), use_threads=False)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")


def _array(value: Any, kind: pa.DataType | None, rows: int) -> pa.Array:
    if value is None:
        return pa.nulls(rows, kind)
    if isinstance(value, pa.Array):
        return value if kind in (None, value.type) else value.cast(kind)
    if _is_scalar(value):
        one = np.array([value]) if isinstance(value, np.generic) else [value]
        return pa.repeat(_array(one, kind, 1)[0], rows)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        flat = _array(value.ravel(), None if kind is None else kind.value_type, value.size)
        offsets = np.arange(rows + 1, dtype=np.int32) * np.int32(value.shape[1])
        return pa.ListArray.from_arrays(_array(offsets, pa.int32(), rows + 1), flat)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        is_date = kind == pa.date32() or (kind is None and value.dtype == "datetime64[D]")
        value = value.astype("datetime64[D]" if is_date else "datetime64[us]")
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        raise ValueError("a table cannot hold complex numbers: give real and imaginary columns")
    return arrow_array(value, kind)


def _numpy(array: pa.Array) -> NDArray[Any]:
    if pa.types.is_list(array.type) and len(array) and not array.null_count:
        ends = numpy_array(array.offsets)
        widths = ends[1:] - ends[:-1]
        if (widths == widths[0]).all():
            values = array.values.slice(int(ends[0]), int(ends[-1] - ends[0]))
            return _numpy(values).reshape(len(array), widths[0])
    return numpy_array(array)

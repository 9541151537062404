"""What the writers of tables share: batches of rows, and values that have no plain form."""

import json
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from edges_archive.catalog import distinct_names

Rows: TypeAlias = pa.Table | pa.RecordBatchReader

BATCH_ROWS = 1 << 16


def batches(rows: Rows) -> pa.RecordBatchReader:
    """Return rows as a stream."""
    return rows.to_reader(BATCH_ROWS) if isinstance(rows, pa.Table) else rows


def is_plain(kind: pa.DataType) -> bool:
    """Say whether a column holds single numbers, truth values, dates, times or text."""
    types = pa.types
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in (*tests, types.is_date, types.is_timestamp, types.is_string))


def as_text(array: pa.Array) -> pa.Array:
    """Return any column as text: lists and structures as JSON, and bytes in hexadecimal."""
    return pa.array([None if v is None else _text(v) for v in array.to_pylist()], pa.string())


def as_simple(array: pa.Array) -> pa.Array:
    """Return a column as truth values, 64-bit integers, doubles or text. Times are ISO, in UTC."""
    kind = array.type
    if pa.types.is_boolean(kind) or pa.types.is_string(kind):
        return array
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return array.cast(pa.int64())
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return array.cast(pa.float64(), safe=False)
    if pa.types.is_timestamp(kind):
        utc = array.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return pc.replace_substring(utc, " ", "T")
    if is_plain(kind):
        return array.cast(pa.string())
    return as_text(array)


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, default=_text, ensure_ascii=False)
    return value.hex() if isinstance(value, bytes) else str(value)


def write_parquet(path: Path, rows: Rows) -> None:
    """Write rows as Parquet, a batch at a time."""
    import pyarrow.parquet as pq

    names = distinct_names(rows.schema.names)
    schema = pa.schema(f.with_name(name) for f, name in zip(rows.schema, names, strict=True))
    with path.open("wb") as stream, pq.ParquetWriter(stream, schema) as writer:
        for batch in batches(rows):
            writer.write_batch(pa.record_batch(batch.columns, schema=schema))

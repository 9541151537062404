"""What the writers of tables share: batches of rows, and values that have no plain form."""

import json
from typing import Any, TypeAlias

import pyarrow as pa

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


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, default=_text, ensure_ascii=False)
    return value.hex() if isinstance(value, bytes) else str(value)

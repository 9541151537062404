"""Writing a query's result, a batch of rows at a time."""

import contextlib
import csv
import datetime
import decimal
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from edges_archive.store._support import aligned

_BATCH_ROWS = 10_000
_MOST_SHOWN = 1_000


def write_result(result: Any, form: str, out: Path | None) -> None:
    """Write a cursor as an aligned table, CSV or JSON, or a relation as Parquet."""
    with contextlib.ExitStack() as stack:
        if form == "parquet":
            _parquet(result, stack.enter_context(out.open("wb")) if out else sys.stdout.buffer)
            return
        opened = out and stack.enter_context(out.open("w", encoding="utf-8", newline=""))
        stream = opened or sys.stdout
        {"table": _table, "csv": _csv, "json": _json}[form](result, stream)


def _names(result: Any) -> list[str]:
    return list(result.names)


def _rows(result: Any) -> Iterator[tuple[Any, ...]]:
    while batch := result.fetchmany(_BATCH_ROWS):
        yield from batch


def _table(result: Any, stream: IO[str]) -> None:
    rows = _rows(result)
    shown = [row for _, row in zip(range(_MOST_SHOWN), rows, strict=False)]
    print(aligned(_names(result), shown), file=stream)
    if more := sum(1 for _ in rows):
        print(f"... and {more:,} more rows; --format csv gives them all", file=stream)


def _csv(result: Any, stream: IO[str]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_names(result))
    for row in _rows(result):
        writer.writerow([str(value).lower() if isinstance(value, bool) else value for value in row])


def _json(result: Any, stream: IO[str]) -> None:
    separator, names = "[", _names(result)
    for row in _rows(result):
        record = dict(zip(names, map(_jsonable, row), strict=True))
        stream.write(f"{separator}\n{json.dumps(record)}")
        separator = ","
    stream.write("[]\n" if separator == "[" else "\n]\n")


def _jsonable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, float | decimal.Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value if value is None or isinstance(value, int | str) else str(value)


def _parquet(result: Any, stream: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    reader = result.to_arrow_reader()
    with pq.ParquetWriter(stream, reader.schema) as writer:
        for batch in reader:
            writer.write_batch(batch)

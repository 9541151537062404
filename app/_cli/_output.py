"""Writing the result of the command ``sql``."""

import contextlib
import enum
import itertools
import logging
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

from edges_archive.store._support import aligned

if TYPE_CHECKING:
    from edges_archive.catalog import QueryResult, Session

_MOST_SHOWN = 1_000

_log = logging.getLogger("edges_archive")


class SqlFormat(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    parquet = "parquet"
    ecsv = "ecsv"
    votable = "votable"


def write_result(session: "Session", query: str, form: SqlFormat, out: Path | None) -> None:
    """Run a query, and write its rows to a file or to standard output."""
    most_rows = _MOST_SHOWN + 1 if form is SqlFormat.table else None
    result = session.execute(query, most_rows=most_rows)
    if form in (SqlFormat.table, SqlFormat.csv, SqlFormat.json):
        is_empty = _write_as_text(result, form, out)
    else:
        is_empty = _write_through_arrow(result, form, out)
    if is_empty:
        for hint in session.why_empty():
            _log.warning("%s", hint)


def _write_as_text(result: "QueryResult", form: SqlFormat, out: Path | None) -> bool:
    """Write rows without importing Arrow, which is slow, and say whether there were none."""
    from edges_archive.release._export import write_csv_rows, write_json_rows

    first_rows = result.fetchmany(_MOST_SHOWN + 1)
    names = result.names
    with _text_stream(out) as stream:
        if form is SqlFormat.table:
            print(aligned(names, first_rows[:_MOST_SHOWN]), file=stream)
            if len(first_rows) > _MOST_SHOWN:
                print(f"... and {_more_rows(result)}; --format csv gives them all", file=stream)
        elif form is SqlFormat.csv:
            rows = itertools.chain(first_rows, result.rows())
            write_csv_rows(stream, names, rows, for_spreadsheet=_goes_to_a_file(out))
        else:
            write_json_rows(stream, names, itertools.chain(first_rows, result.rows()))
    return _says_nothing(first_rows)


def _more_rows(result: "QueryResult") -> str:
    count = result.count_if_cheap()
    if count is None:
        return "more rows"
    return f"{count - _MOST_SHOWN:,} more rows"


def _says_nothing(rows: Sequence[Sequence[object]]) -> bool:
    """Say whether a result is no rows, or the count or sum of none."""
    if len(rows) == 1:
        return all(value is None or (type(value) is int and value == 0) for value in rows[0])
    return not rows


def _goes_to_a_file(out: Path | None) -> bool:
    """Say whether output will be a file, which a spreadsheet may open, and not a pipe or screen."""
    if out is not None:
        return out.is_file() or not out.exists()
    try:
        return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def _text_stream(out: Path | None) -> Iterator[IO[str]]:
    if out is None:
        yield sys.stdout
        return
    with _finished_file(out) as path, path.open("w", encoding="utf-8", newline="") as stream:
        yield stream


@contextlib.contextmanager
def _finished_file(out: Path | None) -> Iterator[Path]:
    """Yield a path to write, which goes to ``out`` or to standard output once it is whole."""
    from edges_archive.store._files import whole_file

    if out is not None:
        with whole_file(out) as path:
            yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result")
        yield path
        with path.open("rb") as finished:
            shutil.copyfileobj(finished, sys.stdout.buffer)


def _write_through_arrow(result: "QueryResult", form: SqlFormat, out: Path | None) -> bool:
    """Write rows with their units and meanings, and say whether there were none."""
    import pyarrow as pa

    from edges_archive.catalog import described_schema
    from edges_archive.release import _export

    reader = result.to_arrow_reader()
    n_rows = 0

    def counted_batches() -> Iterator[pa.RecordBatch]:
        nonlocal n_rows
        for batch in reader:
            n_rows += batch.num_rows
            yield batch

    schema = described_schema(reader.schema, result.known_columns)
    rows = pa.RecordBatchReader.from_batches(schema, counted_batches())
    with _finished_file(out) as path:
        if form is SqlFormat.ecsv:
            _export.write_ecsv(path, rows)
        elif form is SqlFormat.votable:
            _export.write_votable(path, rows)
        else:
            _export.write_parquet(path, rows)
    return not n_rows

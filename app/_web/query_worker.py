"""The process that runs visitors' SQL, one query at a time, so that it can be killed.

It reads a ``QueryOrder`` from each line of its input, and answers each with a ``QueryOutcome``.
"""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import Literal

import msgspec
import pyarrow as pa

from edges_archive.catalog import Catalog, QueryLimits
from edges_archive.release import _export
from edges_archive.store import Store
from edges_archive.store._support import DamageError, one_line

MOST_SECONDS = 30
# The database's own limit. It does not count everything, so the process has a wider one too.
DATABASE_MB = 500
PROCESS_MB = 1500
MOST_ROWS = 200_000
MOST_RESULT_MB = 100
_BATCH_ROWS = 2048
_OUT_OF_MEMORY = re.compile(r"needs more memory|out of memory|bad_alloc|allocation fail", re.I)

ReplyFormat = Literal["json", "csv", "parquet", "page"]


class QueryOrder(msgspec.Struct):
    """A query, and the file to write its result to. A page gets only ``page_rows`` of it."""

    query: str
    format: ReplyFormat
    out: str
    page_rows: int = 0


class QueryOutcome(msgspec.Struct):
    """An HTTP status, with the reason for a refusal."""

    status: int = 200
    message: str = ""


class _TooLargeError(Exception):
    pass


def main(path: str, as_of: str) -> None:
    """Answer orders until the server closes this process's input."""
    # A query may print, as a progress bar does, and must not garble the answers.
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        store = Store(Path(path), as_of=int(as_of) if as_of else None)
        _limit_memory()
        for line in sys.stdin.buffer:
            outcome = _outcome(store, msgspec.json.decode(line, type=QueryOrder))
            answers.write(msgspec.json.encode(outcome) + b"\n")
            answers.flush()


def _limit_memory() -> None:
    """Linux enforces this. Elsewhere the database's own limit has to do."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (PROCESS_MB << 20, PROCESS_MB << 20))


def _outcome(store: Store, order: QueryOrder) -> QueryOutcome:
    try:
        _write(_result(store, order), order)
    except _TooLargeError as error:
        return QueryOutcome(413, f"{error}; add a LIMIT, or use the command 'edges-archive sql'")
    except DamageError as error:
        return QueryOutcome(409, one_line(error))
    except Exception as error:
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
            return QueryOutcome(413, f"the query needs more than its {DATABASE_MB} MB of memory")
        return QueryOutcome(400, one_line(error)[:2000])
    return QueryOutcome()


def _result(store: Store, order: QueryOrder) -> pa.Table:
    batches = []
    n_rows = n_bytes = 0
    # The server kills this process at the time limit. This one holds if the server has died.
    limits = QueryLimits(seconds=MOST_SECONDS + 1, memory_mb=DATABASE_MB)
    with Catalog(store.root, store.state()).query(order.query, limits=limits) as result:
        reader = result.to_arrow_reader(_BATCH_ROWS)
        for batch in reader:
            batches.append(batch)
            n_rows += batch.num_rows
            n_bytes += batch.nbytes
            if n_bytes > MOST_RESULT_MB * 1e6:
                raise _TooLargeError(f"the result is larger than {MOST_RESULT_MB} MB")
            if order.format == "page" and n_rows >= order.page_rows:
                return pa.Table.from_batches(batches).slice(0, order.page_rows)
            if n_rows > MOST_ROWS:
                raise _TooLargeError(f"the result has more than {MOST_ROWS:,} rows")
        return pa.Table.from_batches(batches, reader.schema)


def _write(table: pa.Table, order: QueryOrder) -> None:
    out = Path(order.out)
    if order.format == "csv":
        _export.write_csv(out, table)
    elif order.format == "parquet":
        _export.write_parquet(out, table)
    elif order.format == "json":
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        with out.open("w", encoding="utf-8") as stream:
            _export.write_json_rows(stream, table.column_names, rows)
    else:
        with pa.ipc.new_file(out, table.schema) as writer:
            writer.write_table(table)


if __name__ == "__main__":
    main(*sys.argv[1:])

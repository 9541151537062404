"""The SQL page: a query, its first rows, the schema and the cookbook."""

import functools
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from edges_archive._web import query_pool, query_worker
from edges_archive._web.pages import Page
from edges_archive._web.viewer import BadRequestError, Viewer
from edges_archive.catalog import dictionary
from edges_archive.store._tables import SQL_TYPES

PAGE_ROWS = 1000
_LONGEST_CELL = 300


@dataclass(frozen=True)
class ShownResult:
    """A result's first rows. A cell is a number, None, or text."""

    header: list[str]
    rows: list[list[object]]
    has_more: bool


def page(viewer: Viewer, query: str, result: bytes | BadRequestError | None) -> Page:
    """Return the page, given a query's rows as an Arrow file or the reason that it has none."""
    views = sorted(dictionary(), key=lambda view: view.name)
    values = {
        "query": query,
        "error": str(result) if isinstance(result, BadRequestError) else None,
        "result": _shown(result) if isinstance(result, bytes) else None,
        "x": viewer.parameter("x"),
        "y": viewer.parameter("y"),
        "views": views,
        "types": SQL_TYPES,
        "units": {column.name: column.unit for view in views for column in view.columns},
        "cookbook": _cookbook(),
        "limits": (
            f"A query may take {query_worker.MOST_SECONDS} s and {query_worker.DATABASE_MB} MB, "
            f"and {query_pool.MOST_AT_ONCE} run at once. A download holds up to "
            f"{query_worker.MOST_ROWS:,} rows and {query_worker.MOST_RESULT_MB} MB."
        ),
    }
    return Page("sql", "SQL", values, result.status if isinstance(result, BadRequestError) else 200)


def _shown(content: bytes) -> ShownResult:
    table = pa.ipc.open_file(content).read_all()
    columns = [_cells(column) for column in table.slice(0, PAGE_ROWS).columns]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return ShownResult(table.column_names, rows, table.num_rows > PAGE_ROWS)


def _cells(column: pa.ChunkedArray) -> list[object]:
    try:
        values = column.to_pylist()
    except (ValueError, OverflowError, ImportError, pa.ArrowException):
        # Such as a date beyond the year 9999, which Python cannot hold.
        return ["(download to see it)"] * len(column)
    return [_cell(value) for value in values]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    if len(text) > _LONGEST_CELL:
        return f"{text[:_LONGEST_CELL]}…"
    return text


@functools.cache
def _cookbook() -> list[dict[str, str]]:
    """Return the manual's questions and queries, from the copy that ``make docs`` keeps."""
    return tomllib.loads(Path(__file__).with_name("cookbook.toml").read_text("utf-8"))["queries"]

"""Views over the tables that plug-in readers and steps wrote, whose columns nobody declared.

Two versions of a plug-in may give a column different types, or none. Such a view takes its
columns from the files that the query can see, so one run's table cannot spoil another's.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb

from edges_archive.catalog._sql import literal, path_list, quoted
from edges_archive.catalog._views.contents import Contents
from edges_archive.catalog._views.registry import RELATIONS
from edges_archive.catalog._views.relation import (
    BLOB_NAME_LENGTH,
    EVERYTHING,
    RUN,
    VERSION,
    Relation,
    Scope,
    View,
)
from edges_archive.catalog._views.results import history_and_latest, owners_query, step_column
from edges_archive.store._journal import TABLE_NAME
from edges_archive.store._tables import FILE_ID, TABLES

# Not a name that a plug-in would give a column.
_SOURCE_FILE = "edges-archive source file"
_NUMBERS = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "FLOAT", "DOUBLE")
_UNTYPED = '"NULL"'


@dataclass(frozen=True)
class _Layout:
    """Files that have the same columns. ``types`` gives each one's SQL type, by name."""

    paths: list[str]
    types: dict[str, str]


def possible_plugin_tables(root: Path) -> list[str]:
    """Return the names of the undeclared tables that have a folder. Some may have no rows."""
    try:
        names = sorted(path.name for path in (root / "tables").iterdir())
    except OSError:
        return []
    return [name for name in names if could_be_plugin_table(name)]


def could_be_plugin_table(name: str) -> bool:
    """Say whether a name is free for a plug-in's table."""
    return bool(TABLE_NAME.fullmatch(name)) and name not in RELATIONS and name not in TABLES


def describe_plugin_table(contents: Contents, name: str) -> Relation | None:
    """Return what is known of a plug-in's table without opening it; None if there is none."""
    if contents.state.input_blobs(name):
        return Relation(name=name, meaning="A plug-in reader's table.", columns=(FILE_ID,))
    if next(contents.result_blobs(name, name, EVERYTHING), None):
        columns = (RUN, VERSION, step_column(name))
        return Relation(name=name, meaning="A plug-in step's table.", columns=columns)
    return None


def plugin_views(
    connection: duckdb.DuckDBPyConnection, contents: Contents, table: Relation, scope: Scope
) -> list[View]:
    """Return the views of a plug-in's table. ``connection`` must be able to open its files."""
    if inputs := contents.state.input_blobs(table.name):
        layouts = _layouts(connection, contents.paths.of([one.blob for one in inputs]))
        sql = f"SELECT * EXCLUDE ({quoted(_SOURCE_FILE)}) FROM ({_all_rows(layouts)})"
        return [View(name=table.name, meaning=table.meaning, columns=table.columns, sql=sql)]

    blobs = list(contents.result_blobs(table.name, table.name, scope))
    if not blobs:
        # No row will be shown, but the columns have to come from somewhere.
        blobs = list(contents.result_blobs(table.name, table.name, EVERYTHING))[-1:]
    stored = _all_rows(_layouts(connection, contents.paths.of(blobs)))
    return [
        View(
            name=name,
            meaning=table.meaning,
            columns=table.columns,
            uses=(steps, "internal.step_files"),
            sql=f"""
                SELECT owner.run, owner.version, owner.step AS {quoted(table.columns[-1].name)},
                    stored.* EXCLUDE ({quoted(_SOURCE_FILE)})
                FROM ({stored}) AS stored
                JOIN ({owners_query(table.name, table.name, steps)}) AS owner
                    ON owner.name = right(stored.{quoted(_SOURCE_FILE)}, {BLOB_NAME_LENGTH})
            """,
        )
        for name, steps in history_and_latest(table.name).items()
    ]


def _scan(paths: Sequence[str]) -> str:
    return f"""read_parquet(
        {path_list(paths)}, filename = {literal(_SOURCE_FILE)}, hive_partitioning = false
    )"""


def _layouts(connection: duckdb.DuckDBPyConnection, paths: Sequence[str]) -> list[_Layout]:
    """Group files by their columns."""
    signatures = connection.execute(f"""
        SELECT
            right(file_name, {BLOB_NAME_LENGTH}),
            list([name, type, converted_type, logical_type, num_children::VARCHAR]
                ORDER BY column_id)::VARCHAR
        FROM parquet_schema({path_list(paths)})
        GROUP BY file_name
    """).fetchall()
    signature_of = dict(signatures)
    groups: dict[str, list[str]] = defaultdict(list)
    for path in paths:
        groups[signature_of[path[-BLOB_NAME_LENGTH:]]].append(path)

    layouts = []
    for group in groups.values():
        described = connection.execute(f"DESCRIBE SELECT * FROM {_scan(group[:1])}").fetchall()
        layouts.append(_Layout(group, {name: sql_type for name, sql_type, *_ in described}))
    return layouts


def _all_rows(layouts: list[_Layout]) -> str:
    """Return a query over files of any layouts, matching their columns by name."""
    types_by_column: dict[str, set[str]] = defaultdict(set)
    for layout in layouts:
        for name, sql_type in layout.types.items():
            types_by_column[name.lower()].add(sql_type)

    parts = []
    for layout in layouts:
        selected = []
        for name in layout.types:
            common = _common_type(types_by_column[name.lower()])
            selected.append(f"{quoted(name)}::{common} AS {quoted(name)}")
        parts.append(f"SELECT {', '.join(selected)} FROM {_scan(layout.paths)}")
    return " UNION ALL BY NAME ".join(parts)


def _common_type(types: set[str]) -> str:
    """Return a type that can hold values of all these types. Any value can be text."""
    types = types - {_UNTYPED}
    if len(types) == 1:
        return types.pop()
    if types <= set(_NUMBERS):
        return "DOUBLE"
    return "VARCHAR"

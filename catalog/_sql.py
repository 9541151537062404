"""Spelling values and names in SQL, so that they stay values and names."""

import re
from collections.abc import Iterable

import msgspec

from edges_archive.store._tables import SQL_TYPES, Column

MACROS = (
    # Mean sidereal time at 116.5 degrees east, from a fixed epoch and without leap seconds.
    "CREATE MACRO legacy_lst(t) AS "
    "(24 * ((epoch(t) - 1293902158.0778) / 86164.09053 % 1) + 116.5 / 15 + 24) % 24",
    "CREATE MACRO legacy_gha(t) AS (legacy_lst(t) - (17 + 45.67 / 60) + 24) % 24",
    "CREATE MACRO hours_between(hours, first, last) AS last - first >= 24 "
    "OR ((hours - first) % 24 + 24) % 24 < ((last - first) % 24 + 24) % 24",
)


def literal(text: str) -> str:
    """Return text as a SQL string."""
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    """Return a name, with or without a schema, quoted."""
    return ".".join('"' + part.replace('"', '""') + '"' for part in name.split("."))


def unglobbed(path: str) -> str:
    """Return a path that DuckDB will not take for a pattern."""
    return re.sub(r"([*?\[])", r"[\1]", path)


def no_rows(columns: Iterable[Column]) -> str:
    """Return a query with these columns and no rows."""
    nulls = ", ".join(f"NULL::{SQL_TYPES[c.type]} AS {identifier(c.name)}" for c in columns)
    return f"SELECT {nulls} WHERE false"


def rows_query(columns: tuple[Column, ...], rows: Iterable[tuple[object, ...]]) -> str:
    """Return a query that gives these rows. JSON is quick, and spares importing Arrow."""
    text = literal(msgspec.json.encode(list(rows)).decode())
    fields = ", ".join(
        f"r[{position}]::{SQL_TYPES[c.type]} AS {identifier(c.name)}"
        for position, c in enumerate(columns, 1)
    )
    return f"""SELECT {fields} FROM (SELECT unnest(from_json({text}, '[["VARCHAR"]]')) AS r)"""

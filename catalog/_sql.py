"""Spelling values, names and files in SQL, so that they stay values, names and files."""

import re
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from edges_archive.store._tables import SQL_TYPES, Column

# One row of a table, by column name.
TableRow = Mapping[str, object]

MACROS = (
    # Mean sidereal time at 116.5 degrees east, from a fixed epoch and without leap seconds.
    """CREATE MACRO legacy_lst(t) AS
        (24 * ((epoch(t) - 1293902158.0778) / 86164.09053 % 1) + 116.5 / 15 + 24) % 24""",
    """CREATE MACRO legacy_gha(t) AS
        (legacy_lst(t) - (17 + 45.67 / 60) + 24) % 24""",
    """CREATE MACRO hours_between(hours, first, last) AS
        CASE WHEN least(first, last) < -24 OR greatest(first, last) > 48
            THEN error('hours_between takes hours from -24 to 48; divide degrees by 15')
            ELSE last - first >= 24
                OR ((hours - first) % 24 + 24) % 24 < ((last - first) % 24 + 24) % 24
        END""",
)
SCHEMAS = ("CREATE SCHEMA history", "CREATE SCHEMA internal")

# No tidy path holds this, so it can stand between paths.
_PATH_SEPARATOR = "///"


def literal(text: str) -> str:
    """Return text as a SQL string."""
    return "'" + text.replace("'", "''") + "'"


def quoted(name: str) -> str:
    """Return a column's name, quoted."""
    return '"' + name.replace('"', '""') + '"'


def identifier(name: str) -> str:
    """Return the name of a table or view, with or without a schema, quoted."""
    return ".".join(quoted(part) for part in name.split("."))


def column_list(columns: Iterable[Column]) -> str:
    """Return the columns' names, for a SELECT."""
    return ", ".join(quoted(column.name) for column in columns)


def no_rows(columns: Iterable[Column]) -> str:
    """Return a query with these columns and no rows."""
    nulls = ", ".join(f"NULL::{SQL_TYPES[c.type]} AS {quoted(c.name)}" for c in columns)
    return f"SELECT {nulls} WHERE false"


def rows_query(columns: Sequence[Column], rows: Iterable[TableRow]) -> str:
    """Return a query that gives these rows. JSON is quick, and spares importing Arrow."""
    names = [column.name for column in columns]
    values = [[row[name] for name in names] for row in rows]
    text = literal(msgspec.json.encode(values).decode())
    fields = ", ".join(
        f"fields[{position}]::{SQL_TYPES[column.type]} AS {quoted(column.name)}"
        for position, column in enumerate(columns, start=1)
    )
    return f"""
        SELECT {fields}
        FROM (SELECT unnest(from_json({text}, '[["VARCHAR"]]')) AS fields)
    """


def unglobbed(path: str) -> str:
    """Return a path in a form that DuckDB will not take for a pattern."""
    return re.sub(r"([*?\[])", r"[\1]", path)


def path_list(paths: Iterable[str]) -> str:
    """Return an expression for a list of files.

    It is one string, because parsing thousands of separate ones is slow.
    """
    joined = unglobbed(_PATH_SEPARATOR.join(paths))
    return f"string_split({literal(joined)}, '{_PATH_SEPARATOR}')"


def parquet_query(paths: Sequence[str], columns: Sequence[Column]) -> str:
    """Return a query over Parquet files. A column that an older file lacks is null.

    A column called ``filename`` gives the path of each row's file.
    """
    if not paths:
        return no_rows(columns)
    fields = ", ".join(
        f"'{c.name}': {{name: '{c.name}', type: '{SQL_TYPES[c.type]}', default_value: NULL}}"
        for c in columns
        if c.name != "filename"
    )
    return f"""
        SELECT {column_list(columns)}
        FROM read_parquet({path_list(paths)}, schema = MAP {{{fields}}}, hive_partitioning = false)
    """

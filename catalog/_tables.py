"""The catalog in SQLAlchemy: its relational tables, and a read-only engine."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from duckdb_sqlalchemy import ConnectionWrapper, Dialect

from edges_archive.catalog._catalog import Catalog, only_reading
from edges_archive.catalog._records import Records

_TYPES: dict[str, Any] = {
    "bool": sa.Boolean,
    "int32": sa.Integer,
    "int64": sa.BigInteger,
    "float64": sa.Double,
    "string": sa.String,
    "date": sa.Date,
    "timestamp": sa.DateTime,
}


def create_statement(records: Records) -> str:
    """Return the SQL that creates one of the catalog's tables."""
    schema, _, name = records.name.rpartition(".")
    columns = (sa.Column(column.name, _TYPES[column.type]) for column in records.columns)
    table = sa.Table(name, sa.MetaData(schema=schema or None), *columns)
    return str(sa.schema.CreateTable(table).compile(dialect=Dialect()))


def engine(catalog: Callable[[], Catalog]) -> sa.Engine:
    """Return an engine whose every new connection sees the latest commit, and can only read."""
    made = sa.create_engine(
        "duckdb://",
        creator=lambda: ConnectionWrapper(catalog().connect(sealed=True)),
        poolclass=sa.NullPool,
    )

    @sa.event.listens_for(made, "before_cursor_execute")
    def refuse_changes(_connection: Any, _cursor: Any, statement: str, *_: Any) -> None:
        with catalog().explaining():
            only_reading(statement)

    return made

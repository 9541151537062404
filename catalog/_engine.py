"""The catalog as a read-only SQLAlchemy engine."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from duckdb_sqlalchemy import ConnectionWrapper

from edges_archive.catalog._catalog import Catalog


class _SessionConnection(ConnectionWrapper):
    """A DuckDB connection for SQLAlchemy, with the session that defines its views."""

    def __init__(self, catalog: Catalog) -> None:
        self.session = catalog.session(sealed=True)
        super().__init__(self.session.connection)


def engine(catalog: Callable[[], Catalog]) -> sa.Engine:
    """Return an engine whose every new connection sees the latest commit, and can only read."""
    made = sa.create_engine(
        "duckdb://", creator=lambda: _SessionConnection(catalog()), poolclass=sa.NullPool
    )

    @sa.event.listens_for(made, "before_cursor_execute")
    def define_views(
        connection: sa.Connection, cursor: Any, statement: str, parameters: Any, *_: Any
    ) -> None:
        # This makes the driver put aside the unread rows of an earlier result.
        cursor.execute("SELECT 1")
        cursor.fetchall()
        wrapper: Any = connection.connection.dbapi_connection
        wrapper.session.prepare(statement, parameters)

    @sa.event.listens_for(made, "rollback")
    def forget_views(connection: sa.Connection) -> None:
        wrapper: Any = connection.connection.dbapi_connection
        wrapper.session.forget_definitions()

    return made

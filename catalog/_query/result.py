"""The rows of a query, fetched as they are needed."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import duckdb

from edges_archive.catalog._query.connection import Connection
from edges_archive.catalog._views import Relation
from edges_archive.store._support import QueryError, one_line

if TYPE_CHECKING:
    import pyarrow as pa

    from edges_archive.catalog._query.session import Parameters, Session

_BATCH_ROWS = 10_000


class QueryResult:
    """A query's rows, as tuples or else as Arrow. It lasts until its session's next query.

    ``known_columns`` are the declarations of the columns of the views that the query names.
    """

    def __init__(
        self,
        session: "Session",
        sql: str,
        parameters: "Parameters | None",
        named: list[Relation],
    ) -> None:
        self._session = session
        self._sql = sql
        self._parameters = parameters
        self.known_columns = [column for view in named for column in view.columns]
        self._has_raw_spectra = any(view.name in ("channels", "quicklook") for view in named)

    @cached_property
    def _cursor(self) -> Connection:
        connection = self._session.connection
        return self._session.call(lambda: connection.execute(self._sql, self._parameters))

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [str(name) for name, *_ in self._cursor.description or []]

    def fetchall(self) -> list[tuple[Any, ...]]:
        """Return all the remaining rows."""
        return self._session.call(self._cursor.fetchall)

    def fetchmany(self, count: int) -> list[tuple[Any, ...]]:
        """Return up to this many more rows."""
        cursor = self._cursor
        return self._session.call(lambda: cursor.fetchmany(count))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Yield the remaining rows, in bounded memory."""
        while batch := self.fetchmany(_BATCH_ROWS):
            yield from batch

    def count_if_cheap(self) -> int | None:
        """End the fetching, and count all the rows unless that would read raw spectra."""
        if self._has_raw_spectra:
            return None
        self._session.connection.abort()
        # Every column is counted, so that an error in a later row is not passed over.
        counts = "count(*), count(COLUMNS(*))"
        return int(self._session.call(lambda: self._relation().aggregate(counts).fetchall())[0][0])

    def to_arrow_table(self) -> "pa.Table":
        """Return all the rows as an Arrow table."""
        return self._session.call(lambda: self._relation().to_arrow_table())

    def to_arrow_reader(self, batch_rows: int = 1 << 16) -> "pa.RecordBatchReader":
        """Return the rows as a stream of Arrow batches."""
        import pyarrow as pa

        reader = self._session.call(lambda: self._relation().to_arrow_reader(batch_rows))

        def next_batch() -> "pa.RecordBatch | None":
            try:
                return next(reader, None)
            except (OSError, pa.ArrowException) as error:
                # Arrow passes on a failure part-way as an error of its own.
                if "Out of Memory" in str(error):
                    raise duckdb.OutOfMemoryException(str(error)) from None
                raise QueryError(one_line(error)) from None

        def batches() -> Iterator["pa.RecordBatch"]:
            while (batch := self._session.call(next_batch)) is not None:
                yield batch

        return pa.RecordBatchReader.from_batches(reader.schema, batches())

    def _relation(self) -> duckdb.DuckDBPyRelation:
        return self._session.connection.sql(self._sql, params=self._parameters)

"""Queries on one state of an archive, in connections of our own that live in memory."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb

from edges_archive.catalog._records import Records
from edges_archive.catalog._sql import MACROS, identifier, literal, rows_query, unglobbed
from edges_archive.catalog._views import View, relations
from edges_archive.store._files import blob_path, damaged, read_blob
from edges_archive.store._journal import Blob, State
from edges_archive.store._support import QueryError, suggest

Connection = duckdb.DuckDBPyConnection

_WORD = re.compile(r"[a-z_][a-z0-9_]*")
# Queries that can reach a view without naming it.
_ASKS_FOR_ALL = re.compile(
    r"\b(show|pragma\w*|information_schema|duckdb_\w+|sqlite_\w+|pg_\w+|query_table|query)\b"
)
_EXPLAIN = re.compile(r"\s*explain\s+(analy[sz]e\s+)?", re.IGNORECASE)
# Hashing these would cost more than a query on them; ``verify`` does it, and steps check pages.
_LARGE_TABLES = ("tiles",)


def new_connection() -> Connection:
    """Return an empty database that never fetches an extension or spills into the user's folder."""
    offline: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "temp_directory": "",
    }
    connection = duckdb.connect(config=offline)
    connection.execute("SET enable_progress_bar = false")
    # Handing small local files to other threads costs more than reading them.
    with contextlib.suppress(duckdb.Error):
        connection.execute("SET async_threads = 0")
    return connection


class Catalog:
    """The tables and views of one commit. ``catalog.duckdb`` is never read, so never trusted."""

    def __init__(self, root: Path, state: State) -> None:
        self.root, self.head_sha256 = root, state.head_sha256
        self._state = state
        self._relations = relations(state, f"{root.as_posix()}/")
        self._checked: dict[str, tuple[int, int]] = {}

    def names_in(self, sql: str) -> frozenset[str]:
        """Return the tables and views that a query may need. Making only those saves time."""
        if _ASKS_FOR_ALL.search(sql.lower()):
            return frozenset(self._relations)
        words = set(_WORD.findall(sql.lower()))
        names = {name for name in self._relations if words.issuperset(name.split("."))}
        for name, item in reversed(self._relations.items()):
            if name in names and isinstance(item, View):
                names.update(item.uses)
        return frozenset(names)

    def connect(self, names: frozenset[str] | None = None, *, sealed: bool = False) -> Connection:
        """Return a connection with these tables and views, or with all of them.

        A sealed one can open no file but those behind its views.
        """
        wanted = [item for name, item in self._relations.items() if names is None or name in names]
        blobs = {b.path: b for item in wanted if isinstance(item, View) for b in item.blobs}
        for blob in blobs.values():
            self._check(blob)
        connection = new_connection()
        connection.execute(";".join(("CREATE SCHEMA history", "CREATE SCHEMA internal", *MACROS)))
        for item in wanted:
            if isinstance(item, Records):
                rows = rows_query(item.columns, item.rows(self._state))
                connection.execute(f"CREATE TABLE {identifier(item.name)} AS {rows}")
            else:
                connection.execute(f"CREATE VIEW {identifier(item.name)} AS {item.sql}")
        if sealed:
            paths = [(self.root / path).as_posix() for path in blobs]
            allowed = ",".join(map(literal, {*paths, *map(unglobbed, paths)}))
            connection.execute(
                f"SET allowed_paths = [{allowed}]; SET enable_external_access = false"
            )
        connection.execute("SET lock_configuration = true")
        return connection

    @contextlib.contextmanager
    def query(self, sql: str, *, sealed: bool = False) -> Iterator[duckdb.DuckDBPyRelation]:
        """Yield the result of one statement that only reads."""
        with self.explaining():
            statement = only_reading(sql)
            with self.connect(self.names_in(statement), sealed=sealed) as connection:
                yield connection.sql(statement)

    @contextlib.contextmanager
    def cursor(self, sql: str) -> Iterator[Connection]:
        """Yield the same as a cursor, which gives rows in batches."""
        with self.explaining():
            statement = only_reading(sql)
            with self.connect(self.names_in(statement)) as connection:
                yield connection.execute(statement)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """Return the rows of a query that may hold a stranger's text."""
        with self.query(sql, sealed=True) as result:
            return result.fetchall()

    @contextlib.contextmanager
    def explaining(self, where: str = "", over: str | None = None) -> Iterator[None]:
        """Turn DuckDB's errors into one line, which starts with ``where``."""
        try:
            yield
        except duckdb.Error as error:
            raise QueryError(where + self._cause(str(error), over)) from None

    def _cause(self, message: str, over: str | None) -> str:
        if found := re.search(r'Table with name "?([^"\s]+)"? does not exist', message):
            known = [name for name in self._relations if "." not in name]
            return f"no view {found[1]!r}; {suggest(found[1], known)}"
        if (found := re.search(r'column "([^"]+)" (?:was )?not found', message)) and over:
            known = [column.name for column in self._relations[over].columns]
            return f"{over} has no column {found[1]!r}; {suggest(found[1], known)}"
        if found and (listed := re.search(r"Candidate bindings: (.*)", message)):
            known = [name.rpartition(".")[2] for name in re.findall(r'"([^"]+)"', listed[1])]
            return f"no column {found[1]!r}; {suggest(found[1], known)}"
        return " ".join(message.partition("\n\nLINE ")[0].split())[:600]

    def _check(self, blob: Blob) -> None:
        """DuckDB ignores Parquet's checksums, so check a file whenever it looks changed."""
        try:
            status = blob_path(self.root, blob).stat()
        except FileNotFoundError:
            raise damaged(self.root, blob, "is missing") from None
        if status.st_size != blob.bytes:
            raise damaged(self.root, blob, "is not of its recorded size")
        seen = (status.st_ino, status.st_ctime_ns)
        if blob.table not in _LARGE_TABLES and self._checked.get(blob.path) != seen:
            read_blob(self.root, blob)
            self._checked[blob.path] = seen


def only_reading(sql: str) -> str:
    """Return a query if it is one statement that changes nothing, and refuse it otherwise."""
    sql = sql.removeprefix("\ufeff")
    explain = _EXPLAIN.match(sql)
    statements = duckdb.extract_statements(sql[explain.end() :] if explain else sql)
    if len(statements) != 1:
        raise QueryError(f"give one SQL statement, not {len(statements)}")
    kind, bare = statements[0].type.name, sql.strip().rstrip(";")
    if kind == "MULTI" and ";" not in bare:
        # DuckDB turns a PIVOT into several statements. As a subquery it can still only read.
        return f"SELECT * FROM ({bare}\n)"
    if kind != "SELECT":
        raise QueryError(f"SQL can only read an archive, and {kind} is refused")
    return sql

"""Queries on one commit of an archive. They run in memory, and never read ``catalog.duckdb``."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import duckdb

from edges_archive.catalog._cache import CACHE, Cache
from edges_archive.catalog._late_quicklooks import LateQuicklooks
from edges_archive.catalog._nights import RunNight
from edges_archive.catalog._paths import CheckedPaths, CheckedSoFar, PlainFolder
from edges_archive.catalog._query import (
    Connection,
    Parameters,
    QueryLimits,
    QueryResult,
    Session,
    cause_of,
)
from edges_archive.catalog._views import (
    EVERYTHING,
    RELATIONS,
    Contents,
    FilePaths,
    Relation,
    Scope,
    describe_plugin_table,
    dictionary,
    possible_plugin_tables,
)
from edges_archive.store._journal import Run, State
from edges_archive.store._support import QueryError


class Catalog:
    """The tables and views of one commit. Several threads may each have a session on it.

    Parameters
    ----------
    root : Path
        The archive's folder.
    state : State
        The commit. It must not advance while a query is being prepared.
    """

    def __init__(self, root: Path, state: State) -> None:
        self.root = root
        self.state = state
        self.head_sha256 = state.head_sha256
        self.cache = Cache(root)
        self._folder = PlainFolder(root)
        self.prefix = f"{self._folder.path.as_posix()}/"
        self._checked: CheckedSoFar = {}
        self._late_quicklooks = LateQuicklooks(root)

    @property
    def readable_folders(self) -> list[str]:
        """The only folders that a view reads."""
        late = self._late_quicklooks.folder.as_posix()
        return [f"{self.prefix}tables/", f"{self.prefix}{CACHE}/", f"{late}/"]

    def session(self, *, sealed: bool = False, limits: QueryLimits | None = None) -> Session:
        """Return a connection for several queries, which is quicker than one for each."""
        return Session(self, sealed=sealed, limits=limits)

    @contextlib.contextmanager
    def query(
        self,
        sql: str,
        parameters: Parameters | None = None,
        *,
        sealed: bool = False,
        limits: QueryLimits | None = None,
    ) -> Iterator[QueryResult]:
        """Yield the result of one statement that only reads."""
        with self.session(sealed=sealed, limits=limits) as session:
            yield session.execute(sql, parameters)

    def rows(self, sql: str, parameters: Parameters | None = None) -> list[tuple[Any, ...]]:
        """Return the rows of a query that may hold a stranger's text."""
        with self.query(sql, parameters, sealed=True) as result:
            return result.fetchall()

    def nights_of(self, run: Run) -> list[RunNight]:
        """Return a run's rows of ``run_nights``, in time order."""
        with self.session(sealed=True) as session, session.explaining():
            return list(session.contents.nights_of(run))

    def views(self) -> list[Relation]:
        """Return the public tables and views, the plug-ins' among them."""
        contents = Contents(self.state, FilePaths(), self.nights_of)
        plugins = [describe_plugin_table(contents, n) for n in possible_plugin_tables(self.root)]
        return [*dictionary(), *(table for table in plugins if table is not None)]

    def check_views(self) -> None:
        """Make every view as a query would, to find out now if a stranger's records break one."""
        with self.session(sealed=True) as session, session.explaining():
            session.define(_without_raw_spectra(RELATIONS))

    def checked_paths(self, between_files: Callable[[], None]) -> CheckedPaths:
        """Return what names stored files for DuckDB, after checking them."""
        return CheckedPaths(
            self.root, self.prefix, self.cache, self._checked, self._late_quicklooks, between_files
        )

    # The report's Snapshot and the screening of releases still use these three.

    def names_in(self, sql: str) -> frozenset[str]:
        """Return the views whose names occur in a query."""
        import re

        words = set(re.findall(r"\w+", sql.lower()))
        return frozenset(name for name in RELATIONS if words.issuperset(name.split(".")))

    def connect(self, names: frozenset[str] | None = None, *, sealed: bool = False) -> Connection:
        """Return a connection with these views whole, or with all."""
        session = self.session(sealed=sealed)
        session.define(
            _without_raw_spectra(RELATIONS) if names is None else dict.fromkeys(names, EVERYTHING)
        )
        return session.connection

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn DuckDB's errors into one line."""
        try:
            yield
        except duckdb.Error as error:
            raise QueryError(cause_of(str(error), [])) from None


def _without_raw_spectra(names: Iterable[str]) -> dict[str, Scope]:
    """Return scopes that spare the raw spectra, whose hashing is left to whoever reads them."""
    nothing = Scope(blocks=frozenset(), file_ids=frozenset())
    scopes = {name: EVERYTHING for name in names if not name.startswith("internal.")}
    return scopes | {"channels": nothing, "quicklook": nothing}


def relations(state: State, _prefix: str) -> dict[str, Relation]:
    """Return the public views by name, the plug-ins' among them."""
    contents = Contents(state, FilePaths(), lambda _: [])
    from edges_archive.catalog._views import could_be_plugin_table

    names = sorted({b.table for b in state.blobs().values() if could_be_plugin_table(b.table)})
    plugins = [describe_plugin_table(contents, name) for name in names if name != "originals"]
    return {view.name: view for view in (*dictionary(), *plugins) if view is not None}

"""Queries on one commit of an archive. They run in memory, and never read ``catalog.duckdb``."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from edges_archive.catalog._cache import CACHE, Cache
from edges_archive.catalog._late_quicklooks import LateQuicklooks
from edges_archive.catalog._nights import RunNight
from edges_archive.catalog._paths import CheckedPaths, CheckedSoFar, PlainFolder
from edges_archive.catalog._query import (
    Parameters,
    QueryLimits,
    QueryResult,
    Session,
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
        scopes = {name: EVERYTHING for name in RELATIONS if not name.startswith("internal.")}
        # Hashing the raw spectra is left to whoever reads them.
        scopes["channels"] = scopes["quicklook"] = Scope(blocks=frozenset(), file_ids=frozenset())
        with self.session(sealed=True) as session, session.explaining():
            session.define(scopes)

    def checked_paths(self, between_files: Callable[[], None]) -> CheckedPaths:
        """Return what names stored files for DuckDB, after checking them."""
        return CheckedPaths(
            self.root, self.prefix, self.cache, self._checked, self._late_quicklooks, between_files
        )

"""Filling ``catalog.duckdb``, the catalog as a file for stock DuckDB clients.

Its views are the same in every archive. A write therefore starts from the last catalog, adds the
rows of the new commits, and replaces only the macros whose list of files has changed.
"""

import functools
import itertools
import logging
from collections.abc import Iterable
from pathlib import Path

import duckdb

from edges_archive.catalog._catalog import Catalog
from edges_archive.catalog._paths import PlainFolder
from edges_archive.catalog._query import Connection, new_connection
from edges_archive.catalog._sql import MACROS, SCHEMAS, TableRow, identifier, literal, rows_query
from edges_archive.catalog._views import (
    EVERYTHING,
    LATEST_RUNS,
    RELATIONS,
    RESULT_TABLES,
    SPECTRA,
    Contents,
    FilePaths,
    JournalTable,
    Relation,
    Scope,
    StoredRows,
    column,
    comments_on,
    defining,
    describe_plugin_table,
    empty_definition_of,
    plugin_views,
    possible_plugin_tables,
)
from edges_archive.store._journal import (
    Omission,
    Product,
    Record,
    Retraction,
    Run,
    State,
    StepRecord,
)
from edges_archive.store._support import make_id, one_line, read_cached, write_cached

# Raise this when the rows of a table change, though its columns do not.
_ROWS_VERSION = "1"
_ROWS_AT_ONCE = 20_000
# DuckDB's search path is a list of patterns, with commas between.
_NOT_IN_SEARCH_PATH = ",*?["

_BUILT = JournalTable(
    name="internal.built",
    meaning="What this file was made from, so that the next write can add to it.",
    columns=(
        column("name", "layout, commit, head_sha256, or the name of a table or macro"),
        column("value", "Its value, or an id of what that table or macro was filled with"),
    ),
    rows=lambda _contents, _scope: [],
)

_log = logging.getLogger("edges_archive")


def fill_catalog(root: Path, state: State, target: Path) -> None:
    """Bring the catalog at ``target`` up to a state. If there is none that can be, make one."""
    archive = PlainFolder(root, forbidden=_NOT_IN_SEARCH_PATH)
    folder = PlainFolder(target.parent)
    attach = f"""
        ATTACH {literal(str(folder.path / target.name))} AS catalog
            (TYPE duckdb, STORAGE_VERSION 'v1.0.0', BLOCK_SIZE 262144);
        USE catalog
    """
    with new_connection() as connection, Catalog(root, state).session(sealed=True) as reader:
        # One thread, so that equal states give equal bytes. A macro is bound as it is made, so
        # DuckDB must find its files.
        connection.execute(f"SET threads = 1; SET file_search_path = {literal(str(archive.path))}")
        built = _attach_earlier(connection, attach, state) if target.exists() else None
        if built is None:
            connection.execute("USE memory; DETACH DATABASE IF EXISTS catalog")
            _write_empty_catalog(target, attach)
            connection.execute(attach)
        contents = Contents(state, FilePaths(), reader.contents.nights_of)
        _Update(connection, root, contents, built or {}).apply()
        connection.execute("USE memory; DETACH catalog")


def _write_empty_catalog(target: Path, attach: str) -> None:
    """Declaring every view takes longer than a small command's work, so the result is kept."""
    source_folder = Path(__file__).resolve().parent
    name = f"empty-catalog-{_layout()}-duckdb-{duckdb.__version__}"
    if saved := read_cached(source_folder, name):
        target.write_bytes(saved)
        return
    target.unlink(missing_ok=True)
    with new_connection() as connection:
        connection.execute(f"SET threads = 1; {attach}")
        connection.execute(";".join(["BEGIN", *_empty_catalog(), "COMMIT"]))
        connection.execute("USE memory; DETACH catalog")
    write_cached(source_folder, name, target.read_bytes())


@functools.cache
def _empty_catalog() -> list[str]:
    """Return the statements that make the catalog of an archive with nothing in it."""
    statements = [*SCHEMAS, *MACROS]
    for relation in (*RELATIONS.values(), _BUILT):
        statements += [empty_definition_of(relation), *comments_on(relation)]
    return statements


def _layout() -> str:
    return make_id(_ROWS_VERSION, *_empty_catalog())


def _attach_earlier(connection: Connection, attach: str, state: State) -> dict[str, str] | None:
    """Open an earlier catalog, and return what it was made from if rows can just be added."""
    try:
        connection.execute(attach)
        built = dict(connection.execute("SELECT name, value FROM internal.built").fetchall())
    except duckdb.Error:
        return None
    if built.get("layout") != _layout() or not built.get("commit", "").isdecimal():
        return None
    records = state.records_after(int(built["commit"]))
    if not records or records[0].previous_sha256 != built.get("head_sha256"):
        return None
    if not all(_only_adds(state, record) for record in records):
        return None
    return built


def _only_adds(state: State, record: Record) -> bool:
    """Say whether a commit leaves the rows of all earlier runs and products as they were."""
    product_ids = [entry.product_id for entry in record.entries if isinstance(entry, Product)]
    if len(set(product_ids)) < len(product_ids):
        return False
    if any(state.born[product_id].sequence != record.sequence for product_id in product_ids):
        return False
    return not any(
        isinstance(entry, Omission) or (isinstance(entry, Retraction) and entry.run is not None)
        for entry in record.entries
    )


class _Update:
    """Brings an attached catalog from the commit in ``built`` up to the latest."""

    def __init__(
        self, connection: Connection, root: Path, contents: Contents, built: dict[str, str]
    ) -> None:
        self._connection = connection
        self._root = root
        self._contents = contents
        self._state = contents.state
        self._built = built
        self._after_commit = int(built.get("commit", 0))
        headers = contents.run_headers
        self._new_runs = frozenset(
            (one.run, one.version) for one in headers if one.commit.sequence > self._after_commit
        )

    def apply(self) -> None:
        """Make the changes."""
        has_other_changes = self._has_more_than_runs()
        self._connection.execute("BEGIN")
        self._add_history()
        if self._new_runs:
            self._replace_table(LATEST_RUNS)
            self._replace_result_macros()
        if has_other_changes:
            self._replace_inputs()
        self._built |= {
            "layout": _layout(),
            "commit": str(self._state.sequence),
            "head_sha256": self._state.head_sha256,
        }
        self._connection.execute(f"DELETE FROM {_BUILT.name}")
        self._insert(_BUILT, ({"name": k, "value": v} for k, v in sorted(self._built.items())))
        self._connection.execute("COMMIT")

        for name in possible_plugin_tables(self._root):
            is_new = any(self._contents.result_blobs(name, name, Scope(runs=self._new_runs)))
            if is_new or has_other_changes:
                self._replace_plugin_views(name)

    def _has_more_than_runs(self) -> bool:
        if not self._after_commit:
            return True
        records = self._state.records_after(self._after_commit)
        entries = (entry for record in records for entry in record.entries)
        return not all(isinstance(entry, StepRecord | Product | Run) for entry in entries)

    def _add_history(self) -> None:
        """Add to the tables that only grow: those of commits, products and runs."""
        if self._new_runs:
            known = self._connection.execute("SELECT DISTINCT list_id FROM internal.run_steps")
            self._contents.known_lists = {list_id for (list_id,) in known.fetchall()}
        scope = Scope(runs=self._new_runs, after_commit=self._after_commit)
        for relation in RELATIONS.values():
            if isinstance(relation, JournalTable) and _only_grows(relation):
                self._insert(relation, relation.rows(self._contents, scope))

    def _replace_inputs(self) -> None:
        result_macros = {result.macro for result in RESULT_TABLES.values()}
        for relation in RELATIONS.values():
            if isinstance(relation, StoredRows) and relation.name not in result_macros:
                self._replace_macro(relation, relation.query(self._contents, EVERYTHING))
            elif isinstance(relation, JournalTable) and not _only_grows(relation):
                self._replace_table(relation)

    def _replace_result_macros(self) -> None:
        names_by_view = self._connection.execute(f"""
            SELECT view, string_agg(name, ',' ORDER BY name)
            FROM (
                SELECT DISTINCT
                    unnest(if(table_name = '{SPECTRA}', string_split(views, ','), [table_name]))
                        AS view,
                    name
                FROM internal.step_files
                JOIN (SELECT DISTINCT list_id, views FROM internal.run_steps) USING (list_id)
                WHERE table_name <> '{SPECTRA}' OR views <> ''
            )
            GROUP BY view
            ORDER BY view
        """).fetchall()
        for view, names in names_by_view:
            if result := RESULT_TABLES.get(view):
                paths = [f"tables/{result.table}/{name}" for name in names.split(",")]
                self._replace_macro(RELATIONS[result.macro], result.query(paths))

    def _replace_macro(self, macro: Relation, query: str) -> None:
        statement = defining(macro, query)
        before = self._built.get(macro.name, make_id(empty_definition_of(macro)))
        if make_id(statement) != before:
            self._connection.execute(statement)
            self._built[macro.name] = make_id(statement)

    def _replace_table(self, table: JournalTable) -> None:
        rows = list(table.rows(self._contents, EVERYTHING))
        content_id = make_id(rows_query(table.columns, rows)) if rows else None
        if content_id == self._built.get(table.name):
            return
        # Emptied, and not made again, so that it keeps its comments.
        self._connection.execute(f"DELETE FROM {identifier(table.name)}")
        self._insert(table, rows)
        self._built.pop(table.name, None)
        if content_id:
            self._built[table.name] = content_id

    def _insert(self, table: JournalTable, rows: Iterable[TableRow]) -> None:
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, _ROWS_AT_ONCE)):
            values = rows_query(table.columns, batch)
            self._connection.execute(f"INSERT INTO {identifier(table.name)} {values}")

    def _replace_plugin_views(self, name: str) -> None:
        for view_name in (name, f"history.{name}"):
            self._connection.execute(f"DROP VIEW IF EXISTS {identifier(view_name)}")
        table = describe_plugin_table(self._contents, name)
        if table is None:
            return
        latest = Scope(runs=frozenset(self._contents.latest_versions.items()))
        try:
            views = plugin_views(self._connection, self._contents, table, EVERYTHING)[:-1]
            views += plugin_views(self._connection, self._contents, table, latest)[-1:]
            for view in views:
                self._connection.execute(";".join([empty_definition_of(view), *comments_on(view)]))
        except duckdb.Error as error:
            _log.warning("catalog.duckdb has no view of the table %s: %s", name, one_line(error))


def _only_grows(table: JournalTable) -> bool:
    if table is LATEST_RUNS:
        return False
    return "runs" in table.narrowed_by or "after_commit" in table.narrowed_by

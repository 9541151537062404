"""A connection of our own, which is given just the views and files that each query needs."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import duckdb

from edges_archive.catalog._nights import NightFiles, NightVerdicts
from edges_archive.catalog._query.conditions import Reference, references_in
from edges_archive.catalog._query.connection import (
    QueryLimitError,
    QueryLimits,
    Stopper,
    new_connection,
)
from edges_archive.catalog._query.hints import why_empty
from edges_archive.catalog._query.messages import cause_of
from edges_archive.catalog._query.narrowing import Narrower
from edges_archive.catalog._query.result import QueryResult
from edges_archive.catalog._query.shape import (
    asks_about_schema,
    asks_for_comments,
    can_name_any_view,
    is_description,
    may_read_weather,
    rows_wanted,
)
from edges_archive.catalog._query.strangers import check_reads_only_views
from edges_archive.catalog._query.syntax import (
    Statement,
    SyntaxNode,
    nodes_in,
    parse,
    sql_of_expression,
    sql_of_node,
)
from edges_archive.catalog._sql import MACROS, SCHEMAS, literal, unglobbed
from edges_archive.catalog._views import (
    CYCLE_COUNTS,
    EVERYTHING,
    RELATIONS,
    Contents,
    Relation,
    Scope,
    View,
    comments_on,
    definition_of,
    describe_plugin_table,
    empty_definition_of,
    plugin_views,
    possible_plugin_tables,
    raw_blocks,
    with_dependencies,
)
from edges_archive.store._support import DamageError, QueryError

if TYPE_CHECKING:
    from edges_archive.catalog._catalog import Catalog

_Answer = TypeVar("_Answer")
Parameters = Sequence[object] | Mapping[str, object]

# For a relation that is named only for its columns.
_NO_ROWS = None
# How quickly the search for a query's first rows takes in more blocks of raw spectra.
_BLOCK_GROWTH = 4


class Session:
    """Runs queries on one commit of an archive, one at a time. Close it afterwards.

    Parameters
    ----------
    catalog : Catalog
        The commit.
    sealed : bool
        If true, no file outside the archive's tables can be opened.
    limits : QueryLimits, optional
        For strangers' queries. The session is then sealed, and they can read only the views.
    """

    def __init__(
        self, catalog: "Catalog", *, sealed: bool = False, limits: QueryLimits | None = None
    ) -> None:
        self._catalog = catalog
        self._limits = limits
        self.connection = new_connection()
        self._stopper = Stopper(self.connection, limits.seconds if limits else None)
        # The scope that each relation was last defined with.
        self._defined: dict[str, Scope | None] = {}
        self._start_at_latest_commit()
        self._user_tables: set[str] = set()
        self._named: list[Relation] = []
        self._statement = Statement("", None)
        self._parameters: Mapping[str, object] = {}

        settings = [*SCHEMAS, *MACROS]
        if limits:
            settings.append(f"SET memory_limit = '{int(limits.memory_mb)}MB'")
            settings.append(f"SET threads = {int(limits.threads)}")
        if sealed or limits:
            # DuckDB tests a path both before and after it has looked for patterns in it.
            folders = [literal(folder) for folder in catalog.readable_folders]
            folders += [unglobbed(folder) for folder in folders]
            settings.append(f"SET allowed_directories = [{', '.join(folders)}]")
            settings.append("SET enable_external_access = false")
            settings.append("SET lock_configuration = true")
        self.connection.execute(";".join(settings))

    def _start_at_latest_commit(self) -> None:
        state = self._catalog.state
        paths = self._catalog.checked_paths(self._stopper.check)
        files = NightFiles(self._fetch_as_written, paths)
        self.night_verdicts = NightVerdicts(state, files, self._catalog.cache.nights)
        self.contents = Contents(state, paths, self.night_verdicts.nights)
        self._head_sha256 = state.head_sha256
        self._defined.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the connection."""
        self.connection.close()

    def stop(self) -> None:
        """Make the running query, and any later one, fail. Any thread may call this."""
        self._stopper.stop()

    def add_table(self, name: str, table: object) -> None:
        """Let queries name an Arrow table of the user's."""
        if name.lower() in RELATIONS:
            raise QueryError(
                f"{name!r} is one of the archive's views; give your table another name"
            )
        with self.explaining():
            # The archive's times are in UTC, so a column that has a zone is compared in UTC.
            self.connection.execute("SET TimeZone = 'UTC'")
            self.connection.register(name, table)
        self._user_tables.add(name.lower())

    def execute(
        self, sql: str, parameters: Parameters | None = None, *, most_rows: int | None = None
    ) -> QueryResult:
        """Return the result of one statement that only reads.

        With ``most_rows``, the caller promises to fetch no more than that.
        """
        statement = self.prepare(sql, parameters, most_rows=most_rows)
        return QueryResult(self, statement.sql, parameters or None, self._named)

    def prepare(
        self, sql: str, parameters: Parameters | None = None, *, most_rows: int | None = None
    ) -> Statement:
        """Check a statement, and define the views that it needs. An earlier result ends."""
        self._named = []
        self.connection.abort()
        if self._head_sha256 != self._catalog.state.head_sha256:
            # This process has committed since, and views of two commits must not be mixed.
            self._start_at_latest_commit()
        with self.explaining():
            self._statement = parse(self.connection, sql)
            if self._limits:
                check_reads_only_views(self._statement)
            self._parameters = _by_name(parameters)
            self._named = self._define_for(self._statement, self._parameters, most_rows)
        return self._statement

    def call(self, work: Callable[[], _Answer]) -> _Answer:
        """Do some of DuckDB's work, so that it can be stopped and its errors are one line."""
        with self.explaining():
            return self._stopper.call(work)

    def why_empty(self, *, only_surprises: bool = False) -> list[str]:
        """Return what may explain the last statement's giving no rows, a line each."""
        self.connection.abort()
        with self.explaining():
            hints = why_empty(self._statement, self._parameters, self.contents)
        return [hint.text for hint in hints if hint.is_surprise or not only_surprises]

    @contextlib.contextmanager
    def explaining(self, where: str = "") -> Iterator[None]:
        """Turn DuckDB's errors into one line, which starts with ``where``."""
        try:
            yield
        except duckdb.OutOfMemoryException:
            limit = f"the limit of {self._limits.memory_mb} MB" if self._limits else "there is"
            raise QueryLimitError(f"{where}the query needs more memory than {limit}") from None
        except duckdb.Error as error:
            plugins = possible_plugin_tables(self._catalog.root)
            raise QueryError(where + cause_of(str(error), self._named, plugins)) from None
        except RecursionError:
            raise QueryError(f"{where}the query is nested too deeply") from None

    def define(self, scopes: Mapping[str, Scope | None]) -> None:
        """Define these relations and all that they use, each for at least its scope."""
        needed: dict[str, Scope | None] = {}
        for name, scope in scopes.items():
            for relation in with_dependencies([name]):
                needed[relation.name] = _union(needed.get(relation.name), scope)
        for relation in with_dependencies(needed):
            scope = needed[relation.name]
            if scope is not _NO_ROWS or isinstance(relation, View):
                scope = (scope or EVERYTHING).only(relation.narrowed_by)
            if relation.name in self._defined and self._defined[relation.name] == scope:
                continue
            if scope is _NO_ROWS:
                self._fetch_as_written(empty_definition_of(relation))
            else:
                self._fetch_as_written(definition_of(relation, self.contents, scope))
            self._defined[relation.name] = scope

    def forget_definitions(self) -> None:
        """Define everything afresh from here on, as is needed after a rollback."""
        self._defined.clear()

    def _define_for(
        self, statement: Statement, parameters: Mapping[str, object], most_rows: int | None = None
    ) -> list[Relation]:
        """Define what a statement needs, and return the views that it names."""
        plugins = self._plugin_tables(statement)
        references = self._references(statement, plugins)
        narrower = Narrower(
            self.contents,
            functools.partial(self._try_query, parameters=parameters),
            self._text_of,
            has_cycle_counts=CYCLE_COUNTS in self._catalog.cache.index.packs,
        )
        scopes: dict[str, Scope | None] = {}
        plugin_scopes: dict[str, Scope | None] = {}
        for reference in references:
            table = reference.name.removeprefix("history.")
            if table in plugins:
                scope = narrower.scope_of_results(reference)
                plugin_scopes[table] = _union(plugin_scopes.get(table), scope)
            elif is_description(statement):
                scopes[reference.name] = _NO_ROWS
            else:
                scope = narrower.scope_of(reference)
                scope = dataclasses.replace(scope, needs_weather=may_read_weather(statement))
                scopes[reference.name] = _union(scopes.get(reference.name), scope)

        if asks_about_schema(statement):
            scopes = {**dict.fromkeys(RELATIONS, _NO_ROWS), **scopes}
            self._define_schema(statement, scopes, plugins)
        for table, table_scope in plugin_scopes.items():
            for view in plugin_views(
                self.connection, self.contents, plugins[table], table_scope or EVERYTHING
            ):
                scopes |= {used: _union(scopes.get(used), table_scope) for used in view.uses}
                self.define(scopes)
                self._fetch_as_written(definition_of(view, self.contents, EVERYTHING))
        if not self._define_first_rows(statement, parameters, references, scopes, most_rows):
            self.define(scopes)

        names = dict.fromkeys(reference.name for reference in references)
        return [RELATIONS.get(n) or plugins[n.removeprefix("history.")] for n in names]

    def _plugin_tables(self, statement: Statement) -> dict[str, Relation]:
        """Return the plug-ins' tables that a statement may name."""
        names = possible_plugin_tables(self._catalog.root)
        if not asks_about_schema(statement) and not can_name_any_view(statement):
            names = [name for name in names if name in statement.words]
        names = [name for name in names if name not in self._user_tables]
        described = (describe_plugin_table(self.contents, name) for name in names)
        return {table.name: table for table in described if table is not None}

    def _references(self, statement: Statement, plugins: Mapping[str, Relation]) -> list[Reference]:
        """Return the statement's uses of our views. In doubt, each is taken to be needed whole."""
        relations = dict(RELATIONS)
        for name, table in plugins.items():
            relations |= {name: table, f"history.{name}": table}
        if can_name_any_view(statement):
            return [Reference(name) for name in relations]
        if statement.tree is None:
            words = statement.words
            return [Reference(name) for name in relations if words.issuperset(name.split("."))]
        columns_of = {name: relation.column_names for name, relation in relations.items()}
        return [one for one in references_in(statement.tree, columns_of) if one.name in relations]

    def _define_schema(
        self,
        statement: Statement,
        scopes: Mapping[str, Scope | None],
        plugins: Mapping[str, Relation],
    ) -> None:
        """Define every view with its comments, for a query about the views themselves."""
        self.define(scopes)
        views: list[Relation] = list(RELATIONS.values())
        for table in plugins.values():
            # One plug-in's unreadable table must not hide the list of all the others.
            with contextlib.suppress(duckdb.Error, DamageError):
                for view in plugin_views(self.connection, self.contents, table, EVERYTHING):
                    self._fetch_as_written(definition_of(view, self.contents, EVERYTHING))
                    views.append(view)
        if asks_for_comments(statement):
            self._fetch_as_written(";".join(s for view in views for s in comments_on(view)))

    def _define_first_rows(
        self,
        statement: Statement,
        parameters: Mapping[str, object],
        references: list[Reference],
        scopes: dict[str, Scope | None],
        most_rows: int | None,
    ) -> bool:
        """If a few blocks of raw spectra give all the rows wanted, define only those."""
        names = [reference.name for reference in references]
        scope = scopes.get("channels")
        if scope is None or names.count("channels") != 1:
            return False
        wanted = rows_wanted(statement, "channels", most_rows)
        if wanted is None or statement.tree is None:
            return False

        blocks = raw_blocks(self.contents.state)
        if scope.blocks is not None:
            blocks = [one for one in blocks if one.blob.path in scope.blocks]
        sql = sql_of_node(self.connection, _with_named_parameters(statement.tree))
        counting = f"SELECT count(*) FROM (SELECT 1 FROM ({sql}) LIMIT {wanted})"
        count = 1
        while count * _BLOCK_GROWTH <= len(blocks) or count == 1 < len(blocks):
            first_blocks = dataclasses.replace(
                scope,
                blocks=frozenset(one.blob.path for one in blocks[:count]),
                file_ids=frozenset(one.file_id for one in blocks[:count]),
            )
            self.define({**scopes, "channels": first_blocks})
            used = {f"p{name}": parameters.get(name) for name in statement.parameter_names}
            if self._fetch_as_written(counting, used) == [(wanted,)]:
                return True
            count *= _BLOCK_GROWTH
        return False

    def _text_of(self, expression: SyntaxNode) -> str:
        return sql_of_expression(self.connection, _with_named_parameters(expression))

    def _try_query(
        self, sql: str, parameters: Mapping[str, object]
    ) -> list[tuple[Any, ...]] | None:
        """Run one of the small queries that narrow a larger one."""
        try:
            statement = parse(self.connection, sql)
            used = {name: parameters.get(name[1:]) for name in statement.parameter_names}
            self._define_for(statement, used)
            return self._fetch_as_written(sql, used)
        except duckdb.Error:
            return None

    def _fetch_as_written(
        self, sql: str, parameters: Mapping[str, object] | None = None
    ) -> list[tuple[Any, ...]]:
        return self._stopper.call(
            lambda: self.connection.execute(sql, parameters or None).fetchall()
        )


def _union(first: Scope | None, second: Scope | None) -> Scope | None:
    if first is None or second is None:
        return first or second
    return first.union(second)


def _by_name(parameters: Parameters | None) -> Mapping[str, object]:
    """Return parameters under the names that the syntax tree gives them."""
    if isinstance(parameters, Mapping):
        return {name.lower(): value for name, value in parameters.items()}
    return {str(position): value for position, value in enumerate(parameters or (), start=1)}


def _with_named_parameters(tree: SyntaxNode) -> SyntaxNode:
    """Return a copy in which $1 is $p1, since a part of a query may lack some of the numbers."""
    renamed = copy.deepcopy(tree)
    for node in nodes_in(renamed):
        if node.get("class") == "PARAMETER":
            node["identifier"] = f"p{node['identifier']}"
    return renamed

"""A query as DuckDB's own parser sees it.

The tree is DuckDB's JSON, which is no promise of theirs. So whatever is not recognised here is
taken to be capable of anything, and then a query is slower but never wrong.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import duckdb

from edges_archive.catalog._sql import literal
from edges_archive.store._support import QueryError

# A part of DuckDB's syntax tree.
SyntaxNode = dict[str, Any]

_EXPLAIN = re.compile(r"\s*explain\s+(analy[sz]e\s+)?", re.IGNORECASE)
_WORD = re.compile(r"[a-z_][a-z0-9_]*")

# Functions that give one value for each row, and the same one every time.
_STEADY_FUNCTION_NAMES = """
    abs ceil cos exp floor greatest isfinite least ln log log10 pow power round sin sqrt trunc
    date_diff date_part date_trunc datediff datepart day dayofyear epoch hour minute month year
    make_date make_timestamp strftime strptime to_days to_hours to_minutes to_months to_seconds
    to_years hours_between legacy_gha legacy_lst
    concat contains ends_with left len length lower prefix regexp_extract regexp_full_match
    regexp_matches replace right split_part starts_with substr substring suffix trim upper
    if nullif row list_contains list_value json_extract json_extract_string
"""
_STEADY_FUNCTIONS = frozenset(_STEADY_FUNCTION_NAMES.split())
_STEADY_CLASSES = (
    *("BETWEEN", "CASE", "CAST", "COMPARISON", "CONJUNCTION", "OPERATOR"),
    *("COLUMN_REF", "CONSTANT", "PARAMETER", "TYPE"),
)


@dataclass(frozen=True)
class Statement:
    """One statement that only reads. ``tree`` is None if DuckDB cannot give one, as for PIVOT."""

    sql: str
    tree: SyntaxNode | None
    is_explain: bool = False

    @cached_property
    def words(self) -> set[str]:
        """Every word in it, in lower case."""
        return set(_WORD.findall(self.sql.lower()))

    @property
    def parameter_names(self) -> list[str]:
        """The names of its parameters; "1", "2" and so on for those written as ``?``."""
        found = (node for node in nodes_in(self.tree) if node.get("class") == "PARAMETER")
        return sorted({str(node["identifier"]).lower() for node in found})


def parse(connection: duckdb.DuckDBPyConnection, sql: str) -> Statement:
    """Return a query if it is one statement that changes nothing, and refuse it otherwise."""
    sql = sql.removeprefix("\ufeff")
    try:
        sql.encode()
    except UnicodeEncodeError:
        raise QueryError("the query is not UTF-8 text") from None
    explain = _EXPLAIN.match(sql)
    body = sql[explain.end() :] if explain else sql

    ((serialised,),) = connection.execute(f"SELECT json_serialize_sql({literal(body)})").fetchall()
    try:
        parsed = json.loads(serialised)
    except (RecursionError, ValueError):
        parsed = {}
    if len(parsed.get("statements", [])) == 1:
        return Statement(sql, parsed["statements"][0]["node"], is_explain=bool(explain))

    # Only a SELECT has a tree, so this is a mistake, a change, or a rarer way of reading.
    statements = connection.extract_statements(body)
    if len(statements) != 1:
        raise QueryError(f"give one SQL statement, not {len(statements)}")
    kind, bare = statements[0].type.name, sql.strip().rstrip(";")
    if kind == "MULTI" and ";" not in bare:
        # DuckDB turns a PIVOT into several statements. As a subquery it can still only read.
        return Statement(f"SELECT * FROM ({bare}\n)", None)
    if kind != "SELECT":
        raise QueryError(f"SQL can only read an archive, and {kind} is refused")
    return Statement(sql, None, is_explain=bool(explain))


def nodes_in(tree: object) -> Iterator[SyntaxNode]:
    """Yield every node at or below this point of a tree."""
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)


def table_name(node: SyntaxNode) -> str:
    """Return the name in a BASE_TABLE node, in lower case and without the default schema."""
    parts = [str(node.get("schema_name") or ""), str(node.get("table_name"))]
    return ".".join(p.lower() for p in parts if p.lower() not in ("", "main", "memory"))


def cte_names(tree: SyntaxNode | None) -> set[str]:
    """Return the names that the query defines with WITH, at any depth."""
    names = set()
    for node in nodes_in(tree):
        names |= {str(entry["key"]).lower() for entry in node.get("cte_map", {}).get("map", [])}
        if node.get("cte_name"):
            names.add(str(node["cte_name"]).lower())
    return names


def is_steady(node: SyntaxNode) -> bool:
    """Say whether one node of an expression depends on nothing but its row, its children aside."""
    kind = node.get("class")
    if kind == "FUNCTION":
        name = str(node["function_name"]).lower()
        is_symbol = not _WORD.search(name)
        return (is_symbol or name in _STEADY_FUNCTIONS) and node.get("schema") in ("", "main", None)
    return kind is None or kind in _STEADY_CLASSES


def sql_of_node(connection: duckdb.DuckDBPyConnection, select: SyntaxNode) -> str:
    """Return the text of a SELECT node."""
    document = json.dumps({"error": False, "statements": [{"node": select}]})
    ((text,),) = connection.execute(f"SELECT json_deserialize_sql({literal(document)})").fetchall()
    return str(text)


def sql_of_expression(connection: duckdb.DuckDBPyConnection, expression: SyntaxNode) -> str:
    """Return the text of an expression."""
    select = {
        "type": "SELECT_NODE",
        "modifiers": [],
        "cte_map": {"map": []},
        "select_list": [expression],
        "from_table": {"type": "EMPTY"},
        "aggregate_handling": "STANDARD_HANDLING",
    }
    return sql_of_node(connection, select).removeprefix("SELECT ")

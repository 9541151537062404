"""What the outline of a query says about how much of the archive it needs."""

import re

from edges_archive.catalog._query.syntax import (
    Statement,
    SyntaxNode,
    is_steady,
    nodes_in,
    table_name,
)
from edges_archive.catalog._views import WEATHER

_SCHEMA_WORD = re.compile(r"information_schema|pragma\w*|duckdb_\w+|sqlite_\w+|pg_\w+")
# These functions take the name of a view as text.
_NAMING_FUNCTIONS = frozenset({"query", "query_table", "histogram", "histogram_values"})


def asks_about_schema(statement: Statement) -> bool:
    """Say whether a query lists views or columns, and so needs all views, but not their rows."""
    if any(_SCHEMA_WORD.fullmatch(word) for word in statement.words):
        return True
    if statement.tree is None:
        return "show" in statement.words
    shows = (node for node in nodes_in(statement.tree) if node.get("type") == "SHOW_REF")
    return any(not node.get("query") for node in shows)


def asks_for_comments(statement: Statement) -> bool:
    """Say whether a query about the schema could show comments, which are slow to set."""
    return any(_SCHEMA_WORD.fullmatch(word) for word in statement.words)


def can_name_any_view(statement: Statement) -> bool:
    """Say whether a query can read a view without naming it as a table."""
    if statement.tree is None:
        return not _NAMING_FUNCTIONS.isdisjoint(statement.words)
    return any(
        str(node["function"].get("function_name", "")).lower() in _NAMING_FUNCTIONS
        for node in nodes_in(statement.tree)
        if node.get("type") == "TABLE_FUNCTION"
    )


def is_description(statement: Statement) -> bool:
    """Say whether a statement is DESCRIBE, which reads no rows."""
    source = (statement.tree or {}).get("from_table", {})
    if source.get("type") != "SHOW_REF" or source.get("show_type") != "DESCRIBE":
        return False
    outside = {key: value for key, value in (statement.tree or {}).items() if key != "from_table"}
    return all(node.get("type") != "BASE_TABLE" for node in nodes_in(outside))


def may_read_weather(statement: Statement) -> bool:
    """Say whether a query could read a weather column, by its name or by taking whole rows."""
    if statement.tree is None or any(column.name in statement.words for column in WEATHER.values()):
        return True
    nodes = list(nodes_in(statement.tree))
    tables = [node for node in nodes if node.get("type") == "BASE_TABLE"]
    aliases = {str(table.get("alias") or table["table_name"]).lower() for table in tables}
    for node in nodes:
        if node.get("class") in ("STAR", "POSITIONAL_REFERENCE") or node.get("column_name_alias"):
            return True
        if node.get("ref_type") == "NATURAL" or node.get("type") in ("PIVOT", "TABLE_FUNCTION"):
            return True
        if node.get("class") == "COLUMN_REF" and str(node["column_names"][-1]).lower() in aliases:
            return True
    return False


def rows_wanted(statement: Statement, view: str, most_rows: int | None) -> int | None:
    """Return how many rows will be fetched, if any that many rows of a view's would do.

    That is so when each row of the result comes from one row of the view, in no stated order.
    """
    select = statement.tree
    if select is None or statement.is_explain or select.get("type") != "SELECT_NODE":
        return None
    if any(select.get(clause) for clause in ("group_expressions", "having", "qualify", "sample")):
        return None
    if select["aggregate_handling"] != "STANDARD_HANDLING":
        return None
    if not _is_in_inner_joins(select["from_table"], view):
        return None
    for node in nodes_in(select["select_list"]):
        if node.get("class") != "STAR" and not is_steady(node):
            return None

    wanted = most_rows
    for modifier in select.get("modifiers", []):
        limit = (modifier.get("limit") or {}).get("literal", {})
        if modifier["type"] != "LIMIT_MODIFIER" or modifier.get("limit_type") != "ROW_COUNT":
            return None
        if limit.get("kind") == "INTEGER" and str(limit["text"]).isdecimal():
            wanted = min(int(limit["text"]), wanted or int(limit["text"]))
    return wanted


def _is_in_inner_joins(source: SyntaxNode, view: str) -> bool:
    if source["type"] == "BASE_TABLE":
        return table_name(source) == view
    if source["type"] != "JOIN" or source.get("ref_type") not in ("REGULAR", "NATURAL", "CROSS"):
        return False
    if source["join_type"] == "INNER" and _is_in_inner_joins(source["right"], view):
        return True
    return source["join_type"] in ("INNER", "LEFT") and _is_in_inner_joins(source["left"], view)

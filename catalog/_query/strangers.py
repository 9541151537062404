"""Refusing a stranger's query unless it reads nothing but the archive's views.

The connection is sealed as well. This check comes first, so that the refusal is plain, and so
that no stored file is read past the journal.
"""

from edges_archive.catalog._query.syntax import Statement, nodes_in
from edges_archive.store._support import QueryError

_TABLE_FUNCTIONS = frozenset(
    [
        "range",
        "generate_series",
        "unnest",
        "json_each",
        "json_tree",
        "duckdb_columns",
        "duckdb_schemas",
        "duckdb_types",
        "duckdb_keywords",
    ]
)
# These tell of the machine, or hold a thread where no interruption reaches it.
_FORBIDDEN_FUNCTIONS = frozenset(
    [
        "current_setting",
        "getenv",
        "getvariable",
        "sleep_ms",
        "pg_sleep",
        "write_log",
        "json_serialize_plan",
    ]
)


def check_reads_only_views(statement: Statement) -> None:
    """Raise ``QueryError`` if a query names a file, a setting or a function that reaches one."""
    if statement.tree is None:
        raise QueryError("only a SELECT can be run here; a PIVOT needs its list, as ON x IN (...)")
    if statement.is_explain:
        raise QueryError("EXPLAIN cannot be run here")
    for node in nodes_in(statement.tree):
        if node.get("type") == "TABLE_FUNCTION":
            name = str(node["function"].get("function_name", "")).lower()
            if name not in _TABLE_FUNCTIONS:
                raise QueryError(f"only the archive's views can be read here, and not {name}()")
        elif node.get("type") == "BASE_TABLE":
            _check_table(str(node.get("schema_name") or ""), str(node["table_name"]))
        elif node.get("class") == "FUNCTION":
            name = str(node["function_name"]).lower()
            if name in _FORBIDDEN_FUNCTIONS:
                raise QueryError(f"{name}() cannot be called here")


def _check_table(schema: str, name: str) -> None:
    is_ours = schema.lower() in ("", "main", "history", "internal", "information_schema")
    is_system = name.lower().startswith(("duckdb_", "pg_", "pragma_", "sqlite_"))
    is_file = any(mark in name for mark in "./\\") or name.lower() in ("parquet", "csv", "json")
    if not is_ours or is_file or (is_system and name.lower() != "duckdb_columns"):
        raise QueryError(f"only the archive's views can be read here, and not {name!r}")

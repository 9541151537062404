"""The statements that make a relation in a database."""

from edges_archive.catalog._sql import identifier, literal, no_rows, quoted, rows_query
from edges_archive.catalog._views.contents import Contents
from edges_archive.catalog._views.relation import JournalTable, Relation, Scope, StoredRows, View


def definition_of(relation: Relation, contents: Contents, scope: Scope) -> str:
    """Return the statement that makes or replaces a relation, with the rows in a scope."""
    if isinstance(relation, JournalTable):
        return defining(relation, rows_query(relation.columns, relation.rows(contents, scope)))
    if isinstance(relation, StoredRows):
        return defining(relation, relation.query(contents, scope))
    return empty_definition_of(relation)


def empty_definition_of(relation: Relation) -> str:
    """Return the statement that makes a relation as it is in an empty archive."""
    if isinstance(relation, View):
        return defining(relation, relation.sql)
    return defining(relation, no_rows(relation.columns))


def defining(relation: Relation, query: str) -> str:
    """Return the statement that makes or replaces a relation from a query."""
    name = identifier(relation.name)
    if isinstance(relation, StoredRows):
        return f"CREATE OR REPLACE MACRO {name}() AS TABLE {query}"
    return f"CREATE OR REPLACE {_kind(relation)} {name} AS {query}"


def comments_on(relation: Relation) -> list[str]:
    """Return the statements that say what a table or view and its columns mean."""
    if isinstance(relation, StoredRows):
        return []
    name = identifier(relation.name)
    statements = [f"COMMENT ON {_kind(relation)} {name} IS {literal(relation.meaning)}"]
    for column in relation.columns:
        comment = f"{column.meaning} [{column.unit}]" if column.unit else column.meaning
        statements.append(f"COMMENT ON COLUMN {name}.{quoted(column.name)} IS {literal(comment)}")
    return statements


def _kind(relation: Relation) -> str:
    return "TABLE" if isinstance(relation, JournalTable) else "VIEW"

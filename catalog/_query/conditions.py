"""Finding the conditions that a query puts on each view that it names.

In ``FROM run_nights JOIN night_flags USING (run) WHERE run = 'b18'`` both views are needed only
where ``run = 'b18'``. A condition is reported for a view only if leaving out the rows that fail
it cannot change the query's result. The query still applies every condition itself.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from edges_archive.catalog._query.syntax import (
    SyntaxNode,
    cte_names,
    is_steady,
    nodes_in,
    table_name,
)
from edges_archive.catalog._sql import identifier, quoted

# Views that are cheap enough to ask a second time, for the keys that a join lets through.
_GUIDES = (
    "files",
    "runs",
    "history.runs",
    "integrations",
    "internal.cycles",
    "nights",
    "imported_nights",
    "run_nights",
    "selections",
)
_STEADY_AGGREGATES = ("min", "max", "count_star")
_PLAIN_JOINS = ("REGULAR", "NATURAL", "CROSS")

# The columns of each view that can be named, by the view's name.
ColumnsOf = Mapping[str, Collection[str]]


@dataclass(eq=False)
class _FromItem:
    """One item of a FROM clause. ``columns`` is None if they are not known."""

    node: SyntaxNode
    alias: str
    columns: Collection[str] | None
    # True on the right of a LEFT, SEMI or ANTI join, where a row matters only if it matches.
    is_optional: bool = False


# A column of one source.
_SourceColumn = tuple[_FromItem, str]


@dataclass(frozen=True)
class _Condition:
    """An expression that a row must pass, with the columns that it reads."""

    expression: SyntaxNode
    columns: list[_SourceColumn]


@dataclass
class Reference:
    """One place where a query names a view, and what the query asks of its rows there."""

    name: str
    # Expressions over the view's own columns, each with the names of those that it reads.
    own: list[tuple[SyntaxNode, set[str]]] = field(default_factory=list)
    # Joined views with conditions of their own, each with the columns that must be equal.
    guides: list[tuple["Reference", set[str]]] = field(default_factory=list)

    def where(self, columns: Collection[str], text_of: Callable[[SyntaxNode], str]) -> str | None:
        """Return, as SQL, all that is asked of these columns alone; None if nothing is."""
        parts = [f"({text_of(node)})" for node, read in self.own if read.issubset(columns)]
        for guide, shared in self.guides:
            keys = ", ".join(quoted(name) for name in sorted(shared.intersection(columns)))
            # What the guide asks of the shared columns is among our own conditions already.
            asks_more = any(
                not read.issubset(shared.intersection(columns)) for _, read in guide.own
            )
            if keys and asks_more:
                condition = " AND ".join(f"({text_of(node)})" for node, _ in guide.own)
                parts.append(
                    f"({keys}) IN (SELECT {keys} FROM {identifier(guide.name)} WHERE {condition})"
                )
        return " AND ".join(parts) or None


def references_in(tree: SyntaxNode, columns_of: ColumnsOf) -> list[Reference]:
    """Return every naming of a table or view, with the conditions on it that could be found."""
    shadowed = cte_names(tree)
    known = {name: columns for name, columns in columns_of.items() if name not in shadowed}
    analysed: dict[int, Reference] = {}
    for node in nodes_in(tree):
        if node.get("type") == "SELECT_NODE" and not node.get("sample"):
            analysed |= _Select(node, known).references()
    return [
        analysed.get(id(node)) or Reference(table_name(node))
        for node in nodes_in(tree)
        if node.get("type") == "BASE_TABLE"
    ]


class _Select:
    """The FROM and WHERE clauses of one SELECT."""

    def __init__(self, select: SyntaxNode, columns_of: ColumnsOf) -> None:
        self._columns_of = columns_of
        self._sources: list[_FromItem] = []
        self._filters = list(_conjuncts(select.get("where_clause")))
        # Columns that are equal in every row of the result.
        self._equal: list[tuple[_SourceColumn, _SourceColumn]] = []
        # A column of an optional source, and one that it must equal for its row to match.
        self._matched: list[tuple[_SourceColumn, _SourceColumn]] = []
        # Names that may stand for a column of a source whose columns are not known.
        self._doubtful: set[str] = set()
        self._add(select["from_table"])
        for expression in self._filters:
            if pair := self._equated(expression, self._required()):
                self._equal.append(pair)

    def references(self) -> dict[int, Reference]:
        """Return the reference of each known view, by the identity of its node."""
        conditions = [c for c in map(self._condition, self._filters) if c is not None]
        known = [source for source in self._sources if source.columns is not None]
        plain = {source: self._reference(source, conditions) for source in known}
        references = {}
        for source in known:
            reference = copy.copy(plain[source])
            reference.guides = [
                (plain[guide], self._shared_columns(source, guide))
                for guide in known
                if guide is not source and not guide.is_optional and plain[guide].name in _GUIDES
            ]
            references[id(source.node)] = reference
        return references

    def _add(self, node: SyntaxNode) -> None:
        """Note the sources and the join conditions of a part of the FROM clause."""
        is_plain_join = node["type"] == "JOIN" and node.get("ref_type") in _PLAIN_JOINS
        is_plain_join = is_plain_join and not node.get("alias") and not node.get("sample")
        if not is_plain_join or node["join_type"] not in ("INNER", "LEFT", "SEMI", "ANTI"):
            self._sources.append(self._source(node))
            return

        first = len(self._sources)
        self._add(node["left"])
        left = self._sources[first:]
        # A join within the right side is left whole, as a source whose columns are not known.
        right = self._source(node["right"])
        right.is_optional = node["join_type"] != "INNER"
        self._sources.append(right)

        required = [source for source in left if not source.is_optional]
        pairs = self._merged_columns(node, left, right)
        if right.is_optional:
            for expression in _conjuncts(node.get("condition")):
                pair = self._equated(expression, [*required, right], must_be_qualified=True)
                if pair is not None and (pair[0][0] is right) != (pair[1][0] is right):
                    pairs.append(pair if pair[0][0] is right else (pair[1], pair[0]))
            self._matched += pairs
        else:
            self._equal += pairs
            self._filters += _conjuncts(node.get("condition"))

    def _merged_columns(
        self, join: SyntaxNode, left: list[_FromItem], right: _FromItem
    ) -> list[tuple[_SourceColumn, _SourceColumn]]:
        """Return the columns that USING or NATURAL makes equal, the right side's first."""
        names = [str(name).lower() for name in join.get("using_columns") or []]
        if join["ref_type"] == "NATURAL":
            names = list(right.columns or [])
        if any(source.columns is None for source in left):
            # There the merged column may be of another type, which compares differently.
            self._doubtful.update(names)
            return []
        pairs = []
        for name in names:
            owners = [source for source in left if name in (source.columns or ())]
            if owners and not owners[0].is_optional and name in (right.columns or ()):
                pairs.append(((right, name), (owners[0], name)))
            elif owners and owners[0].is_optional:
                self._doubtful.add(name)
        return pairs

    def _source(self, node: SyntaxNode) -> _FromItem:
        columns = None
        is_as_stored = not (node.get("column_name_alias") or node.get("sample"))
        if node["type"] == "BASE_TABLE" and is_as_stored:
            columns = self._columns_of.get(table_name(node))
        alias = node.get("alias") or node.get("table_name") or ""
        return _FromItem(node, str(alias).lower(), columns)

    def _required(self) -> list[_FromItem]:
        return [source for source in self._sources if not source.is_optional]

    def _resolve(self, node: SyntaxNode, sources: list[_FromItem]) -> _SourceColumn | None:
        """Return the column that a COLUMN_REF node means, if it is one of these sources'."""
        *qualifier, name = (str(part).lower() for part in node["column_names"])
        if not qualifier and name in self._doubtful:
            return None
        # If several have a bare name, either it was merged or DuckDB will refuse the query.
        owners = [source for source in sources if name in (source.columns or ())]
        if qualifier:
            owners = [source for source in owners if qualifier == [source.alias]]
            if sum(qualifier == [source.alias] for source in self._sources) > 1:
                return None
        return (owners[0], name) if owners else None

    def _equated(
        self, expression: SyntaxNode, sources: list[_FromItem], *, must_be_qualified: bool = False
    ) -> tuple[_SourceColumn, _SourceColumn] | None:
        """Return the columns of ``a.night = b.night``. Equal names mean equal types here."""
        if expression.get("type") != "COMPARE_EQUAL":
            return None
        sides = [expression["left"], expression["right"]]
        if any(side["class"] != "COLUMN_REF" for side in sides):
            return None
        if must_be_qualified and any(len(side["column_names"]) < 2 for side in sides):
            return None
        left, right = (self._resolve(side, sources) for side in sides)
        if left is None or right is None or left[1] != right[1]:
            return None
        return left, right

    def _condition(self, expression: SyntaxNode) -> _Condition | None:
        """Return a filter with bare column names, if it can be tested apart from the query."""
        if self._equated(expression, self._required()):
            return None
        bare = copy.deepcopy(expression)
        columns = []
        for node in _outside_subqueries(bare):
            if node.get("class") == "SUBQUERY":
                if not _stands_alone(node["subquery"]["node"], self._columns_of):
                    return None
            elif not is_steady(node):
                return None
            elif node.get("class") == "COLUMN_REF":
                found = self._resolve(node, self._required())
                if found is None:
                    return None
                columns.append(found)
                node["column_names"] = [found[1]]
        # Conditions on two columns of one name cannot be told apart once they are bare.
        if len({name for _, name in columns}) != len(set(columns)):
            return None
        return _Condition(bare, columns)

    def _equals(self, column: _SourceColumn) -> set[_SourceColumn]:
        """Return the columns whose value this one has, in every row of it that matters."""
        found = {column} | {other for own, other in self._matched if own == column}
        size = 0
        while size != len(found):
            size = len(found)
            for first, second in self._equal:
                if first in found or second in found:
                    found |= {first, second}
        return found

    def _reference(self, source: _FromItem, conditions: list[_Condition]) -> Reference:
        reference = Reference(table_name(source.node))
        for condition in conditions:
            if all(column in self._equals((source, column[1])) for column in condition.columns):
                reference.own.append((condition.expression, {n for _, n in condition.columns}))
        return reference

    def _shared_columns(self, source: _FromItem, guide: _FromItem) -> set[str]:
        names = source.columns or ()
        return {name for name in names if (guide, name) in self._equals((source, name))}


def _conjuncts(expression: SyntaxNode | None) -> Iterator[SyntaxNode]:
    """Yield the parts of an expression that are joined by AND."""
    if expression is None:
        return
    if expression.get("type") == "CONJUNCTION_AND":
        for child in expression["children"]:
            yield from _conjuncts(child)
    else:
        yield expression


def _outside_subqueries(expression: object) -> Iterator[SyntaxNode]:
    """Yield an expression's nodes. A subquery is yielded, but not what is in it."""
    pending = [expression]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(value for key, value in item.items() if key != "subquery")
        elif isinstance(item, list):
            pending.extend(item)


def _stands_alone(select: SyntaxNode, columns_of: ColumnsOf) -> bool:
    """Say whether a subquery reads one small view, nothing outside it, and always the same rows."""
    source = select.get("from_table", {})
    if select["type"] != "SELECT_NODE" or source.get("type") != "BASE_TABLE":
        return False
    name = table_name(source)
    if name not in _GUIDES or name not in columns_of or source.get("column_name_alias"):
        return False
    if select.get("sample") or source.get("sample") or select["cte_map"].get("map"):
        return False
    modifiers = {modifier["type"] for modifier in select.get("modifiers", [])}
    if modifiers - {"ORDER_MODIFIER", "DISTINCT_MODIFIER"}:
        # Which rows a LIMIT takes is settled only for a table that is read in one order.
        is_grouped = select.get("group_expressions") or "DISTINCT_MODIFIER" in modifiers
        if name != "files" or is_grouped or select["aggregate_handling"] != "STANDARD_HANDLING":
            return False
    if any(modifier.get("distinct_on_targets") for modifier in select.get("modifiers", [])):
        return False

    alias = str(source.get("alias") or source["table_name"]).lower()
    for node in _outside_subqueries(select):
        if node.get("class") == "COLUMN_REF":
            *qualifier, column = (str(part).lower() for part in node["column_names"])
            if column not in columns_of[name] or qualifier not in ([], [alias]):
                return False
        elif node.get("class") == "SUBQUERY":
            if not _stands_alone(node["subquery"]["node"], columns_of):
                return False
        elif not is_steady(node) and node.get("function_name") not in _STEADY_AGGREGATES:
            return False
    return True

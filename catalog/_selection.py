"""Predicates over files, cycles and imported nights, resolved to the rows that they match."""

import base64
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, Self

import duckdb
import numpy as np
from numpy.typing import NDArray

from edges_archive.catalog._catalog import Catalog
from edges_archive.catalog._views import WEATHER
from edges_archive.store._journal import BoundFile, BoundRows, State
from edges_archive.store._support import SelectionError

_UNMIXED = ("instrument", "polarisation")
_TOKEN = re.compile(r"'[^']*'|\"[^\"]*\"|--[^\n]*|\w+|\S")
_WEATHER_COLUMN = re.compile("|".join(name for name, _, _ in WEATHER.values()), re.IGNORECASE)


def pack_rows(rows: Iterable[int]) -> str:
    """Return row numbers as a mask."""
    return base64.b64encode(np.packbits(np.bincount(np.fromiter(rows, int)) > 0).tobytes()).decode()


def unpack_rows(mask: str) -> NDArray[np.int64]:
    """Return a mask's row numbers."""
    return np.flatnonzero(np.unpackbits(np.frombuffer(base64.b64decode(mask), np.uint8)))


class Selector:
    """Resolves predicates in a sealed connection, since a recipe may be a stranger's."""

    def __init__(self, catalog: Callable[[], Catalog], state: State) -> None:
        self._catalog, self._state = functools.cache(catalog), state
        self._connections: dict[frozenset[str], duckdb.DuckDBPyConnection] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in self._connections.values():
            connection.close()

    def files(self, where: str, label: str) -> list[BoundFile]:
        """Return the matching files, in the order of their paths."""
        found = self._fetch("files", "file_id, path", [where], "ORDER BY path, file_id", label)
        state = self._state
        return [
            BoundFile(
                reading_id=state.files[file_id].reading_id,
                path=path,
                role=state.occurrences[file_id, path].role,
            )
            for file_id, path in found
        ]

    def rows(
        self, view: str, where: list[str], label: str, *, to_average: bool = False
    ) -> list[BoundRows]:
        """Return the matching cycles, or imported nights, by night and file.

        With ``to_average``, a selection that must not be averaged is refused.
        """
        is_raw = view == "integrations"
        # In the same scan, since a second would open every file again.
        unmixed = _UNMIXED if to_average and is_raw else ()
        kinds = [f"list(DISTINCT coalesce({name}, ''))" for name in unmixed]
        columns = ["night::VARCHAR", "file_id", f"list({'cycle' if is_raw else 'block'})", *kinds]
        found = self._fetch(view, ", ".join(columns), where, "GROUP BY ALL ORDER BY 1, 2", label)
        for position, name in enumerate(unmixed, 3):
            values = {one or "unknown" for row in found for one in row[position]}
            _refuse_mixture(name, sorted(values))
        if to_average and found and not is_raw:
            self._refuse_twins(view, where)
        return [
            BoundRows(
                reading_id=self._state.files[file_id].reading_id, night=night, mask=pack_rows(rows)
            )
            for night, file_id, rows, *_ in found
        ]

    def values(self, view: str, expression: str, where: list[str], most: int) -> list[str | None]:
        """Return the distinct values of an expression over the matching rows, in order, as text."""
        with self._catalog().explaining("the expression: "):
            duckdb.SQLExpression(expression)
        columns = f"DISTINCT ({expression}\n)::VARCHAR, ({expression}\n)"
        found = self._fetch(view, columns, where, f"ORDER BY 2 LIMIT {most}", "the expression")
        return [row[0] for row in found]

    def why_empty(self, view: str, where: list[str]) -> str:
        """Name the condition that left nothing."""
        noun = {"integrations": "cycles", "imported_nights": "imported nights"}.get(view, view)
        left = self._fetch(view, "count(*)", [], "", "")[0][0]
        if not left:
            return f"the archive holds no {noun}; ingest some first"
        cuts = [cut for predicate in where for cut in _conjuncts(predicate)]
        for count, cut in enumerate(cuts, 1):
            before, left = left, self._fetch(view, "count(*)", cuts[:count], "", "")[0][0]
            if not left:
                return f'the cut "{" ".join(cut.split())}" removed the last {before} {noun}'
        return f"no {noun} match"

    def _refuse_twins(self, view: str, where: list[str]) -> None:
        twice = "GROUP BY time_utc HAVING count(DISTINCT file_id) > 1 ORDER BY 1 LIMIT 1"
        for time, ids in self._fetch(view, "time_utc, list(DISTINCT file_id)", where, twice, ""):
            paths = {f: path for f, path in self._state.occurrences if f in ids}
            listed = ", ".join(f"{path} ({file_id})" for file_id, path in sorted(paths.items()))
            raise SelectionError(
                f"the night stamped {time} is in several files: {listed}; choose with "
                f"--where \"file_id = '{min(ids)}'\""
            )

    def _fetch(
        self, view: str, columns: str, where: list[str], tail: str, label: str
    ) -> list[tuple[Any, ...]]:
        with self._catalog().explaining(f"{label}: " if label else "", over=view):
            for predicate in where:
                # Parsed alone, so that it cannot reach past its parentheses.
                duckdb.SQLExpression(predicate)
            condition = " AND ".join(f"({predicate}\n)" for predicate in where) or "true"
            plain = view == "integrations" and not _WEATHER_COLUMN.search(columns + condition)
            source = "internal.cycles" if plain else view
            needed = self._catalog().names_in(f"{source} {columns} {condition}")
            if needed not in self._connections:
                self._connections[needed] = self._catalog().connect(needed, sealed=True)
            sql = f"SELECT {columns} FROM {source} AS {view} WHERE {condition} {tail}"
            return self._connections[needed].execute(sql).fetchall()


def _refuse_mixture(name: str, values: list[str]) -> None:
    if len(values) > 1:
        raise SelectionError(
            f"the selection mixes the {name}s {', '.join(values)}; choose one with "
            f"--where \"{name} = '{values[0]}'\""
        )


def _conjuncts(predicate: str) -> list[str]:
    """Split a predicate at its outermost ANDs."""
    cuts, start, depth, in_between = [], 0, 0, False
    for token in _TOKEN.finditer(predicate):
        word = token[0].lower()
        depth += (word in ("(", "[", "case")) - (word in (")", "]", "end"))
        if depth == 0 and word == "or":
            return [predicate]
        if depth == 0 and word == "and" and not in_between:
            cuts.append(predicate[start : token.start()].strip())
            start = token.end()
        if depth == 0 and word in ("between", "and"):
            in_between = word == "between"
    return [*cuts, predicate[start:].strip()]

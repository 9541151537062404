"""Conditions over files, cycles and nights, resolved to the rows that they match."""

import base64
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import duckdb
import numpy as np
from numpy.typing import NDArray

from edges_archive.catalog._campaigns import campaign_files
from edges_archive.catalog._catalog import Catalog
from edges_archive.catalog._query import Session, cause_of
from edges_archive.catalog._sql import literal
from edges_archive.store._journal import BoundFile, BoundRows, Occurrence, State
from edges_archive.store._support import QueryError, SelectionError

_TOKEN = re.compile(r"'[^']*'|\"[^\"]*\"|--[^\n]*|\w+|\S")
_RUN_AT_VERSION = re.compile(r"'([^'@]+)@(\d{1,9})'")
_NOUNS = {
    "integrations": "cycles",
    "imported_nights": "imported nights",
    "run_nights": "nights of other runs",
}


def pack_rows(rows: Iterable[int]) -> str:
    """Return row numbers as a mask: base64 of a bit for each row."""
    is_chosen = np.bincount(np.fromiter(rows, int)) > 0
    return base64.b64encode(np.packbits(is_chosen).tobytes()).decode()


def unpack_rows(mask: str) -> NDArray[np.int64]:
    """Return a mask's row numbers."""
    return np.flatnonzero(np.unpackbits(np.frombuffer(base64.b64decode(mask), np.uint8)))


class MatchedNight(NamedTuple):
    """A row of ``run_nights``. The date and the time are ISO text."""

    run: str
    version: int
    night: str
    time_utc: str


class Selector:
    """Resolves conditions in a sealed connection, since a recipe may be a stranger's.

    Each method's ``label`` says in an error whose condition it was.
    """

    def __init__(self, catalog: Callable[[], Catalog], state: State) -> None:
        self._catalog = catalog
        self._state = state

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_session" in vars(self):
            self._session.close()

    @functools.cached_property
    def _session(self) -> Session:
        # Opened late, because a run that repeats stored bindings needs no SQL.
        session = self._catalog().session(sealed=True)
        session.contents.occurrences = list(self._selectable.values())
        return session

    @functools.cached_property
    def _selectable(self) -> dict[tuple[str, str, str | None], Occurrence]:
        """The files as the lab's campaigns define them, by file id, path and observation."""
        in_order = (self._state.occurrences[key] for key in sorted(self._state.occurrences))
        selectable = campaign_files(in_order, self._state.files)
        return {(one.file_id, one.path, one.role.observation): one for one in selectable}

    def files(self, where: str, label: str) -> list[BoundFile]:
        """Return the matching files, in the order of their paths."""
        sql = f"""
            SELECT file_id, path, observation
            FROM files
            WHERE {self._condition([where], label)}
            ORDER BY path, file_id, observation
        """
        return [
            BoundFile(
                reading_id=self._state.files[file_id].reading_id,
                path=path,
                role=self._selectable[file_id, path, observation].role,
            )
            for file_id, path, observation in self._fetch(sql, label)
        ]

    def rows(
        self, view: str, where: list[str], label: str, *, to_average: bool = False
    ) -> list[BoundRows]:
        """Return the matching cycles, or imported nights, by night and file.

        With ``to_average``, a selection that must not be averaged is refused.
        """
        condition = self._condition(where, label)
        if view == "integrations":
            matches = self._cycles(condition, label, to_average)
        else:
            matches = self._imported_spectra(condition, label, to_average)
        return [
            BoundRows(
                reading_id=self._state.files[file_id].reading_id, night=night, mask=pack_rows(rows)
            )
            for night, file_id, rows, *_ in matches
        ]

    def _cycles(self, condition: str, label: str, to_average: bool) -> list[tuple[Any, ...]]:
        # The instruments and polarisations come in the same scan, as a second would cost as much.
        sql = f"""
            SELECT
                night::VARCHAR,
                file_id,
                list(cycle),
                list(DISTINCT coalesce(nullif(instrument, ''), 'unknown')),
                list(DISTINCT coalesce(nullif(polarisation, ''), 'unknown'))
            FROM integrations
            WHERE {condition}
            GROUP BY night, file_id
            ORDER BY 1, 2
        """
        matches = self._fetch(sql, label)
        if to_average:
            _refuse_mixture("instrument", {one for *_, found, _ in matches for one in found})
            _refuse_mixture("polarisation", {one for *_, found in matches for one in found})
        return matches

    def _imported_spectra(
        self, condition: str, label: str, to_average: bool
    ) -> list[tuple[Any, ...]]:
        sql = f"""
            SELECT night::VARCHAR, file_id, list(block)
            FROM imported_nights
            WHERE {condition}
            GROUP BY night, file_id
            ORDER BY 1, 2
        """
        matches = self._fetch(sql, label)
        if to_average and len({file_id for _, file_id, _ in matches}) > 1:
            self._refuse_twins(condition)
        return matches

    def run_nights(self, where: list[str], label: str = "the selection") -> list[MatchedNight]:
        """Return the matching nights of other runs. ``run`` may be a name or name@version."""
        condition = self._condition(where, label)
        found = set()
        for source in _run_night_sources(condition):
            sql = f"""
                SELECT
                    split_part(run, '@', 1),
                    version,
                    night::VARCHAR,
                    strftime(time_utc, '%Y-%m-%dT%H:%M:%S.%f')
                FROM {source}
                WHERE {condition}
            """
            found |= {MatchedNight(*row) for row in self._fetch(sql, label)}
        return sorted(found, key=lambda one: (one.night, one.time_utc or "", one.run, one.version))

    def values(self, view: str, expression: str, where: list[str], most: int) -> list[str | None]:
        """Return the distinct values of an expression over the matching rows, in order, as text."""
        label = "the expression"
        value = self._condition([expression], label)
        sql = f"""
            SELECT DISTINCT {value}::VARCHAR, {value}
            FROM {view}
            WHERE {self._condition(where, label)}
            ORDER BY 2
            LIMIT {most}
        """
        return [text for text, _ in self._fetch(sql, label)]

    def why_empty(self, view: str, where: list[str]) -> str:
        """Name the condition that left nothing."""
        noun = _NOUNS.get(view, view)
        left = self._count(view, [], where)
        if not left:
            cure = "make a run first" if view == "run_nights" else "ingest some first"
            return f"the archive holds no {noun}; {cure}"
        cuts = [cut for condition in where for cut in _conjuncts(condition)]
        for count, cut in enumerate(cuts, start=1):
            before = left
            left = self._count(view, cuts[:count], where)
            if not left:
                return f'the cut "{" ".join(cut.split())}" removed the last {before} {noun}'
        return f"no {noun} match"

    def _count(self, view: str, cuts: list[str], where: list[str]) -> int:
        sources = _run_night_sources(" ".join(where)) if view == "run_nights" else [view]
        condition = self._condition(cuts, "")
        queries = (f"SELECT count(*) FROM {source} WHERE {condition}" for source in sources)
        return sum(self._fetch(sql, "")[0][0] for sql in queries)

    def _refuse_twins(self, condition: str) -> None:
        sql = f"""
            SELECT time_utc, list(DISTINCT file_id)
            FROM imported_nights
            WHERE {condition}
            GROUP BY time_utc
            HAVING count(DISTINCT file_id) > 1
            ORDER BY time_utc
            LIMIT 1
        """
        twins = self._fetch(sql, "")
        if not twins:
            return
        time_utc, file_ids = twins[0]
        listed = ", ".join(
            f"{self._state.current_paths(file_id)[-1]} ({file_id})" for file_id in sorted(file_ids)
        )
        raise SelectionError(
            f"the night stamped {time_utc} is in several files: {listed}; choose with "
            f"--where \"file_id = '{min(file_ids)}'\""
        )

    def _condition(self, where: list[str], label: str) -> str:
        """Join conditions with AND. Each is parsed alone, so none can reach past its brackets."""
        for condition in where:
            try:
                duckdb.SQLExpression(condition)
            except duckdb.Error as error:
                raise QueryError(_opening(label) + cause_of(str(error), [])) from None
        return " AND ".join(f"({condition}\n)" for condition in where) or "true"

    def _fetch(self, sql: str, label: str) -> list[tuple[Any, ...]]:
        try:
            return self._session.execute(sql).fetchall()
        except QueryError as error:
            raise QueryError(_opening(label) + str(error)) from None


def _opening(label: str) -> str:
    return f"{label}: " if label else ""


def _run_night_sources(condition: str) -> list[str]:
    """Return ``run_nights``, and a stand-in for it for each name@version in a condition."""
    sources = ["run_nights"]
    for name, version in dict.fromkeys(_RUN_AT_VERSION.findall(condition)):
        sources.append(f"""(
            SELECT * REPLACE ({literal(f"{name}@{version}")} AS run)
            FROM history.run_nights AS earlier
            WHERE earlier.run = {literal(name)} AND earlier.version = {version}
        ) AS run_nights""")
    return sources


def _refuse_mixture(name: str, values: set[str]) -> None:
    if len(values) > 1:
        raise SelectionError(
            f"the selection mixes the {name}s {', '.join(sorted(values))}; choose one with "
            f"--where \"{name} = '{min(values)}'\""
        )


def _conjuncts(condition: str) -> list[str]:
    """Split a condition at its outermost ANDs."""
    cuts = []
    start = depth = 0
    is_in_between = False
    for token in _TOKEN.finditer(condition):
        word = token[0].lower()
        if word in ("(", "[", "case"):
            depth += 1
        elif word in (")", "]", "end"):
            depth -= 1
        elif depth > 0:
            continue
        elif word == "or":
            return [condition]
        elif word == "between":
            is_in_between = True
        elif word == "and" and is_in_between:
            is_in_between = False
        elif word == "and":
            cuts.append(condition[start : token.start()].strip())
            start = token.end()
    return [*cuts, condition[start:].strip()]

"""Turning the conditions on a view into the runs, nights, files and channels that can pass them.

Each is found by a small query, in which DuckDB tests the user's own conditions on a list of the
candidates. So they mean exactly what they mean in the full query.
"""

import bisect
import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from edges_archive.catalog._query.conditions import Reference
from edges_archive.catalog._query.syntax import SyntaxNode
from edges_archive.catalog._sql import TableRow, rows_query
from edges_archive.catalog._views import (
    COUNTS,
    CYCLES,
    NIGHT_ID,
    RELATIONS,
    RESULT_TABLES,
    RUN,
    VERSION,
    Contents,
    Scope,
    column,
    products_of_step,
    raw_blocks,
)
from edges_archive.store._tables import FILE_ID, NIGHT, TABLES, Column

# Runs a query, and gives None if DuckDB refuses it. The full query will then say why.
TryQuery = Callable[[str], list[tuple[Any, ...]] | None]

_RUN_COLUMNS = (RUN, VERSION)
_RUN_HEADER_COLUMNS = (RUN, VERSION, column("recipe", "The recipe"), column("parent", "Its parent"))
_VIEWS_OF_RUNS = ("runs", "run_nights", "run_warnings", "run_products")
_COUNTED_BY = ("file_id", "instrument", "source", "night", "yday")


class Narrower:
    """Finds the scope of each reference in one query."""

    def __init__(
        self,
        contents: Contents,
        try_query: TryQuery,
        text_of: Callable[[SyntaxNode], str],
        *,
        has_cycle_counts: bool,
    ) -> None:
        self._contents = contents
        self._state = contents.state
        self._try_query = try_query
        self._text_of = text_of
        self._has_cycle_counts = has_cycle_counts

    def scope_of(self, reference: Reference) -> Scope:
        """Return the part of the archive that a declared view is needed for."""
        name = reference.name
        view = name.removeprefix("history.")
        if view in RESULT_TABLES:
            scope = self.scope_of_results(reference)
            return dataclasses.replace(scope, nights=self._nights(reference, scope))
        if view in _VIEWS_OF_RUNS:
            columns = _RUN_HEADER_COLUMNS if view == "runs" else _RUN_COLUMNS
            return Scope(runs=self._runs(reference, columns))
        if name == "channels":
            return self._scope_of_channels(reference)
        if name == "quicklook":
            return Scope(file_ids=self._files_with_cycles(reference))
        if name in ("integrations", CYCLES.name):
            return Scope(file_ids=self._files_of_nights(reference))
        if name == "imported_nights":
            return Scope(file_ids=self._files(reference, "imported_spectra"))
        if name in TABLES and "file_ids" in RELATIONS[RELATIONS[name].uses[0]].narrowed_by:
            return Scope(file_ids=self._files(reference, name))
        return Scope()

    def scope_of_results(self, reference: Reference) -> Scope:
        """Return the runs that a view of results, perhaps a plug-in's, is needed for."""
        return Scope(
            runs=self._runs(reference, _RUN_COLUMNS),
            result_views=frozenset({reference.name.removeprefix("history.")}),
        )

    def _passing(
        self,
        reference: Reference,
        columns: Sequence[Column],
        rows: Callable[[], Iterable[TableRow]],
    ) -> list[tuple[Any, ...]] | None:
        """Return the candidate rows that pass the conditions on their columns; None for all."""
        where = self._where(reference, [column.name for column in columns])
        if where is None:
            return None
        return self._try_query(f"SELECT * FROM ({rows_query(columns, rows())}) WHERE {where}")

    def _where(self, reference: Reference, columns: Collection[str]) -> str | None:
        return reference.where(columns, self._text_of)

    def _runs(self, reference: Reference, columns: Sequence[Column]) -> frozenset[tuple[str, int]]:
        headers = self._contents.run_headers
        if not reference.name.startswith("history."):
            latest = self._contents.latest_versions
            headers = [header for header in headers if header.version == latest[header.run]]

        def candidates() -> Iterable[TableRow]:
            for header in headers:
                yield {
                    "run": header.run,
                    "version": header.version,
                    "recipe": header.recipe,
                    "parent": header.origin.get("parent"),
                }

        passing = self._passing(reference, columns, candidates)
        if passing is None:
            return frozenset((header.run, header.version) for header in headers)
        return frozenset((run, version) for run, version, *_ in passing)

    def _nights(self, reference: Reference, scope: Scope) -> frozenset[str] | None:
        def candidates() -> Iterable[TableRow]:
            nights = {
                product.night
                for listing in self._contents.distinct_steps(scope)
                for product in products_of_step(self._state, listing.step)
            }
            return [{"night": night, "night_id": night} for night in nights if night]

        passing = self._passing(reference, (NIGHT, NIGHT_ID), candidates)
        if passing is None:
            return None
        return frozenset(night_id for _, night_id in passing)

    def _files(self, reference: Reference, table: str) -> frozenset[str] | None:
        def candidates() -> Iterable[TableRow]:
            return [{"file_id": one.file_id} for one in self._state.input_blobs(table)]

        return _first_column(self._passing(reference, (FILE_ID,), candidates))

    def _files_of_nights(self, reference: Reference) -> frozenset[str] | None:
        if not self._has_cycle_counts:
            # Counting the cycles would open every file that this is meant to spare.
            return self._files(reference, "cycles")
        where = self._where(reference, _COUNTED_BY)
        if where is None:
            return None
        return _first_column(self._try_query(f"SELECT file_id FROM {COUNTS.name} WHERE {where}"))

    def _files_with_cycles(self, reference: Reference) -> frozenset[str] | None:
        where = self._where(reference, CYCLES.column_names)
        if where is None:
            return None
        sql = f"SELECT DISTINCT file_id FROM {CYCLES.name} WHERE {where}"
        return _first_column(self._try_query(sql))

    def _scope_of_channels(self, reference: Reference) -> Scope:
        cycles_where = self._where(reference, ("file_id", "cycle"))
        blocks = file_ids = None
        if cycles_where is not None:
            cycles = self._try_query(f"""
                SELECT file_id, list(cycle ORDER BY cycle)
                FROM {CYCLES.name}
                WHERE {cycles_where}
                GROUP BY file_id
            """)
            if cycles is None:
                cycles_where = None
            else:
                file_ids = _first_column(cycles)
                blocks = self._blocks_holding(dict(cycles))
        return Scope(
            file_ids=file_ids, blocks=blocks, channels=self._channels(reference, cycles_where)
        )

    def _blocks_holding(self, cycles: dict[str, list[int]]) -> frozenset[str]:
        """Return the stored files that hold any of these cycles, which are sorted, by file id."""
        paths = set()
        for one in raw_blocks(self._state):
            wanted = cycles.get(one.file_id, [])
            first = bisect.bisect_left(wanted, one.blob.first_cycle)
            size = one.blob.n_cycles or one.blob.rows
            if first < len(wanted) and wanted[first] < one.blob.first_cycle + size:
                paths.add(one.blob.path)
        return frozenset(paths)

    def _channels(self, reference: Reference, cycles_where: str | None) -> frozenset[int] | None:
        where = self._where(reference, ("channel", "freq_mhz"))
        if where is None:
            return None
        # The frequency is spelt as in the view, so that it is the same to the last bit.
        found = self._try_query(f"""
            SELECT DISTINCT channel
            FROM (
                SELECT channel, first_mhz + channel * channel_width_mhz AS freq_mhz
                FROM (
                    SELECT *, unnest(range(n_channels))::INTEGER AS channel
                    FROM (
                        SELECT DISTINCT n_channels, first_mhz, channel_width_mhz
                        FROM {CYCLES.name}
                        WHERE {cycles_where or "true"}
                    )
                )
            )
            WHERE {where}
        """)
        return _first_column(found)


def _first_column(rows: list[tuple[Any, ...]] | None) -> frozenset[Any] | None:
    if rows is None:
        return None
    return frozenset(row[0] for row in rows)

"""Where a figure's numbers come from, and the record of the queries that fetched them."""

import datetime
import functools
import json
import textwrap
from dataclasses import dataclass
from typing import Any, Protocol

from edges_archive.catalog import literal
from edges_archive.store._files import Columns
from edges_archive.store._support import SelectionError, suggest


class Queryable(Protocol):
    """An ``Archive``, or anything else whose ``sql`` returns an Arrow table."""

    def sql(self, query: str) -> Any: ...


class NothingToDrawError(SelectionError):
    """The run or archive lacks what a figure shows."""


@dataclass(frozen=True)
class StepInfo:
    """One step of a run."""

    name: str
    function: str
    settings: dict[str, Any]


class QuerySource:
    """Runs queries, and remembers those whose results are drawn."""

    def __init__(self, archive: Queryable) -> None:
        self.archive = archive
        self.queries: list[str] = []

    def look_up(self, sql: str) -> list[dict[str, Any]]:
        """Return rows that only decide what to ask for."""
        return self.archive.sql(sql).to_pylist()

    def rows(self, sql: str) -> list[dict[str, Any]]:
        """Return the rows of a query that feeds the figure."""
        return self._table(sql).to_pylist()

    def columns(self, sql: str) -> Columns:
        """Return the same as arrays, with NaN for null numbers; empty if there are no rows."""
        table = self._table(sql)
        names = table.column_names if table.num_rows else []
        return {name: table[name].to_numpy() for name in names}

    def _table(self, sql: str) -> Any:
        sql = textwrap.dedent(sql).strip()
        table = self.archive.sql(sql)
        if table.num_rows and sql not in self.queries:
            self.queries.append(sql)
        return table


class RunSource(QuerySource):
    """The same, for one version of a run. ``own`` picks its rows, or those of one ``night``."""

    def __init__(self, archive: Queryable, run: str, night: datetime.date | None = None) -> None:
        super().__init__(archive)
        self.name, _, wanted = run.partition("@")
        runs = self.look_up(f"""
            SELECT version, parent FROM history.runs
            WHERE run = {literal(self.name)} ORDER BY version""")
        versions = {str(row["version"]): row for row in runs}
        if not versions:
            known = (row["run"] for row in self.look_up("SELECT run FROM runs ORDER BY run"))
            raise SelectionError(f"no run {self.name!r}; {suggest(self.name, known)}")
        if wanted and wanted not in versions:
            known_versions = ", ".join(versions)
            raise SelectionError(
                f"run {self.name!r} has no version {wanted!r}; it has {known_versions}"
            )
        found = versions[wanted or list(versions)[-1]]
        self.version: int = found["version"]
        self.parent: str | None = found["parent"]
        self.label = f"{self.name}@{self.version}"
        self.own = of_run(self.name, self.version)
        if night:
            self.own += f" AND night = '{night}'"

    def lacks(self, what: str) -> NothingToDrawError:
        """Return the error for a figure that this run cannot have."""
        return NothingToDrawError(f"run {self.label} has no {what}")

    @functools.cached_property
    def _steps_sql(self) -> str:
        return f"""
            SELECT DISTINCT position, r.step, function, settings
            FROM history.run_products r JOIN products USING (product_id)
            WHERE {of_run(self.name, self.version)} ORDER BY position"""

    @functools.cached_property
    def steps(self) -> dict[str, StepInfo]:
        """The run's steps by name, in order."""
        return {
            row["step"]: StepInfo(row["step"], row["function"], json.loads(row["settings"]))
            for row in self.archive.sql(textwrap.dedent(self._steps_sql).strip()).to_pylist()
        }

    def limits(self, step: str) -> dict[str, float]:
        """Return the thresholds of a filter, which then count among what is drawn."""
        self.rows(self._steps_sql)
        settings = self.steps[step].settings
        names = ("threshold", "low", "high", "low_deg", "high_deg")
        return {name: settings[name] for name in names if type(settings.get(name)) in (int, float)}

    def in_order(self, steps: Any) -> list[str]:
        """Return the distinct names among ``steps``, in the recipe's order."""
        present = set(steps)
        return [name for name in self.steps if name in present]

    def where(self, view: str, what: str, condition: str = "true") -> str:
        """Return the predicate for the rows of ``view`` from the last step that wrote any."""
        rows = self.look_up(
            f"SELECT DISTINCT step FROM history.{view} WHERE {self.own} AND {condition}"
        )
        if not rows:
            raise self.lacks(what)
        steps = [row["step"] for row in rows]
        last = steps[0] if len(steps) == 1 else self.in_order(steps)[-1]
        return f"{self.own} AND step = {literal(last)}"

    def where_or_borrowed(self, view: str, what: str, condition: str = "true") -> str:
        """Return the same, or else for the rows of the run that lent this one its calibration."""
        try:
            return self.where(view, what, condition)
        except NothingToDrawError:
            writers = self.look_up(f"SELECT DISTINCT step FROM history.{view}")
            for predicate, row in reversed(self._borrowed.items()):
                if {"step": row["step"]} not in writers:
                    continue
                if self.look_up(
                    f"SELECT 1 FROM history.{view} WHERE {predicate} AND {condition} LIMIT 1"
                ):
                    return predicate
            raise

    def lender(self, predicate: str) -> str:
        """Return the run, as name@version, that a borrowed predicate picks."""
        return "{run}@{version}".format_map(self._borrowed[predicate])

    @functools.cached_property
    def _borrowed(self) -> dict[str, dict[str, Any]]:
        """The steps behind this run that belong to others, each in the first run that had it."""
        rows = self.look_up(f"""
            WITH RECURSIVE own AS (SELECT product_id FROM history.run_products WHERE {self.own}),
            behind(product_id) AS (
                SELECT input_id FROM lineage SEMI JOIN own USING (product_id)
                WHERE input_id NOT IN (FROM own)
                UNION SELECT input_id FROM lineage JOIN behind USING (product_id))
            SELECT run, version, step FROM history.run_products SEMI JOIN behind USING (product_id)
            JOIN history.runs USING (run, version)
            QUALIFY row_number() OVER (
                PARTITION BY product_id ORDER BY commit_number, run, version, step) = 1
            ORDER BY position, run, version""")
        return {
            f"{of_run(r['run'], r['version'])} AND step = {literal(r['step'])}": r for r in rows
        }


def of_run(name: str, version: int) -> str:
    """Return the predicate for one version of a run, in the schema ``history``."""
    return f"run = {literal(name)} AND version = {version}"


def in_bin(lst_bin_hours: float | None) -> str:
    """Return what narrows a predicate to one LST bin; nothing if there are no bins."""
    return "" if lst_bin_hours is None else f" AND abs(lst_bin_hours - {lst_bin_hours:.9g}) < 1e-6"


def groups(columns: Columns, key: str) -> dict[Any, Columns]:
    """Split columns by the values of one, in order of first appearance."""
    if not columns:
        return {}
    return {
        value: {name: column[columns[key] == value] for name, column in columns.items()}
        for value in dict.fromkeys(columns[key].tolist())
    }

"""Recomputing a run from its recorded inputs, and comparing each product with the stored one."""

import dataclasses
import html
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from edges_archive.analysis.pipeline._execution import ProductScheduler, WorkOptions, graph_of
from edges_archive.analysis.pipeline._planning import Graph, StepJob
from edges_archive.analysis.pipeline._results.comparing import ColumnDifference, differences
from edges_archive.store._journal import BoundRows, Product, Run, RunStep, State
from edges_archive.store._support import ArchiveError, Progress, aligned, counted

_EARTH_ROTATION = "astropy-iers-data"
_ALTITUDE_STEPS = ("sun", "moon", "galaxy", "sky_position")
# UT1 stays within 0.9 s of UTC, so two versions of the table cannot differ by more than twice that.
_MOST_UT1_CHANGE_HOURS = 1.81 / 3600

ProductVerdict = Literal["identical", "close", "differs", "not recomputed"]
# A product within its run: the step's name, the night, and a count among those with both alike.
_Slot = tuple[str, str | None, int]


@dataclass(frozen=True)
class Comparison:
    """One stored product against its recomputation.

    Attributes
    ----------
    product_id : str
        The stored product's id.
    step : str
        Its step's name in the recipe.
    night : str or None
        Its night, if it is of one raw night.
    verdict : {"identical", "close", "differs", "not recomputed"}
        "close" is within the tolerance, or explained by ``cause``.
    largest : float
        The largest difference, in the unit of ``column``. It is infinite for flags and counts.
    column : str
        Where that difference is, as TABLE.COLUMN. Empty if there is none.
    cause : str
        What explains a difference that is past the tolerance, if that is known.
    """

    product_id: str
    step: str
    night: str | None
    verdict: ProductVerdict
    largest: float = 0.0
    column: str = ""
    cause: str = ""


@dataclass(frozen=True)
class Reproduction:
    """The outcome of ``reproduce``. Printing it gives what the command shows.

    Attributes
    ----------
    run : str
        The run's name.
    version : int
        Its version.
    tolerance : float
        The largest difference that was accepted, in each column's own unit.
    products : tuple of Comparison
        Each product that stores anything, those of the runs that it borrows from included.
    """

    run: str
    version: int
    tolerance: float
    products: tuple[Comparison, ...]

    @property
    def ok(self) -> bool:
        """Whether every recomputed product agrees with the stored one."""
        return all(product.verdict != "differs" for product in self.products)

    def __str__(self) -> str:
        # A step's products with nothing to tell apart share a row.
        alike = Counter((one.step, one.verdict) for one in self.products if not one.column)
        rows = []
        for (step, verdict), count in alike.items():
            rows.append((step, counted(count, "product"), str(verdict), ""))
        for one in self.products:
            if one.column:
                difference = f"{one.largest:.3g} in {one.column}"
                rows.append((one.step, one.night or one.product_id, one.verdict, difference))
        table = aligned(("step", "products", "verdict", "largest difference"), rows)
        counts = Counter(product.verdict for product in self.products)
        tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        if "not recomputed" in counts:
            tally += "; those not recomputed need raw spectra or runs that are not here"
        outcome = "reproduces" if self.ok else "does not reproduce"
        causes = dict.fromkeys(one.cause for one in self.products if one.cause)
        last_line = (
            f"{self.run}@{self.version} {outcome} within {self.tolerance:g} of each column's "
            f"unit: {tally}"
        )
        return "\n".join([table, "", *causes, last_line])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def reproduce_run(
    root: Path,
    state: State,
    run: Run,
    tolerance: float,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Recompute a run in a temporary folder, with no stored result, and compare."""
    compared = reproduce_runs(root, state, [run], tolerance, workers=workers, progress=progress)
    return Reproduction(run.run, run.version, tolerance, tuple(compared))


def reproduce_runs(
    root: Path,
    state: State,
    runs: Iterable[Run],
    tolerance: float,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Comparison]:
    """Recompute several runs. A product that they share is computed and compared once."""
    if not 0 <= tolerance < np.inf:
        raise ArchiveError(f"the tolerance must be a number from 0 up, not {tolerance}")
    options = WorkOptions(workers=workers, progress=progress)
    with tempfile.TemporaryDirectory(prefix="edges-archive-") as folder:
        scheduler = ProductScheduler(root, state, options, output_root=Path(folder))
        reproducer = _Reproducer(scheduler, tolerance)
        for run in runs:
            reproducer.recompute(run)
    return list(reproducer.compared.values())


def compare_products(
    step: str, old_root: Path, old: Product, new_root: Path, new: Product, tolerance: float
) -> Comparison:
    """Compare a stored product with one that was made again under another folder."""
    return _comparison(step, old, differences(old_root, old, new_root, new, tolerance))


def _comparison(step: str, old: Product, found: list[ColumnDifference]) -> Comparison:
    if not found:
        return Comparison(old.product_id, step, old.night, "identical")
    worst = max(found, key=lambda one: (one.is_past_tolerance, one.largest))
    verdict: ProductVerdict = "differs" if worst.is_past_tolerance else "close"
    return Comparison(old.product_id, step, old.night, verdict, worst.largest, worst.column)


class _Reproducer:
    """Recomputes runs, each after those whose products it borrows."""

    def __init__(self, scheduler: ProductScheduler, tolerance: float) -> None:
        self._scheduler = scheduler
        self._state = scheduler.state
        self._tolerance = tolerance
        self._started: set[tuple[str, int]] = set()
        self.compared: dict[str, Comparison] = {}

    def recompute(self, run: Run) -> None:
        self._started.add((run.run, run.version))
        scheduler = self._scheduler
        graph = graph_of(run, self._state)
        borrowed = set(run.bindings.products.values())
        for product_id in graph.borrowed_products():
            self._provide(run, product_id)
        # Products are matched by step and night, since a newer version of a step gives other ids.
        stored = _by_slot(run.steps, self._state.products, borrowed)
        jobs = {job.product_id: job for job in graph.jobs()}
        fresh = _by_slot(graph.run_steps(), jobs, borrowed)
        cannot_be_made = _needing_absent_spectra(graph, self._state)
        for slot, product_id in fresh.items():
            if product_id in cannot_be_made and slot in stored:
                old = self._state.products[stored[slot]]
                scheduler.products[product_id] = msgspec.structs.replace(old, product_id=product_id)
        scheduler.compute(graph)
        for slot, product_id in stored.items():
            if product_id not in self.compared:
                self._compare(slot, self._state.products[product_id], fresh.get(slot))

    def _provide(self, run: Run, product_id: str) -> None:
        """Recompute a borrowed product with the run that made it, or else take it as stored."""
        if product_id in self._scheduler.products:
            return
        maker = self._maker(run, product_id)
        if maker:
            self.recompute(maker)
        if product_id not in self._scheduler.products:
            product = self._scheduler.products[product_id] = self._state.products[product_id]
            name = self._state.steps[product.step_id].name
            not_recomputed = Comparison(product_id, name, product.night, "not recomputed")
            self.compared.setdefault(product_id, not_recomputed)

    def _maker(self, borrower: Run, product_id: str) -> Run | None:
        """Return a run that computed a product, rather than borrowed it."""
        # The runs that the borrower names are tried first, to spare a search of all of them.
        named = [(one.run, one.version) for one in borrower.bindings.run_nights]
        for key in dict.fromkeys([*named, *self._state.runs]):
            run = self._state.runs.get(key)
            if run is None or key in self._started or not run.recipe_toml:
                continue
            is_its_own = product_id not in run.bindings.products.values()
            if is_its_own and any(product_id in step.products for step in run.steps):
                return run
        return None

    def _compare(self, slot: _Slot, old: Product, fresh_id: str | None) -> None:
        scheduler = self._scheduler
        step, night, _ = slot
        if fresh_id is None:
            column = "a step that the recipe lacks"
            result = Comparison(old.product_id, step, night, "differs", np.inf, column)
        elif fresh_id not in scheduler.made:
            result = Comparison(old.product_id, step, night, "not recomputed")
        else:
            new = scheduler.products[fresh_id]
            if not old.blobs and not new.blobs:
                return
            found = differences(scheduler.root, old, scheduler.output_root, new, self._tolerance)
            result = self._judge(step, old, found)
        self.compared[old.product_id] = result

    def _judge(self, step: str, old: Product, found: list[ColumnDifference]) -> Comparison:
        """Return the verdict, allowing for a new table of the Earth's rotation."""
        result = _comparison(step, old, found)
        if result.verdict != "differs":
            return result
        cause = self._earth_rotation_change(old)
        past = [one for one in found if one.is_past_tolerance]
        unexplained = [one for one in past if not self._follows_earth_rotation(old, one)]
        if not cause or len(unexplained) == len(past):
            return result
        if unexplained:
            return dataclasses.replace(_comparison(step, old, unexplained), cause=cause)
        return dataclasses.replace(result, verdict="close", cause=cause)

    def _earth_rotation_change(self, old: Product) -> str:
        """Say how the table of the Earth's rotation has changed since a product was made."""
        then = self._state.born[old.product_id].software.get(_EARTH_ROTATION)
        today = metadata.version(_EARTH_ROTATION)
        if then == today:
            return ""
        return (
            f"Altitudes or LSTs differ by no more than a new table of the Earth's rotation "
            f"explains: the run used {_EARTH_ROTATION} {then or 'of an unrecorded version'}, "
            f"and this is {today}."
        )

    def _follows_earth_rotation(self, old: Product, difference: ColumnDifference) -> bool:
        """Say whether a column is an altitude or an LST, and has moved by no more than UT1 can."""
        column = difference.column.partition(".")[2]
        if column.endswith("lst_hours"):
            return difference.largest <= _MOST_UT1_CHANGE_HOURS
        if column in ("statistic", "measure"):
            functions = {self._state.steps[old.step_id].function}
        elif column.endswith("_statistic"):
            # A filter on averages leaves its statistic with the spectra, for all later steps.
            name = column.removeprefix("aux_").removesuffix("_statistic")
            ancestors, _ = self._state.ancestry([old.product_id])
            records = [self._state.steps[self._state.products[one].step_id] for one in ancestors]
            functions = {record.function for record in records if record.name == name}
        else:
            return False
        is_altitude = not functions.isdisjoint(_ALTITUDE_STEPS)
        return is_altitude and difference.largest <= 15 * _MOST_UT1_CHANGE_HOURS


def _by_slot(
    steps: list[RunStep], by_id: Mapping[str, Product] | Mapping[str, StepJob], borrowed: set[str]
) -> dict[_Slot, str]:
    slots = {}
    for step in steps:
        seen: Counter[str | None] = Counter()
        for product_id in step.products:
            if product_id in borrowed:
                continue
            night = by_id[product_id].night
            slots[step.name, night, seen[night]] = product_id
            seen[night] += 1
    return slots


def _needing_absent_spectra(graph: Graph, state: State) -> set[str]:
    """Return the products that need raw spectra which a release lists by hash only."""

    def is_absent(rows: list[BoundRows]) -> bool:
        return not all(state.is_whole(state.readings[one.reading_id]) for one in rows)

    product_ids = {
        job.product_id for job in graph.jobs() if any(map(is_absent, job.raw.rows.values()))
    }
    for group in graph.nights:
        if is_absent(group.rows):
            product_ids.update(
                job.product_id for job in group.jobs if job.is_on_cycles or job.node is None
            )
    return product_ids

"""Recomputing damaged products from the recipes and inputs that their runs recorded."""

import contextlib
import dataclasses
import logging
from collections.abc import Collection
from dataclasses import dataclass

from edges_archive.analysis.pipeline._execution import (
    GroupTask,
    ProductScheduler,
    WorkOptions,
    graph_of,
    make_products,
)
from edges_archive.analysis.pipeline._planning import Graph, JobGroup
from edges_archive.store import Store
from edges_archive.store._journal import Product, Run, State, label, lineage_ids, paths_of
from edges_archive.store._support import ArchiveError, DamageError, Progress, one_line, run_tasks

_AFTER_INPUTS = "heal the damaged files that it is made from, then repair again"

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class _Attempt:
    """A worker's answer: what it could make, and why it could not make the rest."""

    made: list[Product]
    cause: str = ""


def recompute(
    store: Store, damaged: Collection[str], workers: int | None, progress: Progress | None
) -> dict[str, str]:
    """Recompute the products that have damaged files. Return why not, for each path left.

    The caller holds the writer lock.
    """
    repair = _Repair(store, damaged, workers, progress)
    state = store.state()
    runs = {**state.runs, **state.retracted_runs}
    # Oldest first, since a run can only borrow from an earlier one.
    for key in sorted(runs, key=lambda key: state.born[key].sequence):
        run = runs[key]
        if run.recipe_toml and repair.wanted & _own_products(run):
            repair.redo(run)
    causes = {}
    for product_id in repair.wanted.intersection(repair.causes):
        for path in paths_of([state.products[product_id]]):
            causes[path] = repair.causes[product_id]
    return causes


def made_without_recipe(state: State, damaged: Collection[str]) -> dict[str, str]:
    """Return what would heal each damaged file that was stored by a notebook or a study."""
    remedies: dict[str, str] = {}
    for run in {**state.retracted_runs, **state.runs}.values():
        if run.recipe_toml:
            continue
        if run.recipe == "python":
            remedy = f"store the same spectra from Python again, as {run.run!r}"
        else:
            remedy = f"repeat the {run.recipe} that made {label(run)}"
        for path in paths_of(state.products_of(run)).intersection(damaged):
            remedies[path] = f"no recipe can recompute it; {remedy}"
    return remedies


class _Repair:
    """``wanted`` are the damaged products that a run needs, until they are made again."""

    def __init__(
        self, store: Store, damaged: Collection[str], workers: int | None, progress: Progress | None
    ) -> None:
        self._store = store
        self._state = state = store.state()
        self._workers = workers
        self._progress = progress
        # With an output folder, the scheduler offers no earlier work, which may be damaged.
        self._scheduler = ProductScheduler(store.root, state, WorkOptions(), output_root=store.root)
        hurt = set()
        for product_id, product in state.products.items():
            if not paths_of([product]).isdisjoint(damaged):
                hurt.add(product_id)
            elif state.is_whole(product):
                self._scheduler.products[product_id] = product
        needed, _ = lineage_ids(state, state.runs.values())
        self._file_ids = {reading.file_id for reading in state.readings.values()}
        self.wanted = hurt & needed
        # Why a product could not be made again, by its id.
        self.causes: dict[str, str] = {}

    def redo(self, run: Run) -> None:
        try:
            graph = graph_of(run, self._state)
        except ArchiveError as error:
            cause = (
                f"the recipe of {label(run)} cannot be run here ({error}); if it has steps of "
                "your own, repair again with --plugin"
            )
            self.causes |= dict.fromkeys(_own_products(run), cause)
            return
        changed = _own_products(run) - {job.product_id for job in graph.jobs()}
        cause = (
            f"a step of {label(run)} has changed since; repair with the version that made it, or "
            "run the recipe again and retract the damaged version"
        )
        self.causes |= dict.fromkeys(changed, cause)
        for groups in ([graph.once], graph.nights, [graph.across]):
            self._compute(graph, [self._pruned(group) for group in groups if self._is_due(group)])

    def _is_due(self, group: JobGroup) -> bool:
        """Say whether a group has a wanted product, and all that it is made from is sound."""
        own = {job.product_id for job in group.jobs}
        if not own & self.wanted:
            return False
        inputs = {one for job in self._pruned(group).jobs for one in job.inputs} - own
        if inputs.difference(self._scheduler.products, self._file_ids):
            for product_id in own:
                self.causes.setdefault(product_id, _AFTER_INPUTS)
            return False
        return True

    def _compute(self, graph: Graph, groups: list[JobGroup]) -> None:
        tasks = [GroupTask(self._scheduler.context(graph, group), group) for group in groups]
        results = run_tasks(_attempt, tasks, workers=self._workers)
        with contextlib.closing(results):
            for done, (position, attempt) in enumerate(results, 1):
                if attempt.cause:
                    self.causes |= {job.product_id: attempt.cause for job in groups[position].jobs}
                self._commit([one for one in attempt.made if one.product_id in self.wanted])
                if self._progress:
                    self._progress("recomputing", done, len(tasks))

    def _pruned(self, group: JobGroup) -> JobGroup:
        """Drop the last jobs if they are not wanted: they may be of steps that have changed."""
        if group.night:
            return group
        last = max(i for i, job in enumerate(group.jobs) if job.product_id in self.wanted)
        return dataclasses.replace(group, jobs=group.jobs[: last + 1])

    def _commit(self, made: list[Product]) -> None:
        if not made:
            return
        for product in made:
            if product.blobs != self._state.products[product.product_id].blobs:
                _log.warning(
                    "product %s was recomputed with other bytes, as other versions of this "
                    "program or its libraries can give; 'reproduce' checks what was made from it",
                    product.product_id,
                )
        self._store.commit("repair", made)
        self.wanted -= {product.product_id for product in made}
        self._scheduler.products |= {product.product_id: product for product in made}


def _own_products(run: Run) -> set[str]:
    products = {product_id for step in run.steps for product_id in step.products}
    return products.difference(run.bindings.products.values())


def _attempt(task: GroupTask) -> _Attempt:
    """Make what can be made. One bad night must not stop the others."""
    context = dataclasses.replace(task.context, cache={})
    try:
        return _Attempt(make_products(context, task.group))
    except DamageError:
        return _Attempt(context.made, _AFTER_INPUTS)
    except ArchiveError as error:
        return _Attempt(context.made, f"it could not be recomputed: {one_line(error)}")

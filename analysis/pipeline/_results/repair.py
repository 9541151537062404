"""Recomputing damaged products from the recipes and inputs that their runs recorded."""

import contextlib
import dataclasses
import logging
from collections.abc import Collection

from edges_archive.analysis.pipeline._execution import Bench, Runner, graph_of, perform
from edges_archive.analysis.pipeline._planning import Graph, Group
from edges_archive.store import Store
from edges_archive.store._journal import Product, Run, State, label, lineage_ids, paths_of
from edges_archive.store._support import ArchiveError, DamageError, Progress, one_line, run_tasks

_AFTER_INPUTS = "heal the damaged files that it is made from, then repair again"

_log = logging.getLogger("edges_archive")


def recompute(
    store: Store, damaged: Collection[str], workers: int | None, progress: Progress | None
) -> dict[str, str]:
    """Recompute the products that have damaged files. Return why not, for each path left.

    The caller holds the writer lock.
    """
    repair = _Repair(store, damaged, workers, progress)
    state = store.state()
    # Oldest first, since a run can only borrow from an earlier one.
    runs = (state.runs | state.retracted_runs).items()
    for _, run in sorted(runs, key=lambda item: state.born[item[0]].sequence):
        if run.recipe_toml and repair.wanted & _own_products(run):
            repair.redo(run)
    return {
        path: repair.causes[product_id]
        for product_id in repair.wanted & repair.causes.keys()
        for path in paths_of([state.products[product_id]])
    }


def made_without_recipe(state: State, damaged: Collection[str]) -> dict[str, str]:
    """Return what would heal each damaged file that was stored by a notebook or a study."""
    remedies: dict[str, str] = {}
    for run in (state.retracted_runs | state.runs).values():
        if not run.recipe_toml:
            how = f"repeat the {run.recipe} that made {label(run)}"
            if run.recipe == "python":
                how = f"store the same spectra from Python again, as {run.run!r}"
            paths = paths_of(state.products_of(run)).intersection(damaged)
            remedies |= dict.fromkeys(paths, f"no recipe can recompute it; {how}")
    return remedies


class _Repair:
    """``wanted`` are the damaged products that a run needs, until they are made again."""

    def __init__(
        self, store: Store, damaged: Collection[str], workers: int | None, progress: Progress | None
    ) -> None:
        self.store, self.state = store, store.state()
        self.workers, self.progress = workers, progress
        products = self.state.products
        hurt = {key for key, one in products.items() if not paths_of([one]).isdisjoint(damaged)}
        self.wanted = hurt & lineage_ids(self.state, self.state.runs.values())[0]
        sound = (p for key, p in products.items() if key not in hurt and self.state.is_whole(p))
        self.runner = Runner(store.root, self.state, sound)
        self.file_ids = {reading.file_id for reading in self.state.readings.values()}
        self.causes: dict[str, str] = {}

    def redo(self, run: Run) -> None:
        try:
            graph = graph_of(run, self.state)
        except ArchiveError as error:
            cause = f"the recipe of {label(run)} cannot be run here ({error})"
            cause += "; if it has steps of your own, repair again with --plugin"
            self.causes |= dict.fromkeys(_own_products(run), cause)
            return
        self.causes |= dict.fromkeys(
            _own_products(run) - {job.product_id for job in graph.jobs()},
            f"a step of {label(run)} has changed since; repair with the version that made it, or "
            "run the recipe again and retract the damaged version",
        )
        for groups in ([graph.once], graph.nights, [graph.across]):
            self._perform(graph, [group for group in groups if self._is_due(group)])

    def _is_due(self, group: Group) -> bool:
        own = {job.product_id for job in group.jobs}
        if not own & self.wanted:
            return False
        inputs = {item for job in self._pruned(group).jobs for item in job.inputs} - own
        if inputs.difference(self.runner.products, self.file_ids):
            self.causes = dict.fromkeys(own, _AFTER_INPUTS) | self.causes
            return False
        return True

    def _perform(self, graph: Graph, groups: list[Group]) -> None:
        tasks = [(self.runner.bench(graph, group), group) for group in map(self._pruned, groups)]
        results = run_tasks(_attempt, tasks, workers=self.workers)
        with contextlib.closing(results):
            for done, (position, (made, cause)) in enumerate(results, 1):
                self.causes |= {job.product_id: cause for job in groups[position].jobs if cause}
                self._commit([product for product in made if product.product_id in self.wanted])
                if self.progress:
                    self.progress("recomputing", done, len(tasks))

    def _pruned(self, group: Group) -> Group:
        """Drop the last jobs if they are not wanted: they may be of steps that have changed."""
        if group.night:
            return group
        last = max(i for i, job in enumerate(group.jobs) if job.product_id in self.wanted)
        return dataclasses.replace(group, jobs=group.jobs[: last + 1])

    def _commit(self, made: list[Product]) -> None:
        for product in made:
            if product.blobs != self.state.products[product.product_id].blobs:
                _log.warning(
                    "product %s was recomputed with other bytes, as other library versions can "
                    "give; 'reproduce' checks what was made from it",
                    product.product_id,
                )
        if made:
            self.store.commit("repair", made)
            self.wanted -= {product.product_id for product in made}
            self.runner.products |= {product.product_id: product for product in made}


def _own_products(run: Run) -> set[str]:
    return {p for step in run.steps for p in step.products} - {*run.bindings.products.values()}


def _attempt(task: tuple[Bench, Group]) -> tuple[list[Product], str]:
    """Return what could be made, and why not the rest. One bad night must not stop the others."""
    bench = dataclasses.replace(task[0], cache={})
    try:
        return perform((bench, task[1])), ""
    except DamageError:
        return bench.made, _AFTER_INPUTS
    except ArchiveError as error:
        return bench.made, f"it could not be recomputed: {one_line(error)}"

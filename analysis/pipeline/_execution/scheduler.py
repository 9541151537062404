"""Computing a graph's missing products, and handing them over to be committed in batches."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from edges_archive.analysis import Facts
from edges_archive.analysis._basics import Floats, band_slice
from edges_archive.analysis.pipeline._definition import SELECT, Settings
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.worker import GroupTask, make_products, run_task
from edges_archive.analysis.pipeline._execution.worker_context import WorkerContext
from edges_archive.analysis.pipeline._planning import Graph, JobGroup, StepJob
from edges_archive.analysis.pipeline._results import (
    facts_by_step,
    facts_from_lineage,
    refuse_if_emptied,
)
from edges_archive.store._files import Columns
from edges_archive.store._journal import Entry, Product, Reading, State, StepRecord
from edges_archive.store._support import Progress, run_tasks, single_threaded

_SECONDS_BETWEEN_SAVES = 2.0
# Below this many nights, steps after the average take less time than starting a process.
_FEW_NIGHTS = 30
# How many of a step's earlier products for a night are offered to a worker for reuse.
_MOST_EARLIER = 8


@dataclass(frozen=True)
class WorkOptions:
    """Where nights are computed: in local processes, or on the Dask cluster at ``scheduler``."""

    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None


class ProductScheduler:
    """Computes the products that an archive lacks, and passes them to ``commit``.

    With an ``output_root`` it uses nothing that the archive has computed, and writes there.
    """

    def __init__(
        self,
        root: Path,
        state: State,
        options: WorkOptions,
        *,
        output_root: Path | None = None,
        commit: Callable[[list[Entry]], None] | None = None,
    ) -> None:
        self.root = root
        self.state = state
        self.output_root = output_root or root
        # Every product met so far that needs no computing.
        self.products: dict[str, Product] = {}
        # The ids of those that were made here.
        self.made: set[str] = set()
        self._options = options
        self._reuses_archive = output_root is None
        self._commit = commit
        self._saved_at = time.monotonic()
        self._unsaved: list[Product] = []
        self._records: dict[str, StepRecord] = {}
        # By step id and night: what was made here, by work key, which the state may not have yet.
        self._new_work: dict[tuple[str, str | None], dict[str, Product]] = {}
        self._facts_graph: Graph | None = None
        self._facts: dict[str, Facts] = {}
        self._cache: dict[str, Columns] = {}

    def compute(self, graph: Graph) -> None:
        """Make every product of a graph."""
        if self._reuses_archive:
            needed = {job.product_id for job in graph.jobs()} | set(graph.borrowed_products())
            self.products |= self.state.find_products(needed.difference(self.products))
        self._compute_here(graph, graph.once)
        pending = [group for group in graph.nights if self._missing(group)]
        if graph.plan.recipe.source == "integrations":
            self._compute_in_workers(graph, pending)
        else:
            for group in pending:
                self._compute_here(graph, group)
        refuse_if_emptied(graph, self.products)
        self._compute_here(graph, graph.across)

    def save(self) -> None:
        """Commit what is finished."""
        if self._unsaved and self._commit:
            self._commit(self.take_unsaved())
        self._saved_at = time.monotonic()

    def take_unsaved(self) -> list[Entry]:
        """Return the journal entries for the products made since the last save."""
        products, self._unsaved = self._unsaved, []
        step_ids = dict.fromkeys(product.step_id for product in products)
        records = [self._records[one] for one in step_ids if one not in self.state.steps]
        return [*records, *products]

    def context(self, graph: Graph, group: JobGroup) -> WorkerContext:
        """Return what a group's jobs need."""
        wanted = {one for job in group.jobs for one in (job.product_id, *job.inputs)}
        readings = self._readings_of(group)
        return WorkerContext(
            root=self.root,
            output_root=self.output_root,
            readings=readings,
            products={one: self.products[one] for one in wanted if one in self.products},
            earlier_work=self._earlier_work(self._missing(group)),
            written_to_output=wanted & self.made,
            absent_readings={key for key, one in readings.items() if not self.state.is_whole(one)},
            facts=self._facts_of(graph, group),
        )

    def _missing(self, group: JobGroup) -> list[StepJob]:
        return [job for job in group.jobs if job.product_id not in self.products]

    def _readings_of(self, group: JobGroup) -> dict[str, Reading]:
        reading_ids = [one.reading_id for one in group.rows]
        for job in group.jobs:
            reading_ids += [one.reading_id for files in job.raw.files.values() for one in files]
            reading_ids += [one.reading_id for rows in job.raw.rows.values() for one in rows]
        return {one: self.state.readings[one] for one in reading_ids}

    def _earlier_work(self, jobs: list[StepJob]) -> dict[str, list[Product]]:
        """Return the products that these jobs are most likely to repeat, by work key."""
        by_key: dict[str, list[Product]] = {}
        if not self._reuses_archive:
            return by_key
        for job in jobs:
            if job.node is None:
                continue
            if job.is_filter and job.is_on_cycles:
                # Its measures serve under any threshold, and a threshold is part of a step's id.
                earlier = self.state.products_with_work_key(
                    job.values_key, job.night, _MOST_EARLIER
                )
                made_here = self._new_work.get((job.values_key, job.night), {})
            else:
                earlier = self.state.recent_work(job.record.step_id, job.night, _MOST_EARLIER)
                made_here = self._new_work.get((job.record.step_id, job.night), {})
            for product in (*earlier, *list(made_here.values())[-_MOST_EARLIER:]):
                by_key.setdefault(product.work_key, []).append(product)
        return by_key

    def _facts_of(self, graph: Graph, group: JobGroup) -> dict[str, Facts]:
        """Return the facts of the spectra that a group may read, by the id of their step."""
        if self._facts_graph is not graph:
            self._facts_graph = graph
            self._facts = _facts_by_step_id(graph, self.state)
        facts = dict(self._facts)
        for one in group.run_nights:
            product = self.state.products[one.product_id]
            if product.step_id not in facts:
                facts[product.step_id] = facts_from_lineage(self.state, product)
        return facts

    def _compute_here(self, graph: Graph, group: JobGroup) -> None:
        if not self._missing(group):
            return
        context = dataclasses.replace(self.context(graph, group), cache=self._cache)
        try:
            with single_threaded():
                make_products(context, group)
        finally:
            self._finish(group, context.made)

    def _compute_in_workers(self, graph: Graph, groups: list[JobGroup]) -> None:
        if not groups:
            return
        reads_cycles = any(job.is_on_cycles for group in groups for job in self._missing(group))
        workers = self._options.workers if reads_cycles or len(groups) > _FEW_NIGHTS else 1
        tasks = [GroupTask(self.context(graph, group), group) for group in groups]
        results = run_tasks(run_task, tasks, workers=workers, scheduler=self._options.scheduler)
        is_checked = not graph.across.jobs
        with contextlib.closing(results):
            self._report(0, len(groups))
            for done, (position, products) in enumerate(results, 1):
                self._finish(groups[position], products)
                self._report(done, len(groups))
                if not is_checked:
                    is_checked = self._check_last_steps(graph, groups[position])

    def _check_last_steps(self, graph: Graph, night: JobGroup) -> bool:
        """Once one night shows the channels, refuse bands and models that cannot fit them.

        Return whether this night had spectra to check against.
        """
        averaged = {one for job in graph.across.jobs for one in job.spectra}
        last = [job.product_id for job in night.jobs if job.product_id in averaged]
        spectra = self.context(graph, night).spectra(last[0]) if last else None
        if spectra is None:
            return False
        for job in graph.across.jobs:
            with naming_step(job):
                _check_against_channels(job.step_node.settings, spectra.freq_mhz)
        return True

    def _report(self, done: int, total: int) -> None:
        if self._options.progress:
            self._options.progress("nights", done, total)

    def _finish(self, group: JobGroup, products: Iterable[Product]) -> None:
        self._records |= {job.record.step_id: job.record for job in group.jobs}
        filters = {job.product_id for job in group.jobs if job.is_filter and job.is_on_cycles}
        for product in products:
            self.products[product.product_id] = product
            self.made.add(product.product_id)
            self._unsaved.append(product)
            if product.product_id in filters:
                of_night = self._new_work.setdefault((product.work_key, product.night), {})
                of_night[product.product_id] = product
            elif product.work_key:
                of_night = self._new_work.setdefault((product.step_id, product.night), {})
                of_night[product.work_key] = product
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()


def stored_context(root: Path, state: State, graph: Graph, group: JobGroup) -> WorkerContext:
    """Return the inputs and stored products of a group of a finished run, to read them."""
    scheduler = ProductScheduler(root, state, WorkOptions())
    wanted = {one for job in group.jobs for one in (job.product_id, *job.inputs)}
    scheduler.products |= state.find_products(wanted)
    return scheduler.context(graph, group)


def _facts_by_step_id(graph: Graph, state: State) -> dict[str, Facts]:
    selected = [state.readings[one.reading_id] for one in graph.bindings.rows.get(SELECT, [])[:1]]
    by_name = facts_by_step(graph.plan, selected)
    facts = {}
    for group in (*graph.nights[:1], graph.across):
        for job in group.jobs:
            if job.record.name in by_name:
                facts[job.record.step_id] = by_name[job.record.name]
    return facts


def _check_against_channels(settings: Settings, freq_mhz: Floats) -> None:
    if settings.get("band_mhz") is not None:
        freq_mhz = freq_mhz[band_slice(freq_mhz, settings["band_mhz"])]
    for name, value in settings.items():
        terms = getattr(value, "terms", None)
        if isinstance(terms, int) and terms > len(freq_mhz):
            raise ValueError(f"{name} has {terms} terms, more than the {len(freq_mhz)} channels")

"""Computing a graph's missing products, and handing them over in batches."""

import contextlib
import dataclasses
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from edges_archive.analysis._basics import band_slice
from edges_archive.analysis.pipeline._definition import SELECT
from edges_archive.analysis.pipeline._execution.worker import perform
from edges_archive.analysis.pipeline._execution.worker_context import Bench, blaming
from edges_archive.analysis.pipeline._planning import Graph, Group, Stage
from edges_archive.analysis.pipeline._results import refuse_if_emptied
from edges_archive.store._files import Columns
from edges_archive.store._journal import Bindings, Product, State, StepRecord
from edges_archive.store._support import Progress, run_tasks, single_threaded

_SECONDS_BETWEEN_SAVES = 2.0
# Below this many nights, steps after the average take less time than starting a process.
_FEW_NIGHTS = 30


class Runner:
    """Computes products that are not among ``known``, and passes them to ``save``."""

    def __init__(
        self,
        root: Path,
        state: State,
        known: Iterable[Product],
        *,
        out: Path | None = None,
        save: Callable[[list[Product], list[StepRecord]], None] | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.root, self.out, self.state = root, out or root, state
        self.workers, self.scheduler, self.progress = workers, scheduler, progress
        self.products: dict[str, Product] = {}
        self.made: set[str] = set()
        self._by_night: dict[str | None, dict[str, list[Product]]] = defaultdict(dict)
        self._save, self._saved_at = save, time.monotonic()
        self._unsaved: list[Product] = []
        self._records: dict[str, StepRecord] = {}
        self._cache: dict[str, Columns] = {}
        self._learn(known)

    def compute(self, graph: Graph) -> None:
        """Make every product of a graph."""
        self._records |= {job.record.step_id: job.record for job in graph.jobs()}
        self._here(graph, graph.once)
        pending = [group for group in graph.nights if self._missing(group)]
        if graph.plan.recipe.source == "integrations":
            self._spread(graph, pending)
        else:
            for group in pending:
                self._here(graph, group)
        refuse_if_emptied(graph, graph.nights, self.products)
        self._here(graph, graph.across)

    def flush(self) -> None:
        """Save what is finished."""
        if self._unsaved and self._save:
            self._save(*self.take_unsaved())
        self._saved_at = time.monotonic()

    def take_unsaved(self) -> tuple[list[Product], list[StepRecord]]:
        """Return the products made since the last save, and their steps, to be saved."""
        products, self._unsaved = self._unsaved, []
        return products, [self._records[i] for i in dict.fromkeys(p.step_id for p in products)]

    def bench(self, graph: Graph, group: Group) -> Bench:
        """Return what a group's jobs need, and no more, since it may go to another process."""
        names = {job.record.name for job in group.jobs} - {SELECT}
        files = {k: v for k, v in graph.bindings.files.items() if k.partition(".")[0] in names}
        rows = {k: v for k, v in graph.bindings.rows.items() if k.partition(".")[0] in names}
        found: list[Any] = [group.rows, *files.values(), *rows.values()]
        readings = {o.reading_id: self.state.readings[o.reading_id] for many in found for o in many}
        wanted = {item for job in group.jobs for item in (job.product_id, *job.inputs)}
        return Bench(
            self.root,
            self.out,
            Bindings(files=files, rows=rows),
            readings,
            {item: self.products[item] for item in wanted if item in self.products},
            self._by_night[group.night],
            wanted & self.made,
            {key for key, reading in readings.items() if not self.state.is_whole(reading)},
        )

    def _missing(self, group: Group) -> bool:
        return any(job.product_id not in self.products for job in group.jobs)

    def _here(self, graph: Graph, group: Group) -> None:
        if self._missing(group):
            bench = dataclasses.replace(self.bench(graph, group), cache=self._cache)
            try:
                with single_threaded():
                    perform((bench, group))
            finally:
                self._finish(bench.made)

    def _spread(self, graph: Graph, groups: list[Group]) -> None:
        reads_raw = any(
            job.node and job.node.stage is Stage.CYCLES and job.product_id not in self.products
            for group in groups
            for job in group.jobs
        )
        workers = self.workers if reads_raw or len(groups) > _FEW_NIGHTS else 1
        tasks = [(self.bench(graph, group), group) for group in groups]
        results = run_tasks(_perform_and_forget, tasks, workers=workers, scheduler=self.scheduler)
        checked = not graph.across.jobs
        with contextlib.closing(results):
            self._report(0, len(groups))
            for done, (position, products) in enumerate(results, 1):
                self._finish(products)
                self._report(done, len(groups))
                checked = checked or self._check_last_steps(graph, groups[position])

    def _check_last_steps(self, graph: Graph, night: Group) -> bool:
        """Once one night shows the channels, refuse bands and models that cannot fit them."""
        ends = {job.product_id for job in night.jobs}.intersection(
            item for job in graph.across.jobs for item in job.spectra
        )
        spectra = self.bench(graph, night).spectra(ends.pop()) if ends else None
        if spectra is None:
            return False
        for job in graph.across.jobs:
            with blaming(job):
                _check_against(job.node.settings if job.node else {}, spectra.freq_mhz)
        return True

    def _report(self, done: int, total: int) -> None:
        if self.progress and total:
            self.progress("nights", done, total)

    def _finish(self, products: list[Product]) -> None:
        self._learn(products)
        self.made.update(product.product_id for product in products)
        self._unsaved += products
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.flush()

    def _learn(self, products: Iterable[Product]) -> None:
        for product in products:
            self.products[product.product_id] = product
            # A file made elsewhere cannot stand in for another product of this archive.
            if product.work_key and self.out == self.root:
                self._by_night[product.night].setdefault(product.work_key, []).append(product)


def _perform_and_forget(task: tuple[Bench, Group]) -> list[Product]:
    """Work on a copy of the bench, so that a finished night's tables do not stay in memory."""
    return perform((dataclasses.replace(task[0], cache={}), task[1]))


def _check_against(settings: dict[str, Any], freq_mhz: Any) -> None:
    if settings.get("band_mhz") is not None:
        freq_mhz = freq_mhz[band_slice(freq_mhz, settings["band_mhz"])]
    for name, value in settings.items():
        terms = getattr(value, "terms", None)
        if isinstance(terms, int) and terms > len(freq_mhz):
            raise ValueError(f"{name} has {terms} terms, more than the {len(freq_mhz)} channels")

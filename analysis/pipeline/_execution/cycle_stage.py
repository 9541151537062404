"""One night's cycles: a pass for the filters' statistics, and one to average those kept."""

import dataclasses
from collections.abc import Iterable, Iterator

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import SELECT, SELECTION, Cycles, Output
from edges_archive.analysis.pipeline._execution.cycle_filters import CycleFilters
from edges_archive.analysis.pipeline._execution.cycle_reading import ChunkSteps, read_chunks
from edges_archive.analysis.pipeline._execution.cycle_sums import CycleSummer, stand_in
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.outputs import (
    joined_outputs,
    with_channel_flags,
    with_reasons,
    without_spectra,
)
from edges_archive.analysis.pipeline._execution.worker_context import CYCLE_SUMS, WorkerContext
from edges_archive.analysis.pipeline._planning import JobGroup, StepJob
from edges_archive.store._support import make_id


class CycleStage:
    """The jobs of a raw night, up to and including the step that averages it."""

    def __init__(self, context: WorkerContext, group: JobGroup) -> None:
        self._context = context
        self._group = group
        jobs = [job for job in group.jobs if job.is_on_cycles]
        split = [job.record.name for job in jobs].index(SELECTION)
        self._source = jobs[0]
        # The filters and the steps among them see every selected cycle.
        self._filtering = jobs[1:split]
        self._selection = jobs[split]
        # The steps after the last filter see only the kept cycles.
        self._averaging = jobs[split + 1 :]
        self._chain = [job for job in (*self._filtering, *self._averaging) if not job.is_filter]
        self._cycles = context.cycles(group.rows)
        self._steps = ChunkSteps(context)

    def make_products(self) -> None:
        """Make the products that are missing."""
        context = self._context
        for job in (self._source, *self._filtering):
            if not context.has(job) and not job.is_filter:
                # Transformed cycles are too large to store, so these products are lineage only.
                context.record(job, [], "", self._with_reasons(job, Output()).notes, [])
        if not all(map(context.has, [*self._filtering, self._selection])):
            CycleFilters(context, self._group, self._cycles, self._filtering).judge(self._selection)
        kept = context.tables(context.products[self._selection.product_id])["selections"]["kept"]
        rows = self._cycles.rows
        context.night_cycles = {SELECT: rows, SELECTION: rows.select(kept)}
        if not all(map(context.has, self._averaging)):
            self._average(self._cycles.select(kept))

    def _average(self, kept: Cycles) -> None:
        context = self._context
        kept_key = context.content_key(self._selection.product_id)
        values_key = self._averaging[-1].values_key
        missing = [job for job in self._averaging if not context.has(job)]
        work_keys = [make_id(job.record.step_id, values_key, kept_key) for job in missing]
        if all(key in context.earlier_work for key in work_keys):
            for job, work_key in zip(missing, work_keys, strict=True):
                context.reuse(job, work_key)
            return
        sums = None
        outputs = {}
        if len(kept):
            context.require_raw_spectra(self._group.rows)
            sums = CycleSummer(context, self._steps, self._chain).sums_of(kept)
            if sums:
                outputs = self._stream([stand_in(kept, sums.freq_mhz)])
            else:
                outputs = self._stream(read_chunks(kept, self._chain))
        for job, work_key in zip(missing, work_keys, strict=True):
            output = outputs.get(job.product_id, Output())
            blobs = []
            if sums and output.spectra is not None:
                output = dataclasses.replace(output, spectra=sums.average(output.spectra))
                blobs.append(context.write_table(CYCLE_SUMS, sums.table(job.values_key)))
            context.write(job, self._with_reasons(job, output), work_key, blobs)

    def _stream(self, raw_chunks: Iterable[Spectra]) -> dict[str, Output]:
        """Pass cycles through every step, and return what each step after the filters gave."""
        chain = self._chain
        reducer = chain[-1] if chain[-1].step_node.step.reduces else None
        parts: dict[str, list[Output]] = {job.product_id: [] for job in self._averaging}

        def transformed_chunks() -> Iterator[Spectra]:
            for chunk in raw_chunks:
                for job in chain:
                    if job is reducer:
                        break
                    chunk, output = self._steps.transform(job, chunk)
                    if job.product_id in parts:
                        parts[job.product_id].append(without_spectra(output))
                yield chunk

        chunks = transformed_chunks()
        outputs = {}
        if reducer:
            node = reducer.step_node
            with naming_step(reducer):
                inputs = [chunks, *self._steps.arguments(reducer)]
                output = node.step.apply(node.name, inputs, node.settings)
            outputs[reducer.product_id] = with_channel_flags(output)
        # With no reducer, or one that stopped early, the other steps must still see every cycle.
        for _ in chunks:
            pass
        for product_id, of_job in parts.items():
            outputs.setdefault(product_id, joined_outputs(of_job))
        return outputs

    def _with_reasons(self, job: StepJob, output: Output) -> Output:
        if job.node is None or job.node.step.gives != "flags":
            return output
        return with_reasons(output, job, self._cycles.rows, self._steps.arguments(job))

"""The first pass over a night's cycles: each filter's verdict, and the cycles that are kept."""

from dataclasses import dataclass, field

import numpy as np

from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline._definition import Cycles, Output, collecting_warnings
from edges_archive.analysis.pipeline._execution.borrowed_flags import borrowed_verdicts
from edges_archive.analysis.pipeline._execution.cycle_reading import (
    ChunkSteps,
    band_needed,
    read_chunks,
)
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.outputs import with_reasons
from edges_archive.analysis.pipeline._execution.worker_context import WorkerContext
from edges_archive.analysis.pipeline._planning import JobGroup, StepJob
from edges_archive.store._support import make_id


@dataclass
class _Measures:
    """One filter's value for each selected cycle, and which of them are known so far."""

    values: Floats
    known: Bools
    warnings: list[str] = field(default_factory=list)


class CycleFilters:
    """Judges one night. ``jobs`` are its steps up to the last filter, in order."""

    def __init__(
        self, context: WorkerContext, group: JobGroup, cycles: Cycles, jobs: list[StepJob]
    ) -> None:
        self._context = context
        self._group = group
        self._cycles = cycles
        self._rows = cycles.rows
        self._jobs = jobs
        self._steps = ChunkSteps(context)
        self._labels = {key: self._rows.aux[key] for key in ("night", "file_id", "cycle")}

    def judge(self, selection: StepJob) -> None:
        """Make the filters' missing products, and then that of the selection."""
        context = self._context
        filters = [job for job in self._jobs if job.is_filter]
        measures = self._measure_all([job for job in filters if not context.has(job)])
        kept: Bools = np.ones(len(self._rows), bool)
        left_after = {}
        for job in filters:
            if not context.has(job):
                self._write_verdicts(job, measures[job.product_id], kept)
            verdicts = context.tables(context.products[job.product_id])["integration_flags"]
            kept = kept & ~verdicts["flagged"]
            left_after[job.record.name] = int(kept.sum())
        if not context.has(selection):
            self._write_selection(selection, kept, left_after)

    def _write_verdicts(self, job: StepJob, measures: _Measures, kept: Bools) -> None:
        node = job.step_node
        rows = self._rows.replace(aux={**self._rows.aux, "kept": kept})
        with naming_step(job), collecting_warnings() as warnings:
            statistic, flagged = node.step.verdict(measures.values, rows, node.settings)
        if job.verdicts_from is not None:
            flagged = borrowed_verdicts(self._context, job, rows)
        elif self._is_blinded(job) and np.isnan(statistic).all():
            flagged = np.zeros(len(rows), bool)
            warnings.append("manual flags leave it nothing to judge, so it passes every cycle")
        table = {
            **self._labels,
            "statistic": statistic,
            "flagged": flagged,
            "measure": measures.values,
        }
        output = Output(
            tables={"integration_flags": table},
            notes={"cycles_flagged": int(flagged.sum())},
            warnings=[*measures.warnings, *warnings],
        )
        output = with_reasons(output, job, rows, self._steps.arguments(job))
        self._context.write(job, output, job.values_key)

    def _is_blinded(self, job: StepJob) -> bool:
        """Say whether a band was flagged by hand before a filter that reads channels."""
        earlier = self._jobs[: self._jobs.index(job)]
        has_band_flags = any(one.raw.flags and not one.is_filter for one in earlier)
        return has_band_flags and band_needed([job]) != "none"

    def _write_selection(self, job: StepJob, kept: Bools, left_after: dict[str, int]) -> None:
        rows, labels = self._rows, self._labels
        reading_ids = {one.file_id: one.reading_id for one in self._context.readings.values()}
        kept_readings = [reading_ids[file_id] for file_id in labels["file_id"][kept]]
        kept_key = make_id(*kept_readings, labels["cycle"][kept].astype("<i4").tobytes().hex())
        table = {
            **labels,
            "time_utc": rows.time_utc,
            "time_noise_utc": rows.aux["time_noise_utc"],
            "lst_hours": rows.lst_hours,
            "kept": kept,
        }
        notes = {
            "cycles": len(kept),
            "kept": int(kept.sum()),
            "left": left_after,
            "kept_key": kept_key,
        }
        self._context.write(job, Output(tables={"selections": table}, notes=notes))

    def _measure_all(self, filters: list[StepJob]) -> dict[str, _Measures]:
        """Return each filter's measures, reading only cycles that no earlier product measured."""
        measures = {job.product_id: self._recall(job) for job in filters}
        every_cycle = np.ones(len(self._rows), bool)
        in_one_pass = []
        for job in filters:
            if band_needed(self._chain([job])) == "none":
                self._measure([job], every_cycle, measures)
            elif measures[job.product_id].known.all():
                continue
            elif job.step_node.step.is_plugin:
                # A pass of its own, so that what it sees does not depend on the other filters.
                self._context.require_raw_spectra(self._group.rows)
                self._measure([job], every_cycle, measures)
            else:
                in_one_pass.append(job)
        if in_one_pass:
            self._context.require_raw_spectra(self._group.rows)
            known = np.logical_and.reduce([measures[job.product_id].known for job in in_one_pass])
            self._measure(in_one_pass, ~known, measures)
        return measures

    def _recall(self, job: StepJob) -> _Measures:
        """Return what earlier runs measured, with another threshold or another selection."""
        count = len(self._rows)
        measures = _Measures(np.full(count, np.nan), np.zeros(count, bool))
        if band_needed(self._chain([job])) == "none":
            return measures
        for earlier in reversed(self._context.earlier_work.get(job.values_key, [])):
            if measures.known.all():
                break
            table = self._context.tables(earlier)["integration_flags"]
            for file_id in set(table["file_id"]):
                theirs = np.flatnonzero(table["file_id"] == file_id)
                ours = np.flatnonzero(self._labels["file_id"] == file_id)
                _, here, there = np.intersect1d(
                    self._labels["cycle"][ours], table["cycle"][theirs], return_indices=True
                )
                measures.values[ours[here]] = table["measure"][theirs[there]]
                measures.known[ours[here]] = True
        return measures

    def _measure(self, filters: list[StepJob], which: Bools, into: dict[str, _Measures]) -> None:
        chain = self._chain(filters)
        positions = np.flatnonzero(which)
        start = 0
        for chunk in read_chunks(self._cycles.select(which), chain):
            here = positions[start : start + len(chunk)]
            start += len(chunk)
            for job in chain:
                if not job.is_filter:
                    chunk, _ = self._steps.transform(job, chunk)
                    continue
                node, measures = job.step_node, into[job.product_id]
                inputs = [chunk, *self._steps.arguments(job)]
                with naming_step(job), collecting_warnings() as warnings:
                    measures.values[here] = node.step.measure(inputs, node.settings)
                measures.known[here] = True
                measures.warnings += warnings

    def _chain(self, filters: list[StepJob]) -> list[StepJob]:
        """Return these filters, among the other steps that come before the last of them."""
        wanted = {job.product_id for job in filters}
        last = max(i for i, job in enumerate(self._jobs) if job.product_id in wanted)
        jobs = self._jobs[: last + 1]
        return [job for job in jobs if job.product_id in wanted or not job.is_filter]

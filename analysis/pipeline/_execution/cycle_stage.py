"""One night's cycles: a pass for the filters' statistics, and one to average those kept."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline._definition import SELECT, SELECTION, Channels, Cycles, Output
from edges_archive.analysis.pipeline._execution.worker_context import (
    Bench,
    blaming,
    flag_rows,
    stacked,
)
from edges_archive.analysis.pipeline._planning import Group, Job, Node
from edges_archive.store._support import make_id

_WIDE_CHUNK_ROWS = 128


class CycleStage:
    """The jobs of a night up to and including its reducer."""

    def __init__(self, bench: Bench, group: Group, jobs: list[Job]) -> None:
        self.bench, self.group = bench, group
        split = next(i for i, job in enumerate(jobs) if job.record.name == SELECTION)
        self.source, self.judging = jobs[0], jobs[1:split]
        self.selection, self.reducing = jobs[split], jobs[split + 1 :]
        self.cycles = bench.cycles(group.rows)
        self.rows = self.cycles.rows
        self._arguments: dict[str, list[Any]] = {}

    def perform(self) -> None:
        """Make the products that are missing."""
        for job in (self.source, *self.judging):
            if self._missing(job) and not (job.node and job.node.step.judge):
                self.bench.record(job, [], "", {}, [])
        if self._missing(self.selection) or any(map(self._missing, self.judging)):
            self._judge()
        kept = self.bench.tables(self.bench.products[self.selection.product_id])["selections"][
            "kept"
        ]
        self.bench.night_cycles = {SELECT: self.rows, SELECTION: self.rows.select(kept)}
        if any(map(self._missing, self.reducing)):
            self._reduce(self.cycles.select(kept))

    def _missing(self, job: Job) -> bool:
        return job.product_id not in self.bench.products

    def _judge(self) -> None:
        filters = [job for job in self.judging if _node(job).step.judge]
        measures = self._measures([job for job in filters if self._missing(job)])
        labels = {key: self.rows.aux[key] for key in ("night", "file_id", "cycle")}
        kept: Bools = np.ones(len(self.rows), bool)
        left = {}
        for job in filters:
            if self._missing(job):
                node, measure = _node(job), measures[job.product_id]
                rows = self.rows.replace(aux={**self.rows.aux, "kept": kept})
                with blaming(job):
                    statistic, flagged = node.step.verdict(measure, rows, node.settings)
                table = {**labels, "statistic": statistic, "flagged": flagged, "measure": measure}
                notes = {"cycles_flagged": int(flagged.sum())}
                output = Output(tables={"integration_flags": table}, notes=notes)
                self.bench.keep(job, output, job.values_key)
            verdicts = self.bench.tables(self.bench.products[job.product_id])["integration_flags"]
            kept = kept & ~verdicts["flagged"]
            left[job.record.name] = int(kept.sum())
        if self._missing(self.selection):
            self._note_selection(labels, kept, left)

    def _note_selection(self, labels: dict[str, Any], kept: Bools, left: dict[str, int]) -> None:
        rows = self.rows
        readings = {r.file_id: r.reading_id for r in self.bench.readings.values()}
        files = [readings[file_id] for file_id in labels["file_id"][kept]]
        key = make_id(*files, labels["cycle"][kept].astype("<i4").tobytes().hex())
        times = {"time_utc": rows.time_utc, "time_noise_utc": rows.aux["time_noise_utc"]}
        table = {**labels, **times, "lst_hours": rows.lst_hours, "kept": kept}
        notes = {"cycles": len(kept), "kept": int(kept.sum()), "left": left, "kept_key": key}
        self.bench.keep(self.selection, Output(tables={"selections": table}, notes=notes))

    def _measures(self, filters: list[Job]) -> dict[str, Floats]:
        """Return each filter's measure, reading only cycles that no earlier product measured."""
        recalled = {job.product_id: self._recall(job) for job in filters}
        for job in filters:
            # Such a filter is too cheap to be a reason for reading spectra.
            if _band(self._chain([job])) == "none":
                self._measure([job], np.ones(len(self.rows), bool), recalled)
        pending = [job for job in filters if not recalled[job.product_id][1].all()]
        if pending:
            self.bench.need_raw(self.group.rows)
            unknown = ~np.logical_and.reduce([recalled[job.product_id][1] for job in pending])
            self._measure(pending, unknown, recalled)
        return {product_id: values for product_id, (values, _) in recalled.items()}

    def _recall(self, job: Job) -> tuple[Floats, Bools]:
        values, known = np.full(len(self.rows), np.nan), np.zeros(len(self.rows), bool)
        for twin in reversed(self.bench.equivalents.get(job.values_key, [])):
            if known.all():
                break
            table = self.bench.tables(twin)["integration_flags"]
            for file_id in set(table["file_id"]):
                theirs, ours = table["file_id"] == file_id, self.rows.aux["file_id"] == file_id
                _, here, there = np.intersect1d(
                    self.rows.aux["cycle"][ours], table["cycle"][theirs], return_indices=True
                )
                here = np.flatnonzero(ours)[here]
                values[here], known[here] = table["measure"][theirs][there], True
        return values, known

    def _measure(
        self, filters: list[Job], which: Bools, into: dict[str, tuple[Floats, Bools]]
    ) -> None:
        chain, places = self._chain(filters), np.flatnonzero(which)
        for chunk in _chunks(self.cycles.select(which), chain):
            here, places = places[: len(chunk)], places[len(chunk) :]
            for job in chain:
                node = _node(job)
                if node.step.judge:
                    values, known = into[job.product_id]
                    with blaming(job):
                        values[here] = node.step.measure([chunk, *self._inputs(job)], node.settings)
                    known[here] = True
                else:
                    chunk, _ = self._transform(job, chunk)

    def _chain(self, filters: list[Job]) -> list[Job]:
        """Return these filters, among the transforms that come before the last of them."""
        wanted = {job.product_id for job in filters}
        last = max(i for i, job in enumerate(self.judging) if job.product_id in wanted)
        jobs = self.judging[: last + 1]
        return [job for job in jobs if job.product_id in wanted or not _node(job).step.judge]

    def _reduce(self, cycles: Cycles) -> None:
        kept_key = self.bench.content_key(self.selection.product_id)
        end = self.reducing[-1].values_key
        keys = {job.product_id: make_id(job.record.step_id, end, kept_key) for job in self.reducing}
        missing = [job for job in self.reducing if self._missing(job)]
        if all(keys[job.product_id] in self.bench.equivalents for job in missing):
            for job in missing:
                self.bench.reuse(job, keys[job.product_id])
            return
        outputs = self._stream(cycles) if len(cycles) else {}
        for job in missing:
            self.bench.keep(job, outputs.get(job.product_id, Output()), keys[job.product_id])

    def _stream(self, cycles: Cycles) -> dict[str, Output]:
        self.bench.need_raw(self.group.rows)
        chain = [job for job in (*self.judging, *self.reducing) if not _node(job).step.judge]
        reducer = chain[-1] if _node(chain[-1]).step.reduces else None
        asides: dict[str, list[Output]] = {job.product_id: [] for job in self.reducing}

        def chunks() -> Iterator[Spectra]:
            for chunk in _chunks(cycles, chain):
                for job in chain[: -1 if reducer else None]:
                    chunk, output = self._transform(job, chunk)
                    if job.product_id in asides:
                        asides[job.product_id].append(_aside(output))
                yield chunk

        stream, outputs = chunks(), {}
        if reducer:
            node = _node(reducer)
            with blaming(reducer):
                result = node.step.apply(node.name, [stream, *self._inputs(reducer)], node.settings)
            outputs[reducer.product_id] = with_flag_table(result)
        for _ in stream:
            pass
        for product_id, parts in asides.items():
            outputs.setdefault(product_id, joined_asides(parts))
        return outputs

    def _transform(self, job: Job, chunk: Spectra) -> tuple[Spectra, Output]:
        node = _node(job)
        with blaming(job):
            output = node.step.apply(node.name, [chunk, *self._inputs(job)], node.settings)
            if output.spectra is not None and len(output.spectra) != len(chunk):
                raise ValueError("a step on cycles must keep every row; drop rows with a filter")
        return (chunk if output.spectra is None else output.spectra), output

    def _inputs(self, job: Job) -> list[Any]:
        if job.product_id not in self._arguments:
            self._arguments[job.product_id] = self.bench.arguments(job)
        return self._arguments[job.product_id]


def with_flag_table(output: Output) -> Output:
    """Add the rows of ``channel_flags``, and their count, to what a step returned."""
    if output.flags is None or output.spectra is None:
        return output
    tables = {**output.tables, "channel_flags": flag_rows(output.spectra, output.flags)}
    notes = {**output.notes, "values_flagged": int(output.flags.sum()), "values": output.flags.size}
    return Output(output.spectra, None, tables, notes, output.warnings)


def joined_asides(parts: list[Output]) -> Output:
    """Join the tables, notes and warnings of several calls of one step."""
    notes = {key: value for part in parts for key, value in part.notes.items()}
    for key in notes.keys() & {"values_flagged", "values", "rows_flagged", "rows"}:
        notes[key] = sum(part.notes.get(key, 0) for part in parts)
    warnings = [warning for part in parts for warning in part.warnings]
    return Output(None, None, stacked([part.tables for part in parts]), notes, warnings)


def _aside(output: Output) -> Output:
    output = with_flag_table(output)
    return Output(None, None, output.tables, output.notes, output.warnings)


def _node(job: Job) -> Node:
    assert job.node
    return job.node


def _chunks(cycles: Cycles, chain: list[Job]) -> Iterator[Spectra]:
    """Read what a chain needs. A band that the data lack is its last step's fault."""
    with blaming(chain[-1]):
        yield from cycles.chunks(_band(chain), _chunk_rows(chain))


def _band(chain: list[Job]) -> Channels:
    """Return the channels to read so that every step of a chain has what it needs."""
    needed: Channels = "none"
    for position, node in enumerate(map(_node, reversed(chain))):
        own = node.step.band(node.settings)
        if node.step.judge or position == 0:
            needed = _union(needed, own)
        elif not node.step.elementwise:
            needed = needed if own == "none" else own
        elif not isinstance(own, str) and needed == "all":
            needed = own
    return needed


def _union(first: Channels, second: Channels) -> Channels:
    if isinstance(first, str) or isinstance(second, str):
        return "all" if "all" in (first, second) else second if first == "none" else first
    return min(first[0], second[0]), max(first[1], second[1])


def _chunk_rows(chain: list[Job]) -> int | None:
    steps = [_node(job).step for job in chain]
    narrow = all(step.elementwise or step.judge or step.reduces for step in steps)
    return None if narrow else _WIDE_CHUNK_ROWS

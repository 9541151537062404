"""Computing one group of jobs. This is what a worker does."""

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._execution.cycle_stage import (
    CycleStage,
    joined_asides,
    with_flag_table,
)
from edges_archive.analysis.pipeline._execution.worker_context import Bench, blaming
from edges_archive.analysis.pipeline._planning import Group, Job, Stage
from edges_archive.analysis.pipeline._results import imported_spectra, row_labels
from edges_archive.store._journal import Product
from edges_archive.store._support import make_id


def perform(task: tuple[Bench, Group]) -> list[Product]:
    """Return the group's products that the bench did not have."""
    bench, group = task
    jobs = group.jobs
    if group.night:
        on_cycles = [job for job in jobs if not job.node or job.node.stage is Stage.CYCLES]
        CycleStage(bench, group, on_cycles).perform()
    for job in jobs:
        if job.product_id in bench.products:
            continue
        if job.node:
            _perform_job(bench, job)
        else:
            with blaming(job):
                spectra = imported_spectra(bench.root, bench.readings, group.rows)
            bench.keep(job, Output(spectra, notes={"rows": len(spectra)}))
    return bench.made


def _perform_job(bench: Bench, job: Job) -> None:
    assert job.node
    contents = [bench.content_key(product_id, spectra_only=True) for product_id in job.spectra]
    contents += [name + bench.content_key(product_id) for name, product_id in job.roles.items()]
    work_key = make_id(job.record.step_id, job.files_key, job.node.stage.name, *contents)
    if bench.reuse(job, work_key):
        return
    if not job.node.step.takes_spectra:
        bench.keep(job, _apply(bench, job, None), work_key)
        return
    blocks = [found for found in map(bench.spectra, job.spectra) if found is not None]
    if not blocks:
        bench.keep(job, Output(), work_key)
        return
    with blaming(job):
        spectra = Spectra.join(blocks) if len(blocks) > 1 else blocks[0]
    if job.node.stage is Stage.NIGHT and not job.night:
        output = _night_by_night(bench, job, spectra)
    else:
        output = _apply(bench, job, spectra)
    # Spectra that a step only looked at pass on to the next.
    flow = spectra if output.spectra is None else output.spectra
    notes = {**output.notes, **_survivors(flow)}
    bench.keep(job, Output(flow, None, output.tables, notes, output.warnings), work_key)


def _apply(bench: Bench, job: Job, spectra: Spectra | None) -> Output:
    assert job.node
    node, first = job.node, [] if spectra is None else [spectra]
    with blaming(job):
        given = [iter(first)] if node.step.reduces else first
        output = node.step.apply(node.name, [*given, *bench.arguments(job)], node.settings)
    if not node.step.judge or output.spectra is None:
        return with_flag_table(output)
    flagged = output.spectra.flags[node.name][:, 0]
    statistic = output.spectra.aux[f"{node.name}_statistic"]
    table = {**row_labels(output.spectra), "statistic": statistic, "flagged": flagged}
    notes = {"rows_flagged": int(flagged.sum()), "rows": len(flagged)}
    return Output(output.spectra, tables={"night_flags": table}, notes=notes)


def _night_by_night(bench: Bench, job: Job, spectra: Spectra) -> Output:
    nights = spectra.aux["night"]
    parts = [spectra.select(nights == night) for night in np.unique(nights)]
    outputs = [_apply(bench, job, part) for part in parts]
    aside = joined_asides(outputs)
    results = [p if o.spectra is None else o.spectra for p, o in zip(parts, outputs, strict=True)]
    with blaming(job):
        return Output(Spectra.join(results), None, aside.tables, aside.notes, aside.warnings)


def _survivors(spectra: Spectra) -> dict[str, int]:
    """Count what is left, for summaries and for saying which step left nothing."""
    alive = ~spectra.flagged.all(axis=1)
    counts = {"rows_left": int(alive.sum())}
    nights = spectra.aux.get("night")
    if nights is not None and not np.isnat(nights).any():
        # Two imported nights can share a date; the LST bins of a raw night always do.
        binned = "lst_bin_hours" in spectra.aux
        counts |= {
            "by_night": True,
            "nights_left": len(set(nights[alive])) if binned else counts["rows_left"],
        }
    if "n_integrations" in spectra.aux:
        counts["cycles_left"] = int(np.nansum(spectra.aux["n_integrations"][alive]))
    return counts

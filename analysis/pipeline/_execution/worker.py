"""Making the missing products of one group of jobs. This is what a worker does."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._execution.borrowed_flags import with_borrowed
from edges_archive.analysis.pipeline._execution.cycle_stage import CycleStage
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.joining import joined_nights
from edges_archive.analysis.pipeline._execution.outputs import (
    joined_outputs,
    survivor_counts,
    with_channel_flags,
    with_night_flags,
    with_reasons,
)
from edges_archive.analysis.pipeline._execution.worker_context import (
    NIGHT_PACKS,
    StepArgument,
    WorkerContext,
)
from edges_archive.analysis.pipeline._planning import JobGroup, Stage, StepJob
from edges_archive.analysis.pipeline._results import imported_spectra
from edges_archive.store._journal import BoundNight, Product
from edges_archive.store._support import make_id


@dataclass(frozen=True)
class GroupTask:
    """The message to a worker: a group of jobs, with their inputs. It answers with products."""

    context: WorkerContext
    group: JobGroup


def run_task(task: GroupTask) -> list[Product]:
    """Do a task with a cache of its own, so that a finished night's tables leave memory."""
    return make_products(dataclasses.replace(task.context, cache={}), task.group)


def make_products(context: WorkerContext, group: JobGroup) -> list[Product]:
    """Make and return the group's products that the context lacks."""
    if group.night:
        CycleStage(context, group).make_products()
    for job in group.jobs:
        if context.has(job):
            continue
        if job.node:
            _make_product(context, job)
            continue
        with naming_step(job):
            if group.run_nights:
                spectra = _nights_of_other_runs(context, group.run_nights)
            else:
                spectra = imported_spectra(context.root, context.readings, group.rows)
        # A night of another run is several rows if it was binned in LST.
        notes = {"rows": len(group.run_nights) or len(spectra)}
        context.write(job, Output(spectra, notes=notes))
    return context.made


def _nights_of_other_runs(context: WorkerContext, nights: list[BoundNight]) -> Spectra:
    blocks = []
    for one in nights:
        spectra = context.spectra(one.product_id)
        assert spectra is not None
        if context.products[one.product_id].night is None:
            spectra = spectra.select(spectra.time_utc == np.datetime64(one.time_utc))
        blocks.append(spectra)
    return Spectra.join(blocks)


def _make_product(context: WorkerContext, job: StepJob) -> None:
    node = job.step_node
    work_key = _work_key(context, job)
    if context.reuse(job, work_key):
        return
    if not node.step.takes_spectra:
        with naming_step(job):
            output = node.step.apply(node.name, context.arguments(job), node.settings)
        context.write(job, with_channel_flags(output), work_key)
        return
    with naming_step(job):
        joined = joined_nights(context, job)
    spectra = joined.spectra
    if spectra is None:
        context.write(job, Output(), work_key)
        return
    with naming_step(job):
        arguments = context.arguments(job)
        if node.stage is Stage.NIGHT and job.night is None:
            output = _apply_night_by_night(context, job, spectra, arguments)
        else:
            output = _apply(context, job, spectra, arguments)
    output = with_reasons(output, job, spectra, arguments)
    # Spectra that a step only looked at pass on to the next.
    if output.spectra is not None:
        spectra = output.spectra
    notes = {**output.notes, **survivor_counts(spectra)}
    if joined.packs:
        notes[NIGHT_PACKS] = list(joined.packs)
    output = dataclasses.replace(output, spectra=spectra, notes=notes)
    context.write(job, output, work_key, list(joined.packs.values()))


def _work_key(context: WorkerContext, job: StepJob) -> str:
    contents = [context.content_key(one, spectra_only=True) for one in job.spectra]
    contents += [name + context.content_key(one) for name, one in job.roles.items()]
    if job.verdicts_from is not None:
        contents += ["from", *job.verdicts_from]
    return make_id(job.record.step_id, job.raw.key, job.step_node.stage.name, *contents)


def _apply(
    context: WorkerContext, job: StepJob, spectra: Spectra, arguments: list[StepArgument]
) -> Output:
    node = job.step_node
    first = iter([spectra]) if node.step.reduces else spectra
    output = node.step.apply(node.name, [first, *arguments], node.settings)
    if job.verdicts_from is not None:
        output = with_borrowed(context, job, spectra, output)
    if job.is_filter:
        return with_night_flags(output, node.name)
    return with_channel_flags(output)


def _apply_night_by_night(
    context: WorkerContext, job: StepJob, spectra: Spectra, arguments: list[StepArgument]
) -> Output:
    """Give a step each date alone, as it would get it if the nights were raw."""
    step = job.step_node.step
    if step.elementwise and not step.is_plugin:
        # One call gives the same spectra. Only a step's own tables are made for each night.
        output = _apply(context, job, spectra, arguments)
        if set(output.tables) <= {"channel_flags"}:
            return output
    nights = spectra.aux["night"]
    outputs, results = [], []
    for night in np.unique(nights):
        part = spectra.select(nights == night)
        output = _apply(context, job, part, arguments)
        outputs.append(output)
        results.append(part if output.spectra is None else output.spectra)
    return dataclasses.replace(joined_outputs(outputs), spectra=Spectra.join(results))

"""Repeating a stored run in memory from its calibration on, with its nights and flags fixed.

A step that only flags is not run again: its stored flags stand. Every other step is, and its result
takes the stored flags too. So a change in the fit comes from the calibration alone.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats, read_only
from edges_archive.analysis.pipeline._budget.fitting import RepeatedFit
from edges_archive.analysis.pipeline._budget.lab import (
    Change,
    LabSolution,
    lab_solution,
    with_reflection,
)
from edges_archive.analysis.pipeline._budget.uncertainties import (
    ANTENNA,
    BEAM,
    LAB_REFLECTIONS,
    LAB_SPECTRA,
)
from edges_archive.analysis.pipeline._definition import Settings, Step, Tables
from edges_archive.analysis.pipeline._execution import WorkerContext, graph_of, stored_context
from edges_archive.analysis.pipeline._planning import Graph, JobGroup, Node, Stage, StepJob
from edges_archive.analysis.receiver import SOURCES
from edges_archive.store._journal import Run, State
from edges_archive.store._support import RecipeError

_LOSS_STEPS = ("balun_loss", "table_loss", "network_loss")
_BEAM_STEPS = ("beam", "imported_beam", "gridded_beam")
_LAB_INPUTS = (LAB_SPECTRA, *LAB_REFLECTIONS, *SOURCES)
# A replay with nothing changed must give the stored spectrum to within this.
_SAME_K = 1e-6


@dataclass(frozen=True)
class _StoredStep:
    """One step on one block of spectra, with its other inputs and the spectra that it gave."""

    name: str
    step: Step
    settings: Settings
    kind: Literal["flags", "beam", "loss", "other"]
    after: Spectra
    arguments: dict[str, object]
    # The product behind each argument that is another step's tables.
    products: dict[str, str]
    night_by_night: bool
    beam_factors: Floats | None = None

    def repeat(self, spectra: Spectra, change: Change | None, tables: dict[str, Tables]) -> Spectra:
        """Return the step's result for other data. ``tables`` replace those of some products."""
        data, model = spectra.data, spectra.model
        if self.beam_factors is not None:
            factors = self.beam_factors
            if change and change.input == BEAM:
                factors = factors ** (1 + change.size)
            data = data / factors
            if model is not None:
                model = model / factors
        elif self.kind != "flags":
            result = self._apply(spectra, tables)
            data, model = result.data, result.model
            if self.kind == "loss" and change and change.input == self.name:
                excess_k = self._loss_error_k(spectra, result, change)
                data = data + excess_k
                if model is not None:
                    model = model + excess_k
        return self.after.replace(data=read_only(data), model=model)

    def _apply(self, spectra: Spectra, tables: dict[str, Tables]) -> Spectra:
        arguments = [
            tables.get(self.products.get(name, ""), given) for name, given in self.arguments.items()
        ]
        parts = [spectra]
        if self.night_by_night:
            nights = spectra.aux["night"]
            parts = [spectra.select(nights == night) for night in np.unique(nights)]
        results = []
        for part in parts:
            first = iter([part]) if self.step.reduces else part
            made = self.step.apply(self.name, [first, *arguments], self.settings).spectra
            results.append(part if made is None else made)
        return Spectra.join(results) if len(results) > 1 else results[0]

    def _loss_error_k(self, before: Spectra, after: Spectra, change: Change) -> Floats:
        """Return what a larger loss, or a warmer lossy part, adds to the corrected spectra."""
        # The correction is T_part + (T - T_part) / gain, so its slope in T gives the gain.
        gain = 1 / (self._apply(before.replace(data=before.data + 1), {}).data - after.data)
        if change.quantity == "temperature_k":
            return -change.size * (1 / gain - 1)
        scale = 1 + change.size
        return (after.data - before.data) * (scale * gain / (1 - scale * (1 - gain)) - 1)


@dataclass(frozen=True)
class _StepChain:
    """Stored spectra, and the steps that are repeated on them."""

    start: Spectra
    steps: list[_StoredStep]

    def repeat(self, start: Spectra, change: Change | None, tables: dict[str, Tables]) -> Spectra:
        spectra = start
        for step in self.steps:
            spectra = step.repeat(spectra, change, tables)
        return spectra


@dataclass(frozen=True)
class Replay:
    """All that it takes to repeat a run. The calibration inputs are keyed by product id."""

    nights: list[_StepChain]
    across: _StepChain
    fit: RepeatedFit
    antennas: dict[str, Tables]
    labs: dict[str, LabSolution | None]

    def inputs(self) -> list[str]:
        """Return the inputs that can be changed in this run."""
        steps = [step for chain in (*self.nights, self.across) for step in chain.steps]
        found = [step.name for step in steps if step.kind == "loss"]
        if any(step.kind == "beam" for step in steps):
            found.append(BEAM)
        if self.antennas:
            found.append(ANTENNA)
        if self.labs and all(self.labs.values()):
            found += _LAB_INPUTS
        return list(dict.fromkeys(found))

    def loss_steps(self) -> list[str]:
        """Return the names of the steps that remove a loss."""
        return [name for name in self.inputs() if name not in (BEAM, ANTENNA, *_LAB_INPUTS)]

    def final_spectra(self, change: Change | None) -> Spectra:
        """Return the spectra that reach the fit, after a change to one input."""
        tables = self._changed_tables(change) if change else {}
        start = self.across.start
        if self.nights:
            blocks = [chain.repeat(chain.start, change, tables) for chain in self.nights]
            model = None
            if start.model is not None:
                model = np.concatenate([np.asarray(block.model) for block in blocks])
            start = start.replace(data=np.concatenate([one.data for one in blocks]), model=model)
        return self.across.repeat(start, change, tables)

    def _changed_tables(self, change: Change) -> dict[str, Tables]:
        if change.input == ANTENNA:
            return {
                key: with_reflection(tables, "antenna", change)
                for key, tables in self.antennas.items()
            }
        if change.input not in _LAB_INPUTS:
            return {}
        # A fixed change is common to all calibrations, but each has noise of its own.
        generator = np.random.default_rng(change.seed)
        return {key: lab.solve(change, generator) for key, lab in self.labs.items() if lab}


def load_replay(root: Path, state: State, run: Run) -> Replay:
    """Read what it takes to repeat a run, and check that repeating it gives the stored result."""
    graph = graph_of(run, state)
    label = f"{run.run}@{run.version}"
    first, fit = _first_and_last(graph, label)
    nights = []
    if first.stage is Stage.NIGHT:
        for group in graph.nights:
            chain = _night_chain(stored_context(root, state, graph, group), group, first.name)
            if chain:
                nights.append(chain)
    context = stored_context(root, state, graph, graph.across)
    jobs = _jobs_from(graph.across, first.name if first.stage is Stage.ACROSS else None)
    jobs = jobs[: [job.record.name for job in jobs].index(fit.name) + 1]
    whole = _chain(context, jobs)
    assert whole is not None
    across = _StepChain(whole.start, whole.steps[:-1])
    stored = whole.steps[-1].after
    night_noise = cast(Tables | None, _arguments(context, jobs[-1])["night_noise"])
    antennas: dict[str, Tables] = {}
    labs: dict[str, LabSolution | None] = {}
    for step in (step for chain in (*nights, across) for step in chain.steps):
        if ANTENNA in step.products:
            antennas[step.products[ANTENNA]] = cast(Tables, step.arguments[ANTENNA])
        receiver_id = step.products.get("receiver")
        if receiver_id and receiver_id not in labs:
            labs[receiver_id] = lab_solution(root, state, receiver_id)
    replay = Replay(nights, across, RepeatedFit(stored, fit.settings, night_noise), antennas, labs)
    if not np.all(abs(replay.final_spectra(None).data - stored.data)[~stored.flagged] < _SAME_K):
        raise RecipeError(
            f"the steps of {label} do not give its stored spectrum again; repeat the run, and make "
            "the budget of that"
        )
    return replay


def _first_and_last(graph: Graph, label: str) -> tuple[Node, Node]:
    """Return the step where the calibration begins, and the first fit after it."""
    nodes = graph.plan.nodes
    calibrating = [node for node in nodes if node.step.name == "calibrate"]
    correcting = [node for node in nodes if node.step.name in (*_LOSS_STEPS, *_BEAM_STEPS)]
    starts = calibrating[-1:] or correcting[:1]
    if not starts:
        raise RecipeError(
            f"run {label} calibrates no spectra, so it has no input to vary; for B18's public "
            "nights, run b18-recalibrated and make the budget of that"
        )
    first = starts[0]
    if first.stage is Stage.CYCLES:
        raise RecipeError(
            f"run {label} calibrates each cycle; a budget needs {first.name} after the average, "
            "where the result is the same"
        )
    fits = [node for node in nodes[nodes.index(first) :] if node.step.name == "fit"]
    if not fits:
        raise RecipeError(f"run {label} has no fit after its calibration, so nothing can shift")
    return first, fits[0]


def _jobs_from(group: JobGroup, first: str | None) -> list[StepJob]:
    """Return a group's jobs on spectra, from the one with this name, or else all."""
    jobs = [job for job in group.jobs if job.node and job.node.step.takes_spectra]
    if first is None:
        return jobs
    return jobs[[job.record.name for job in jobs].index(first) :]


def _night_chain(context: WorkerContext, group: JobGroup, first: str) -> _StepChain | None:
    chain = _chain(context, _jobs_from(group, first))
    if chain and chain.steps[-1].after.flagged.all():
        # A rejected night plays no part, so its stored result will do.
        return _StepChain(chain.steps[-1].after, [])
    return chain


def _chain(context: WorkerContext, jobs: list[StepJob]) -> _StepChain | None:
    """Return these jobs as they were done, or None if they leave no spectra."""
    blocks = [block for block in map(context.spectra, jobs[0].spectra) if block is not None]
    if not blocks:
        return None
    start = before = Spectra.join(blocks)
    steps = []
    for job in jobs:
        after = context.spectra(job.product_id)
        if after is None:
            return None
        steps.append(_stored_step(context, job, before, after))
        before = after
    return _StepChain(start, steps)


def _stored_step(
    context: WorkerContext, job: StepJob, before: Spectra, after: Spectra
) -> _StoredStep:
    node = job.step_node
    only_flags = _StoredStep(
        name=node.name,
        step=node.step,
        settings=node.settings,
        kind="flags",
        after=after,
        arguments={},
        products={},
        night_by_night=node.step.is_plugin and node.stage is Stage.NIGHT and job.night is None,
    )
    if _same(before.data, after.data) and _same(before.model, after.model):
        return only_flags
    tables = context.tables(context.products[job.product_id])
    if "beam_factors" in tables:
        factors = np.ones(after.data.shape)
        stored = tables["beam_factors"]["factor"]
        factors[~before.flagged.all(axis=1)] = stored.reshape(-1, len(after.freq_mhz))
        return dataclasses.replace(only_flags, kind="beam", beam_factors=factors)
    return dataclasses.replace(
        only_flags,
        kind="loss" if node.step.name in _LOSS_STEPS else "other",
        arguments=_arguments(context, job),
        products=dict(job.roles),
    )


def _arguments(context: WorkerContext, job: StepJob) -> dict[str, object]:
    names = [spec.name for spec in job.step_node.step.inputs[1:]]
    return dict(zip(names, context.arguments(job), strict=True))


def _same(first: Floats | None, second: Floats | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)

"""Solving for a stored receiver calibration again, with one of its lab inputs changed."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import phasor
from edges_archive.analysis.pipeline._budget.uncertainties import (
    LAB_REFLECTIONS,
    LAB_SPECTRA,
    SizeKey,
)
from edges_archive.analysis.pipeline._definition import REGISTRY, Settings, Step, Tables, find_step
from edges_archive.analysis.receiver import calibration_from, solver_inputs
from edges_archive.store._files import read_table, to_columns
from edges_archive.store._journal import Product, State

_LAB_ROLES = ("loads", "temperatures", "s11")


@dataclass(frozen=True)
class Change:
    """One change of one input. The last two fields are for the lab's noise alone."""

    input: str
    quantity: SizeKey
    size: float
    seed: tuple[int, ...] = ()
    smooth_terms: int = 0


@dataclass(frozen=True)
class LabSolution:
    """A receiver step with the tables that it was given, and each lab value's residual in Q."""

    step: Step
    settings: Settings
    inputs: dict[str, Tables]
    residuals_q: Floats

    def solve(self, change: Change, generator: np.random.Generator) -> Tables:
        """Return the receiver's tables after a change to the lab's data."""
        inputs = dict(self.inputs)
        if change.input == LAB_SPECTRA:
            inputs["loads"] = self._with_noise(change, generator)
        elif change.input in LAB_REFLECTIONS:
            inputs["s11"] = with_reflection(inputs["s11"], LAB_REFLECTIONS[change.input], change)
        else:
            table = inputs["temperatures"]["load_temperatures"]
            warmer_k = table["temperature_k"] + change.size * (table["source"] == change.input)
            inputs["temperatures"] = {"load_temperatures": {**table, "temperature_k": warmer_k}}
        arguments = [inputs[spec.name] for spec in self.step.inputs]
        output = self.step.apply(self.step.name, arguments, self.settings)
        columns = output.tables["calibrations"]
        return {"calibrations": {name: np.asarray(column) for name, column in columns.items()}}

    def _with_noise(self, change: Change, generator: np.random.Generator) -> Tables:
        """Add the residuals with random signs. Blocks keep the noise's correlation in frequency."""
        table = self.inputs["loads"]["load_spectra"]
        q = table["q"].copy()
        for source in dict.fromkeys(table["source"]):
            rows = np.flatnonzero((table["source"] == source) & np.isfinite(self.residuals_q))
            if not len(rows):
                continue
            noise_q = self.residuals_q[rows]
            # The smooth series must leave most of the noise, however few channels there are.
            if terms := min(change.smooth_terms, len(rows) // 4):
                noise_q = (
                    LinearModel("fourier", terms).fit(table["freq_mhz"][rows], noise_q).residuals
                )
            blocks = np.arange(len(rows)) // int(change.size)
            q[rows] += noise_q * generator.choice([-1.0, 1.0], blocks[-1] + 1)[blocks]
        return {**self.inputs["loads"], "load_spectra": {**table, "q": q}}


def lab_solution(root: Path, state: State, product_id: str) -> LabSolution | None:
    """Return how a calibration was solved, or None if it was not solved from lab data here."""
    product = state.products[product_id]
    record = state.steps[product.step_id]
    step = find_step(record.function)
    if sorted(spec.name for spec in step.inputs) != sorted(_LAB_ROLES):
        return None
    inputs = {}
    for input_id in product.inputs:
        given = state.products[input_id]
        made_by = state.steps[given.step_id]
        # A plug-in that made it may not be loaded; then its name in the recipe has to do.
        role = REGISTRY[made_by.function].provides if made_by.function in REGISTRY else made_by.name
        inputs[str(role)] = _tables(root, given)
    if sorted(inputs) != sorted(_LAB_ROLES):
        return None
    settings = step.checked(json.loads(record.settings))
    return LabSolution(step, settings, inputs, _residuals_q(inputs, _tables(root, product)))


def _tables(root: Path, product: Product) -> Tables:
    return {blob.table: to_columns(read_table(root, blob)) for blob in product.blobs}


def _residuals_q(inputs: dict[str, Tables], receiver: Tables) -> Floats:
    """Return each row of ``load_spectra`` less the Q that the calibration expects of it."""
    freq_mhz, sources, _ = solver_inputs(inputs["loads"], inputs["temperatures"], inputs["s11"])
    calibration = calibration_from(receiver["calibrations"]).at(freq_mhz)
    table = inputs["loads"]["load_spectra"]
    residuals = np.full(len(table["q"]), np.nan)
    for name, load in sources.items():
        rows = (table["source"] == name) & np.isin(table["freq_mhz"], freq_mhz)
        residuals[rows] = load.q - calibration.q(load.input_k, load.reflection)
    return residuals


def with_reflection(tables: Tables, quantity: str, change: Change) -> Tables:
    """Return a step's tables with one of its modelled reflections changed."""
    table = tables["modelled_reflections"]
    before = table["re"] + 1j * table["im"]
    match change.quantity:
        case "real":
            after = before + change.size
        case "imaginary":
            after = before + 1j * change.size
        case "magnitude_db":
            after = before * 10 ** (change.size / 20)
        case _:
            after = before * phasor(table["freq_mhz"], -change.size / 1000)
    after = np.where(table["quantity"] == quantity, after, before)
    return {**tables, "modelled_reflections": {**table, "re": after.real, "im": after.imag}}

"""Mock nights made from a run's own, and the rest of its recipe applied to them in memory."""

from collections.abc import Mapping
from dataclasses import dataclass

import msgspec
import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.pipeline._definition import Output, Tables
from edges_archive.analysis.pipeline._execution import recipe_of
from edges_archive.analysis.pipeline._planning import Node, Stage, make_plan
from edges_archive.analysis.pipeline._results import StoredRun, row_labels
from edges_archive.analysis.pipeline._studies.outcomes import (
    LstBin,
    MainFit,
    fit_step,
    fits_by_bin,
    lst_bin,
)
from edges_archive.store._files import to_arrow, to_columns
from edges_archive.store._support import RecipeError, SelectionError

# These treat each row alone, so one call can take all nights.
_ROW_BY_ROW = ("fit_model", "night_rms", "night_rfi")
# These flag what they are told to, whatever the data hold.
_NOT_CUTS = ("flag_bands", "manual_flags")


class MockFit(msgspec.Struct, kw_only=True):
    """One row of the table ``bias_draws``."""

    part: str
    draw: int
    lst_bin_hours: LstBin
    n_nights: int | None
    amplitude_k: float | None
    centre_mhz: float | None
    width_mhz: float | None
    rms_k: float | None


@dataclass(frozen=True)
class MockChain:
    """The steps from the nights' models to the fit. ``fixed`` ones keep their stored flags."""

    model: Node
    nodes: list[Node]
    cuts: list[str]
    fixed: list[str]


def chain_of(parent: StoredRun) -> MockChain:
    """Return the steps that mock nights go through, and say which of them are cuts."""
    fit = fit_step(parent) or "fit"
    # The grid's steps would be a bias of their own.
    recipe = recipe_of(parent.run).changed(
        settings={f"{fit}.method": "optimum", f"{fit}.rivals": []}
    )
    nodes = [node for node in make_plan(recipe).nodes if node.stage >= Stage.NIGHT]
    names = [node.name for node in nodes]
    nodes = [node for node in nodes[: names.index(fit) + 1] if node.step.takes_spectra]
    averages = [place for place, node in enumerate(nodes) if node.step.name == "average_nights"]
    before_average = nodes[: min(averages, default=0)]
    models = [place for place, node in enumerate(before_average) if node.step.name == "fit_model"]
    if not models:
        raise RecipeError(
            f"run {parent.label} has no fit_model step before average_nights, so its nights have "
            "no residuals to make mock nights from"
        )
    first = models[-1]
    while first > 0 and nodes[first - 1].step.gives == "flags":
        first -= 1
    chain = MockChain(model=nodes[models[-1]], nodes=[], cuts=[], fixed=[])
    for node in nodes[first:]:
        available = {one.name for one in chain.nodes}
        has_inputs = bool(node.predicates) or not available.issuperset(node.roles.values())
        is_flagger = node.step.gives == "flags"
        ignores_data = node.step.reads == "none" or node.step.name in _NOT_CUTS
        if is_flagger and (has_inputs or ignores_data or node.flags_from):
            chain.fixed.append(node.name)
            continue
        if has_inputs:
            raise RecipeError(
                f"step {node.name} needs inputs that mock nights lack; put it before "
                f"{chain.model.name}"
            )
        chain.nodes.append(node)
        if is_flagger:
            chain.cuts.append(node.name)
    if not chain.cuts:
        raise RecipeError(f"run {parent.label} has no cut that judges its nights' residuals")
    return chain


def real_nights(parent: StoredRun, chain: MockChain, max_rms_k: float) -> tuple[Spectra, Floats]:
    """Return the nights to imitate, without the flags of the cuts, and each one's noise."""
    nights = parent.spectra(chain.model.name)
    for name in chain.fixed:
        if name in parent.steps_with("float_spectra") and name not in nights.flags:
            later = parent.spectra(name)
            if later.data.shape != nights.data.shape:
                raise RecipeError(f"put step {name} before {chain.model.name} to measure a bias")
            nights = nights.with_flags(name, later.flags.get(name, False))
    assert nights.residuals is not None
    residuals = np.ma.masked_array(nights.residuals, nights.flagged)
    is_typical = (np.sqrt((residuals**2).mean(axis=1)) < max_rms_k).filled(False)
    if is_typical.sum() < 3:
        raise SelectionError(
            f"{is_typical.sum()} nights have an RMS under {max_rms_k:g} K, too few to make mock "
            "nights from; raise the limit with --max-rms-k"
        )
    noise_k = np.array(nights.residuals)
    bins = row_labels(nights)["lst_bin_hours"]
    for hours in np.unique(bins):
        rows = np.isclose(bins, hours, equal_nan=True)
        noise_k[rows] -= residuals[rows & is_typical].mean(axis=0).filled(0)
    flags = {name: flags for name, flags in nights.flags.items() if name not in chain.cuts}
    return nights.replace(flags=flags).select(is_typical), noise_k[is_typical]


def night_numbers(nights: Spectra) -> np.ndarray:
    """Number each row's night from 0. The LST bins of one night share a number."""
    if "lst_bin_hours" not in nights.aux:
        return np.arange(len(nights))
    return np.unique(row_labels(nights)["night"], return_inverse=True)[1]


def fit_mock(
    chain: MockChain, spectra: Spectra, cuts: list[str], part: str, draw: int
) -> list[MockFit]:
    """Run the chain with only some of its cuts, and return the fit in each LST bin."""
    made: dict[str, Tables] = {}
    for node in chain.nodes:
        if node.name in chain.cuts and node.name not in cuts:
            continue
        output = _apply(node, spectra, made)
        if output.spectra is not None:
            spectra = output.spectra
        if node.step.provides or node is chain.nodes[-1]:
            made[node.name] = _tables(output)
    bins = map(lst_bin, row_labels(spectra)["lst_bin_hours"])
    n_nights = dict(zip(bins, spectra.aux["n_nights"].tolist(), strict=True))
    return [
        MockFit(
            part=part,
            draw=draw,
            lst_bin_hours=hours,
            n_nights=n_nights.get(hours),
            amplitude_k=fit.values.get("amplitude_k"),
            centre_mhz=fit.values.get("centre_mhz"),
            width_mhz=fit.values.get("width_mhz"),
            rms_k=fit.values.get("rms_k"),
        )
        for hours, fit in fits_by_bin(made[chain.nodes[-1].name]["fits"]).items()
    ]


def _apply(node: Node, spectra: Spectra, made: Mapping[str, Tables]) -> Output:
    others = [made.get(node.roles.get(spec.name, "")) for spec in node.step.inputs[1:]]

    def applied(rows: Spectra) -> Output:
        first = iter([rows]) if node.step.reduces else rows
        return node.step.apply(node.name, [first, *others], node.settings)

    if node.stage is Stage.ACROSS or node.step.name in _ROW_BY_ROW:
        return applied(spectra)
    dates = row_labels(spectra)["night"]
    results = []
    for date in np.unique(dates):
        night = spectra.select(dates == date)
        changed = applied(night).spectra
        results.append(night if changed is None else changed)
    return Output(Spectra.join(results))


def _tables(output: Output) -> Tables:
    """Return a step's tables as a later step would read them from the archive."""
    return {name: to_columns(to_arrow(name, table)) for name, table in output.tables.items()}


def optimum_of(parent: StoredRun) -> dict[LstBin, MainFit]:
    """Return the continuous optimum of a run whose own fit is on a grid."""
    fit = chain_of(parent).nodes[-1]
    return fits_by_bin(_tables(_apply(fit, parent.spectra(fit.name), {}))["fits"])

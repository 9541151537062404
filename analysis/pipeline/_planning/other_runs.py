"""Taking nights, or verdicts and flags, from runs that are already stored."""

from pathlib import Path

import msgspec
import numpy as np

from edges_archive.analysis.pipeline._definition import Recipe
from edges_archive.analysis.pipeline._planning.plan import Node, make_plan
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData, iso_time
from edges_archive.catalog import Selector, literal
from edges_archive.store._files import read_table, to_columns
from edges_archive.store._journal import Bindings, BoundNight, Product, Run, State, label
from edges_archive.store._support import RecipeError, SelectionError

_VERDICT_TABLES: tuple[str, ...] = ("integration_flags", "night_flags")
_RFI_STEPS = ("sliding_rfi", "iterative_rfi", "waterfall_rfi", "night_rfi")


def select_run_nights(
    root: Path, state: State, selector: Selector, where: list[str], own_name: str
) -> list[BoundNight]:
    """Return the nights of other runs that SQL over ``run_nights`` selects, in time order.

    A night is passed over if its run made no spectrum of it.
    """
    spectra_by_run: dict[tuple[str, int], dict[str, str]] = {}
    selected = []
    for one in matching_run_nights(selector, where):
        if one.run == own_name:
            continue
        key = (one.run, one.version)
        if key not in spectra_by_run:
            spectra_by_run[key] = _night_spectra(root, state, state.runs[key])
        product_id = spectra_by_run[key].get(one.night) or spectra_by_run[key].get(one.time_utc)
        if product_id:
            selected.append(msgspec.structs.replace(one, product_id=product_id))
    selected.sort(key=lambda one: (one.night, one.time_utc, one.run))
    _refuse_repeats(root, state, selected)
    return selected


def matching_run_nights(selector: Selector, where: list[str]) -> list[BoundNight]:
    """Return the rows of ``run_nights`` that SQL matches, without their products."""
    return [
        BoundNight(
            run=row.run,
            version=row.version,
            product_id="",
            night=str(row.night),
            time_utc=iso_time(np.datetime64(row.time_utc)),
        )
        for row in selector.run_nights(where)
    ]


def _night_spectra(root: Path, state: State, run: Run) -> dict[str, str]:
    """Return the product that holds each night's spectra, by date if raw or else by time stamp."""
    steps = [step for step in run.steps if "night_spectra" in step.views]
    if not steps:
        raise SelectionError(
            f"run {label(run)} has no night_spectra to select; give one of its steps "
            'view = "night_spectra", or leave it out with --where'
        )
    holders = {}
    for product_id in steps[-1].products:
        product = state.products[product_id]
        blobs = [blob for blob in product.blobs if blob.table == "float_spectra"]
        if blobs and product.night:
            holders[product.night] = product_id
        elif blobs:
            times_utc = to_columns(read_table(root, blobs[0], ["time_utc"]))["time_utc"]
            holders |= dict.fromkeys(map(iso_time, times_utc), product_id)
    return holders


def _refuse_repeats(root: Path, state: State, selected: list[BoundNight]) -> None:
    """Refuse two runs' versions of the same night, which would count its data twice."""
    data = SelectedData(root, state, Bindings(run_nights=selected))
    first_seen: dict[tuple[str, str | None], BoundNight] = {}
    for one in selected:
        if len(data.nights[one.night]) == 1:
            continue
        first = first_seen.setdefault((one.night, data.instrument(one)), one)
        if (first.run, first.version) == (one.run, one.version):
            continue
        is_raw = any(state.products[part.product_id].night for part in (first, one))
        same_stamp = [part for part in data.nights[one.night] if _is_twin(part, one)]
        if is_raw or len(same_stamp) > 1:
            raise SelectionError(
                f"the night {one.night} is in both {first.run}@{first.version} and "
                f"{one.run}@{one.version}, and would count twice; choose with --where, such as "
                f'"run <> {literal(one.run)}"'
            )


def _is_twin(part: object, night: BoundNight) -> bool:
    return isinstance(part, BoundNight) and part.time_utc == night.time_utc


def verdict_products(state: State, node: Node) -> list[str]:
    """Return the products of another run that hold the verdicts or flags for one of our steps."""
    run = state.find_run(node.flags_from or "")
    tables = _VERDICT_TABLES if node.step.judge else ("channel_flags",)
    for step in run.steps:
        products = [state.products[product_id] for product_id in step.products]
        if step.name == node.name and any(_has_table(product, tables) for product in products):
            return step.products
    raise SelectionError(
        f"{node.name}.from_run: run {label(run)} has no step {node.name!r} that flags anything of "
        "the same kind"
    )


def with_cuts_from(recipe: Recipe, state: State, other: Run) -> tuple[Recipe, list[str]]:
    """Return a recipe whose filters and RFI steps take another run's verdicts, and warnings."""
    theirs = [step.name for step in other.steps if _is_stored_cut(state, step.products)]
    ours = [node.name for node in make_plan(recipe).nodes if _is_cut(node, theirs)]
    shared = [name for name in ours if name in theirs]
    if not shared:
        raise RecipeError(
            f"run {label(other)} and recipe {recipe.name} have no filter or RFI step of the same "
            "name, so there are no cuts to take"
        )
    only_ours = [name for name in ours if name not in theirs]
    only_theirs = [name for name in theirs if name not in ours]
    warnings = []
    if only_ours:
        warnings.append(
            f"run {label(other)} has no {', '.join(only_ours)}, so these cuts are made afresh; "
            "leave them out with --skip for exactly that run's data"
        )
    if only_theirs:
        warnings.append(
            f"this recipe has no {', '.join(only_theirs)}, so what run {label(other)} cut there "
            "is not cut here"
        )
    settings = {f"{name}.from_run": label(other) for name in shared}
    for name, table in recipe.steps.items():
        if table["step"] == "manual_flags" and other.bindings.flags:
            settings[f"{name}.from_run"] = label(other)
    return recipe.changed(settings=settings), warnings


def _is_cut(node: Node, their_cuts: list[str]) -> bool:
    if node.step.name == "manual_flags":
        return False
    if node.step.judge or node.step.name in _RFI_STEPS:
        return True
    return node.step.is_plugin and node.step.gives == "flags" and node.name in their_cuts


def _is_stored_cut(state: State, product_ids: list[str]) -> bool:
    products = [state.products[product_id] for product_id in product_ids]
    record = state.steps[products[0].step_id]
    if record.function == "manual_flags":
        return False
    is_plugin = "+" in record.version
    tables = _VERDICT_TABLES
    if is_plugin or record.function in _RFI_STEPS:
        tables = (*tables, "channel_flags")
    return any(_has_table(product, tables) for product in products)


def _has_table(product: Product, tables: tuple[str, ...]) -> bool:
    return any(blob.table in tables for blob in product.blobs)

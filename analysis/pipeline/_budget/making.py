"""Making a budget's tables from its trials, and storing them as a run."""

import dataclasses
import logging
import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import pyarrow as pa

from edges_archive.analysis.pipeline._budget.fitting import Estimate, FittedParameter
from edges_archive.analysis.pipeline._budget.replay import Replay, load_replay
from edges_archive.analysis.pipeline._budget.result import Budget
from edges_archive.analysis.pipeline._budget.trials import (
    TrialResult,
    changes_of,
    try_changes,
)
from edges_archive.analysis.pipeline._budget.uncertainties import (
    BEAM,
    FIT,
    LAB_SPECTRA,
    TOTAL,
    Uncertainty,
    read_uncertainties,
)
from edges_archive.analysis.pipeline._definition import collecting_warnings
from edges_archive.analysis.pipeline._execution import check_run_name, commit_made
from edges_archive.analysis.pipeline._planning import step_record
from edges_archive.analysis.pipeline._results import StoredRun
from edges_archive.store import Store
from edges_archive.store._files import arrow_schema, write_table
from edges_archive.store._journal import Product
from edges_archive.store._support import Progress, RecipeError, make_id, single_threaded, suggest
from edges_archive.store._tables import TABLES

BUDGET = "budget"
_MOST_DRAWS = 100_000
# With fewer draws, a scatter is uncertain by more than a tenth, and a covariance is of no use.
_ENOUGH_DRAWS = 50

_log = logging.getLogger("edges_archive")


class BudgetPlan(msgspec.Struct, frozen=True):
    """What defines a budget of a run. It is stored as the settings of the budget's one step."""

    uncertainties: list[Uncertainty]
    draws: Annotated[int, msgspec.Meta(ge=0, le=_MOST_DRAWS)]
    seed: Annotated[int, msgspec.Meta(ge=0)]


@dataclass(frozen=True)
class _BudgetRow:
    """A row of ``budgets``."""

    source: str
    parameter: str
    lst_bin_hours: float | None
    value: float
    shift: float | None
    sigma: float
    assumed: bool
    change: str
    n_draws: int | None = None


@dataclass
class BudgetTables:
    """A budget's tables by name, and what its reader should know."""

    tables: dict[str, pa.Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def plan_budget(uncertainties: str | os.PathLike[str] | None, draws: int, seed: int) -> BudgetPlan:
    """Check what a budget is asked for, before any work."""
    if draws == 1 or not 0 <= draws <= _MOST_DRAWS or seed < 0:
        raise RecipeError(f"draws must be 0, or from 2 to {_MOST_DRAWS:,}, and the seed from 0 up")
    path = None if uncertainties is None else Path(uncertainties)
    return BudgetPlan(read_uncertainties(path), int(draws), int(seed))


def make_budget(
    store: Store,
    parent: StoredRun,
    plan: BudgetPlan,
    name: str | None,
    workers: int | None,
    progress: Progress | None,
) -> Budget:
    """Compute a run's error budget, and store it as a run of its own."""
    if name is None:
        name = f"{parent.run.run}-{BUDGET}"
    check_run_name(name)
    if name == parent.run.run:
        raise RecipeError(f"a budget of {name} needs a name of its own")
    made = budget_tables(parent, plan, workers, progress)
    blobs = [write_table(store.root, key, table) for key, table in made.tables.items()]
    record = step_record(BUDGET, BUDGET, "1", msgspec.to_builtins(plan))
    inputs = list(parent.run.steps[-1].products)
    product = Product(
        product_id=make_id(record.step_id, *inputs, *(blob.sha256 for blob in blobs)),
        step_id=record.step_id,
        inputs=inputs,
        blobs=blobs,
    )
    origin = {"parent": parent.label, "kind": BUDGET}
    run = commit_made(
        store, name, BUDGET, [(record, product)], origin=origin, warnings=made.warnings
    )
    for warning in made.warnings:
        _log.warning("%s", warning)
    return Budget(
        run=run.run,
        version=run.version,
        parent=parent.label,
        table=made.tables["budgets"],
        fits=made.tables.get("budget_fits"),
        warnings=tuple(made.warnings),
    )


def budget_tables(
    parent: StoredRun, plan: BudgetPlan, workers: int | None, progress: Progress | None
) -> BudgetTables:
    """Try every change that the plan asks for, and tabulate the shifts."""
    made = BudgetTables()
    # The run has given its own warnings already.
    with single_threaded(), collecting_warnings():
        replay = load_replay(parent.root, parent.state, parent.run)
    unchanged = replay.fit.free_parameters()
    if not unchanged:
        raise RecipeError(f"the fit of {parent.label} has no free parameter that could shift")
    sources = _usable_sources(replay, plan, parent.label, made.warnings)
    changes = [changes_of(source, plan.draws, plan.seed) for source in sources]
    results = iter(try_changes(replay, [c for own in changes for c in own], workers, progress))
    trials = {
        source: [next(results) for _ in own] for source, own in zip(sources, changes, strict=True)
    }
    rows = []
    for estimate in unchanged:
        rows += _rows_of(estimate, trials)
    made.tables["budgets"] = _as_table("budgets", rows)
    noisy = [own for source, own in trials.items() if source.input == LAB_SPECTRA]
    if noisy and plan.draws >= _ENOUGH_DRAWS:
        with single_threaded():
            refitted = replay.fit.with_covariance(np.array([one.spectra_k for one in noisy[0]]))
        made.tables["budget_fits"] = _as_table("budget_fits", refitted)
    return made


def _usable_sources(
    replay: Replay, plan: BudgetPlan, label: str, warnings: list[str]
) -> list[Uncertainty]:
    """Return the sources that can be tried in this run, and warn of what the total then lacks."""
    inputs = replay.inputs()
    usable, absent, undrawn = [], [], []
    for source in plan.uncertainties:
        if source.input not in inputs and not source.is_default:
            raise RecipeError(
                f"[{source.source}]: run {label} has no input {source.input!r}; "
                f"{suggest(source.input, inputs)}"
            )
        if source.input not in inputs:
            absent.append(source)
        elif source.is_drawn and not plan.draws:
            undrawn.append(source.source)
        else:
            usable.append(source)
    if absent:
        cure = ""
        if any(source.input == BEAM for source in absent):
            cure = "; the beam needs a beam step, or for b18-recalibrated a table of its factor"
        names = ", ".join(source.source for source in absent)
        warnings.append(f"the total leaves out {names}, whose input the run does not have{cure}")
    if undrawn:
        warnings.append(f"the total leaves out {', '.join(undrawn)}, as there are no draws")
    # A default that the user has dropped needs no warning.
    with_defaults = {source.input for source in read_uncertainties(None)}
    for name in replay.loss_steps():
        if name not in with_defaults and not any(source.input == name for source in usable):
            warnings.append(f"the total leaves out the loss step {name}, which has no uncertainty")
    if any(source.is_drawn for source in usable) and plan.draws < _ENOUGH_DRAWS:
        percent = 100 / math.sqrt(2 * (plan.draws - 1))
        warnings.append(f"a scatter from {plan.draws} draws is uncertain by {percent:.0f}%")
    if replay.fit.settings["method"] != "optimum":
        warnings.append(
            f"the run's fit has method = {replay.fit.settings['method']!r}; the budget's values "
            "and shifts are those of the continuous optimum"
        )
    return usable


def _rows_of(estimate: Estimate, trials: dict[Uncertainty, list[TrialResult]]) -> list[_BudgetRow]:
    """Return one parameter's rows: each source, the fit's own error, and their total."""
    parameter, value = FittedParameter(estimate.lst_bin_hours, estimate.parameter), estimate.value
    own_error = _BudgetRow(
        source=FIT,
        parameter=parameter.name,
        lst_bin_hours=parameter.lst_bin_hours,
        value=value,
        shift=None,
        sigma=estimate.error,
        assumed=False,
        change="the fit's own error",
    )
    rows = []
    for source, results in trials.items():
        shifts = np.array([result.values[parameter] for result in results]) - value
        if parameter.name.endswith("phase_deg"):
            shifts = (shifts + 180) % 360 - 180
        sigma, n_draws = abs(shifts[0]), None
        if source.is_drawn:
            sigma, n_draws = shifts.std(ddof=1), len(shifts)
        rows.append(
            dataclasses.replace(
                own_error,
                source=source.source,
                shift=float(shifts.mean()),
                sigma=float(sigma),
                assumed=source.assumed,
                change=source.change,
                n_draws=n_draws,
            )
        )
    rows.append(own_error)
    total = dataclasses.replace(
        own_error,
        source=TOTAL,
        sigma=math.hypot(*(row.sigma for row in rows)),
        assumed=any(row.assumed for row in rows),
        change="all of these, in quadrature",
    )
    return [*rows, total]


def _as_table(name: str, rows: list[_BudgetRow] | list[Estimate]) -> pa.Table:
    return pa.Table.from_pylist([asdict(row) for row in rows], arrow_schema(TABLES[name]))

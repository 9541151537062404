"""Reproducing a budget: first the run that it is of, and then its own trials."""

import tempfile
from pathlib import Path

import msgspec

from edges_archive.analysis.pipeline._budget.making import BUDGET, BudgetPlan, budget_tables
from edges_archive.analysis.pipeline._results import (
    Reproduction,
    StoredRun,
    compare_products,
    reproduce_runs,
)
from edges_archive.store._files import write_table
from edges_archive.store._journal import Run, State
from edges_archive.store._support import ArchiveError, Progress


def is_budget(run: Run) -> bool:
    """Say whether a run is an error budget."""
    return not run.recipe_toml and run.recipe == BUDGET


def reproduce_budget(
    root: Path,
    state: State,
    run: Run,
    tolerance: float,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Recompute a budget's run, and then the budget with its stored uncertainties and seed."""
    parent = state.find_run(str(run.origin.get("parent")))
    stored = state.products[run.steps[-1].products[0]]
    try:
        plan = msgspec.json.decode(state.steps[stored.step_id].settings, type=BudgetPlan)
    except msgspec.DecodeError as error:
        raise ArchiveError(f"the settings of the budget cannot be read: {error}") from None
    compared = reproduce_runs(root, state, [parent], tolerance, workers=workers, progress=progress)
    made = budget_tables(StoredRun(root, state, parent), plan, workers, progress)
    with tempfile.TemporaryDirectory(prefix="edges-archive-") as folder:
        blobs = [write_table(Path(folder), name, table) for name, table in made.tables.items()]
        fresh = msgspec.structs.replace(stored, blobs=blobs)
        own = compare_products(BUDGET, root, stored, Path(folder), fresh, tolerance)
    return Reproduction(run.run, run.version, tolerance, (*compared, own))

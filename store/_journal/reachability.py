"""Which stored files each run depends on."""

from collections import defaultdict
from collections.abc import Iterable

from edges_archive.store._journal.entries import Product, Reading, Run
from edges_archive.store._journal.state import State


def label(run: Run) -> str:
    """Return the name of one version of a run."""
    return f"{run.run}@{run.version}"


def lineage_ids(state: State, runs: Iterable[Run]) -> tuple[set[str], set[str]]:
    """Return the ids of every product and of every file behind these runs."""
    return state.ancestry(_listed(runs))


def needed_paths(state: State, runs: Iterable[Run]) -> set[str]:
    """Return the stored files behind these runs."""
    return _paths_behind(state, _listed(runs))


def runs_using(state: State, file_ids: set[str]) -> list[str]:
    """Return the labels of the run versions that have one of these raw files behind them."""
    if not file_ids:
        return []
    made_from = defaultdict(list)
    for product in state.products.values():
        for item in product.inputs:
            made_from[item].append(product.product_id)
    touched = set(file_ids)
    pending = list(file_ids)
    while pending:
        new = set(made_from[pending.pop()]) - touched
        touched |= new
        pending += new
    return [label(run) for run in state.runs.values() if touched.intersection(_listed([run]))]


def kept_paths(state: State) -> set[str]:
    """Return the stored files that ``clean`` must keep.

    They are those of every run version and raw file that was not retracted, and of all that is
    assigned. A file that has since grown is left out, as the newer one holds all its bytes.
    """
    assignments = state.assignments.values()
    wanted = _listed(state.runs.values())
    wanted += [one.product_id for one in assignments if one.product_id]
    wanted += [one.file_id for one in assignments if one.file_id]
    for earlier in state.superseded.values():
        if earlier.cause == "corrected":
            wanted.append(earlier.occurrence.file_id)
    return _paths_behind(state, wanted) | paths_of(state.files.values())


def paths_of(owners: Iterable[Product | Reading]) -> set[str]:
    """Return the paths of these products' and readings' files."""
    return {blob.path for owner in owners for blob in owner.blobs}


def _listed(runs: Iterable[Run]) -> list[str]:
    """Return the ids of the products that these runs list."""
    return [product_id for run in runs for step in run.steps for product_id in step.products]


def _paths_behind(state: State, ids: list[str]) -> set[str]:
    """Return the stored files of these products and raw files, and of all behind them."""
    product_ids, file_ids = state.ancestry(ids)
    products = [state.products[product_id] for product_id in product_ids]
    # Lineage names files and not their readings, so every reading of a file counts.
    readings = [reading for reading in state.readings.values() if reading.file_id in file_ids]
    return paths_of(products) | paths_of(readings)

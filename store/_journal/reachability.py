"""Which stored files each run depends on."""

from collections.abc import Iterable

from edges_archive.store._journal.entries import Product, Reading, Run
from edges_archive.store._journal.state import State


def label(run: Run) -> str:
    """Return the name of one version of a run."""
    return f"{run.run}@{run.version}"


def lineage_ids(state: State, runs: Iterable[Run]) -> tuple[set[str], set[str]]:
    """Return the ids of every product and of every file behind these runs."""
    return state.ancestry([p for run in runs for step in run.steps for p in step.products])


def needed_paths(state: State, runs: Iterable[Run]) -> set[str]:
    """Return the stored files behind these runs.

    Lineage names files, not their readings, so every reading of a file counts.
    """
    products, files = lineage_ids(state, runs)
    owners: list[Product | Reading] = [state.products[product_id] for product_id in products]
    owners += [reading for reading in state.readings.values() if reading.file_id in files]
    return paths_of(owners)


def kept_paths(state: State) -> set[str]:
    """Return the stored files of every file and run version that was not retracted."""
    return needed_paths(state, state.runs.values()) | paths_of(state.files.values())


def paths_of(owners: Iterable[Product | Reading]) -> set[str]:
    """Return the paths of these products' and readings' files."""
    return {blob.path for owner in owners for blob in owner.blobs}

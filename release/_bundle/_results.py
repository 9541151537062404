"""A release's recipes, and its headline results as CSV and FITS."""

import re
from pathlib import Path

from edges_archive.catalog import Catalog, literal
from edges_archive.release._bundle._borrowing import label
from edges_archive.release._bundle._layout import RECIPES, SPECTRA
from edges_archive.release._export import write_csv, write_fits
from edges_archive.store._files import disk
from edges_archive.store._journal import Run, State
from edges_archive.store._support import make_id

# What each file is called, the view that it is taken from, and its formats.
_HEADLINES = (
    ("spectrum", "final_spectra", ("csv", "fits")),
    ("fit", "fits", ("csv",)),
    ("calibration", "calibrations", ("csv", "fits")),
)


def recipe_path(run: Run) -> str:
    """Return where a run's recipe is in the payload."""
    return f"{RECIPES}/{_stem(run)}.toml"


def write_results(root: Path, state: State, named: list[Run]) -> list[str]:
    """Write every run's recipe and the named runs' results, and return the results' paths."""
    for run in state.runs.values():
        if run.recipe_toml:
            disk.write_atomic(root, recipe_path(run), run.recipe_toml.encode())
    catalog, paths = Catalog(root, state), []
    for run in named:
        for name, view, suffixes in _HEADLINES:
            # Sorted on every column, so that the order never depends on DuckDB's threads.
            with catalog.query(
                f"SELECT * EXCLUDE (run, version) FROM history.{view} "
                f"WHERE run = {literal(run.run)} AND version = {run.version} ORDER BY ALL"
            ) as result:
                rows = result.to_arrow_table()
            for suffix in suffixes if rows.num_rows else ():
                paths.append(f"{SPECTRA}/{_stem(run)}-{name}.{suffix}")
                with disk.scratch_path(root) as temporary:
                    if suffix == "csv":
                        write_csv(temporary, rows)
                    else:
                        write_fits(temporary, rows, name=name, header={"RUN": label(run)})
                    disk.sync(temporary)
                    disk.move_into_place(temporary, root / paths[-1])
    return paths


def _stem(run: Run) -> str:
    """Return a name that any file system takes, and that no other run shares, even by case."""
    plain = re.sub(r"[^a-z0-9_-]+", "_", run.run.lower())[:80].strip("-")
    return f"{plain}{'' if plain == run.run else '-' + make_id(run.run)[:8]}-v{run.version}"

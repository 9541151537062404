"""A release's recipes, and its headline results as CSV and FITS."""

import re
from collections.abc import Iterable
from pathlib import Path

from edges_archive.catalog import Catalog, literal
from edges_archive.release._bundle._layout import PLUGINS, RECIPES, SPECTRA
from edges_archive.release._export import write_csv, write_fits
from edges_archive.store._files import disk
from edges_archive.store._journal import Run, State, label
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


def plugin_files(runs: Iterable[Run]) -> dict[str, str]:
    """Return the source of these runs' plug-ins by its path in the payload.

    The names end in .txt, so that Python never imports one. It runs only as a ``--plugin``.
    """
    files = {}
    for run in runs:
        for name, text in run.plugins.items():
            stem = re.sub(r"[^a-z0-9_]+", "_", name.lower().removesuffix(".py"))[:60]
            files[f"{PLUGINS}/{stem}-{make_id(text)[:8]}.py.txt"] = text
    return files


def write_results(root: Path, state: State, named: list[Run]) -> list[str]:
    """Write all recipes and plug-ins, and the named runs' results, whose paths are returned."""
    for run in state.runs.values():
        if run.recipe_toml:
            disk.write_atomic(root, recipe_path(run), run.recipe_toml.encode())
    for path, text in plugin_files(state.runs.values()).items():
        disk.write_atomic(root, path, text.encode())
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

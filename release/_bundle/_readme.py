"""A release's README: how to cite, check and open it, and what every column means."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jinja2
import pyarrow.parquet as pq

from edges_archive.analysis.pipeline._definition import parse_recipe
from edges_archive.catalog import Catalog, unit_of
from edges_archive.release._bundle._citation import (
    citation_line,
    credit_address,
    credit_text,
    markdown,
)
from edges_archive.release._bundle._metadata import LICENSES, Summary
from edges_archive.release._bundle._provenance import input_files
from edges_archive.release._bundle._results import plugin_files, recipe_path
from edges_archive.store._files import ORIGINALS
from edges_archive.store._journal import Run, State, label
from edges_archive.store._tables import SQL_TYPES, TABLES


def readme(root: Path, summary: Summary, state: State, runs: list[Run], results: list[str]) -> str:
    """Return the README, as Markdown."""
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters |= {"text": markdown, "shell": shlex.quote, "label": label}
    environment.filters |= {"credit_text": credit_text, "credit_address": credit_address}
    template = (files(__package__) / "readme.md.j2").read_text(encoding="utf-8")
    inputs = {file.file_id: file for _, file in input_files(state)}
    listed = [file for file in inputs.values() if not state.is_whole(file)]
    return environment.from_string(template).render(
        about=summary.metadata,
        collected=summary.collected,
        citation=citation_line(summary),
        licence=LICENSES[summary.metadata.license],
        named=runs,
        example=_example(state, runs),
        plugins=sorted(plugin_files(state.runs.values())),
        missing_steps=_steps_without_source(state),
        stored_from_python=[run for run in state.runs.values() if _is_stored_from_python(run)],
        program_version=version("edges-archive"),
        runs=[
            (run, state.born[key])
            for key, run in sorted(state.runs.items())
            if run in runs or "part" not in run.origin
        ],
        recipe_path=recipe_path,
        results=results,
        n_inputs=len(inputs),
        n_listed=len(listed),
        listed_gb=sum(file.bytes for file in listed) / 1e9,
        views=_dictionary(root, state),
    )


@dataclass(frozen=True)
class _ExampleRun:
    """The run that the README's commands use, with the plug-in files that it needs."""

    run: Run
    can_be_repeated: bool
    plugins: list[str]


def _is_stored_from_python(run: Run) -> bool:
    return not run.recipe_toml and "kind" not in run.origin


def _example(state: State, named: list[Run]) -> _ExampleRun:
    """Prefer a named run of a recipe, with a fit and no plug-in, so that the commands just work."""
    unavailable = set(_steps_without_source(state))

    def functions_of(run: Run) -> set[str]:
        return {state.steps[product.step_id].function for product in state.products_of(run)}

    def drawbacks(run: Run) -> tuple[bool, ...]:
        is_part = "part" in run.origin
        return run not in named, is_part, bool(run.plugins), "fit" not in functions_of(run)

    usable = [
        run
        for run in state.runs.values()
        if run.recipe_toml and "kind" not in run.origin and not functions_of(run) & unavailable
    ]
    if not usable:
        return _ExampleRun(named[0], can_be_repeated=False, plugins=[])
    best = min(usable, key=lambda run: (drawbacks(run), label(run)))
    return _ExampleRun(best, can_be_repeated=True, plugins=sorted(plugin_files([best])))


def _steps_without_source(state: State) -> list[str]:
    """Return the plug-in steps whose source no run has kept, as runs of format 1 have not."""
    from edges_archive.analysis.pipeline import steps

    found = set()
    for run in state.runs.values():
        if run.recipe_toml and not run.plugins and "kind" not in run.origin:
            tables = parse_recipe(label(run), run.recipe_toml).steps.values()
            found |= {str(keys["step"]) for keys in tables if not keys.get("skip")}
    return sorted(found - set(dir(steps)))


def _dictionary(root: Path, state: State) -> Iterator[tuple[str, str, list[tuple[str, ...]]]]:
    """Yield each view's name and meaning, with its columns' names, types, units and meanings."""
    stored = {blob.table: blob for blob in state.blobs().values() if blob.table != ORIGINALS}
    for view in Catalog(root, state).views():
        name = view.name
        columns: dict[str, tuple[str, ...]] = {
            c.name: (c.name, SQL_TYPES[c.type], c.unit, c.meaning) for c in view.columns
        }
        # A plug-in's table is not declared, so only its file knows its columns.
        if name in stored and name not in TABLES:
            for field in pq.read_schema(root / stored[name].path):
                columns.setdefault(
                    field.name, (field.name, str(field.type), unit_of(field.name), "")
                )
        yield name, view.meaning, list(columns.values())

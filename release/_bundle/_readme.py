"""A release's README: how to cite, check and open it, and what every column means."""

import shlex
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import jinja2
import pyarrow.parquet as pq

from edges_archive.catalog import relations
from edges_archive.release._bundle._borrowing import label
from edges_archive.release._bundle._citation import citation_line, markdown
from edges_archive.release._bundle._metadata import LICENSES, Summary
from edges_archive.release._bundle._provenance import input_files
from edges_archive.release._bundle._results import recipe_path
from edges_archive.release._export import unit_of
from edges_archive.store._files import ORIGINALS
from edges_archive.store._journal import Run, State
from edges_archive.store._tables import SQL_TYPES, TABLES


def readme(root: Path, summary: Summary, state: State, runs: list[Run], results: list[str]) -> str:
    """Return the README, as Markdown."""
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters |= {"text": markdown, "shell": shlex.quote, "label": label}
    template = (files(__package__) / "readme.md.j2").read_text(encoding="utf-8")
    inputs = {file.file_id: file for _, file in input_files(state)}
    listed = [file for file in inputs.values() if not state.is_whole(file)]
    return environment.from_string(template).render(
        about=summary.metadata,
        collected=summary.collected,
        citation=citation_line(summary),
        licence=LICENSES[summary.metadata.license],
        named=runs,
        runs=[(run, state.born[key]) for key, run in sorted(state.runs.items())],
        recipe_path=recipe_path,
        results=results,
        n_inputs=len(inputs),
        n_listed=len(listed),
        listed_gb=sum(file.bytes for file in listed) / 1e9,
        views=_dictionary(root, state),
    )


def _dictionary(root: Path, state: State) -> Iterator[tuple[str, str, list[tuple[str, ...]]]]:
    """Yield each view's name and meaning, with its columns' names, types, units and meanings."""
    stored = {blob.table: blob for blob in state.blobs().values() if blob.table != ORIGINALS}
    for name, view in relations(state, "").items():
        if "." in name:
            continue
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

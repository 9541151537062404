"""From a run back to the raw files behind it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from edges_archive.store._journal import Run, State
from edges_archive.store._support import printable


@dataclass(frozen=True)
class LineageStep:
    """A step behind a run. ``inputs`` name the steps that feed it; ``file_ids`` its own files."""

    name: str
    function: str
    version: str
    settings: Mapping[str, Any]
    product_ids: tuple[str, ...]
    inputs: tuple[str, ...]
    file_ids: tuple[str, ...]


@dataclass(frozen=True)
class LineageFile:
    """A raw file behind a run."""

    file_id: str
    path: str
    kind: str
    sha256: str
    retracted: bool


@dataclass(frozen=True)
class Lineage:
    """A run's steps, the last first, and its files. Printing it gives what the command shows."""

    run: str
    version: int
    recipe: str
    recipe_toml: str
    created_utc: str
    software: Mapping[str, str]
    steps: tuple[LineageStep, ...]
    files: tuple[LineageFile, ...]

    def __str__(self) -> str:
        import tomllib

        files = {file.file_id: file for file in self.files}
        lines = [
            f"Run {self.run}@{self.version} of recipe {self.recipe}, made {self.created_utc} UTC",
            "Software: " + ", ".join(f"{name} {v}" for name, v in self.software.items()),
        ]
        for step in self.steps:
            count = f"{len(step.product_ids)} product{'s' * (len(step.product_ids) > 1)}"
            source = f", from {', '.join(step.inputs)}" if step.inputs else ""
            lines += ["", f"{step.name}: {step.function} version {step.version}, {count}{source}"]
            lines += [f"  {key} = {json.dumps(value)}" for key, value in step.settings.items()]
            if step.function == "select" and "[select]" in self.recipe_toml:
                where = tomllib.loads(self.recipe_toml)["select"].get("where", [])
                lines += [f"  where {' '.join(cut.split())}" for cut in where]
            for file in sorted((files[i] for i in step.file_ids), key=lambda file: file.path):
                lines.append(f"  {file.sha256}  {file.path}{' (retracted)' * file.retracted}")
        return "\n".join(map(printable, lines))

    __repr__ = __str__


def lineage_of(state: State, run: Run) -> Lineage:
    """Follow a run's products back through every step, other runs' included."""
    own = [product_id for step in run.steps for product_id in step.products]
    product_ids, file_ids = state.ancestry(own)
    borrowed = product_ids.difference(own)
    by_step: dict[str, list[str]] = {}
    for product_id in (*(p for p in state.products if p in borrowed), *own):
        by_step.setdefault(state.products[product_id].step_id, []).append(product_id)
    record = state.born[run.run, run.version]
    return Lineage(
        *(run.run, run.version, run.recipe, run.recipe_toml, record.time_utc, record.software),
        tuple(_step(state, step_id, ids) for step_id, ids in reversed(by_step.items())),
        _files(state, run, file_ids),
    )


def _step(state: State, step_id: str, product_ids: list[str]) -> LineageStep:
    step = state.steps[step_id]
    inputs = dict.fromkeys(item for p in product_ids for item in state.products[p].inputs)
    feeding = (state.steps[state.products[i].step_id].name for i in inputs if i in state.products)
    return LineageStep(
        *(step.name, step.function, step.version, json.loads(step.settings)),
        tuple(product_ids),
        tuple(dict.fromkeys(feeding)),
        tuple(item for item in inputs if item not in state.products),
    )


def _files(state: State, run: Run, file_ids: set[str]) -> tuple[LineageFile, ...]:
    readings = {reading.file_id: reading for reading in state.readings.values()}
    # Retracted places are still known to have been born.
    paths = {
        key[0]: key[1]
        for key in reversed(state.born)
        if isinstance(key, tuple) and isinstance(key[1], str)
    }
    for found in (one for many in run.bindings.files.values() for one in many):
        paths[state.readings[found.reading_id].file_id] = found.path
    files = (
        LineageFile(i, paths.get(i, ""), readings[i].kind, readings[i].sha256, i not in state.files)
        for i in file_ids
    )
    return tuple(sorted(files, key=lambda file: (file.path, file.file_id)))

"""From a run back to the raw files behind it."""

import graphlib
import json
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from edges_archive.store._journal import Run, State
from edges_archive.store._support import counted, printable


@dataclass(frozen=True)
class LineageStep:
    """A step behind a run.

    Attributes
    ----------
    name : str
        Its name in the recipe.
    function : str
        The function that it called.
    version : str
        That function's version. A plug-in's ends in a hash of its source.
    settings : mapping
        Every setting, defaults included.
    product_ids : tuple of str
        What it made: one product, or one for each night.
    inputs : tuple of str
        The names of the steps that feed it.
    file_ids : tuple of str
        The raw files that it read itself.
    """

    name: str
    function: str
    version: str
    settings: Mapping[str, Any]
    product_ids: tuple[str, ...]
    inputs: tuple[str, ...]
    file_ids: tuple[str, ...]


@dataclass(frozen=True)
class LineageFile:
    """A raw file behind a run.

    Attributes
    ----------
    file_id : str
        The first 16 hex digits of its SHA-256.
    path : str
        Its path in the view ``files``.
    kind : str
        Its format, such as "acq".
    sha256 : str
        The hash of its bytes.
    retracted : bool
        True if it has been retracted since.
    superseded : bool
        True if a grown or corrected file has taken its place since.
    """

    file_id: str
    path: str
    kind: str
    sha256: str
    retracted: bool
    superseded: bool = False


@dataclass(frozen=True)
class Lineage:
    """All that is behind a run. Printing it gives what the command shows.

    Attributes
    ----------
    run : str
        The run's name.
    version : int
        Its version.
    recipe : str
        The recipe's name.
    recipe_toml : str
        The recipe, with every include and change applied.
    created_utc : str
        When the run was committed.
    software : mapping of str to str
        The version of each library.
    steps : tuple of LineageStep
        The steps, the last first. Those of other runs that it took from are included.
    files : tuple of LineageFile
        The raw files, by path.
    """

    run: str
    version: int
    recipe: str
    recipe_toml: str
    created_utc: str
    software: Mapping[str, str]
    steps: tuple[LineageStep, ...]
    files: tuple[LineageFile, ...]

    def __str__(self) -> str:
        software = ", ".join(f"{name} {version}" for name, version in self.software.items())
        lines = [
            f"Run {self.run}@{self.version} of recipe {self.recipe}, made {self.created_utc} UTC",
            f"Software: {software}",
        ]
        for step in self.steps:
            lines += ["", *self._lines_of(step)]
        return "\n".join(printable(line) for line in lines)

    __repr__ = __str__

    def _lines_of(self, step: LineageStep) -> Iterator[str]:
        heading = f"{step.name}: {step.function} version {step.version}"
        heading += f", {counted(len(step.product_ids), 'product')}"
        if step.inputs:
            heading += f", from {', '.join(step.inputs)}"
        yield heading
        for key, value in step.settings.items():
            yield f"  {key} = {json.dumps(value)}"
        if step.function == "select" and "[select]" in self.recipe_toml:
            for cut in tomllib.loads(self.recipe_toml)["select"].get("where", []):
                yield f"  where {' '.join(cut.split())}"
        own_ids = set(step.file_ids)
        for file in self.files:
            if file.file_id in own_ids:
                yield f"  {file.sha256}  {file.path}{_fate(file)}"


def _fate(file: LineageFile) -> str:
    if file.retracted:
        return " (retracted)"
    if file.superseded:
        return " (superseded)"
    return ""


def lineage_of(state: State, run: Run) -> Lineage:
    """Follow a run's products back through every step, other runs' included."""
    own = [product_id for step in run.steps for product_id in step.products]
    product_ids, file_ids = state.ancestry(own)
    by_step: dict[str, list[str]] = {}
    for product_id in (*_inputs_first(state, product_ids.difference(own)), *own):
        by_step.setdefault(state.products[product_id].step_id, []).append(product_id)
    commit = state.born[run.run, run.version]
    return Lineage(
        run=run.run,
        version=run.version,
        recipe=run.recipe,
        recipe_toml=run.recipe_toml,
        created_utc=commit.time_utc,
        software=commit.software,
        steps=tuple(_step(state, step_id, ids) for step_id, ids in reversed(by_step.items())),
        files=_files(state, run, file_ids),
    )


def _inputs_first(state: State, product_ids: set[str]) -> list[str]:
    """Return products in an order in which they could have been made."""
    inputs = {
        product_id: [one for one in state.products[product_id].inputs if one in product_ids]
        for product_id in sorted(product_ids)
    }
    try:
        return list(graphlib.TopologicalSorter(inputs).static_order())
    except graphlib.CycleError:
        # Only a forged journal has a product among its own inputs.
        return list(inputs)


def _step(state: State, step_id: str, product_ids: list[str]) -> LineageStep:
    step = state.steps[step_id]
    feeding_steps: list[str] = []
    file_ids: list[str] = []
    for product_id in product_ids:
        for input_id in state.products[product_id].inputs:
            if input_id in state.products:
                feeding_steps.append(state.steps[state.products[input_id].step_id].name)
            else:
                file_ids.append(input_id)
    return LineageStep(
        name=step.name,
        function=step.function,
        version=step.version,
        settings=json.loads(step.settings),
        product_ids=tuple(product_ids),
        inputs=tuple(dict.fromkeys(feeding_steps)),
        file_ids=tuple(dict.fromkeys(file_ids)),
    )


def _files(state: State, run: Run, file_ids: set[str]) -> tuple[LineageFile, ...]:
    readings = {reading.file_id: reading for reading in state.readings.values()}
    # The path that the run chose the file by, or else the first that it had.
    paths: dict[str, str] = {}
    for file_id, path in state.first_found:
        paths.setdefault(file_id, path)
    for bound_files in run.bindings.files.values():
        for bound in bound_files:
            paths[state.readings[bound.reading_id].file_id] = bound.path

    superseded_ids = {file_id for file_id, _ in state.superseded}
    files = []
    for file_id in file_ids:
        is_gone = file_id not in state.files
        files.append(
            LineageFile(
                file_id=file_id,
                path=paths.get(file_id, ""),
                kind=readings[file_id].kind,
                sha256=readings[file_id].sha256,
                retracted=is_gone and file_id not in superseded_ids,
                superseded=is_gone and file_id in superseded_ids,
            )
        )
    return tuple(sorted(files, key=lambda file: (file.path, file.file_id)))

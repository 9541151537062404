"""A recipe checked and made definite: each step's function, settings, inputs and stage."""

import dataclasses
import enum
import re
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from edges_archive.analysis.pipeline import _definition
from edges_archive.analysis.pipeline._definition import (
    SELECT,
    SELECTION,
    Input,
    Recipe,
    Settings,
    Step,
    collecting_warnings,
    find_step,
)
from edges_archive.catalog import SPECTRUM_VIEWS, literal
from edges_archive.store._journal import StepRecord
from edges_archive.store._support import RecipeError, canonical_json, make_id, suggest

_RESERVED = ("step", "view", "skip", "from_run", "across_nights")
_CYCLE_ROLES = {"cycles": SELECTION, "selected_cycles": SELECT}
# Quoted text is matched first, so that braces inside it stay as they are.
_PLACEHOLDER = re.compile(r"'[^']*'|\{(?:([\w-]+)\.)?(\w+)\}")


class Stage(enum.IntEnum):
    """What a step is applied to."""

    ONCE = 0  # nothing from the selection
    CYCLES = 1  # chunks of one night's cycles, the reducer included
    NIGHT = 2  # one night's averaged spectra
    ACROSS = 3  # all nights together


@dataclass
class Node:
    """One step of a recipe. ``roles`` maps an input to the step that provides it."""

    name: str
    step: Step
    settings: Settings
    record: StepRecord
    stage: Stage = Stage.ONCE
    predicates: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    views: list[str] = field(default_factory=list)
    from_run: str | None = None


@dataclass(frozen=True)
class PlanWarning:
    """A doubt about one step of a recipe, found before any work."""

    step: str
    message: str


@dataclass
class Plan:
    """What will be run, and the recipe as TOML with nothing left to defaults or includes."""

    recipe: Recipe
    nodes: list[Node]
    source_views: list[str]
    toml: str
    warnings: list[PlanWarning] = field(default_factory=list)


def step_record(name: str, function: str, version: str, settings: Any) -> StepRecord:
    """Return the journal's record of a step."""
    text = canonical_json(settings)
    step_id = make_id(name, function, version, text)
    return StepRecord(step_id=step_id, name=name, function=function, version=version, settings=text)


def make_plan(recipe: Recipe) -> Plan:
    """Check a recipe, without looking at any data."""
    nodes: dict[str, Node] = {}
    document: dict[str, Any] = {"description": recipe.description}
    if recipe.source:
        document[SELECT] = {"from": recipe.source, "where": recipe.where}
    stage = {"integrations": Stage.CYCLES, "imported_nights": Stage.NIGHT}.get(recipe.source or "")
    views = source_views = ["night_spectra"] if stage is Stage.NIGHT else []
    warnings: list[PlanWarning] = []
    for name, table in recipe.steps.items():
        document[name] = table
        try:
            if not _switch(table, "skip"):
                implied = _implied(name, recipe)
                with collecting_warnings() as messages:
                    node = nodes[name] = _node(name, table | implied, recipe, nodes)
                warnings += [PlanWarning(name, message) for message in messages]
                stage = _place(node, stage, _switch(table, "across_nights"), nodes)
                document[name] = table | {
                    k: v for k, v in _spelt_out(node).items() if k not in implied
                }
                views = node.views if node.step.takes_spectra else views
            # A skipped step's view shows the spectra as they were before it.
            views += _views(table, stage)
        except ValueError as error:
            raise RecipeError(f"step {name}: {error}") from None
    for node in nodes.values():
        node.predicates = {key: _filled(sql, node, nodes) for key, sql in node.predicates.items()}
    shown = [view for node in nodes.values() for view in node.views]
    for view in {view for view in shown if shown.count(view) > 1}:
        raise RecipeError(f"recipe {recipe.name} gives the view {view} to more than one step")
    source_views = [view for view in source_views if view not in shown]
    try:
        toml = tomli_w.dumps(document, multiline_strings=True)
    except TypeError as error:
        raise RecipeError(f"recipe {recipe.name} holds a value that TOML cannot: {error}") from None
    return Plan(recipe, _needed(nodes), source_views, toml, warnings)


def _implied(name: str, recipe: Recipe) -> dict[str, Any]:
    """Return the keys that a step works out from the steps after it, unless they are given."""
    look = find_step(recipe.steps[name]["step"]).looks_ahead
    if look is None:
        return {}
    later = list(recipe.steps.values())[list(recipe.steps).index(name) + 1 :]
    found = look([table for table in later if not table.get("skip")])
    return {key: value for key, value in found.items() if key not in recipe.steps[name]}


def _switch(table: dict[str, Any], key: str) -> bool:
    if not isinstance(table.get(key, False), bool):
        raise ValueError(f"{key} must be true or false")
    return bool(table.get(key))


def _views(table: dict[str, Any], stage: Stage | None) -> list[str]:
    given = table.get("view", [])
    views = [] if given == "none" else given if isinstance(given, list) else [given]
    for view in views:
        if not isinstance(view, str) or view not in SPECTRUM_VIEWS:
            raise ValueError(f"no view {view!r}; {suggest(str(view), SPECTRUM_VIEWS)}")
        if stage in (None, Stage.CYCLES):
            raise ValueError(f"the view {view} needs spectra that a step has averaged or gathered")
    return views


def _node(name: str, table: dict[str, Any], recipe: Recipe, earlier: dict[str, Node]) -> Node:
    step = find_step(table["step"])
    inputs = step.inputs[step.takes_spectra :]
    known = {*step.settings, *(spec.name for spec in inputs)}
    for key in table.keys() - known - set(_RESERVED):
        raise ValueError(f"no setting {key!r}; {suggest(key, known or _RESERVED)}")
    settings = step.checked({key: table[key] for key in table if key in step.settings})
    record = step_record(name, step.name, step.version, _definition.canonical(settings))
    node = Node(name, step, settings, record)
    if table.get("from_run", "none") != "none":
        if not step.provides or step.takes_spectra:
            raise ValueError("from_run is for steps that provide a calibration to others")
        return dataclasses.replace(node, from_run=str(table["from_run"]))
    for spec in inputs:
        given = table.get(spec.name, spec.default)
        if not isinstance(given, str):
            raise ValueError(f"{spec.name} is an input, and must be text in quotes")
        if given == "none" and spec.optional:
            continue
        if spec.kind != "role":
            if not given:
                raise ValueError(f"give {spec.name} as a SQL predicate that finds it")
            node.predicates[spec.name] = given
        elif provider := _provider(spec, given, recipe, earlier):
            node.roles[spec.name] = provider
    return node


def _provider(spec: Input, given: str, recipe: Recipe, earlier: dict[str, Node]) -> str | None:
    if given and given not in earlier:
        raise ValueError(f"{spec.name}: no earlier step {given!r}; {suggest(given, earlier)}")
    offering = [name for name, node in earlier.items() if node.step.provides == spec.name]
    if spec.name in _CYCLE_ROLES and recipe.source == "integrations":
        offering.insert(0, _CYCLE_ROLES[spec.name])
    if given or offering:
        return given or offering[-1]
    if spec.optional:
        return None
    raise ValueError(f"it needs {spec.name!r}, which no earlier step provides")


def _place(node: Node, flow: Stage | None, across: bool, nodes: dict[str, Node]) -> Stage | None:
    """Set a step's stage, and return the stage of the spectra after it."""
    needs = [nodes[by].stage if by in nodes else Stage.NIGHT for by in node.roles.values()]
    node.stage = max(needs, default=Stage.ONCE)
    if node.step.takes_spectra:
        if flow is None:
            raise ValueError("it takes spectra, but the recipe has no [select]")
        across = across or node.step.across_nights
        if across and flow is Stage.CYCLES:
            raise ValueError("average each night first, with a step such as average_cycles")
        if node.stage > (flow := Stage.ACROSS if across else flow):
            raise ValueError("it needs the result of a step that works on averaged spectra")
        node.stage = flow
    if Stage.CYCLES in needs or (node.stage is Stage.ACROSS and Stage.NIGHT in needs):
        raise ValueError("it needs a result that is made night by night, and cannot reach it")
    return Stage.NIGHT if flow is Stage.CYCLES and node.step.reduces else flow


def _filled(predicate: str, node: Node, nodes: dict[str, Node]) -> str:
    """Replace {KEY} and {STEP.KEY} with that setting as a SQL value, or NULL if there is none."""

    def value(found: re.Match[str]) -> str:
        if not found[2]:
            return found[0]
        owner = nodes.get(found[1] or node.name)
        setting = owner.settings.get(found[2]) if owner else None
        if isinstance(setting, bool | int | float):
            return f"({setting})"
        return "NULL" if setting is None else literal(str(setting))

    return _PLACEHOLDER.sub(value, predicate)


def _spelt_out(node: Node) -> dict[str, Any]:
    defaults = {name: setting.default for name, setting in node.step.settings.items()}
    settings = {
        name: _definition.for_toml(value)
        for name, value in _definition.canonical(node.settings).items()
        if value is not None or defaults[name] is not None
    }
    return {**node.predicates, **settings}


def _needed(nodes: dict[str, Node]) -> list[Node]:
    """Where a calibration comes from another run, drop the steps that would have made it."""
    if not any(node.from_run for node in nodes.values()):
        return list(nodes.values())
    wanted = {name for name, node in nodes.items() if node.stage or node.from_run}
    if not any(node.stage for node in nodes.values()):
        wanted.add(next(reversed(nodes)))
    for name, node in reversed(nodes.items()):
        wanted.update(node.roles.values() if name in wanted else ())
    return [node for name, node in nodes.items() if name in wanted]

"""A recipe checked and made definite: each step's function, settings, inputs and stage."""

import copy
import enum
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import tomli_w

from edges_archive.analysis import Facts
from edges_archive.analysis._basics import IMPORTED_NIGHTS
from edges_archive.analysis.pipeline._definition import (
    RESERVED_KEYS,
    SELECT,
    SELECTION,
    Input,
    Recipe,
    Settings,
    Step,
    StepTable,
    collecting_warnings,
    find_step,
    for_toml,
    plugin_error,
)
from edges_archive.analysis.pipeline._planning.effects import (
    PlanWarning,
    late_steps,
    placed,
    unused_models,
    unused_overrides,
)
from edges_archive.catalog import SPECTRUM_VIEWS, literal
from edges_archive.store._journal import StepRecord
from edges_archive.store._support import (
    PLAIN_SPACES,
    RecipeError,
    canonical_json,
    make_id,
    suggest,
)

_CYCLE_ROLES = {"cycles": SELECTION, "selected_cycles": SELECT}
_SPECTRA_AND_FLAGS = {"float_spectra", "channel_flags", "night_flags", "beam_factors"}
# Quoted text is matched first, so that braces inside it stay as they are.
_PLACEHOLDER = re.compile(r"'[^']*'|\{(?:(?P<step>[\w-]+)\.)?(?P<key>\w+)\}")


class Stage(enum.IntEnum):
    """What a step is applied to."""

    ONCE = 0  # nothing from the selection
    CYCLES = 1  # chunks of one night's cycles, the reducer included
    NIGHT = 2  # one night's averaged spectra
    ACROSS = 3  # all nights together


@dataclass
class Node:
    """One step of a recipe.

    ``predicates`` has the SQL that finds each input of files or cycles, and ``roles`` the step
    that provides each other input. ``from_run`` is a run whose calibration stands in for this
    step, and ``flags_from`` one whose flags do.
    """

    name: str
    step: Step
    settings: Settings
    record: StepRecord
    stage: Stage = Stage.ONCE
    predicates: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    views: list[str] = field(default_factory=list)
    from_run: str | None = None
    flags_from: str | None = None


@dataclass
class Plan:
    """What will be run, and the recipe as TOML with nothing left to defaults or includes.

    ``ill_suited`` names the steps that warned of the spectra that they will get. ``if_no_tables``
    are warnings for steps whose result is not known in advance; see ``warnings_after_run``.
    """

    recipe: Recipe
    nodes: list[Node]
    source_views: list[str]
    toml: str
    warnings: list[PlanWarning] = field(default_factory=list)
    ill_suited: set[str] = field(default_factory=set)
    if_no_tables: list[PlanWarning] = field(default_factory=list)

    def warnings_after_run(self, tables_of: Callable[[str], Iterable[str]]) -> list[PlanWarning]:
        """Return all the warnings, given the names of the tables that each step wrote."""
        idle = [one for one in self.if_no_tables if set(tables_of(one.step)) <= _SPECTRA_AND_FLAGS]
        return [*self.warnings, *idle]


def step_record(name: str, function: str, version: str, settings: object) -> StepRecord:
    """Return the journal's record of a step."""
    text = canonical_json(settings)
    step_id = make_id(name, function, version, text)
    return StepRecord(step_id=step_id, name=name, function=function, version=version, settings=text)


def make_plan(recipe: Recipe, versions: Mapping[str, str] | None = None) -> Plan:
    """Check a recipe, without looking at any data.

    ``versions`` are those that a stored run's steps had, by name. A step that still has the
    function of such a version is planned with it.
    """
    _check_functions(recipe)
    recipe, moves = placed(recipe, _is_sound)
    plan = _plan_as_written(recipe, versions or {})
    late = late_steps(recipe)
    for node in plan.nodes:
        if node.name in late and node.step.gives == "unknown":
            plan.if_no_tables.append(late[node.name])
        elif node.name in late:
            plan.warnings.append(late[node.name])
    plan.warnings += [*moves, *_unused_providers(plan), *unused_models(recipe)]
    plan.warnings += unused_overrides(recipe, _left_out(plan))
    return plan


def _check_functions(recipe: Recipe) -> None:
    for name, table in recipe.steps.items():
        try:
            if not table.switch("skip"):
                find_step(table.function)
        except ValueError as error:
            raise RecipeError(f"step {name}: {error}") from None


def _is_sound(recipe: Recipe, name: str) -> bool:
    """Say whether a recipe can be planned, and one of its steps suits the spectra that it gets."""
    try:
        return name not in _plan_as_written(recipe, {}).ill_suited
    except RecipeError:
        return False


def _unused_providers(plan: Plan) -> list[PlanWarning]:
    """Warn of a calibration that comes after all the steps that take one."""
    warnings = []
    used = {provider for node in plan.nodes for provider in node.roles.values()}
    for position, node in enumerate(plan.nodes):
        takers = [one.name for one in plan.nodes[:position] if node.step.provides in one.roles]
        if takers and node.name not in used:
            message = (
                f"no later step uses its {node.step.provides}; to apply it, move it up, as with "
                f"--set {node.name}.before={takers[0]}"
            )
            warnings.append(PlanWarning(node.name, message))
    return warnings


def _left_out(plan: Plan) -> dict[str, str]:
    """Return why each step that is not computed is not."""
    nodes = {node.name: node for node in plan.nodes}
    reasons = {}
    for name, table in plan.recipe.steps.items():
        if table.get("skip"):
            reasons[name] = f"the step is skipped; add --set {name}.skip=false"
        elif name not in nodes:
            reasons[name] = "what the step would make is taken from another run"
        elif table.from_run:
            reasons[name] = f"its result is taken from the run {table.from_run}"
    return reasons


def _plan_as_written(recipe: Recipe, versions: Mapping[str, str]) -> Plan:
    planner = _Planner(recipe, versions)
    for name, table in planner.tables.items():
        try:
            planner.add(name, table)
        except Exception as error:
            raise _blamed(name, table, error) from None
    return planner.finish()


def _blamed(name: str, table: StepTable, error: Exception) -> Exception:
    """Return an error that names its step, unless it is a bug of ours."""
    if isinstance(error, ValueError):
        return RecipeError(f"step {name}: {error}")
    if find_step(table.function).is_plugin:
        return RecipeError(f"step {name}: {plugin_error(error)}")
    return error


class _Planner:
    """Goes through a recipe's steps in order, following the spectra from one to the next."""

    def __init__(self, recipe: Recipe, versions: Mapping[str, str]) -> None:
        self.recipe = recipe
        self.versions = versions
        self.tables = _with_implied_steps(recipe)
        self.nodes: dict[str, Node] = {}
        self.warnings: list[PlanWarning] = []
        self.ill_suited: set[str] = set()
        self.document: dict[str, object] = {"description": recipe.description}
        # The stage of the spectra so far, what is known of them, and the views that show them.
        self.stage: Stage | None = None
        self.facts = Facts()
        self.views: list[str] = []
        self.may_have_model = recipe.source != "imported_nights"
        if recipe.source:
            self.document[SELECT] = {"from": recipe.source, "where": recipe.where}
            self.stage = Stage.NIGHT
        if recipe.source == "integrations":
            self.stage = Stage.CYCLES
        if recipe.source == "imported_nights":
            self.facts = IMPORTED_NIGHTS
        if self.stage is Stage.NIGHT:
            self.views.append("night_spectra")
        self.source_views = self.views

    def add(self, name: str, table: StepTable) -> None:
        spelt_out = dict(table)
        if not table.switch("skip"):
            implied = self._implied_keys(name)
            with collecting_warnings() as messages:
                node = self._node(name, StepTable(table | implied))
            self._place(node, table.switch("across_nights"))
            if node.step.takes_spectra:
                if doubts := self._follow_spectra(node):
                    self.ill_suited.add(name)
                    messages += doubts
                self.views = node.views
            elif table.switch("across_nights"):
                messages.append("across_nights has no effect on a step that takes no spectra")
            self.nodes[name] = node
            self.warnings += [PlanWarning(name, message) for message in messages]
            spelt_out |= {key: value for key, value in _keys(node).items() if key not in implied}
        # A skipped step's view shows the spectra as they were before it.
        self.views += _views(table, self.stage)
        if name in self.recipe.steps:
            self.document[name] = spelt_out

    def finish(self) -> Plan:
        shown: list[str] = []
        for node in self.nodes.values():
            for key, sql in node.predicates.items():
                node.predicates[key] = self._with_settings(sql, node)
            shown += node.views
        for view in shown:
            if shown.count(view) > 1:
                raise RecipeError(
                    f"recipe {self.recipe.name} gives the view {view} to more than one step"
                )
        try:
            toml = tomli_w.dumps(self.document, multiline_strings=True)
        except TypeError as error:
            raise RecipeError(
                f"recipe {self.recipe.name} holds a value that TOML cannot: {error}"
            ) from None
        nodes = _needed(self.nodes)
        dropped = self.nodes.keys() - {node.name for node in nodes}
        return Plan(
            recipe=self.recipe,
            nodes=nodes,
            source_views=[view for view in self.source_views if view not in shown],
            toml=toml,
            warnings=[warning for warning in self.warnings if warning.step not in dropped],
            ill_suited=self.ill_suited,
        )

    def _implied_keys(self, name: str) -> dict[str, object]:
        """Return the keys that a step works out from the steps after it, unless they are given."""
        look = find_step(self.tables[name].function).looks_ahead
        if look is None:
            return {}
        later = list(self.tables.values())[list(self.tables).index(name) + 1 :]
        found = look([table for table in later if not table.get("skip")])
        return {key: value for key, value in found.items() if key not in self.tables[name]}

    def _node(self, name: str, table: StepTable) -> Node:
        step = find_step(table.function)
        inputs = step.other_inputs
        known = {*step.settings, *(spec.name for spec in inputs)}
        for key in table:
            if key not in known and key not in RESERVED_KEYS:
                raise ValueError(f"no setting {key!r}; {suggest(key, known or RESERVED_KEYS)}")
        given = {key: table[key] for key in table if key in step.settings}
        settings = step.checked(given, self.recipe.overrides.get(name, ()))
        step.band(settings)  # so that a slip in it shows now, with the step's name
        if self.versions.get(name) in step.earlier:
            step = step.at_version(self.versions[name])
        else:
            step = step.pinned(settings, self.facts)
        record = step_record(name, step.name, step.version, step.recorded(settings))
        node = Node(name, step, settings, record)
        if table.from_run and step.provides and not step.takes_spectra:
            node.from_run = table.from_run
            return node
        if table.from_run:
            if not step.takes_spectra or step.gives != "flags":
                raise ValueError("from_run is for steps that provide a calibration, or that flag")
            node.flags_from = table.from_run
        for spec in inputs:
            self._connect(node, spec, table.get(spec.name, spec.default))
        return node

    def _connect(self, node: Node, spec: Input, given: object) -> None:
        """Note where one of a step's inputs comes from."""
        if not isinstance(given, str):
            raise ValueError(f"{spec.name} is an input, and must be text in quotes")
        if given == "none" and spec.optional:
            return
        if spec.kind != "role":
            if not given:
                raise ValueError(f"give {spec.name} as a SQL predicate that finds it")
            node.predicates[spec.name] = given.translate(PLAIN_SPACES)
        elif provider := self._provider(spec, given):
            node.roles[spec.name] = provider

    def _provider(self, spec: Input, given: str) -> str | None:
        """Return the step that was named for a role, or else the latest that provides it."""
        if given:
            if given not in self.nodes:
                raise ValueError(
                    f"{spec.name}: no earlier step {given!r}; {suggest(given, self.nodes)}"
                )
            return given
        for node in reversed(self.nodes.values()):
            if node.step.provides == spec.name:
                return node.name
        if spec.name in _CYCLE_ROLES and self.recipe.source == "integrations":
            return _CYCLE_ROLES[spec.name]
        if spec.optional:
            return None
        raise ValueError(f"it needs {spec.name!r}, which no earlier step provides")

    def _place(self, node: Node, across_nights: bool) -> None:
        """Set a step's stage, and move the spectra on to theirs."""
        # A provider that is no step is the selection, which is made night by night.
        needed = [
            self.nodes[provider].stage if provider in self.nodes else Stage.NIGHT
            for provider in node.roles.values()
        ]
        node.stage = max(needed, default=Stage.ONCE)
        if node.step.takes_spectra:
            if self.stage is None:
                raise ValueError("it takes spectra, but the recipe has no [select]")
            if across_nights or node.step.across_nights:
                if self.stage is Stage.CYCLES:
                    raise ValueError("average each night first, with a step such as average_cycles")
                self.stage = Stage.ACROSS
            if node.stage > self.stage:
                raise ValueError("it needs the result of a step that works on averaged spectra")
            node.stage = self.stage
        if Stage.CYCLES in needed or (node.stage is Stage.ACROSS and Stage.NIGHT in needed):
            raise ValueError("it needs a result that is made night by night, and cannot reach it")
        if self.stage is Stage.CYCLES and node.step.reduces:
            self.stage = Stage.NIGHT

    def _follow_spectra(self, node: Node) -> list[str]:
        """Check a step against what is known of its spectra, and return its warnings."""
        step = node.step
        if step.needs and step.needs.model and not self.may_have_model:
            raise ValueError("the spectra have no model; put a fit_model step before this one")
        if step.is_plugin or node.settings.get("model") is not None:
            self.may_have_model = True
        is_known = self.facts.level != "unknown"
        with collecting_warnings() as messages:
            self.facts = step.facts_after(self.facts, node.settings)
        if step.is_plugin and step.gives not in ("flags", "tables") and not step.changes:
            # It may have made anything of them. Its real result is checked by the next step.
            self.facts = Facts(corrections=self.facts.corrections)
        if not is_known:
            # Only the files can tell, so the step will warn when it meets them.
            return []
        return messages

    def _with_settings(self, predicate: str, node: Node) -> str:
        """Replace {KEY} and {STEP.KEY} with that setting in SQL, or NULL if there is none."""

        def sql_value(found: re.Match[str]) -> str:
            if not found["key"]:
                return found[0]
            owner = self.nodes.get(found["step"] or node.name)
            value = owner.settings.get(found["key"]) if owner else None
            if value is None:
                return "NULL"
            if isinstance(value, bool | int | float):
                return f"({value})"
            return literal(str(value))

        return _PLACEHOLDER.sub(sql_value, predicate)


def _with_implied_steps(recipe: Recipe) -> dict[str, StepTable]:
    """Return the recipe's tables, with the steps that some of its settings bring with them."""
    tables = recipe.steps
    for name, table in recipe.steps.items():
        if table.get("skip"):
            continue
        try:
            if adds_steps := find_step(table.function).adds_steps:
                more = adds_steps(name, copy.deepcopy(tables))
                tables = {key: StepTable(keys) for key, keys in more.items()}
        except ValueError as error:
            raise RecipeError(f"step {name}: {error}") from None
    return tables


def _views(table: StepTable, stage: Stage | None) -> list[str]:
    views = table.views
    for view in views:
        if not isinstance(view, str) or view not in SPECTRUM_VIEWS:
            raise ValueError(f"no view {view!r}; {suggest(str(view), SPECTRUM_VIEWS)}")
        if stage in (None, Stage.CYCLES):
            raise ValueError(f"the view {view} needs spectra that a step has averaged or gathered")
    return views


def _keys(node: Node) -> dict[str, object]:
    """Return a step's predicates and settings, as its stored table spells them out."""
    keys: dict[str, object] = dict(node.predicates)
    for name, value in node.step.recorded(node.settings).items():
        if value is not None or node.step.settings[name].default is not None:
            keys[name] = for_toml(value)
    return keys


def _needed(nodes: dict[str, Node]) -> list[Node]:
    """Where a calibration comes from another run, drop the steps that would have made it."""
    if not any(node.from_run for node in nodes.values()):
        return list(nodes.values())
    on_spectra = {name for name, node in nodes.items() if node.stage is not Stage.ONCE}
    wanted = on_spectra | {name for name, node in nodes.items() if node.from_run}
    if not on_spectra:
        # A recipe with no selection is there for its last step.
        wanted.add(next(reversed(nodes)))
    for name, node in reversed(nodes.items()):
        if name in wanted:
            wanted.update(node.roles.values())
    return [node for name, node in nodes.items() if name in wanted]

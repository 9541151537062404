"""Dividing a run's nights into seasons: the nights that share their calibration inputs.

Each season is planned as the recipe with a few settings changed. Its nights therefore get the very
products that a run of that season alone would give.
"""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from edges_archive.analysis.pipeline._definition import File
from edges_archive.analysis.pipeline._planning.assigned_inputs import (
    ROLE_WORDS,
    AssignedInputs,
    own_choice,
    steps_in_role,
)
from edges_archive.analysis.pipeline._planning.night_inputs import (
    NIGHT_INPUTS,
    Choice,
    NightInputs,
    SelectedNight,
)
from edges_archive.analysis.pipeline._planning.plan import Node, Plan, Stage, make_plan
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData, iso_time
from edges_archive.analysis.pipeline._planning.step_inputs import BoundPlan
from edges_archive.store._journal import Bindings, LeftOutNight, Season
from edges_archive.store._support import RecipeError, canonical_json, counted

_Found = TypeVar("_Found")
# For each role, what each night takes.
ChoicesByRole = dict[str, Mapping[str, Choice]]


@dataclass
class Seasons:
    """A run's seasons, and the nights that have none. With no seasons, all nights are alike."""

    seasons: list[Season] = field(default_factory=list)
    left_out: list[LeftOutNight] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def choosing_steps(plan: Plan) -> list[Node]:
    """Return the steps that choose each night's inputs, and make no product."""
    return [node for node in plan.nodes if node.step.provides == NIGHT_INPUTS]


def choose_seasons(plan: Plan, data: SelectedData, chooser_inputs: Bindings) -> Seasons:
    """Give each night what is assigned to it, or else what the recipe's own step chooses."""
    warnings: list[str] = []
    choices: ChoicesByRole = {}
    for node in choosing_steps(plan):
        chosen = _call_chooser(node, data, chooser_inputs)
        warnings += [f"step {node.name}: {warning}" for warning in chosen.warnings]
        for role, by_night in chosen.choices.items():
            if not _is_set_by_recipe(plan, role, by_night):
                choices[role] = by_night
    assigned_roles = {assignment.role for assignment in data.state.assignments.values()}
    for role in ROLE_WORDS:
        if role not in assigned_roles:
            continue
        nodes, doubts = _open_steps(plan, role)
        warnings += doubts
        if nodes:
            assigned = AssignedInputs(data.state, data, role, nodes)
            chosen_by_step = choices.get(role, {})
            choices[role] = {
                night: assigned.choice(night)
                or chosen_by_step.get(night)
                or assigned.none_assigned(night)
                for night in data.nights
            }
            warnings += assigned.warnings
    return _grouped(choices, data, warnings)


def inherit_seasons(plan: Plan, data: SelectedData, parent: BoundPlan) -> Seasons:
    """Keep a parent run's seasons, except in a role for which the variation names its own input."""
    choices: dict[str, dict[str, Choice]] = {}
    for season in parent.bindings.seasons:
        for role, settings in json.loads(season.settings).items():
            choice = Choice(season.sources[role], settings)
            choices.setdefault(role, {}).update(dict.fromkeys(season.nights, choice))
    kept: ChoicesByRole = {}
    warnings: list[str] = []
    for role, by_night in choices.items():
        setting = _overriding_setting(plan, role, by_night)
        if setting:
            warnings.append(_own_input_warning(role, setting))
        elif steps_in_role(plan, role):
            kept[role] = by_night
    # Whatever the variation changes, it has the same nights as its parent.
    left_out = {one.night: Choice(reason=one.reason) for one in parent.bindings.left_out}
    return _grouped(kept, data, warnings, left_out)


def season_plan(plan: Plan, season: Season) -> Plan:
    """Return the plan for one season's nights."""
    settings: dict[str, object] = {}
    try:
        for of_role in json.loads(season.settings).values():
            settings |= of_role
    except (ValueError, TypeError, AttributeError):
        raise RecipeError(f"the settings of a season are garbled: {season.settings}") from None
    recipe = plan.recipe.changed(settings=settings)
    # A stored run is repeated with the versions of the steps that made it.
    versions = {
        node.name: node.step.version
        for node in plan.nodes
        if node.step.version in node.step.earlier
    }
    changed = make_plan(recipe, versions=versions)
    # Steps that only served a calibration that has been replaced are dropped.
    served = {provider for node in plan.nodes for provider in node.roles.values()}
    served.update(node.name for node in choosing_steps(plan))
    wanted = {node.name for node in changed.nodes if node.name not in served}
    for node in reversed(changed.nodes):
        if node.name in wanted or node.stage is not Stage.ONCE:
            wanted.add(node.name)
            wanted.update(node.roles.values())
    return dataclasses.replace(changed, nodes=[n for n in changed.nodes if n.name in wanted])


def season_inputs(bindings: Bindings, number: int) -> Bindings:
    """Return one season's inputs, under their plain keys."""
    return Bindings(
        files=_without_suffix(bindings.files, f"@{number}"),
        rows=_without_suffix(bindings.rows, f"@{number}"),
        products=_without_suffix(bindings.products, f"@{number}"),
    )


def _without_suffix(found: Mapping[str, _Found], suffix: str) -> dict[str, _Found]:
    return {key.removesuffix(suffix): value for key, value in found.items() if key.endswith(suffix)}


def _call_chooser(node: Node, data: SelectedData, inputs: Bindings) -> NightInputs:
    nights = []
    for night, parts in data.nights.items():
        times_utc = data.night_times_utc(night)
        middle = times_utc[0] + (times_utc[-1] - times_utc[0]) / 2
        nights.append(SelectedNight(night, middle, data.instrument(parts[0])))
    arguments: list[File | list[File] | None] = []
    for spec in node.step.inputs[1:]:
        found = inputs.files.get(f"{node.name}.{spec.name}", [])
        files = [File(data.root, data.state.readings[one.reading_id], one) for one in found]
        if not files:
            arguments.append(None)
        elif spec.kind == "files":
            arguments.append(files)
        else:
            arguments.append(files[0])
    try:
        chosen: NightInputs = node.step.function(nights, *arguments, **node.settings)
    except ValueError as error:
        raise RecipeError(f"step {node.name}: {error}") from error
    return chosen


def _open_steps(plan: Plan, role: str) -> tuple[list[Node], list[str]]:
    """Return the steps that take what is assigned in a role, and warnings if there are none."""
    nodes = steps_in_role(plan, role)
    open_nodes = [node for node in nodes if own_choice(plan, node) is None]
    if open_nodes:
        return open_nodes, []
    if nodes:
        return [], [_own_input_warning(role, own_choice(plan, nodes[0]) or "")]
    if any(node.step.name == "calibrate" for node in plan.nodes):
        return [], [f"a {ROLE_WORDS[role]} is assigned, but this recipe has no step that takes one"]
    return [], []


def _own_input_warning(role: str, setting: str) -> str:
    return (
        f"the recipe has its own {ROLE_WORDS[role]}, through {setting}, so every night takes that "
        "one and not the one for its date"
    )


def _is_set_by_recipe(plan: Plan, role: str, by_night: Mapping[str, Choice]) -> bool:
    """Say whether the user has named the observation that a choosing step would choose."""
    nodes = steps_in_role(plan, role)
    if not nodes or any(node.from_run for node in nodes):
        return True
    by_name = {node.name: node for node in plan.nodes}
    for dotted in {key for choice in by_night.values() for key in choice.settings}:
        name, _, key = dotted.partition(".")
        if key != "observation":
            continue
        node = by_name.get(name)
        if node is None or key not in node.settings:
            return True
        if node.settings[key] != node.step.settings[key].default:
            return True
    return False


def _overriding_setting(plan: Plan, role: str, by_night: Mapping[str, Choice]) -> str | None:
    """Return the setting by which a variation takes a role away from its parent's choices."""
    keys = {key.partition(".")[2] for choice in by_night.values() for key in choice.settings}
    nodes = steps_in_role(plan, role)
    if not nodes:
        return None
    if keys & {"from_run", "step"}:
        settings = [own_choice(plan, node) for node in nodes]
        return settings[0] if all(settings) else None
    return "its settings" if _is_set_by_recipe(plan, role, by_night) else None


def _grouped(
    choices: ChoicesByRole,
    data: SelectedData,
    warnings: list[str],
    left_out: Mapping[str, Choice] | None = None,
) -> Seasons:
    """Put nights with the same choices together."""
    result = Seasons(warnings=list(dict.fromkeys(warnings)))
    if not choices and not left_out:
        return result
    seasons: dict[str, Season] = {}
    for night in data.nights:
        if left_out and night in left_out:
            _leave_out(result, data, night, left_out[night].reason)
            continue
        chosen = {role: by_night[night] for role, by_night in choices.items()}
        reasons = [choice.reason for choice in chosen.values() if choice.reason]
        if reasons:
            _leave_out(result, data, night, "; ".join(reasons))
            continue
        settings = canonical_json({role: dict(one.settings) for role, one in chosen.items()})
        if settings not in seasons:
            sources = {role: one.label for role, one in chosen.items()}
            seasons[settings] = Season(nights=[], settings=settings, sources=sources)
        seasons[settings].nights.append(night)
    result.seasons = list(seasons.values())
    if result.left_out:
        first = result.left_out[0]
        result.warnings.append(
            f"left out {counted(len(result.left_out), 'night')}, which the view run_nights lists; "
            f"the first is {first.night}: {first.reason}"
        )
    return result


def _leave_out(result: Seasons, data: SelectedData, night: str, reason: str) -> None:
    times_utc = data.night_times_utc(night)
    if data.holds_cycles(data.nights[night][0]):
        counts = {times_utc[len(times_utc) // 2]: len(times_utc)}
    else:
        # Each averaged spectrum is a night of its own.
        counts = dict.fromkeys(times_utc, 0)
    for time_utc, count in counts.items():
        result.left_out.append(
            LeftOutNight(night=night, time_utc=iso_time(time_utc), n_selected=count, reason=reason)
        )

"""Finding everything that a plan takes from an archive, before any work starts.

The result is stored with the run, so repeating the run needs no SQL. A variation of a stored run
keeps its parent's files, flags and calibrations, except those that it changes.
"""

from dataclasses import dataclass, field
from pathlib import Path

from edges_archive.analysis.pipeline._definition import SELECT, Recipe
from edges_archive.analysis.pipeline._planning import flag_matching, seasons
from edges_archive.analysis.pipeline._planning.listed_flags import (
    BANDS_SUFFIX,
    FlagTableCheck,
    absent_night_warnings,
    unread_band_warnings,
)
from edges_archive.analysis.pipeline._planning.other_runs import (
    matching_run_nights,
    select_run_nights,
    verdict_products,
)
from edges_archive.analysis.pipeline._planning.plan import Plan
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData
from edges_archive.analysis.pipeline._planning.selection import (
    common_rows,
    nothing_selected,
    select_rows,
)
from edges_archive.analysis.pipeline._planning.step_inputs import BoundPlan, InputFinder
from edges_archive.catalog import Selector
from edges_archive.store._journal import Bindings, BoundFlag, Season, State
from edges_archive.store._support import SelectionError, counted

_TABLE_STEPS = ("imported_flags", "imported_channel_flags")


@dataclass(frozen=True)
class FoundInputs:
    """A plan's inputs, and the doubts that came up in finding them."""

    bindings: Bindings
    warnings: list[str]


@dataclass
class _Selection:
    """What a recipe selects, and what the flags in force match in it."""

    data: SelectedData
    is_inherited: bool
    flags_in_force: list[BoundFlag] = field(default_factory=list)
    flag_warnings: list[str] = field(default_factory=list)


class Binder:
    """Finds the inputs of plans in one state of an archive. A study's parts share its answers."""

    def __init__(self, root: Path, state: State, selector: Selector) -> None:
        self._root = root
        self._state = state
        self._selector = selector
        self._finder = InputFinder(root, state, selector)
        self._selections: dict[tuple[object, ...], _Selection] = {}

    def bind(self, plan: Plan, name: str, parent: BoundPlan | None = None) -> FoundInputs:
        """Find the inputs of a plan that is to be run under ``name``."""
        if not plan.recipe.source:
            return FoundInputs(self._finder.find(plan.nodes, parent), [])
        selection = self._selection(plan.recipe, name, parent)
        data = selection.data
        # Flags and seasons belong to the parent's nights, so pass on only with those nights.
        inherited = parent if selection.is_inherited else None
        flags, warnings = self._flags(plan, selection, inherited)
        choosers = self._finder.find(seasons.choosing_steps(plan), parent)
        if inherited and _same_choosers(plan, inherited):
            chosen = seasons.inherit_seasons(plan, data, inherited)
        else:
            chosen = seasons.choose_seasons(plan, data, choosers)
        if chosen.left_out and not chosen.seasons:
            first = chosen.left_out[0]
            raise SelectionError(f"no night can be calibrated; for {first.night}, {first.reason}")
        if chosen.seasons:
            inputs = self._season_inputs(plan, chosen.seasons, parent)
            inputs.files.update(choosers.files)
        else:
            inputs = self._finder.find(plan.nodes, _first_season(parent))
        warnings += chosen.warnings
        # A part of a study has only some of its parent's nights, which is no slip in the list.
        all_nights = data
        if inherited:
            all_nights = SelectedData(self._root, self._state, inherited.bindings)
        warnings += absent_night_warnings(plan, all_nights)
        warnings += unread_band_warnings(plan)
        warnings += _check_flag_tables(plan, data, inputs)
        selected_rows = {SELECT: data.rows} if data.rows else {}
        bindings = Bindings(
            files=inputs.files,
            rows=selected_rows | inputs.rows,
            products=inputs.products,
            flags=flags,
            seasons=chosen.seasons,
            left_out=chosen.left_out,
            run_nights=data.run_nights,
            flags_from=self._borrowed_verdicts(plan, parent),
        )
        return FoundInputs(bindings, warnings)

    def _selection(self, recipe: Recipe, name: str, parent: BoundPlan | None) -> _Selection:
        key = (id(parent), recipe.source, *recipe.where)
        if key not in self._selections:
            further_cuts = _further_cuts(recipe, parent)
            if parent and further_cuts is not None:
                selected = self._narrowed(recipe, parent.bindings, further_cuts)
            else:
                selected = self._selected(recipe, name)
            if not selected.rows.get(SELECT) and not selected.run_nights:
                raise nothing_selected(self._selector, recipe)
            data = SelectedData(self._root, self._state, selected)
            matcher = flag_matching.FlagMatcher(data, self._selector)
            flags = matcher.match_all(self._state.flags.values())
            is_inherited = further_cuts is not None
            self._selections[key] = _Selection(data, is_inherited, flags, matcher.warnings)
        return self._selections[key]

    def _selected(self, recipe: Recipe, name: str) -> Bindings:
        if recipe.source == "run_nights":
            nights = select_run_nights(self._root, self._state, self._selector, recipe.where, name)
            return Bindings(run_nights=nights)
        return Bindings(rows={SELECT: select_rows(self._root, self._state, self._selector, recipe)})

    def _narrowed(self, recipe: Recipe, old: Bindings, cuts: list[str]) -> Bindings:
        """Return what the parent selected, less what the further cuts remove."""
        if not cuts:
            return old
        if recipe.source == "run_nights":
            passing = {(n.run, n.time_utc) for n in matching_run_nights(self._selector, cuts)}
            return Bindings(
                run_nights=[n for n in old.run_nights if (n.run, n.time_utc) in passing]
            )
        passing_rows = self._selector.rows(recipe.source or "", cuts, "the selection")
        return Bindings(rows={SELECT: common_rows(old.rows[SELECT], passing_rows)})

    def _flags(
        self, plan: Plan, selection: _Selection, parent: BoundPlan | None
    ) -> tuple[list[BoundFlag], list[str]]:
        """Return the manual flags that the plan applies, with what they match."""
        in_force = selection.flags_in_force
        nodes = [node for node in plan.nodes if node.step.name == "manual_flags"]
        if not nodes:
            cure = "add the step [manual_flags] before the others to apply them"
            if any(table["step"] == "manual_flags" for table in plan.recipe.steps.values()):
                cure = "the step manual_flags is skipped"
            return [], _ignored_flags_warning(in_force, cure)
        if parent and any(node.step.name == "manual_flags" for node in parent.plan.nodes):
            flags = [flag_matching.narrowed(one, selection.data) for one in parent.bindings.flags]
            applied = {one.flag.flag_id for one in flags}
            newer = [one for one in in_force if one.flag.flag_id not in applied]
            cure = "a variation keeps the flags of the run that it varies, so run that again first"
            return [one for one in flags if one.nights], _ignored_flags_warning(newer, cure)
        flags = list(in_force)
        if nodes[0].flags_from:
            theirs = self._state.find_run(nodes[0].flags_from).bindings.flags
            withdrawn = [one.flag for one in theirs if one.flag.flag_id not in self._state.flags]
            flags += flag_matching.FlagMatcher(selection.data, self._selector).match_all(withdrawn)
        warnings = list(selection.flag_warnings)
        if not any(node.step.name == "gather" for node in plan.nodes):
            for position, match in enumerate(flags):
                flags[position], doubts = flag_matching.widened(match, selection.data)
                warnings += doubts
        return flags, warnings

    def _season_inputs(
        self, plan: Plan, chosen: list[Season], parent: BoundPlan | None
    ) -> Bindings:
        inputs = Bindings(files={}, rows={}, products={})
        for number, season in enumerate(chosen):
            nodes = seasons.season_plan(plan, season).nodes
            found = self._finder.find(nodes, _season_of(parent, season.nights[0]))
            inputs.files.update({f"{key}@{number}": one for key, one in found.files.items()})
            inputs.rows.update({f"{key}@{number}": one for key, one in found.rows.items()})
            inputs.products.update({f"{key}@{number}": one for key, one in found.products.items()})
        return inputs

    def _borrowed_verdicts(self, plan: Plan, parent: BoundPlan | None) -> dict[str, list[str]]:
        borrowed = {}
        for node in plan.nodes:
            if not node.flags_from or node.step.name == "manual_flags":
                continue
            old_node = parent.node(node.name) if parent else None
            if parent and old_node and old_node.flags_from == node.flags_from:
                borrowed[node.name] = parent.bindings.flags_from[node.name]
            else:
                borrowed[node.name] = verdict_products(self._state, node)
        return borrowed


def _further_cuts(recipe: Recipe, parent: BoundPlan | None) -> list[str] | None:
    """Return the cuts that a variation adds to its parent's selection. None if it has its own."""
    if parent is None or parent.plan.recipe.source != recipe.source:
        return None
    old_cuts = parent.plan.recipe.where
    if recipe.where[: len(old_cuts)] != old_cuts:
        return None
    return recipe.where[len(old_cuts) :]


def _same_choosers(plan: Plan, parent: BoundPlan) -> bool:
    ours = [(node.record, node.predicates) for node in seasons.choosing_steps(plan)]
    theirs = [(node.record, node.predicates) for node in seasons.choosing_steps(parent.plan)]
    return ours == theirs


def _season_of(parent: BoundPlan | None, night: str) -> BoundPlan | None:
    """Return the plan and inputs with which a parent run made a night."""
    if parent is None or not parent.bindings.seasons:
        return parent
    for number, season in enumerate(parent.bindings.seasons):
        if night in season.nights:
            plan = seasons.season_plan(parent.plan, season)
            return BoundPlan(plan, seasons.season_inputs(parent.bindings, number))
    return None


def _first_season(parent: BoundPlan | None) -> BoundPlan | None:
    if parent and parent.bindings.seasons:
        return _season_of(parent, parent.bindings.seasons[0].nights[0])
    return parent


def _ignored_flags_warning(ignored: list[BoundFlag], cure: str) -> list[str]:
    if not ignored:
        return []
    first = flag_matching.describe_flag(ignored[0].flag)
    count = counted(len(ignored), "manual flag")
    return [f"this run ignores {count} in force, such as {first}; {cure}"]


def _check_flag_tables(plan: Plan, data: SelectedData, inputs: Bindings) -> list[str]:
    """Warn of rows that no step applies. Tables with bands are given to a step for the bands."""
    check = FlagTableCheck(plan, data)
    for node in plan.nodes:
        if node.step.name not in _TABLE_STEPS:
            continue
        for key, files in list(inputs.files.items()):
            if key.partition("@")[0] == f"{node.name}.tables":
                with_bands = check.band_tables(node, files)
                if with_bands:
                    inputs.files[node.name + BANDS_SUFFIX + key[len(node.name) :]] = with_bands
    return check.warnings

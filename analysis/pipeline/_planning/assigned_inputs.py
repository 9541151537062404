"""Which assigned calibration each night takes, and which of a recipe's steps it replaces."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis.pipeline._definition import built_in_recipes, canonical, load_recipe
from edges_archive.analysis.pipeline._planning.flag_matching import covers_date, within
from edges_archive.analysis.pipeline._planning.night_inputs import Choice
from edges_archive.analysis.pipeline._planning.plan import Node, Plan, make_plan
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData
from edges_archive.catalog import literal
from edges_archive.store._journal import Assignment, State

ROLE_WORDS = {
    "receiver": "receiver calibration",
    "antenna_s11": "antenna sweep",
    "beam": "beam",
    "loss": "loss table",
}
# The recipes whose own choice of inputs is only a default, which an assignment replaces.
_DEFAULT_RECIPES = ("b18", "b18-revised", "edges3")


@dataclass(frozen=True)
class FileUse:
    """How a kind of file is used: its role, and the step and input that read it."""

    role: str
    function: str
    input_name: str


FILE_USES = {
    "legacy_calibration": FileUse("receiver", "imported_receiver", "solution"),
    "vna": FileUse("antenna_s11", "antenna_s11", "sweep"),
    "reflection_table": FileUse("antenna_s11", "table_antenna_s11", "table"),
    "beam": FileUse("beam", "beam", "beam"),
    "beam_factors": FileUse("beam", "imported_beam", "factors"),
    "loss_table": FileUse("loss", "table_loss", "table"),
    "legacy_antenna_loss": FileUse("loss", "table_loss", "table"),
}


def steps_in_role(plan: Plan, role: str) -> list[Node]:
    """Return the steps that bring a role's input to the selected spectra."""
    if role in ("beam", "loss"):
        functions = {use.function for use in FILE_USES.values() if use.role == role}
        return [node for node in plan.nodes if node.step.name in functions]
    # A calibration that is being undone is a fact of the data, not a choice.
    undoing = {
        provider
        for node in plan.nodes
        if node.step.name == "decalibrate"
        for provider in node.roles.values()
    }
    providers = {node.roles.get(role) for node in plan.nodes if node.step.takes_spectra}
    return [node for node in plan.nodes if node.name in providers - undoing]


def own_choice(plan: Plan, node: Node) -> str | None:
    """Return the setting by which a recipe names its own input for a step, if it does.

    The settings of a step that reads one file apply to whichever file is assigned. A solved
    calibration is the recipe's own as soon as anything that goes into it is changed.
    """
    reads_a_file = any(node.step.name == use.function for use in FILE_USES.values())
    if reads_a_file and not node.from_run:
        names = [use.input_name for use in FILE_USES.values() if use.function == node.step.name]
        if _is_default_input(node, names[0]):
            return None
        return f"{node.name}.{names[0]}"
    for upstream in _with_providers(plan, node):
        if upstream.from_run:
            return f"{upstream.name}.from_run"
        defaults = [
            one for one in _default_nodes(upstream.name) if one.step.name == upstream.step.name
        ]
        if not defaults:
            return f"[{upstream.name}]"
        if not any(_changed_keys(upstream, default) == [] for default in defaults):
            return f"{upstream.name}.{_changed_keys(upstream, defaults[0])[0]}"
    return None


class AssignedInputs:
    """The assignments in force for one role, applied to the nights of one selection."""

    def __init__(self, state: State, data: SelectedData, role: str, nodes: list[Node]) -> None:
        self._state = state
        self._data = data
        self._role = role
        self._nodes = nodes
        self._assignments = [one for one in state.assignments.values() if one.role == role]
        self._choices: dict[str, Choice] = {}
        self.warnings: list[str] = []

    def choice(self, night: str) -> Choice | None:
        """Return what a night takes, or None if no assignment reaches any of its data."""
        reaching = [one for one in self._assignments if self._share_covered(one, night) > 0]
        if not reaching:
            return None
        if len(reaching) > 1 or self._share_covered(reaching[0], night) < 1:
            sources = " and ".join(one.source for one in reaching)
            return Choice(
                reason=f"no one {ROLE_WORDS[self._role]} is assigned to the whole night, only "
                f"{sources} to parts of it; cut the night with --where, or assign whole dates"
            )
        assignment = reaching[0]
        if assignment.assignment_id not in self._choices:
            self._choices[assignment.assignment_id] = self._choice_of(assignment)
        return self._choices[assignment.assignment_id]

    def none_assigned(self, night: str) -> Choice:
        """Return the reason for leaving out a night that no assignment reaches."""
        reason = f"no {ROLE_WORDS[self._role]} is assigned to this night"
        instrument = self._data.instrument(self._data.nights[night][0])
        if instrument is None and any(one.instrument for one in self._assignments):
            reason += ", whose instrument is unknown"
        return Choice(reason=reason)

    def _share_covered(self, assignment: Assignment, night: str) -> float:
        start, end = assignment.start_utc, assignment.end_utc
        # ISO times sort as text, so most nights are ruled out without opening their files.
        if (start and start[:10] > night) or (end and end[:10] < night):
            return 0.0
        if assignment.instrument:
            instruments = {self._data.instrument(part) for part in self._data.nights[night]}
            if instruments != {assignment.instrument}:
                return 0.0
        if covers_date(start, end, night):
            return 1.0
        return float(np.mean(within(start, end, self._data.night_times_utc(night))))

    def _choice_of(self, assignment: Assignment) -> Choice:
        withdrawn = Choice(
            reason=f"the {ROLE_WORDS[self._role]} assigned to this night, {assignment.source}, "
            f"was retracted; unassign {assignment.assignment_id} and assign another"
        )
        if assignment.file_id is None:
            name, _, version = assignment.source.rpartition("@")
            if (name, int(version)) not in self._state.runs:
                return withdrawn
            self._warn_of_lost_settings(assignment, function=None)
            settings = {f"{node.name}.from_run": assignment.source for node in self._nodes}
            return Choice(assignment.source, settings)
        file_id = current_content(self._state, assignment.file_id, assignment.source)
        if file_id is None:
            return withdrawn
        use = FILE_USES[self._state.files[file_id].kind]
        self._warn_of_lost_settings(assignment, use.function)
        where = f"file_id = {literal(file_id)} AND path = {literal(assignment.source)}"
        settings = {}
        for node in self._nodes:
            settings[f"{node.name}.step"] = use.function
            settings[f"{node.name}.{use.input_name}"] = where
        return Choice(assignment.source, settings)

    def _warn_of_lost_settings(self, assignment: Assignment, function: str | None) -> None:
        """Warn if the user changed a step that this assignment replaces."""
        for node in self._nodes:
            if node.step.name == function:
                continue
            for default in _default_nodes(node.name):
                if default.step.name == node.step.name and not _changed_keys(node, default):
                    break
            else:
                self.warnings.append(
                    f"step {node.name}: its settings have no effect on the nights that take the "
                    f"assigned {assignment.source}"
                )


def current_content(state: State, file_id: str, path: str) -> str | None:
    """Return the id of what is at a path now, following corrections. None if it was retracted."""
    seen = set()
    while (file_id, path) in state.superseded and file_id not in seen:
        seen.add(file_id)
        file_id = state.superseded[file_id, path].by_file_id
    return file_id if (file_id, path) in state.occurrences else None


def _is_default_input(node: Node, name: str) -> bool:
    defaults = [spec.default for spec in node.step.inputs if spec.name == name]
    defaults += [one.predicates.get(name, "") for one in _default_nodes(node.name)]
    return node.predicates.get(name) in defaults


def _with_providers(plan: Plan, node: Node) -> Iterator[Node]:
    """Yield a step, and then every step that its result is made from."""
    wanted = {node.name}
    for other in reversed(plan.nodes):
        if other.name in wanted:
            wanted.update(other.roles.values())
            yield other


def _changed_keys(node: Node, default: Node) -> list[str]:
    ours = {**canonical(dict(node.settings)), **node.predicates}
    theirs = {**canonical(dict(default.settings)), **default.predicates}
    return [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]


@functools.cache
def _default_nodes(name: str) -> list[Node]:
    return [node for plan in _default_plans() for node in plan.nodes if node.name == name]


@functools.cache
def _default_plans() -> list[Plan]:
    return [make_plan(load_recipe(name)) for name in _DEFAULT_RECIPES if name in built_in_recipes()]

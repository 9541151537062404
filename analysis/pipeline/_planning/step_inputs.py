"""Finding the files, lab cycles and stored calibrations that a plan's steps take."""

import re
from dataclasses import dataclass
from pathlib import Path

from edges_archive.analysis.pipeline._definition import Input, known_step
from edges_archive.analysis.pipeline._planning.plan import Node, Plan
from edges_archive.analysis.pipeline._planning.selection import refuse_overlaps
from edges_archive.catalog import Selector, literal
from edges_archive.store._journal import Bindings, BoundFile, BoundRows, Run, State, label
from edges_archive.store._support import SelectionError

_MOST_LISTED = 8
_KIND = re.compile(r"kind = '\w+'(?!')")


@dataclass(frozen=True)
class BoundPlan:
    """A plan with the inputs that were found for it."""

    plan: Plan
    bindings: Bindings

    def node(self, name: str) -> Node | None:
        """Return the step of this name, if the plan has one."""
        return next((node for node in self.plan.nodes if node.name == name), None)


class InputFinder:
    """Resolves the predicates of steps. Each is put to the catalog once."""

    def __init__(self, root: Path, state: State, selector: Selector) -> None:
        self._root = root
        self._state = state
        self._selector = selector
        self._files: dict[str, list[BoundFile]] = {}
        self._cycles: dict[str, list[BoundRows]] = {}

    def find(self, nodes: list[Node], parent: BoundPlan | None) -> Bindings:
        """Return these steps' inputs. An input that the parent asked for alike stays the same."""
        found = Bindings(files={}, rows={}, products={})
        for node in nodes:
            old_node = parent.node(node.name) if parent else None
            old = parent.bindings if parent else Bindings()
            if node.from_run:
                if old_node and old_node.from_run == node.from_run:
                    found.products[node.name] = old.products[node.name]
                else:
                    found.products[node.name] = self._stored_product(node)
            for spec in node.step.inputs:
                if spec.name not in node.predicates:
                    continue
                key = f"{node.name}.{spec.name}"
                where = node.predicates[spec.name]
                is_unchanged = old_node is not None and old_node.predicates.get(spec.name) == where
                if is_unchanged and key in old.rows:
                    found.rows[key] = old.rows[key]
                elif is_unchanged and key in old.files:
                    found.files[key] = old.files[key]
                elif spec.kind == "cycles":
                    found.rows[key] = self._find_cycles(key, spec, where)
                else:
                    found.files[key] = self._find_files(key, spec, where)
        return found

    def _find_cycles(self, key: str, spec: Input, where: str) -> list[BoundRows]:
        if where not in self._cycles:
            self._cycles[where] = self._selector.rows("integrations", [where], key)
            refuse_overlaps(self._root, self._state, self._cycles[where], [where], key)
        if not self._cycles[where] and not spec.optional:
            cause = self._selector.why_empty("integrations", [where])
            raise SelectionError(
                f"{key} finds no cycles: {cause}; ingest them, or choose with "
                f'--set {key}="SQL over integrations"'
            )
        return self._cycles[where]

    def _find_files(self, key: str, spec: Input, where: str) -> list[BoundFile]:
        if where not in self._files:
            self._files[where] = self._selector.files(where, key)
        found = self._files[where]
        if not found and not spec.optional:
            raise self._no_file(key, where)
        if spec.kind == "files":
            return found
        if len({file.reading_id for file in found}) > 1:
            raise _several_files(key, found)
        return found[:1]

    def _no_file(self, key: str, where: str) -> SelectionError:
        others = ""
        kind = _KIND.match(where)
        if kind and (of_that_kind := self._selector.files(kind[0], key)):
            others = f" among {_listed(of_that_kind)}"
        return SelectionError(
            f'{key} finds no file where "{" ".join(where.split())}"; ingest one, or choose{others} '
            f"with --set {key}=\"path = '...'\""
        )

    def _stored_product(self, node: Node) -> str:
        run = self._state.find_run(node.from_run or "")
        role = node.step.provides or ""
        try:
            product_id = product_in_role(self._state, run, role)
        except SelectionError as error:
            raise SelectionError(f"{node.name}.from_run: {error}") from None
        if product_id is None:
            raise SelectionError(f"{node.name}.from_run: run {label(run)} has no {role}")
        return product_id


def product_in_role(state: State, run: Run, role: str) -> str | None:
    """Return the id of a run's last product that provides a role, such as "receiver"."""
    for step in reversed(run.steps):
        if len(step.products) != 1:
            continue
        record = state.steps[state.products[step.products[0]].step_id]
        function = known_step(record.function)
        # A plug-in that made it may not be loaded now; then its name has to do.
        provides = function.provides if function else record.name
        if provides != role:
            continue
        if step.name.endswith("]"):
            raise SelectionError(
                f"run {label(run)} has a different {role} for different nights; name a run that "
                "has only one"
            )
        return step.products[0]
    return None


def _several_files(key: str, found: list[BoundFile]) -> SelectionError:
    choice = "file_id = '...'"
    if len({file.path for file in found}) == len(found):
        choice = f"path = {literal(found[0].path)}"
    by_date = ""
    if key.rpartition(".")[2] in ("sweep", "table", "solution"):
        by_date = ", or give each its dates with 'edges-archive assign'"
    return SelectionError(
        f"{key} needs one file, and finds {len(found)}: {_listed(found)}; choose with "
        f'--set {key}="{choice}"{by_date}'
    )


def _listed(files: list[BoundFile]) -> str:
    text = ", ".join(file.path for file in files[:_MOST_LISTED])
    if len(files) > _MOST_LISTED:
        text += f" and {len(files) - _MOST_LISTED} more"
    return text

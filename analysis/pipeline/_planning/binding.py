"""Finding a plan's inputs in an archive."""

import re

from edges_archive.analysis.pipeline._definition import REGISTRY, SELECT, Input
from edges_archive.analysis.pipeline._planning.plan import Node, Plan
from edges_archive.catalog import Selector, literal, pack_rows, unpack_rows
from edges_archive.store._journal import Bindings, BoundFile, BoundRows, State
from edges_archive.store._support import SelectionError

_MOST_LISTED = 8
_KIND = re.compile(r"kind = '\w+'(?!')")


def bind(
    plan: Plan, state: State, selector: Selector, parent: tuple[Plan, Bindings] | None = None
) -> Bindings:
    """Resolve every predicate. A variation keeps its parent's inputs, unless it changed them."""
    bound = Bindings(files={}, rows={}, products={})
    old_nodes = {node.name: node for node in parent[0].nodes} if parent else {}
    old = parent[1] if parent else Bindings()
    if plan.recipe.source:
        bound.rows[SELECT] = _selection(plan, selector, parent)
    for node in plan.nodes:
        was = old_nodes.get(node.name)
        if node.from_run:
            same = was and was.from_run == node.from_run
            bound.products[node.name] = old.products[node.name] if same else _stored(node, state)
        for spec in (spec for spec in node.step.inputs if spec.name in node.predicates):
            key, where = f"{node.name}.{spec.name}", node.predicates[spec.name]
            same = was and was.predicates.get(spec.name) == where
            if spec.kind == "cycles":
                known = old.rows.get(key) if same else None
                bound.rows[key] = _cycles(key, spec, where, selector) if known is None else known
            else:
                files = old.files.get(key) if same else None
                bound.files[key] = _files(key, spec, where, selector) if files is None else files
    return bound


def _selection(
    plan: Plan, selector: Selector, parent: tuple[Plan, Bindings] | None
) -> list[BoundRows]:
    source, where = plan.recipe.source or "", plan.recipe.where
    before = parent[0].recipe.where if parent and parent[0].recipe.source == source else None
    if parent and before is not None and where[: len(before)] == before:
        rows = parent[1].rows[SELECT]
        if cuts := where[len(before) :]:
            rows = _both(rows, selector.rows(source, cuts, "the selection"))
    else:
        rows = selector.rows(source, where, "the selection", to_average=True)
    if not rows:
        raise SelectionError(f"nothing is selected: {selector.why_empty(source, where)}")
    return rows


def _both(first: list[BoundRows], second: list[BoundRows]) -> list[BoundRows]:
    masks = {(rows.reading_id, rows.night): rows.mask for rows in second}
    both = []
    for rows in first:
        other = unpack_rows(masks.get((rows.reading_id, rows.night), ""))
        if common := {*unpack_rows(rows.mask).tolist()}.intersection(other.tolist()):
            both.append(
                BoundRows(reading_id=rows.reading_id, night=rows.night, mask=pack_rows(common))
            )
    return both


def _cycles(key: str, spec: Input, where: str, selector: Selector) -> list[BoundRows]:
    rows = selector.rows("integrations", [where], key)
    if not rows and not spec.optional:
        raise SelectionError(
            f"{key} finds no cycles: {selector.why_empty('integrations', [where])}; ingest them, "
            f'or choose with --set {key}="SQL over integrations"'
        )
    return rows


def _files(key: str, spec: Input, where: str, selector: Selector) -> list[BoundFile]:
    found = selector.files(where, key)
    if not found and not spec.optional:
        near = selector.files(kind[0], key) if (kind := _KIND.match(where)) else []
        others = f" among {_listed(near)}" if near else ""
        raise SelectionError(
            f'{key} finds no file where "{" ".join(where.split())}"; ingest one, or choose{others} '
            f"with --set {key}=\"path = '...'\""
        )
    if spec.kind == "files":
        return found
    if len({file.reading_id for file in found}) > 1:
        unique = len({file.path for file in found}) == len(found)
        choice = f"path = {literal(found[0].path)}" if unique else "file_id = '...'"
        raise SelectionError(
            f"{key} needs one file, and finds {len(found)}: {_listed(found)}; choose with "
            f'--set {key}="{choice}"'
        )
    return found[:1]


def _listed(files: list[BoundFile]) -> str:
    more = f" and {len(files) - _MOST_LISTED} more" if len(files) > _MOST_LISTED else ""
    return ", ".join(file.path for file in files[:_MOST_LISTED]) + more


def _stored(node: Node, state: State) -> str:
    """Return the product of another run that plays this step's role."""
    run = state.find_run(node.from_run or "")
    for step in reversed([step for step in run.steps if len(step.products) == 1]):
        product = state.products[step.products[0]]
        function = REGISTRY.get(state.steps[product.step_id].function)
        # A plug-in that made it may not be loaded now; then its name has to do.
        if (function.provides if function else step.name) == node.step.provides:
            return product.product_id
    raise SelectionError(
        f"{node.name}.from_run: run {run.run}@{run.version} has no {node.step.provides}"
    )

"""Running recipes in an archive, and committing them as versions of named runs."""

import contextlib
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from edges_archive.analysis.pipeline._definition import (
    Recipe,
    built_in_recipes,
    load_recipe,
    parse_recipe,
    plugin_source,
)
from edges_archive.analysis.pipeline._execution.scheduler import ProductScheduler, WorkOptions
from edges_archive.analysis.pipeline._planning import (
    Binder,
    BoundPlan,
    FoundInputs,
    Graph,
    Plan,
    make_graph,
    make_plan,
    with_cuts_from,
)
from edges_archive.analysis.pipeline._results import RunSummary, summarise
from edges_archive.catalog import Catalog, Selector
from edges_archive.store import Store
from edges_archive.store._journal import Product, Run, RunStep, State, StepRecord, label
from edges_archive.store._support import Progress, RecipeError, SelectionError

_RUN_NAME = re.compile(r"[^@\x00-\x1f\x7f]{1,200}")
_MOST_WARNINGS = 10

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class RunRequest:
    """A run to make. With a ``parent``, it varies that run and keeps its other inputs.

    If ``may_be_empty``, a selection that leaves nothing gives its error instead of raising it.
    """

    name: str
    recipe: Recipe
    parent: Run | None = None
    origin: Mapping[str, object] = field(default_factory=dict)
    may_be_empty: bool = False
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class _Prepared:
    """A request whose inputs have been found."""

    request: RunRequest
    plan: Plan
    inputs: FoundInputs


@dataclass(frozen=True)
class _Finished:
    """A run whose products all exist. It is not new if it equals the latest of its name."""

    run: Run
    is_new: bool
    computed: int


def check_run_name(name: str) -> None:
    """Refuse a name that could not be told from ``name@version``, or printed."""
    if not _RUN_NAME.fullmatch(name):
        raise RecipeError(f"{name!r} cannot name a run: give 1 to 200 characters, without @")


def recipe_of(run: Run) -> Recipe:
    """Return the recipe that a run was made with."""
    if not run.recipe_toml:
        raise RecipeError(
            f"run {run.run} was made by {run.recipe}, not by a recipe that can be rerun"
        )
    return parse_recipe(run.recipe, run.recipe_toml)


def graph_of(run: Run, state: State) -> Graph:
    """Return a stored run's jobs, from its recorded inputs and without any SQL."""
    records = [state.steps[state.products[step.products[0]].step_id] for step in run.steps]
    plan = make_plan(recipe_of(run), {record.name: record.version for record in records})
    return make_graph(plan, run.bindings, state)


def request_for(
    state: State,
    recipe: str,
    *,
    name: str | None,
    where: str | None,
    settings: Mapping[str, object] | None,
    skip: Iterable[str],
    cuts_from: str | None,
) -> RunRequest:
    """Return the request for a built-in recipe, a TOML file, or a variation of a stored run."""
    parent = None
    is_recipe = recipe in built_in_recipes() or Path(recipe).is_file()
    if not is_recipe and ("@" in recipe or recipe in state.latest_runs()):
        parent = state.find_run(recipe)
        base = recipe_of(parent)
        default_name = f"{parent.run}-variant"
    else:
        base = load_recipe(recipe)
        default_name = base.name
    changed = base.changed(where, settings, skip)
    warnings: list[str] = []
    if cuts_from:
        changed, warnings = with_cuts_from(changed, state, state.find_run(cuts_from))
    return RunRequest(default_name if name is None else name, changed, parent, warnings=warnings)


def execute_recipes(
    store: Store,
    requests: Sequence[RunRequest],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[RunSummary | SelectionError]:
    """Make runs that share their common products. All of them are committed, or none."""
    for request in requests:
        check_run_name(request.name)
    plans = [make_plan(request.recipe) for request in requests]
    is_one_run = len(requests) == 1
    options = WorkOptions(workers, scheduler, progress if is_one_run else None)
    with store.writing():
        state = store.state()
        prepared = _prepare(store.root, state, requests, plans)
        computer = ProductScheduler(
            store.root, state, options, commit=lambda entries: store.commit("run", entries)
        )
        outcomes: list[_Finished | SelectionError] = []
        try:
            for one in prepared:
                if progress and not is_one_run:
                    progress("runs", len(outcomes), len(requests))
                outcomes.append(one if isinstance(one, SelectionError) else _finish(computer, one))
        except BaseException:
            # Finished nights are kept, so that repeating the command does not redo them.
            with contextlib.suppress(OSError):
                computer.save()
            raise
        finished = [outcome for outcome in outcomes if isinstance(outcome, _Finished)]
        entries = [*computer.take_unsaved(), *(one.run for one in finished if one.is_new)]
        if entries:
            store.commit("run", entries)
    results: list[RunSummary | SelectionError] = []
    for outcome in outcomes:
        if isinstance(outcome, SelectionError):
            results.append(outcome)
        else:
            results.append(
                summarise(store.root, state, outcome.run, outcome.is_new, outcome.computed)
            )
    _log_warnings([result for result in results if isinstance(result, RunSummary)])
    return results


def commit_made(
    store: Store,
    name: str,
    recipe: str,
    made: list[tuple[StepRecord, Product]],
    views: Sequence[str] = (),
    origin: Mapping[str, object] | None = None,
    warnings: Sequence[str] = (),
) -> Run:
    """Commit products that no recipe made as a run. ``views`` show the last one's spectra."""
    check_run_name(name)
    state = store.state()
    steps = [RunStep(name=record.name, products=[product.product_id]) for record, product in made]
    steps[-1] = RunStep(name=steps[-1].name, products=steps[-1].products, views=list(views))
    run = Run(
        run=name,
        version=state.next_version(name),
        recipe=recipe,
        recipe_toml="",
        steps=steps,
        origin=dict(origin or {}),
        warnings=list(warnings),
    )
    last = state.latest_runs().get(name)
    if last and _is_same_run(last, run):
        return last
    records = [record for record, _ in made if record.step_id not in state.steps]
    store.commit(recipe, [*records, *(product for _, product in made), run])
    return run


def _prepare(
    root: Path, state: State, requests: Sequence[RunRequest], plans: list[Plan]
) -> list[_Prepared | SelectionError]:
    """Find every request's inputs before any work starts."""
    parents: dict[str, BoundPlan] = {}
    prepared: list[_Prepared | SelectionError] = []
    with Selector(lambda: Catalog(root, state), state) as selector:
        binder = Binder(root, state, selector)
        for request, plan in zip(requests, plans, strict=True):
            parent = None
            if run := request.parent:
                if label(run) not in parents:
                    parents[label(run)] = BoundPlan(make_plan(recipe_of(run)), run.bindings)
                parent = parents[label(run)]
            try:
                prepared.append(_Prepared(request, plan, binder.bind(plan, request.name, parent)))
            except SelectionError as error:
                if not request.may_be_empty:
                    raise
                prepared.append(error)
    return prepared


def _finish(computer: ProductScheduler, prepared: _Prepared) -> _Finished | SelectionError:
    """Compute a run's products, and return the run without committing it."""
    request, plan, state = prepared.request, prepared.plan, computer.state
    graph = make_graph(plan, prepared.inputs.bindings, state)
    made_before = len(computer.made)
    try:
        computer.compute(graph)
    except SelectionError as error:
        if request.may_be_empty:
            return error
        raise
    origin = dict(request.origin)
    if request.parent:
        origin["parent"] = label(request.parent)
    steps = graph.run_steps()
    warnings = [*request.warnings, *prepared.inputs.warnings]
    warnings += _plan_warnings(plan, steps, computer.products)
    run = Run(
        run=request.name,
        version=state.next_version(request.name),
        recipe=plan.recipe.name,
        recipe_toml=plan.toml,
        bindings=graph.bindings,
        steps=steps,
        origin=origin,
        warnings=list(dict.fromkeys(warnings)),
        plugins=_plugin_sources(plan),
    )
    computed = len(computer.made) - made_before
    last = state.latest_runs().get(request.name)
    if last and _is_same_run(last, run):
        return _Finished(last, is_new=False, computed=computed)
    return _Finished(run, is_new=True, computed=computed)


def _plan_warnings(plan: Plan, steps: list[RunStep], products: Mapping[str, Product]) -> list[str]:
    """Return the plan's warnings, less those that a step's own products already carry."""
    by_name = {step.name: step.products for step in steps}

    def products_of(name: str) -> list[Product]:
        return [products[product_id] for product_id in by_name.get(name, [])]

    def tables_of(name: str) -> set[str]:
        return {blob.table for product in products_of(name) for blob in product.blobs}

    # Manual flags are applied first wherever they are written, so their place is never wrong.
    moved = {node.name for node in plan.nodes if node.step.name == "manual_flags"}
    return [
        f"step {warning.step}: {warning.message}"
        for warning in plan.warnings_after_run(tables_of)
        if warning.step not in moved
        and not any(warning.message in product.warnings for product in products_of(warning.step))
    ]


def _plugin_sources(plan: Plan) -> dict[str, str]:
    """Return the text of each plug-in that a plan uses, by file name."""
    sources: dict[str, str] = {}
    for node in plan.nodes:
        source = plugin_source(node.step.function) if node.step.is_plugin else None
        if source is None or source.text in sources.values():
            continue
        name = source.name if source.name not in sources else f"{node.name}-{source.name}"
        sources[name] = source.text
    return sources


def _is_same_run(last: Run, run: Run) -> bool:
    if last.steps != run.steps or last.origin != run.origin or last.warnings != run.warnings:
        return False
    for part in ("flags", "seasons", "left_out"):
        if getattr(last.bindings, part) != getattr(run.bindings, part):
            return False
    if last.recipe_toml == run.recipe_toml:
        return True
    # A built-in recipe of format 1 was spelt otherwise, and had no step for manual flags.
    is_built_in = run.recipe == last.recipe and run.recipe in built_in_recipes()
    step_table = "[manual_flags]"
    return is_built_in and step_table in run.recipe_toml and step_table not in last.recipe_toml


def _log_warnings(summaries: list[RunSummary]) -> None:
    distinct = list(dict.fromkeys(text for summary in summaries for text in summary.warnings))
    for warning in distinct[:_MOST_WARNINGS]:
        _log.warning("%s", warning)
    if len(distinct) > _MOST_WARNINGS:
        more = len(distinct) - _MOST_WARNINGS
        _log.warning("and %d more warnings, which the view run_warnings lists", more)

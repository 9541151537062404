"""Running recipes in an archive, and committing them as versions of named runs."""

import contextlib
import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from edges_archive.analysis.pipeline._definition import Recipe, parse_recipe
from edges_archive.analysis.pipeline._execution.scheduler import Runner
from edges_archive.analysis.pipeline._planning import Graph, Plan, bind, make_graph, make_plan
from edges_archive.analysis.pipeline._results import RunSummary, summarise
from edges_archive.catalog import Catalog, Selector
from edges_archive.store import Store
from edges_archive.store._journal import Bindings, Entry, Product, Run, RunStep, State, StepRecord
from edges_archive.store._support import Progress, RecipeError, SelectionError

_RUN_NAME = re.compile(r"[^@\x00-\x1f\x7f]{1,200}")
_MOST_WARNINGS = 10

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Request:
    """A run to make. With a ``parent``, it varies that run and keeps its other inputs.

    If ``may_be_empty``, a selection that leaves nothing gives its error instead of raising it.
    """

    name: str
    recipe: Recipe
    parent: Run | None = None
    origin: dict[str, Any] = field(default_factory=dict)
    may_be_empty: bool = False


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
    return make_graph(make_plan(recipe_of(run)), run.bindings, state)


def execute_recipes(
    store: Store,
    requests: Sequence[Request],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[RunSummary | SelectionError]:
    """Make runs that share their common products. All of them are committed, or none."""
    for request in requests:
        check_run_name(request.name)
    plans = [make_plan(request.recipe) for request in requests]
    with store.writing():
        state = store.state()
        graphs = _bound(store, requests, plans)
        runner = Runner(
            store.root,
            state,
            filter(state.is_whole, state.products.values()),
            save=lambda products, records: store.commit("run", _entries(state, products, records)),
            workers=workers,
            scheduler=scheduler,
            progress=progress if len(requests) == 1 else None,
        )
        outcomes: list[tuple[Run, bool, int] | SelectionError] = []
        try:
            for done, (request, graph) in enumerate(zip(requests, graphs, strict=True)):
                if progress and len(requests) > 1:
                    progress("runs", done, len(requests))
                outcomes.append(_outcome(runner, request, graph))
        except BaseException:
            # Finished nights are kept, so that repeating the command does not redo them.
            with contextlib.suppress(OSError):
                runner.flush()
            raise
        made = [o[0] for o in outcomes if isinstance(o, tuple) and o[1]]
        products, records = runner.take_unsaved()
        if made or products:
            store.commit("run", [*_entries(state, products, records), *made])
    summaries = [summarise(store.root, state, *o) if isinstance(o, tuple) else o for o in outcomes]
    _warn(w for summary in summaries if isinstance(summary, RunSummary) for w in summary.warnings)
    return summaries


def commit_made(
    store: Store,
    name: str,
    recipe: str,
    made: list[tuple[StepRecord, Product]],
    views: Sequence[str] = (),
    origin: dict[str, Any] | None = None,
) -> Run:
    """Commit products that no recipe made as a run. ``views`` show the last one's spectra."""
    check_run_name(name)
    state = store.state()
    steps = [RunStep(name=record.name, products=[product.product_id]) for record, product in made]
    steps[-1] = RunStep(name=steps[-1].name, products=steps[-1].products, views=list(views))
    last = state.latest_runs().get(name)
    if last and (last.steps, last.origin) == (steps, origin or {}):
        return last
    run = Run(
        run=name,
        version=state.next_version(name),
        recipe=recipe,
        recipe_toml="",
        steps=steps,
        origin=origin or {},
    )
    entries = _entries(state, [product for _, product in made], [record for record, _ in made])
    store.commit(recipe, [*entries, run])
    return run


def _bound(
    store: Store, requests: Sequence[Request], plans: list[Plan]
) -> list[Graph | SelectionError]:
    """Find every request's inputs before any work starts."""
    state = store.state()
    parents: dict[tuple[str, int], tuple[Plan, Bindings]] = {}
    graphs: list[Graph | SelectionError] = []
    with Selector(lambda: Catalog(store.root, state), state) as selector:
        for request, plan in zip(requests, plans, strict=True):
            key = (request.parent.run, request.parent.version) if request.parent else ("", 0)
            if request.parent and key not in parents:
                parents[key] = make_plan(recipe_of(request.parent)), request.parent.bindings
            try:
                graphs.append(
                    make_graph(plan, bind(plan, state, selector, parents.get(key)), state)
                )
            except SelectionError as error:
                if not request.may_be_empty:
                    raise
                graphs.append(error)
    return graphs


def _outcome(
    runner: Runner, request: Request, graph: Graph | SelectionError
) -> tuple[Run, bool, int] | SelectionError:
    if isinstance(graph, SelectionError):
        return graph
    before = len(runner.made)
    try:
        runner.compute(graph)
    except SelectionError as error:
        if request.may_be_empty:
            return error
        raise
    origin = dict(request.origin)
    if request.parent:
        origin["parent"] = f"{request.parent.run}@{request.parent.version}"
    run = Run(
        run=request.name,
        version=runner.state.next_version(request.name),
        recipe=graph.plan.recipe.name,
        recipe_toml=graph.plan.toml,
        bindings=graph.bindings,
        steps=graph.run_steps(),
        origin=origin,
    )
    last = runner.state.latest_runs().get(request.name)
    same = last and (last.steps, last.recipe_toml, last.origin) == (
        run.steps,
        run.recipe_toml,
        origin,
    )
    return (last if last and same else run), not same, len(runner.made) - before


def _entries(state: State, products: list[Product], records: list[StepRecord]) -> list[Entry]:
    return [*(record for record in records if record.step_id not in state.steps), *products]


def _warn(warnings: Iterable[str]) -> None:
    distinct = list(dict.fromkeys(warnings))
    for warning in distinct[:_MOST_WARNINGS]:
        _log.warning("%s", warning)
    if len(distinct) > _MOST_WARNINGS:
        _log.warning("and %d more warnings", len(distinct) - _MOST_WARNINGS)

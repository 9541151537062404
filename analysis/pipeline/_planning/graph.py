"""The products that a bound plan stands for. Their ids are known before any is computed."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import msgspec

from edges_archive.analysis.pipeline import _definition
from edges_archive.analysis.pipeline._definition import SELECT, SELECTION
from edges_archive.analysis.pipeline._planning.plan import Node, Plan, Stage, step_record
from edges_archive.store._journal import Bindings, BoundFile, BoundRows, RunStep, State, StepRecord
from edges_archive.store._support import canonical_json, make_id

_SELECTION = step_record(SELECTION, SELECTION, "1", {})


@dataclass
class Job:
    """One product. ``spectra`` are the products that feed its first input.

    ``node`` is None for the selection's own two jobs. ``values_key`` stands for the values that
    a cycle has on entering a step, whichever other cycles are selected.
    """

    product_id: str
    record: StepRecord
    node: Node | None
    night: str | None
    inputs: list[str]
    spectra: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    files_key: str = ""
    values_key: str = ""


@dataclass
class Group:
    """Jobs that run in order in one process. ``rows`` are what was selected for them."""

    jobs: list[Job]
    night: str | None = None
    rows: list[BoundRows] = field(default_factory=list)


@dataclass
class Graph:
    """First ``once``, then ``nights`` in any order, then ``across``."""

    plan: Plan
    bindings: Bindings
    once: Group
    nights: list[Group]
    across: Group

    def jobs(self) -> list[Job]:
        """Return every job."""
        return [job for group in (self.once, *self.nights, self.across) for job in group.jobs]

    def run_steps(self) -> list[RunStep]:
        """Return the products of each step, for the journal."""
        products: dict[str, list[str]] = {n: [p] for n, p in self.bindings.products.items()}
        for job in self.jobs():
            products.setdefault(job.record.name, []).append(job.product_id)
        views = {node.name: node.views for node in self.plan.nodes}
        views[SELECT] = self.plan.source_views
        return [
            RunStep(name=n, products=ids, views=views.get(n, [])) for n, ids in products.items()
        ]


def make_graph(plan: Plan, bindings: Bindings, state: State) -> Graph:
    """Expand a plan over the nights that it selected."""
    builder = _Builder(plan, bindings, state)
    shared = dict(bindings.products)
    once = Group(builder.chain(Stage.ONCE, None, shared, []))
    selected = bindings.rows.get(SELECT, [])
    if plan.recipe.source == "integrations":
        by_night = itertools.groupby(selected, lambda rows: rows.night)
        started = [builder.raw_night(night, list(rows), shared) for night, rows in by_night]
    else:
        # Imported nights are small, so they share one product per step.
        started = [builder.imported(selected, shared)] if selected else []
    ends = [end for _, end in started]
    across = Group(builder.chain(Stage.ACROSS, None, shared, ends))
    return Graph(plan, bindings, once, [group for group, _ in started], across)


class _Builder:
    def __init__(self, plan: Plan, bindings: Bindings, state: State) -> None:
        self.plan, self.state = plan, state
        self.select = step_record(SELECT, SELECT, "1", {"from": plan.recipe.source})
        self.files: dict[str, tuple[str, list[str]]] = {}
        for node in plan.nodes:
            keys = [f"{node.name}.{name}" for name in node.predicates]
            found: list[list[Any]] = [
                bindings.files.get(k) or bindings.rows.get(k, []) for k in keys
            ]
            key = make_id(msgspec.json.encode(dict(zip(keys, found, strict=True))).decode())
            self.files[node.name] = key, self._file_ids([one for many in found for one in many])

    def chain(
        self, stage: Stage, night: str | None, made: dict[str, str], flow: list[str]
    ) -> list[Job]:
        """Return a stage's jobs. ``made`` and ``flow`` are updated as they are passed."""
        jobs = []
        for node in self.plan.nodes:
            if node.stage is stage and not node.from_run:
                jobs.append(self._job(node, night, made, flow if node.step.takes_spectra else []))
                made[node.name] = jobs[-1].product_id
                if node.step.takes_spectra:
                    flow[:] = [jobs[-1].product_id]
        return jobs

    def imported(self, rows: list[BoundRows], shared: dict[str, str]) -> tuple[Group, str]:
        source = self._source(None, rows)
        flow = [source.product_id]
        return Group(
            [source, *self.chain(Stage.NIGHT, None, dict(shared), flow)], None, rows
        ), flow[0]

    def raw_night(
        self, night: str, rows: list[BoundRows], shared: dict[str, str]
    ) -> tuple[Group, str]:
        source = self._source(night, rows)
        made = {**shared, SELECT: source.product_id}
        nodes = [node for node in self.plan.nodes if node.stage is Stage.CYCLES]
        judged = max((i + 1 for i, node in enumerate(nodes) if node.step.judge), default=0)
        readings = [self.state.readings[one.reading_id] for one in rows]
        values = make_id(*sorted({f"{r.reader} {r.reader_version}" for r in readings}))
        jobs, flow, filters = [source], source.product_id, list[str]()
        for position in range(len(nodes) + 1):
            if position == judged:
                inputs = [source.product_id, *filters]
                made[SELECTION] = make_id(_SELECTION.step_id, *inputs)
                jobs.append(Job(made[SELECTION], _SELECTION, None, night, inputs))
            if position == len(nodes):
                break
            node = nodes[position]
            also = filters if node.step.judge_sees_rows else []
            if position >= judged:
                also = [made[SELECTION]]
            # What a step flags in kept cycles depends on the band that later steps ask for.
            later = nodes[position + 1 :] if position >= judged else []
            salt = str([after.step.band(after.settings) for after in later])
            job = self._job(node, night, made, [flow], also, salt)
            jobs.append(job)
            job.values_key = make_id(
                values, _function_key(node), job.files_key, *job.roles.values()
            )
            if node.step.judge:
                filters = [*filters, job.product_id]
            else:
                flow = made[node.name] = job.product_id
                # Unless elementwise, a value may depend on which cycles share its chunk.
                mixes = not node.step.elementwise and position < judged
                values = flow if mixes else job.values_key
        end = [flow]
        jobs += self.chain(Stage.NIGHT, night, made, end)
        return Group(jobs, night, rows), end[0]

    def _source(self, night: str | None, rows: list[BoundRows]) -> Job:
        product_id = make_id(self.select.step_id, msgspec.json.encode(rows).decode())
        return Job(product_id, self.select, None, night, self._file_ids(rows))

    def _job(
        self,
        node: Node,
        night: str | None,
        made: dict[str, str],
        spectra: list[str],
        also: list[str] | None = None,
        salt: str = "",
    ) -> Job:
        roles = {name: made[provider] for name, provider in node.roles.items()}
        files_key, file_ids = self.files[node.name]
        products = [*spectra, *(also or []), *roles.values()]
        product_id = make_id(node.record.step_id, files_key, salt, night or "", *roles, *products)
        inputs = list(dict.fromkeys([*products, *file_ids]))
        return Job(product_id, node.record, node, night, inputs, list(spectra), roles, files_key)

    def _file_ids(self, found: list[BoundRows] | list[BoundFile]) -> list[str]:
        return list(dict.fromkeys(self.state.readings[one.reading_id].file_id for one in found))


def _function_key(node: Node) -> str:
    """Stand for a step apart from its verdict, so that a new threshold reuses the statistic."""
    own = {name: node.settings[name] for name in node.step.own_settings}
    return canonical_json(
        [node.name, node.step.name, node.step.version, _definition.canonical(own)]
    )

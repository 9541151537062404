"""Expanding a plan over its nights, and deriving the id of every product.

An id stands for a step, its settings and the ids of its inputs. Archives hold these ids, so what
goes into one must never change.
"""

import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from edges_archive.analysis.pipeline._definition import SELECT, SELECTION, find_step
from edges_archive.analysis.pipeline._planning import seasons
from edges_archive.analysis.pipeline._planning.jobs import Graph, JobGroup, RawInputs, StepJob
from edges_archive.analysis.pipeline._planning.listed_flags import BANDS_SUFFIX
from edges_archive.analysis.pipeline._planning.night_inputs import NIGHT_INPUTS
from edges_archive.analysis.pipeline._planning.plan import Node, Plan, Stage, step_record
from edges_archive.store._journal import (
    Bindings,
    BoundFile,
    BoundFlag,
    BoundNight,
    BoundRows,
    State,
)
from edges_archive.store._support import RecipeError, canonical_json, make_id

_SELECTION_RECORD = step_record(SELECTION, SELECTION, "1", {})
_MANUAL_STEPS = ("manual_flags", "manual_band_flags")
_BAND_STEPS = {"manual_flags": "manual_band_flags", "imported_flags": "imported_channel_flags"}


def make_graph(plan: Plan, bindings: Bindings, state: State) -> Graph:
    """Return the jobs of a plan whose inputs have been found."""
    builders = _season_builders(plan, bindings, state)
    once: dict[str, StepJob] = {}
    calibrations: dict[str, dict[str, str]] = {}
    nights: list[JobGroup] = []
    for builder in builders:
        once |= {job.product_id: job for job in builder.once_jobs}
        groups = builder.night_groups()
        nights += groups
        first_night = min(builder.nights or [""])
        for name, product_id in builder.shared.items():
            calibrations.setdefault(name, {}).setdefault(product_id, first_night)
    nights.sort(key=lambda group: group.night or "")
    _refuse_mixed_calibrations(plan, calibrations)
    across = builders[0].across_group([_last_spectra(group) for group in nights])
    return Graph(plan, bindings, JobGroup(list(once.values())), nights, across, calibrations)


def _season_builders(plan: Plan, bindings: Bindings, state: State) -> list["_GraphBuilder"]:
    if not bindings.seasons:
        return [_GraphBuilder(plan, bindings, bindings, None, state)]
    return [
        _GraphBuilder(
            seasons.season_plan(plan, season),
            bindings,
            seasons.season_inputs(bindings, number),
            set(season.nights),
            state,
        )
        for number, season in enumerate(bindings.seasons)
    ]


def _refuse_mixed_calibrations(plan: Plan, calibrations: dict[str, dict[str, str]]) -> None:
    for node in plan.nodes:
        if node.stage is not Stage.ACROSS:
            continue
        for provider in node.roles.values():
            if len(calibrations.get(provider, {})) > 1:
                raise RecipeError(
                    f"step {node.name}: it works on all nights together, but they take different "
                    f"results of {provider}; put it before the average over nights"
                )


def _last_spectra(group: JobGroup) -> str:
    """Return the product that holds a group's spectra after its last step."""
    for job in reversed(group.jobs):
        if job.node and job.node.step.takes_spectra and not (job.is_filter and job.is_on_cycles):
            return job.product_id
    return group.jobs[0].product_id


@dataclass(frozen=True)
class _CycleStep:
    """A step on cycles, with the parts of its ids that are the same in every night."""

    node: Node
    # Whether it comes after the last filter, and so sees only the kept cycles.
    is_after_filters: bool
    # The bands that later steps read. What this step flags is stored for those bands only.
    later_bands: str
    # Stands for the step apart from its verdict, so that a new threshold reuses the statistic.
    function_key: str


class _GraphBuilder:
    """Builds the jobs of one season. ``nights`` is None if that is the whole run."""

    def __init__(
        self, plan: Plan, run: Bindings, inputs: Bindings, nights: set[str] | None, state: State
    ) -> None:
        self.nights = nights
        self._run = run
        self._state = state
        self._source = plan.recipe.source
        self._select_record = step_record(SELECT, SELECT, "1", {"from": self._source})
        self._nodes = _with_band_steps(_steps_to_run(plan), inputs)
        self._raw_inputs = {node.name: self._raw_inputs_of(node, inputs) for node in self._nodes}
        self._flags_by_night: dict[str, list[BoundFlag]] = {}
        for match in run.flags:
            for night in match.nights:
                self._flags_by_night.setdefault(night, []).append(match)
        self._borrowed = {name: self._by_night(ids) for name, ids in run.flags_from.items()}
        self._cycle_steps: dict[tuple[str, ...], list[_CycleStep]] = {}
        # The product of each step that all the season's nights share.
        self.shared = dict(inputs.products)
        self.once_jobs = self._chain(self._nodes, Stage.ONCE, None, self.shared, [], [])

    def night_groups(self) -> list[JobGroup]:
        """Return the jobs that are done night by night."""
        rows = [one for one in self._run.rows.get(SELECT, []) if self._is_ours(one.night)]
        if self._source == "integrations":
            by_night = itertools.groupby(rows, lambda one: one.night)
            return [self._raw_night(night, list(of_night)) for night, of_night in by_night]
        run_nights = [one for one in self._run.run_nights if self._is_ours(one.night)]
        if not rows and not run_nights:
            return []
        return [self._averaged_nights(rows, run_nights)]

    def across_group(self, spectra: list[str]) -> JobGroup:
        """Return the jobs that take all nights together, given each night's last product."""
        nodes = self._nodes_for([])
        return JobGroup(self._chain(nodes, Stage.ACROSS, None, dict(self.shared), spectra, []))

    def _is_ours(self, night: str) -> bool:
        return self.nights is None or night in self.nights

    def _averaged_nights(self, rows: list[BoundRows], run_nights: list[BoundNight]) -> JobGroup:
        """Nights that are already averaged are small, so they share one product per step."""
        if run_nights:
            keys = [f"{one.product_id} {one.time_utc}" for one in run_nights]
            product_id = make_id(self._select_record.step_id, *keys)
            inputs = list(dict.fromkeys(one.product_id for one in run_nights))
            source = StepJob(product_id, self._select_record, None, None, inputs)
        else:
            source = self._source_job(None, rows)
        flags = [one for one in self._run.flags if any(map(self._is_ours, one.nights))]
        jobs = self._chain(
            self._nodes_for(flags), Stage.NIGHT, None, dict(self.shared), [source.product_id], flags
        )
        return JobGroup([source, *jobs], None, rows, run_nights)

    def _raw_night(self, night: str, rows: list[BoundRows]) -> JobGroup:
        flags = [_of_night(match, night) for match in self._flags_by_night.get(night, [])]
        nodes = self._nodes_for(flags)
        source = self._source_job(night, rows)
        made = {**self.shared, SELECT: source.product_id}
        readings = [self._state.readings[one.reading_id] for one in rows]
        values_key = make_id(*sorted({f"{r.reader} {r.reader_version}" for r in readings}))
        jobs = [source]
        spectra = source.product_id
        filters: list[str] = []
        for step in self._steps_on_cycles(nodes):
            node = step.node
            if step.is_after_filters:
                if SELECTION not in made:
                    jobs.append(_selection_job(night, made, filters))
                also = [made[SELECTION]]
            elif node.step.judge_sees_rows:
                also = filters
            else:
                also = []
            job = self._job(node, night, made, [spectra], flags, also, step.later_bands)
            jobs.append(job)
            parts = [values_key, step.function_key, job.raw.key, *job.roles.values()]
            if job.is_filter and node.step.is_plugin:
                # A plug-in may compare the cycles that it is given, so the selection counts too.
                parts.append(source.product_id)
            if not job.is_filter and job.verdicts_from is not None:
                parts += ["from", *job.verdicts_from]
            job.values_key = make_id(*parts)
            if job.is_filter:
                filters = [*filters, job.product_id]
                continue
            spectra = made[node.name] = job.product_id
            if node.step.elementwise or step.is_after_filters:
                values_key = job.values_key
            else:
                # A value may depend on which other cycles share its chunk.
                values_key = job.product_id
        if SELECTION not in made:
            jobs.append(_selection_job(night, made, filters))
        jobs += self._chain(nodes, Stage.NIGHT, night, made, [spectra], flags)
        return JobGroup(jobs, night, rows)

    def _nodes_for(self, flags: list[BoundFlag]) -> list[Node]:
        """Return the steps, less any step for manual flags that has none to apply."""
        return [
            node
            for node in self._nodes
            if node.step.name not in _MANUAL_STEPS or _flags_of(node, flags)
        ]

    def _steps_on_cycles(self, nodes: list[Node]) -> list[_CycleStep]:
        names = tuple(node.name for node in nodes)
        if names not in self._cycle_steps:
            self._cycle_steps[names] = _cycle_steps([n for n in nodes if n.stage is Stage.CYCLES])
        return self._cycle_steps[names]

    def _chain(
        self,
        nodes: list[Node],
        stage: Stage,
        night: str | None,
        made: dict[str, str],
        spectra: list[str],
        flags: list[BoundFlag],
    ) -> list[StepJob]:
        """Return the jobs of one stage, and add their products to ``made``."""
        jobs = []
        for node in nodes:
            if node.stage is not stage or node.from_run:
                continue
            if node.step.takes_spectra:
                job = self._job(node, night, made, spectra, flags)
                spectra = [job.product_id]
            else:
                job = self._job(node, night, made, [], flags)
            made[node.name] = job.product_id
            jobs.append(job)
        return jobs

    def _source_job(self, night: str | None, rows: list[BoundRows]) -> StepJob:
        product_id = make_id(self._select_record.step_id, msgspec.json.encode(rows).decode())
        return StepJob(product_id, self._select_record, None, night, self._file_ids(rows))

    def _job(
        self,
        node: Node,
        night: str | None,
        made: dict[str, str],
        spectra: list[str],
        flags: list[BoundFlag],
        also: Iterable[str] = (),
        salt: str = "",
    ) -> StepJob:
        """Return a step's job. ``also`` are products that it depends on without reading them."""
        roles = {name: made[provider] for name, provider in node.roles.items()}
        raw = self._raw_inputs[node.name]
        if flags and (own_flags := _flags_of(node, flags)):
            raw = RawInputs(key=_flags_key(own_flags), flags=own_flags)
        products = [*spectra, *also, *roles.values()]
        verdicts_from = None
        if node.name in self._borrowed:
            verdicts_from = self._borrowed_for(node.name, night)
            products += verdicts_from
            salt += " verdicts from another run"
        return StepJob(
            product_id=make_id(node.record.step_id, raw.key, salt, night or "", *roles, *products),
            record=node.record,
            node=node,
            night=night,
            inputs=list(dict.fromkeys([*products, *raw.file_ids])),
            spectra=spectra,
            roles=roles,
            raw=raw,
            verdicts_from=verdicts_from,
        )

    def _by_night(self, product_ids: list[str]) -> dict[str | None, list[str]]:
        by_night: dict[str | None, list[str]] = {}
        for product_id in product_ids:
            by_night.setdefault(self._state.products[product_id].night, []).append(product_id)
        return by_night

    def _borrowed_for(self, name: str, night: str | None) -> list[str]:
        if night is None:
            return list(self._run.flags_from[name])
        return [*self._borrowed[name].get(night, []), *self._borrowed[name].get(None, [])]

    def _raw_inputs_of(self, node: Node, inputs: Bindings) -> RawInputs:
        files, rows = {}, {}
        found: dict[str, list[BoundFile] | list[BoundRows]] = {}
        for name in node.predicates:
            key = f"{node.name}.{name}"
            if key in inputs.files:
                found[key] = files[name] = inputs.files[key]
            else:
                found[key] = rows[name] = inputs.rows.get(key, [])
        return RawInputs(
            key=make_id(msgspec.json.encode(found).decode()),
            file_ids=self._file_ids(itertools.chain.from_iterable(found.values())),
            files=files,
            rows=rows,
        )

    def _file_ids(self, found: Iterable[BoundRows | BoundFile]) -> list[str]:
        return list(dict.fromkeys(self._state.readings[one.reading_id].file_id for one in found))


def _selection_job(night: str, made: dict[str, str], filters: list[str]) -> StepJob:
    """Return the job that records which cycles pass every filter, and add it to ``made``."""
    inputs = [made[SELECT], *filters]
    made[SELECTION] = make_id(_SELECTION_RECORD.step_id, *inputs)
    return StepJob(made[SELECTION], _SELECTION_RECORD, None, night, inputs)


def _cycle_steps(nodes: list[Node]) -> list[_CycleStep]:
    steps = []
    for position, node in enumerate(nodes):
        is_after_filters = not any(one.step.judge for one in nodes[position:])
        later = nodes[position + 1 :] if is_after_filters else []
        own_settings = {name: node.settings[name] for name in node.step.own_settings}
        function = [node.name, node.step.name, node.step.version, node.step.recorded(own_settings)]
        steps.append(
            _CycleStep(
                node=node,
                is_after_filters=is_after_filters,
                later_bands=str([one.step.band(one.settings) for one in later]),
                function_key=canonical_json(function),
            )
        )
    return steps


def _steps_to_run(plan: Plan) -> list[Node]:
    """Return the steps that make products.

    Manual flags come before every other step on spectra, wherever an included recipe put them.
    """
    nodes = [node for node in plan.nodes if node.step.provides != NIGHT_INPUTS]
    manual = [node for node in nodes if node.step.name == "manual_flags"]
    if not manual:
        return nodes
    others = [node for node in nodes if node.step.name != "manual_flags"]
    stage = Stage.CYCLES if plan.recipe.source == "integrations" else Stage.NIGHT
    return [dataclasses.replace(manual[0], stage=stage), *others]


def _with_band_steps(steps: list[Node], inputs: Bindings) -> list[Node]:
    """Return these steps, with a step for bands after each that has bands to hand on.

    On raw cycles it goes after ``dicke``. The filters before that judge the receiver's total
    power, which would be misjudged with a band missing.
    """
    nodes = list(steps)
    for node in steps:
        name = node.name + BANDS_SUFFIX
        if node.step.name not in _BAND_STEPS or any(other.name == name for other in nodes):
            continue
        if node.step.name == "imported_flags" and f"{name}.tables" not in inputs.files:
            continue
        step = find_step(_BAND_STEPS[node.step.name])
        record = step_record(name, step.name, step.version, {})
        position = nodes.index(node)
        for later in nodes[position:]:
            if later.step.name == "dicke" and later.stage is node.stage:
                position = nodes.index(later)
        band_node = dataclasses.replace(node, name=name, step=step, record=record, views=[])
        nodes.insert(position + 1, band_node)
    return nodes


def _flags_of(node: Node, flags: list[BoundFlag]) -> list[BoundFlag]:
    """Return the manual flags that are a step's to apply."""
    if node.step.name == "manual_flags":
        return [match for match in flags if match.flag.low_mhz is None]
    if node.step.name == "manual_band_flags":
        return [match for match in flags if match.flag.low_mhz is not None]
    return []


def _of_night(match: BoundFlag, night: str) -> BoundFlag:
    rows = [one for one in match.rows if one.night == night]
    return BoundFlag(flag=match.flag, rows=rows, nights=[night])


def _flags_key(flags: list[BoundFlag]) -> str:
    """Stand for what flags do and say. Their ids are left out, as those differ between archives."""
    keys = []
    for match in flags:
        flag = match.flag
        facts = [flag.reason, flag.author, flag.low_mhz, flag.high_mhz, match.rows, match.times_utc]
        keys.append(msgspec.json.encode(facts).decode())
    return make_id(*sorted(keys))

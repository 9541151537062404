"""The products that a run needs, as jobs. Their ids are known before any is computed."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from edges_archive.analysis.pipeline._definition import SELECT
from edges_archive.analysis.pipeline._planning.plan import Node, Plan, Stage
from edges_archive.store._journal import (
    Bindings,
    BoundFile,
    BoundFlag,
    BoundNight,
    BoundRows,
    RunStep,
    StepRecord,
)


@dataclass(frozen=True)
class RawInputs:
    """What a step takes from the archive itself, by the name of its input.

    ``key`` stands for all of it in a product's id.
    """

    key: str = ""
    file_ids: list[str] = field(default_factory=list)
    files: dict[str, list[BoundFile]] = field(default_factory=dict)
    rows: dict[str, list[BoundRows]] = field(default_factory=dict)
    flags: list[BoundFlag] = field(default_factory=list)


NO_RAW_INPUTS = RawInputs()


@dataclass(slots=True)
class StepJob:
    """The making of one product."""

    product_id: str
    record: StepRecord
    # None for the two products of the selection itself.
    node: Node | None
    night: str | None
    # The ids of the products and files that it is made from.
    inputs: list[str]
    # The products whose spectra are its first input.
    spectra: list[str] = field(default_factory=list)
    # The product that fills each of its other inputs.
    roles: dict[str, str] = field(default_factory=dict)
    raw: RawInputs = NO_RAW_INPUTS
    # Products of another run whose verdicts replace its own. None if it judges for itself.
    verdicts_from: list[str] | None = None
    # For a step on cycles: stands for one cycle's values after it, whichever others are selected.
    values_key: str = ""

    @property
    def step_node(self) -> Node:
        """The step of a job that is known not to be the selection's."""
        assert self.node is not None
        return self.node

    @property
    def is_filter(self) -> bool:
        """Whether it rejects whole cycles or spectra."""
        return self.node is not None and self.node.step.judge is not None

    @property
    def is_on_cycles(self) -> bool:
        """Whether it is part of a raw night's work up to and including the average."""
        return self.night is not None and (self.node is None or self.node.stage is Stage.CYCLES)


@dataclass
class JobGroup:
    """Jobs that run in order in one process, with the data that were selected for them."""

    jobs: list[StepJob]
    night: str | None = None
    rows: list[BoundRows] = field(default_factory=list)
    run_nights: list[BoundNight] = field(default_factory=list)


@dataclass
class Graph:
    """A run's jobs: first ``once``, then ``nights`` in any order, then ``across``."""

    plan: Plan
    bindings: Bindings
    once: JobGroup
    nights: list[JobGroup]
    across: JobGroup
    # For each step that does not take spectra: its products, with the first night of each.
    # Those that are borrowed from other runs are included.
    calibrations: dict[str, dict[str, str]]

    def groups(self) -> list[JobGroup]:
        """Return every group of jobs, in an order in which they can be run."""
        return [self.once, *self.nights, self.across]

    def jobs(self) -> Iterator[StepJob]:
        """Yield every job."""
        for group in self.groups():
            yield from group.jobs

    def borrowed_products(self) -> list[str]:
        """Return the ids of the products that are taken from other runs."""
        bindings = self.bindings
        borrowed = list(bindings.products.values())
        borrowed += [one.product_id for one in bindings.run_nights]
        for product_ids in bindings.flags_from.values():
            borrowed += product_ids
        return list(dict.fromkeys(borrowed))

    def run_steps(self) -> list[RunStep]:
        """Return the products of each step, for the journal."""
        steps = []
        for name, first_nights in self.calibrations.items():
            for product_id, first_night in first_nights.items():
                # Distinct names keep the tables of two calibrations apart in every view.
                label = name if len(first_nights) == 1 else f"{name}[{first_night}]"
                steps.append(RunStep(name=label, products=[product_id]))
        views = {node.name: node.views for node in self.plan.nodes}
        views[SELECT] = self.plan.source_views
        products: dict[str, list[str]] = {name: [] for name in self.step_order()}
        for group in (*self.nights, self.across):
            for job in group.jobs:
                products[job.record.name].append(job.product_id)
        for name, product_ids in products.items():
            steps.append(RunStep(name=name, products=product_ids, views=views.get(name, [])))
        return steps

    def step_order(self) -> list[str]:
        """Return the steps on spectra in order. Those for manual flags are in some nights only."""
        order: list[str] = []
        sequences = {tuple(job.record.name for job in group.jobs): None for group in self.nights}
        for names in sequences:
            position = 0
            for name in names:
                if name in order:
                    position = order.index(name)
                else:
                    order.insert(position, name)
                position += 1
        return order + [job.record.name for job in self.across.jobs]

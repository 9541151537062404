"""Recomputing a run from its recorded inputs, and comparing each product with the stored one."""

import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from edges_archive.analysis.pipeline._execution import Runner, graph_of
from edges_archive.analysis.pipeline._planning import Graph, Group, Job, Stage
from edges_archive.store._files import read_table
from edges_archive.store._journal import Product, Run, State
from edges_archive.store._support import ArchiveError, aligned, counted

# Large values, such as covariances, cannot be held to an absolute tolerance.
_RELATIVE = 1e-12

Verdict = Literal["identical", "close", "differs", "not recomputed"]


@dataclass(frozen=True)
class Comparison:
    """One product against its recomputation. ``largest`` is in the unit of its ``column``."""

    product_id: str
    step: str
    night: str | None
    verdict: Verdict
    largest: float = 0.0
    column: str = ""


@dataclass(frozen=True)
class Reproduction:
    """The outcome of ``reproduce``. Printing it gives what the command shows."""

    run: str
    version: int
    tolerance: float
    products: tuple[Comparison, ...]

    @property
    def ok(self) -> bool:
        """Whether every recomputed product is within the tolerance."""
        return all(product.verdict != "differs" for product in self.products)

    def __str__(self) -> str:
        # A step's products with nothing to tell apart share a row.
        alike = Counter((p.step, p.verdict) for p in self.products if not p.column)
        rows = [(step, counted(n, "product"), verdict, "") for (step, verdict), n in alike.items()]
        rows += [
            (p.step, p.night or p.product_id, p.verdict, f"{p.largest:.3g} in {p.column}")
            for p in self.products
            if p.column
        ]
        counts = Counter(product.verdict for product in self.products)
        tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        why = "; those not recomputed need raw spectra or runs that are not here"
        return (
            f"{aligned(('step', 'products', 'verdict', 'largest difference'), rows)}\n\n"
            f"{self.run}@{self.version} {'reproduces' if self.ok else 'does not reproduce'} within "
            f"{self.tolerance:g} of each column's unit: {tally}{why * ('not recomputed' in counts)}"
        )

    __repr__ = __str__


def reproduce_run(
    root: Path, state: State, run: Run, tolerance: float, **options: Any
) -> Reproduction:
    """Recompute a run in a temporary folder. ``options`` are those of ``Runner``."""
    if not 0 <= tolerance < np.inf:
        raise ArchiveError(f"the tolerance must be a number from 0 up, not {tolerance}")
    with tempfile.TemporaryDirectory(prefix="edges-archive-") as folder:
        runner = Runner(root, state, [], out=Path(folder), **options)
        compared = {c.product_id: c for c in _recompute(runner, run, tolerance, ())}
    return Reproduction(run.run, run.version, tolerance, tuple(compared.values()))


def _recompute(
    runner: Runner, run: Run, tolerance: float, above: tuple[Run, ...]
) -> list[Comparison]:
    state, graph = runner.state, graph_of(run, runner.state)
    compared: list[Comparison] = []
    for name, product_id in run.bindings.products.items():
        if maker := _maker(state, product_id, (*above, run)):
            compared += _recompute(runner, maker, tolerance, (*above, run))
        if product_id not in runner.products:
            runner.products[product_id] = state.products[product_id]
            compared += [] if maker else [Comparison(product_id, name, None, "not recomputed")]
    # Matched by name, since a newer version of a step gives other ids.
    stored = {
        (step.name, state.products[p].night): state.products[p]
        for step in run.steps
        for p in step.products
        if step.name not in run.bindings.products
    }
    for job in _needing_absent_spectra(graph, state):
        if found := stored.get((job.record.name, job.night)):
            runner.products[job.product_id] = msgspec.structs.replace(
                found, product_id=job.product_id
            )
    runner.compute(graph)
    fresh = {(job.record.name, job.night): job.product_id for job in graph.jobs()}
    for (name, night), old in stored.items():
        label = (old.product_id, name, night)
        if (name, night) not in fresh:
            compared.append(Comparison(*label, "differs", np.inf, "a step that the recipe lacks"))
        elif fresh[name, night] not in runner.made:
            compared.append(Comparison(*label, "not recomputed"))
        elif old.blobs or runner.products[fresh[name, night]].blobs:
            new = runner.products[fresh[name, night]]
            compared.append(Comparison(*label, *_compare(runner, old, new, tolerance)))
    return compared


def _maker(state: State, product_id: str, others: tuple[Run, ...]) -> Run | None:
    """Return a run that computed a product, rather than borrowed it."""
    for run in state.runs.values():
        borrowed = product_id in run.bindings.products.values()
        made = any(product_id in step.products for step in run.steps)
        if made and not borrowed and run.recipe_toml and run not in others:
            return run
    return None


def _needing_absent_spectra(graph: Graph, state: State) -> list[Job]:
    def absent(rows: Any) -> bool:
        return not all(state.is_whole(state.readings[one.reading_id]) for one in rows)

    def on_cycles(group: Group) -> list[Job]:
        return [job for job in group.jobs if not job.node or job.node.stage is Stage.CYCLES]

    lab = {
        key.partition(".")[0]
        for key, rows in graph.bindings.rows.items()
        if "." in key and absent(rows)
    }
    nights = [job for group in graph.nights if absent(group.rows) for job in on_cycles(group)]
    return nights + [job for job in graph.jobs() if job.record.name in lab]


def _compare(
    runner: Runner, old: Product, new: Product, tolerance: float
) -> tuple[Verdict, float, str]:
    theirs, ours = ({blob.table: blob for blob in product.blobs} for product in (old, new))
    for table in theirs.keys() ^ ours.keys():
        return "differs", np.inf, table
    worst = (False, 0.0, "")
    for name, blob in theirs.items():
        # Read even if the hashes agree, so that a damaged file is not reported as identical.
        before = read_table(runner.root, blob)
        if blob.sha256 != ours[name].sha256:
            after = read_table(runner.out, ours[name])
            for column in dict.fromkeys((*before.column_names, *after.column_names)):
                past, largest = _difference(before, after, column, tolerance)
                worst = max(worst, (past, largest, f"{name}.{column}" if largest else ""))
    past, largest, column = worst
    return "differs" if past else "close" if largest else "identical", largest, column


def _difference(before: Any, after: Any, column: str, tolerance: float) -> tuple[bool, float]:
    """Return whether a column is past the tolerance, and its largest difference."""
    import pyarrow as pa

    if column not in before.column_names or column not in after.column_names:
        return True, np.inf
    first, second = before[column].combine_chunks(), after[column].combine_chunks()
    if first.equals(second):
        return False, 0.0
    if pa.types.is_list(first.type) and first.type == second.type:
        first, second = first.flatten(), second.flatten()
    if len(first) != len(second) or not (first.type == second.type == pa.float64()):
        return True, np.inf
    a, b = (array.to_numpy(zero_copy_only=False) for array in (first, second))
    changed = ~((a == b) | (np.isnan(a) & np.isnan(b)))
    if not (np.isfinite(a[changed]) & np.isfinite(b[changed])).all():
        return True, np.inf
    gap = abs(a[changed] - b[changed])
    return bool((gap > tolerance + _RELATIVE * abs(a[changed])).any()), float(gap.max(initial=0))

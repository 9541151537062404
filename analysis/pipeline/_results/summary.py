"""What a run kept, removed and found."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from edges_archive.analysis.pipeline._definition import SELECT, SELECTION
from edges_archive.analysis.pipeline._planning import Graph, Group
from edges_archive.store._files import read_table
from edges_archive.store._journal import Product, Run, State
from edges_archive.store._support import SelectionError, aligned, counted

# Notes that the runner keeps for its own counting.
_COUNTS = {"cycles_flagged", "rows_flagged", "rows", "values_flagged", "values"}
_COUNTS |= {"rows_left", "cycles_left", "nights_left", "by_night"}


@dataclass(frozen=True)
class RunSummary:
    """A finished run. Printing it gives the summary that the command shows.

    ``removed`` counts, for each filter, the cycles, spectra or values that it flagged.
    ``fits`` maps each fitted model to its parameters' values.
    """

    run: str
    version: int
    is_new: bool
    computed: int
    reused: int
    cycles_selected: int
    cycles_kept: int
    nights_selected: int
    nights_kept: int
    removed: Mapping[str, int]
    fits: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...]
    _text: str

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__


def refuse_if_emptied(graph: Graph, nights: list[Group], products: Mapping[str, Product]) -> None:
    """Say which step left nothing for the steps across nights."""
    if not any(job.spectra for job in graph.across.jobs):
        return
    left: Counter[str] = Counter()
    nouns: dict[str, str] = {}
    for job in (job for group in nights for job in group.jobs):
        name, notes = job.record.name, products[job.product_id].notes
        if name == SELECTION:
            counts = {SELECT: notes["cycles"], **notes["left"]}
            nouns |= dict.fromkeys(counts, "cycles")
            left.update(counts)
        elif "rows_left" in notes or (name == SELECT and "rows" in notes):
            nouns[name] = "spectra"
            left[name] += notes["rows_left" if "rows_left" in notes else "rows"]
    order = [SELECT, *(node.name for node in graph.plan.nodes)]
    before = "every spectrum"
    for name in (name for name in order if name in nouns):
        if not left[name]:
            raise SelectionError(
                f"nothing is left to average: step {name} removed {before}; change its settings "
                f"with --set {name}.KEY=VALUE, or leave it out with --skip {name}"
            )
        before = f"the last {left[name]} {nouns[name]}"


def summarise(root: Path, state: State, run: Run, is_new: bool, computed: int) -> RunSummary:
    """Return the summary of a stored run."""
    steps = {step.name: [state.products[p] for p in step.products] for step in run.steps}
    total = sum(map(len, steps.values()))
    outcome = "" if is_new else " is unchanged"
    work = f"{counted(computed, 'product')} computed, {total - computed} reused"
    lines = [f"Run {run.run}@{run.version}{outcome}: {work}"]
    cycles, kept = (_total(steps.get(SELECTION, []), key) for key in ("cycles", "kept"))
    nights, nights_kept, last_cycles = _nights(steps)
    if cycles:
        lines.append(f"Cycles: {kept:,} of {cycles:,} kept")
    if nights:
        holding = f", with {last_cycles:,} cycles" if last_cycles else ""
        lines.append(f"Nights: {nights_kept:,} of {nights:,} kept{holding}")
    removed: dict[str, int] = {}
    for name, products in steps.items():
        lines += _step_lines(name, products, cycles, removed)
    fits = fitted_values(
        root, state, [product for products in steps.values() for product in products]
    )
    for model, values in fits.items():
        figures = ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
        lines.append(f"Fit of {model}: {figures}")
    lines += _rivals(root, state, run)
    warnings = dict.fromkeys(
        f"step {name}: {warning}"
        for name, products in steps.items()
        for product in products
        for warning in product.warnings
    )
    return RunSummary(
        *(run.run, run.version, is_new, computed, total - computed, cycles, kept),
        *(nights, nights_kept, removed, fits, tuple(warnings), "\n".join(lines)),
    )


def _total(products: list[Product], key: str) -> int:
    return sum(product.notes.get(key, 0) for product in products)


def _nights(steps: Mapping[str, list[Product]]) -> tuple[int, int, int]:
    """Return the nights selected, those that reach the average, and the cycles in them."""
    source = steps.get(SELECT, [])
    if not source:
        return 0, 0, 0
    raw = source[0].night is not None
    selected = len(source) if raw else _total(source, "rows")
    kept = sum(p.notes["kept"] > 0 for p in steps[SELECTION]) if raw else selected
    cycles = 0
    for products in steps.values():
        if not any("rows_left" in product.notes for product in products):
            continue
        if products[0].night:
            kept = sum(product.notes.get("rows_left", 0) > 0 for product in products)
        elif products[0].notes.get("by_night"):
            kept = products[0].notes["nights_left"]
        else:
            break
        cycles = _total(products, "cycles_left")
    return selected, kept, cycles


def _step_lines(
    name: str, products: list[Product], cycles: int, removed: dict[str, int]
) -> list[str]:
    notes = {key: value for product in products for key, value in product.notes.items()}
    lines = []
    for noun, what in (("cycles", "cycles"), ("rows", "spectra"), ("values", "values")):
        if f"{noun}_flagged" in notes:
            count = removed[name] = _total(products, f"{noun}_flagged")
            out_of = cycles if noun == "cycles" else _total(products, noun)
            if count or noun != "values":
                lines.append(f"  {name} removed {count:,} of {out_of:,} {what}")
    own = {k: v for k, v in notes.items() if k not in _COUNTS and isinstance(v, int | float | str)}
    if own and len(products) == 1 and not products[0].night and not _holds_fits(products[0]):
        figures = (
            f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in own.items()
        )
        lines.append(f"  {name}: {', '.join(figures)}")
    return lines


def _holds_fits(product: Product) -> bool:
    return any(blob.table == "fits" for blob in product.blobs)


def fitted_values(root: Path, state: State, products: list[Product]) -> dict[str, dict[str, float]]:
    """Return each fitted model's parameters."""
    fits: dict[str, dict[str, float]] = {}
    for product in filter(state.is_whole, products):
        for blob in (blob for blob in product.blobs if blob.table == "fits"):
            named: dict[str, dict[str, float]] = {}
            for row in read_table(root, blob).to_pylist():
                hours = row["lst_bin_hours"]
                model = row["model"] + ("" if hours is None else f" at LST {hours:g} h")
                if row["value"] is not None:
                    named.setdefault(model, {})[row["parameter"]] = row["value"]
            step = state.steps[product.step_id].name
            fits |= {f"{m} ({step})" if m in fits else m: values for m, values in named.items()}
    return fits


def _rivals(root: Path, state: State, run: Run) -> list[str]:
    """Compare the fitted models, if there are rivals."""
    blobs = (b for p in filter(state.is_whole, state.products_of(run)) for b in p.blobs)
    rows = [
        row for b in blobs if b.table == "fit_scores" for row in read_table(root, b).to_pylist()
    ]
    if len({row["model"] for row in rows}) < 2:
        return []
    wanted = ("model", "lst_bin_hours", "n_parameters", "rms_k", "bic", "log_evidence")
    names = [name for name in wanted if any(row[name] is not None for row in rows)]
    cells = [
        [float(f"{v:.5g}") if isinstance(v := row[n], float) else v for n in names] for row in rows
    ]
    return ["", aligned(names, cells)]

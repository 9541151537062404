"""What a run kept, removed and found."""

import html
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from edges_archive.analysis.pipeline._definition import SELECT, SELECTION
from edges_archive.analysis.pipeline._planning import ROLE_WORDS, Graph, StepJob
from edges_archive.analysis.pipeline._results.fit_summary import fit_lines
from edges_archive.store._files import read_table
from edges_archive.store._journal import Product, Run, State
from edges_archive.store._support import SelectionError, counted, printable

# Notes that the workers keep for counting, and that are no figures of a step's own.
_COUNTING_NOTES = {
    "cycles_flagged",
    "rows_flagged",
    "rows",
    "values_flagged",
    "values",
    "rows_left",
    "cycles_left",
    "nights_left",
    "by_night",
}
_MOST_LISTED = 8

ProductsByStep = Mapping[str, list[Product]]


@dataclass(frozen=True)
class RunSummary:
    """A finished run. Printing it gives the summary that the command shows.

    Attributes
    ----------
    run : str
        The run's name.
    version : int
        Its version, from 1.
    is_new : bool
        False if it equals the latest version of that name, so that nothing was stored.
    computed, reused : int
        How many products were made, and how many the archive already had.
    cycles_selected, cycles_kept : int
        The raw cycles that were selected, and those that passed every filter. Both are 0 if the
        nights were already averaged.
    nights_selected, nights_kept : int
        The nights that were selected, and those that reach the average.
    removed : mapping of str to int
        For each step that flags: the cycles, spectra or values that it flagged.
    fits : mapping of str to mapping of str to float
        For each fitted model: the value of each parameter, in the unit that its name gives.
    warnings : tuple of str
        The doubts that are stored with the run.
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

    def _repr_html_(self) -> str:
        title, _, details = self._text.partition("\n")
        parts = [f"<p><strong>{html.escape(title)}</strong></p>"]
        for model, values in self.fits.items():
            header = "".join(f"<th>{html.escape(name)}</th>" for name in values)
            cells = "".join(f"<td>{value:.5g}</td>" for value in values.values())
            parts.append(
                f"<table><caption>{html.escape(model)}</caption>"
                f"<tr>{header}</tr><tr>{cells}</tr></table>"
            )
        parts.append(f"<pre>{html.escape(details)}</pre>")
        if self.warnings:
            items = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
            parts.append(f"<p>Warnings</p><ul>{items}</ul>")
        return "\n".join(parts)


@dataclass(frozen=True)
class _NightCounts:
    """The nights that were selected, those that reach the average, and the cycles in those."""

    selected: int = 0
    kept: int = 0
    cycles: int = 0


def refuse_if_emptied(graph: Graph, products: Mapping[str, Product]) -> None:
    """Say which step left nothing for the steps across nights."""
    if not any(job.spectra for job in graph.across.jobs):
        return
    removed_by: Counter[str] = Counter()
    nouns: dict[str, str] = {}
    for group in graph.nights:
        left = 0
        for name, noun, count in _counts_left(group.jobs, products):
            nouns[name] = noun
            if count == 0:
                removed_by[name] += left
                break
            left = count
        else:
            return
    name = [step for step in graph.step_order() if step in removed_by][-1]
    what = f"the last {removed_by[name]} {nouns[name]}" if removed_by[name] else "every spectrum"
    cure = f"change its settings with --set {name}.KEY=VALUE, or leave it out with --skip {name}"
    if name.startswith("manual_flags"):
        cure = "withdraw a flag with 'edges-archive unflag', or use --skip manual_flags"
    raise SelectionError(f"nothing is left to average: step {name} removed {what}; {cure}")


def _counts_left(
    jobs: list[StepJob], products: Mapping[str, Product]
) -> Iterator[tuple[str, str, int]]:
    """Yield each step of a night with what it works on, and how many of those it leaves."""
    for job in jobs:
        name, notes = job.record.name, products[job.product_id].notes
        if name == SELECTION:
            yield SELECT, "cycles", notes["cycles"]
            for one in jobs:
                if one.record.name in notes["left"]:
                    yield one.record.name, "cycles", notes["left"][one.record.name]
        elif job.is_on_cycles and job.node and job.node.step.reduces:
            blobs = products[job.product_id].blobs
            yield name, "spectra", sum(blob.rows for blob in blobs if blob.table == "float_spectra")
        elif "rows_left" in notes:
            yield name, "spectra", notes["rows_left"]
        elif name == SELECT and "rows" in notes:
            yield name, "spectra", notes["rows"]


def summarise(root: Path, state: State, run: Run, is_new: bool, computed: int) -> RunSummary:
    """Return the summary of a stored run."""
    steps = products_by_step(state, run)
    total = sum(len(products) for products in steps.values())
    computed = min(computed, total)
    cycles = _total(steps.get(SELECTION, []), "cycles")
    cycles_kept = _total(steps.get(SELECTION, []), "kept")
    nights = _count_nights(run, steps)
    outcome = "" if is_new else " is unchanged"
    work = f"{counted(computed, 'product')} computed, {total - computed} reused"
    lines = [f"Run {run.run}@{run.version}{outcome}: {work}"]
    if cycles:
        lines.append(f"Cycles: {cycles_kept:,} of {cycles:,} kept")
    if nights.selected:
        holding = f", with {nights.cycles:,} cycles" if nights.cycles else ""
        lines.append(f"Nights: {nights.kept:,} of {nights.selected:,} kept{holding}")
    lines += _season_lines(run)
    removed: dict[str, int] = {}
    for name, products in steps.items():
        # The calibration that a recipe only undoes is not a result of the run.
        if not name.startswith("published_"):
            lines += _step_lines(name, products, cycles, removed)
    lines += _flag_lines(run)
    fits = fitted_values(root, state, [one for products in steps.values() for one in products])
    lines += fit_lines(root, state, run)
    warnings = list(run.warnings)
    for name, products in steps.items():
        warnings += [f"step {name}: {text}" for product in products for text in product.warnings]
    warnings = list(dict.fromkeys(warnings))
    if warnings:
        lines.append(f"Stored with {counted(len(warnings), 'warning')}; see the view run_warnings")
    return RunSummary(
        run=run.run,
        version=run.version,
        is_new=is_new,
        computed=computed,
        reused=total - computed,
        cycles_selected=cycles,
        cycles_kept=cycles_kept,
        nights_selected=nights.selected,
        nights_kept=nights.kept,
        removed=removed,
        fits=fits,
        warnings=tuple(warnings),
        _text="\n".join(lines),
    )


def products_by_step(state: State, run: Run) -> dict[str, list[Product]]:
    """Return a run's products by step, in the order in which they were made."""
    found = state.find_products(one for step in run.steps for one in step.products)
    return {
        step.name: [found.get(one) or state.products[one] for one in step.products]
        for step in run.steps
    }


def _total(products: list[Product], key: str) -> int:
    return sum(product.notes.get(key, 0) for product in products)


def _count_nights(run: Run, steps: ProductsByStep) -> _NightCounts:
    source = steps.get(SELECT, [])
    if not source:
        return _NightCounts()
    if source[0].night is None:
        selected = kept = _total(source, "rows")
    else:
        selected = len(source)
        kept = sum(product.notes["kept"] > 0 for product in steps[SELECTION])
    cycles = 0
    for products in steps.values():
        if not any("rows_left" in product.notes for product in products):
            continue
        if products[0].night:
            kept = sum(product.notes.get("rows_left", 0) > 0 for product in products)
        elif products[0].notes.get("by_night"):
            kept = _total(products, "nights_left")
        else:
            break
        cycles = _total(products, "cycles_left")
    return _NightCounts(selected + len(run.bindings.left_out), kept, cycles)


def _season_lines(run: Run) -> list[str]:
    """Say how many nights took each calibration, and how many had none."""
    lines = []
    for role, words in ROLE_WORDS.items():
        nights: Counter[str] = Counter()
        for season in run.bindings.seasons:
            if role in season.sources:
                nights[season.sources[role]] += len(season.nights)
        if len(nights) > _MOST_LISTED:
            lines.append(f"  {len(nights)} {words}s, by date; see the view run_nights")
            continue
        for source, count in nights.items():
            lines.append(f"  {words} {printable(source)} for {counted(count, 'night')}")
    for reason, count in Counter(one.reason for one in run.bindings.left_out).most_common(3):
        lines.append(f"  left out {counted(count, 'night')}: {printable(reason)}")
    return lines


def _flag_lines(run: Run) -> list[str]:
    flags = run.bindings.flags
    lines = [
        f"  flag {one.flag.flag_id} on {counted(len(one.nights), 'night')}: "
        f"{printable(one.flag.reason)}"
        for one in flags[:_MOST_LISTED]
    ]
    if len(flags) > _MOST_LISTED:
        lines.append(f"  and {len(flags) - _MOST_LISTED} more flags; see the view run_nights")
    return lines


def _step_lines(
    name: str, products: list[Product], cycles: int, removed: dict[str, int]
) -> list[str]:
    """Return what a step removed and its own figures, and add the count to ``removed``."""
    notes = {key: value for product in products for key, value in product.notes.items()}
    lines = []
    if "cycles_flagged" in notes:
        removed[name] = _total(products, "cycles_flagged")
        lines.append(f"  {name} removed {removed[name]:,} of {cycles:,} cycles")
    if "rows_flagged" in notes:
        removed[name] = _total(products, "rows_flagged")
        lines.append(f"  {name} removed {removed[name]:,} of {_total(products, 'rows'):,} spectra")
    if "values_flagged" in notes:
        removed[name] = _total(products, "values_flagged")
        if removed[name]:
            out_of = _total(products, "values")
            lines.append(f"  {name} removed {removed[name]:,} of {out_of:,} values")
    if len(products) > 1 or products[0].night or _holds_fits(products[0]) or name.endswith("]"):
        return lines
    figures = []
    for key, value in notes.items():
        if key in _COUNTING_NOTES:
            continue
        if isinstance(value, float):
            figures.append(f"{key} = {value:.6g}")
        elif isinstance(value, int | str):
            figures.append(f"{key} = {value}")
    if figures:
        lines.append(f"  {name}: {', '.join(figures)}")
    return lines


def _holds_fits(product: Product) -> bool:
    return any(blob.table == "fits" for blob in product.blobs)


def fitted_values(root: Path, state: State, products: list[Product]) -> dict[str, dict[str, float]]:
    """Return each fitted model's parameters."""
    fits: dict[str, dict[str, float]] = {}
    for product in products:
        if not _holds_fits(product) or not state.is_whole(product):
            continue
        blob = next(blob for blob in product.blobs if blob.table == "fits")
        by_model: dict[str, dict[str, float]] = {}
        for row in read_table(root, blob).to_pylist():
            model = row["model"]
            if row["lst_bin_hours"] is not None:
                model += f" at LST {row['lst_bin_hours']:g} h"
            if row["value"] is not None:
                by_model.setdefault(model, {})[row["parameter"]] = row["value"]
        for model, values in by_model.items():
            if model in fits:
                model += f" ({state.steps[product.step_id].name})"
            fits[model] = values
    return fits

"""Running a study's parts, and storing how each compares with the run that it varies."""

import dataclasses
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import Signal, recovered_fraction
from edges_archive.analysis.pipeline._execution import (
    Request,
    commit_made,
    execute_recipes,
    recipe_of,
)
from edges_archive.analysis.pipeline._planning import step_record
from edges_archive.analysis.pipeline._results import RunSummary, StoredRun, row_labels
from edges_archive.analysis.pipeline._studies.design import INJECTED, Design, Part
from edges_archive.analysis.pipeline._studies.spectrum_difference import (
    FOREGROUND,
    Difference,
    differences,
    rms,
)
from edges_archive.store import Store
from edges_archive.store._files import Columns, arrow_schema, write_table
from edges_archive.store._journal import Product
from edges_archive.store._support import SelectionError, aligned, make_id, one_line
from edges_archive.store._tables import TABLES

_COMMANDS = {"sweep": "sweep", "injection": "inject"}
_FITTED = {
    "amplitude_k": "amplitude_error_k",
    "centre_mhz": "centre_error_mhz",
    "width_mhz": "width_error_mhz",
    "rms_k": None,
}
_UNPRINTED = ("kind", "position", "part_run", "settings")


@dataclass(frozen=True)
class Study:
    """A stored jackknife, sweep or injection. ``table`` has its rows of the view ``variations``."""

    run: str
    version: int
    parent: str
    table: pa.Table

    def __str__(self) -> str:
        rows = self.table.drop_columns(list(_UNPRINTED)).to_pylist()
        names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
        cells = [
            [float(f"{v:.5g}") if isinstance(v := row[name], float) else v for name in names]
            for row in rows
        ]
        stored = (
            f"Stored as {self.run}@{self.version}, in the views variations and variation_spectra."
        )
        return "\n".join([aligned(names, cells), "", *self._spread(rows), stored])

    __repr__ = __str__

    def _spread(self, rows: list[dict[str, Any]]) -> list[str]:
        """Give the errors that resampling implies, which take in night-to-night changes."""
        kind, lines = self.table["kind"][0].as_py(), []
        if kind not in ("leave_one_out", "bootstrap") or any(r["lst_bin_hours"] for r in rows):
            return []
        centres = {row["centre_mhz"] for row in rows}
        if kind == "leave_one_out" and None not in centres and len(centres) < len(rows):
            return [
                'A grid fit moves in steps: for errors, vary a run with fit.method = "optimum".'
            ]
        for name in ("amplitude_k", "centre_mhz", "width_mhz"):
            values = np.array([row[name] for row in rows if row[name] is not None])
            if len(values) > 1:
                jackknife = values.std() * np.sqrt(len(values) - 1)
                error = values.std(ddof=1) if kind == "bootstrap" else jackknife
                lines.append(f"{name}: mean {values.mean():.5g}, standard error {error:.2g}")
        return lines


def run_study(
    store: Store, parent: StoredRun, design: Design, name: str | None, **options: Any
) -> Study:
    """Make each part a run, then store their comparison as a run of its own."""
    command = _COMMANDS.get(design.kind, "jackknife")
    name = f"{parent.run.run}-{design.title}" if name is None else name
    if name == parent.run.run:
        raise SelectionError(f"a study of {name} needs a name of its own")
    recipe = recipe_of(parent.run)
    requests = [
        Request(
            part_name,
            recipe.changed(part.where, part.settings),
            parent.run,
            {"study": name, "part": part.label},
            may_be_empty=True,
        )
        for part, part_name in zip(design.parts, _part_names(name, design.parts), strict=True)
    ]
    outcomes = execute_recipes(store, requests, **options)
    if not any(isinstance(outcome, RunSummary) for outcome in outcomes):
        raise SelectionError(f"no part has a result; in {design.parts[0].label}, {outcomes[0]}")
    comparer = _Comparer(parent, design)
    for part, outcome in zip(design.parts, outcomes, strict=True):
        comparer.add(part, outcome)
    table = pa.Table.from_pylist(comparer.rows, arrow_schema(TABLES["variations"]))
    blobs = [write_table(store.root, "variations", table)]
    if comparer.curves:
        joined = {
            key: np.concatenate([c[key] for c in comparer.curves]) for key in comparer.curves[0]
        }
        blobs.append(write_table(store.root, "variation_spectra", joined))
    record = step_record(command, command, "1", {"kind": design.kind, **design.settings})
    inputs = list(dict.fromkeys(comparer.inputs))
    product_id = make_id(record.step_id, *inputs, *(blob.sha256 for blob in blobs))
    product = Product(product_id=product_id, step_id=record.step_id, inputs=inputs, blobs=blobs)
    origin = {"parent": parent.label, "kind": design.kind}
    run = commit_made(store, name, command, [(record, product)], origin=origin)
    return Study(run.run, run.version, parent.label, table)


def _part_names(name: str, parts: list[Part]) -> list[str]:
    labels = [re.sub(r"[@\x00-\x1f\x7f]", "_", part.label)[: 190 - len(name)] for part in parts]
    distinct = len(set(labels)) == len(labels)
    return [
        f"{name}/{label}" if distinct else f"{name}/{i}-{label}" for i, label in enumerate(labels)
    ]


class _Comparer:
    """Collects the rows of ``variations`` and ``variation_spectra``."""

    def __init__(self, parent: StoredRun, design: Design) -> None:
        self.parent, self.kind = parent, design.kind
        self.rows: list[dict[str, Any]] = []
        self.curves: list[Columns] = []
        self.inputs = _last_products(parent)
        self.whole = _final(parent)
        self.scatter = parent.last_table("night_scatter")
        self._count = 0

    def add(self, part: Part, outcome: RunSummary | SelectionError) -> None:
        shown = part.settings if part.shown is None else part.shown
        row = {"kind": self.kind, "position": self._count, "part": part.label}
        row["settings"] = json.dumps(dict(shown))
        self._count += 1
        if isinstance(outcome, SelectionError):
            self.rows.append({**row, "n_nights": 0, "message": one_line(outcome).partition(";")[0]})
            return
        state = self.parent.state
        stored = StoredRun(self.parent.root, state, state.runs[outcome.run, outcome.version])
        self.inputs += _last_products(stored)
        row["part_run"], final = stored.label, _final(stored)
        if final is None or self.whole is None:
            self.rows.append(row)
            return
        found = {_key(one.lst_bin_hours): one for one in differences(self.whole, final)}
        fits = _main_fits(stored)
        for index, hours in enumerate(row_labels(final)["lst_bin_hours"]):
            counts = {
                k: int(final.aux[k][index])
                for k in ("n_nights", "n_integrations")
                if k in final.aux
            }
            one = {**row, "lst_bin_hours": hours, **counts, **fits.get(_key(hours), {})}
            if _key(hours) in found:
                one |= self._compare(part, stored, final, found[_key(hours)])
            self.rows.append({k: None if v != v else v for k, v in one.items()})

    def _compare(
        self, part: Part, stored: StoredRun, final: Spectra, change: Difference
    ) -> dict[str, Any]:
        count = len(change.freq_mhz)
        noise_k, injected_k = self._noise(final, change), np.full(count, np.nan)
        figures = {"difference_rms_k": rms(change.residual_k), "noise_rms_k": rms(noise_k)}
        if self.kind == "injection":
            signal = _injected(stored)
            injected_k = signal.evaluate(change.freq_mhz)
            figures |= _recovery(change, signal, stored.kept_nights() == self.parent.kept_nights())
        self.curves.append(
            {
                "part": np.full(count, part.label, object),
                "lst_bin_hours": np.full(count, change.lst_bin_hours),
                **{key: getattr(change, key) for key in ("freq_mhz", "difference_k", "residual_k")},
                "noise_k": noise_k,
                "injected_k": injected_k,
            }
        )
        return figures

    def _noise(self, final: Spectra, change: Difference) -> Floats:
        """Scale the run's error, from the scatter between nights, to a part less the whole."""
        if self.scatter is None or self.whole is None or self.kind in _COMMANDS:
            return np.full(len(change.freq_mhz), np.nan)
        in_bin = np.nan_to_num(self.scatter["lst_bin_hours"], nan=-1) == _key(change.lst_bin_hours)
        error_k = np.interp(
            change.freq_mhz, *(self.scatter[k][in_bin] for k in ("freq_mhz", "error_k"))
        )
        if self.kind == "bootstrap":
            return error_k
        # The part is inside the whole, so their variances subtract.
        share = final.nsamples[change.places[1]] / self.whole.nsamples[change.places[0]]
        return error_k * np.sqrt(abs(1 / share - 1))


def _key(hours: float) -> float:
    return -1.0 if np.isnan(hours) else float(hours)


def _final(stored: StoredRun) -> Spectra | None:
    step = stored.final_step()
    return stored.spectra(step) if step and step != stored.nights_step() else None


def _last_products(stored: StoredRun) -> list[str]:
    return list(stored.run.steps[-1].products)


def _main_fits(stored: StoredRun) -> Mapping[float, dict[str, float]]:
    """Return the first model's parameters, by LST bin."""
    steps = [name for name in stored.steps_with("fits") if len(stored.steps[name]) == 1]
    fits: dict[float, dict[str, float]] = {}
    for table in stored.tables(steps[0], "fits") if steps else []:
        for row in np.flatnonzero(table["model"] == table["model"][0]):
            name, values = (
                table["parameter"][row],
                fits.setdefault(_key(table["lst_bin_hours"][row]), {}),
            )
            if name in _FITTED:
                values[name] = table["value"][row]
            if error := _FITTED.get(name):
                values[error] = table["error"][row]
    return fits


def _injected(stored: StoredRun) -> Signal:
    settings = json.loads(stored.state.steps[stored.steps[INJECTED][0].step_id].settings)
    shape = {f.name: settings[f.name] for f in dataclasses.fields(Signal) if f.name in settings}
    return Signal(settings["signal"], **shape)


def _recovery(change: Difference, signal: Signal, same_nights: bool) -> dict[str, Any]:
    """Where the signal changed which nights pass, their foregrounds must be discounted."""
    try:
        fraction, uncertainty = recovered_fraction(
            change.freq_mhz,
            change.difference_k,
            signal=signal,
            foreground=None if same_nights else FOREGROUND,
        )
    except ValueError as error:
        return {"message": str(error)}
    if same_nights:
        return {"recovered_fraction": fraction}
    note = f"other nights pass the cuts, so the fraction is uncertain by {uncertainty:.2g} or more"
    return {"recovered_fraction": fraction, "message": note}

"""Running a study's parts, and comparing each with the run that it varies."""

import json
import math
import re

import msgspec
import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import Signal, recovered_fraction, signal_of
from edges_archive.analysis.pipeline._execution import RunRequest, execute_recipes, recipe_of
from edges_archive.analysis.pipeline._results import RunSummary, StoredRun, row_labels
from edges_archive.analysis.pipeline._studies.design import INJECTED, Design, Variation
from edges_archive.analysis.pipeline._studies.outcomes import (
    MainFit,
    final_spectra,
    is_grid_fit,
    kept_night_names,
    lst_bin,
    main_fits,
)
from edges_archive.analysis.pipeline._studies.spectrum_difference import (
    FOREGROUND,
    OTHER_NIGHTS,
    SpectrumDifference,
    differences,
    rms,
)
from edges_archive.analysis.pipeline._studies.study import (
    Findings,
    Study,
    VariationRow,
    store_study,
    study_name,
)
from edges_archive.store import Store
from edges_archive.store._files import Columns, to_arrow
from edges_archive.store._support import Progress, SelectionError, one_line

_LONGEST_PART_NAME = 190
_USE_THE_OPTIMUM = 'vary a run with fit.method = "optimum"'


def run_study(
    store: Store,
    parent: StoredRun,
    design: Design,
    name: str | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """Make each part a run, then store their comparison as a run of its own."""
    name = study_name(parent, name, design.title)
    recipe = recipe_of(parent.run)
    requests = [
        RunRequest(
            name=part_name,
            recipe=recipe.changed(part.where, part.settings),
            parent=parent.run,
            origin={"study": name, "part": part.label},
            may_be_empty=True,
        )
        for part, part_name in zip(design.parts, _part_names(name, design.parts), strict=True)
    ]
    outcomes = execute_recipes(
        store, requests, workers=workers, scheduler=scheduler, progress=progress
    )
    if not any(isinstance(outcome, RunSummary) for outcome in outcomes):
        raise SelectionError(f"no part has a result; in {design.parts[0].label}, {outcomes[0]}")
    state = store.state()
    comparer = Comparer(parent, design.kind)
    for position, (part, outcome) in enumerate(zip(design.parts, outcomes, strict=True)):
        row = VariationRow(
            kind=design.kind, position=position, part=part.label, settings=json.dumps(part.shown)
        )
        if isinstance(outcome, SelectionError):
            # The advice after the semicolon is for a single run, not for a study.
            row.n_nights, row.message = 0, one_line(outcome).partition(";")[0]
            comparer.rows.append(row)
        else:
            comparer.add(
                row, StoredRun(store.root, state, state.runs[outcome.run, outcome.version])
            )
    return store_study(store, parent, name, design.kind, design.settings, comparer.findings())


def _part_names(name: str, parts: list[Variation]) -> list[str]:
    room = _LONGEST_PART_NAME - len(name)
    labels = [re.sub(r"[@\x00-\x1f\x7f]", "_", part.label)[:room] for part in parts]
    if len(set(labels)) < len(labels):
        labels = [f"{position}-{label}" for position, label in enumerate(labels)]
    return [f"{name}/{label}" for label in labels]


class Comparer:
    """Collects the rows of ``variations`` and ``variation_spectra``, part by part."""

    def __init__(self, parent: StoredRun, kind: str) -> None:
        self.rows: list[VariationRow] = []
        self._parent, self._kind = parent, kind
        self._curves: list[Columns] = []
        self._inputs = list(parent.run.steps[-1].products)
        self._whole = final_spectra(parent)
        self._whole_fits = main_fits(parent)
        self._scatter = parent.last_table("night_scatter")

    def add(self, labels: VariationRow, part: StoredRun) -> None:
        """Add a part's row for each LST bin. ``labels`` has the columns that name the part."""
        labels = msgspec.structs.replace(labels, part_run=part.label)
        self._inputs += part.run.steps[-1].products
        final = final_spectra(part)
        if final is None or self._whole is None:
            self.rows.append(labels)
            return
        changes, fits = differences(self._whole, final), main_fits(part)
        for index, stored_hours in enumerate(row_labels(final)["lst_bin_hours"]):
            hours = lst_bin(stored_hours)
            row = msgspec.structs.replace(labels, lst_bin_hours=hours)
            for count in ("n_nights", "n_integrations"):
                if count in final.aux and np.isfinite(final.aux[count][index]):
                    setattr(row, count, int(final.aux[count][index]))
            if hours in fits:
                _fill_fit(row, fits[hours])
            if hours in changes:
                self._compare_spectra(row, part, changes[hours])
            self.rows.append(row)

    def findings(self) -> Findings:
        """Return all that has been added."""
        tables = {}
        if self._curves:
            names = self._curves[0]
            joined = {name: np.concatenate([one[name] for one in self._curves]) for name in names}
            tables["variation_spectra"] = to_arrow("variation_spectra", joined)
        return Findings(self.rows, tables, self._inputs, self._remarks())

    def _compare_spectra(
        self, row: VariationRow, part: StoredRun, change: SpectrumDifference
    ) -> None:
        count = len(change.freq_mhz)
        noise_k, injected_k = self._expected_noise(change), np.full(count, np.nan)
        row.difference_rms_k, row.noise_rms_k = rms(change.residual_k), rms(noise_k)
        if self._kind == "injection":
            step_id = part.steps[INJECTED][0].step_id
            signal = signal_of(json.loads(part.state.steps[step_id].settings))
            injected_k = signal.evaluate(change.freq_mhz)
            self._measure_recovery(row, part, change, signal)
        self._curves.append(
            {
                "part": np.full(count, row.part, object),
                "lst_bin_hours": np.full(count, change.lst_bin_hours, float),
                "freq_mhz": change.freq_mhz,
                "difference_k": change.difference_k,
                "residual_k": change.residual_k,
                "noise_k": noise_k,
                "injected_k": injected_k,
            }
        )

    def _expected_noise(self, change: SpectrumDifference) -> Floats:
        """Scale the run's error, from the scatter between nights, to a part less the whole."""
        scatter = self._scatter
        if scatter is None or self._kind in ("sweep", "injection"):
            return np.full(len(change.freq_mhz), np.nan)
        hours = np.nan if change.lst_bin_hours is None else change.lst_bin_hours
        rows = np.isclose(scatter["lst_bin_hours"], hours, equal_nan=True)
        error_k = np.interp(change.freq_mhz, scatter["freq_mhz"][rows], scatter["error_k"][rows])
        if self._kind == "bootstrap":
            return error_k
        # The part is inside the whole, so their variances subtract.
        return error_k * np.sqrt(abs(1 / change.sample_share - 1))

    def _measure_recovery(
        self, row: VariationRow, part: StoredRun, change: SpectrumDifference, signal: Signal
    ) -> None:
        """Fill in how much of the signal came back, in the fit and in the spectrum."""
        before = self._whole_fits.get(change.lst_bin_hours)
        if before and "amplitude_k" in before.values and row.amplitude_k is not None:
            rise_k = row.amplitude_k - before.values["amplitude_k"]
            row.recovered_fraction = rise_k / signal.amplitude_k
        # Where the signal changed which nights pass, their foregrounds must be discounted.
        same_nights = kept_night_names(part) == kept_night_names(self._parent)
        try:
            row.spectrum_fraction, uncertainty = recovered_fraction(
                change.freq_mhz,
                change.difference_k,
                signal=signal,
                foreground=None if same_nights else FOREGROUND,
            )
        except ValueError as error:
            row.message = str(error)
            return
        if not same_nights:
            row.message = (
                f"{OTHER_NIGHTS}, so the fraction is uncertain by {uncertainty:.2g} or more"
            )

    def _remarks(self) -> list[str]:
        if self._kind == "injection":
            return self._injection_remarks()
        has_bins = any(row.lst_bin_hours is not None for row in self.rows)
        if self._kind not in ("leave_one_out", "bootstrap") or has_bins:
            return []
        caution = []
        if is_grid_fit(self._parent):
            caution = [f"A grid fit moves in steps: for errors, {_USE_THE_OPTIMUM}."]
            if self._kind == "leave_one_out":
                return caution
        return self._resampling_errors() + caution

    def _resampling_errors(self) -> list[str]:
        """Give the errors that resampling implies, which take in night-to-night changes."""
        lines = []
        for name in ("amplitude_k", "centre_mhz", "width_mhz"):
            values = np.array([getattr(row, name) for row in self.rows], float)
            values = values[np.isfinite(values)]
            # A value that never moves is fixed, or has stayed on one point of a grid.
            if len(set(values)) < 2:
                continue
            if self._kind == "bootstrap":
                error = values.std(ddof=1)
            else:
                error = values.std() * math.sqrt(len(values) - 1)
            lines.append(f"{name}: mean {values.mean():.5g}, standard error {error:.2g}")
        return lines

    def _injection_remarks(self) -> list[str]:
        in_spectrum = "spectrum_fraction is the multiple of the signal in the spectrum's change."
        if all(row.recovered_fraction is None for row in self.rows):
            return ["The run fits no depth, so there is no recovered_fraction.", in_spectrum]
        lines = [
            "recovered_fraction is the change in the fitted depth over the depth injected.",
            in_spectrum,
        ]
        if is_grid_fit(self._parent):
            lines.append(f"A grid fit moves in steps, and so does its depth: {_USE_THE_OPTIMUM}.")
        return lines


def _fill_fit(row: VariationRow, fit: MainFit) -> None:
    row.amplitude_k = fit.values.get("amplitude_k")
    row.amplitude_error_k = fit.errors.get("amplitude_k")
    row.centre_mhz = fit.values.get("centre_mhz")
    row.centre_error_mhz = fit.errors.get("centre_mhz")
    row.width_mhz = fit.values.get("width_mhz")
    row.width_error_mhz = fit.errors.get("width_mhz")
    row.rms_k = fit.values.get("rms_k")

"""The stored parts of a jackknife, sweep or injection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Columns, RunSource, groups, in_bin, of_run
from edges_archive.release.figures._style import MILLI
from edges_archive.store._support import SelectionError

MOST_SERIES = len(style.COLOURS)


@dataclass(frozen=True)
class Quantity:
    """A column of the view ``variations``, as it is drawn."""

    column: str
    error: str | None
    label: str
    scale: float = 1.0


AMPLITUDE = Quantity("amplitude_k", "amplitude_error_k", "Amplitude (mK)", MILLI)
DIP = (
    AMPLITUDE,
    Quantity("centre_mhz", "centre_error_mhz", "Centre (MHz)"),
    Quantity("width_mhz", "width_error_mhz", "Width (MHz)"),
)
RMS = Quantity("rms_k", None, "RMS (mK)", MILLI)
DIFFERENCE = Quantity("difference_rms_k", None, "Change, RMS (mK)", MILLI)
NIGHTS = Quantity("n_nights", None, "Nights kept")


class StudyParts:
    """The parts in one LST bin, and the fit of the run that they vary."""

    def __init__(self, source: RunSource, lst_bin_hours: float | None) -> None:
        self.source = source
        bins = source.look_up(
            f"SELECT lst_bin_hours FROM history.variations WHERE {source.own} "
            "GROUP BY ALL ORDER BY sum(n_integrations) DESC NULLS LAST, lst_bin_hours"
        )
        if not bins:
            raise source.lacks("jackknife, sweep, injection or bias")
        self.hours = bins[0]["lst_bin_hours"] if lst_bin_hours is None else lst_bin_hours
        self.where = source.own + in_bin(self.hours)
        self.table = source.columns(f"""
            SELECT kind, part, settings, n_nights, amplitude_k, amplitude_error_k,
                centre_mhz, centre_error_mhz, width_mhz, width_error_mhz, rms_k,
                difference_rms_k, noise_rms_k, recovered_fraction, spectrum_fraction, message
            FROM history.variations WHERE {self.where} ORDER BY position""")
        if not self.table:
            raise SelectionError(f"run {source.label} has no LST bin at {self.hours:g} h")
        results = [self.values(one) for one in (*DIP, RMS, DIFFERENCE)]
        done = np.isfinite(results).any(axis=0) | (self.values(NIGHTS) > 0)
        if not done.any():
            raise source.lacks("part with a result")
        self.failed = self.table["part"][~done].tolist()
        self.table = {name: column[done] for name, column in self.table.items()}
        self.names = self.table["part"].tolist()
        self.parent = self._parent_fit()

    def _parent_fit(self) -> dict[str, float]:
        name, _, version = (self.source.parent or "").partition("@")
        if not version:
            return {}
        rows = self.source.rows(f"""
            SELECT parameter, value FROM history.fits
            JOIN history.fit_scores USING (run, version, step, model)
            JOIN history.run_products USING (run, version, step)
            WHERE {of_run(name, int(version))} AND NOT rival{self._same_bin()}
            ORDER BY position, parameter""")
        return {row["parameter"]: row["value"] for row in rows if row["value"] is not None}

    def _same_bin(self) -> str:
        one = in_bin(self.hours)
        return "".join(one.replace("lst_bin", f"{t}.lst_bin") for t in ("fits", "fit_scores"))

    def spectra(self) -> dict[str, Columns]:
        found = self.source.columns(f"""
            SELECT part, freq_mhz, difference_k, residual_k, noise_k, injected_k
            FROM history.variation_spectra WHERE {self.where} ORDER BY part, freq_mhz""")
        by_part = groups(found, "part")
        return {name: by_part[name] for name in self.names if name in by_part}

    def values(self, quantity: Quantity) -> Any:
        return self.table[quantity.column].astype(float) * quantity.scale

    def errors(self, quantity: Quantity) -> Any:
        if not quantity.error:
            return np.zeros(len(self.names))
        return np.nan_to_num(self.table[quantity.error], posinf=0.0) * quantity.scale

    def measured(self, *quantities: Quantity) -> list[Quantity]:
        return [one for one in quantities if np.isfinite(self.values(one)).any()]

    def mark_parent(self, line: Any, quantity: Quantity) -> None:
        if quantity.column in self.parent:
            value = self.parent[quantity.column] * quantity.scale
            line(value, color=style.INK, linestyle="--", linewidth=0.7, zorder=1.5)

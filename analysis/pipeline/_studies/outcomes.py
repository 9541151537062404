"""What a study reads from a stored run: its final spectrum, its fit and its kept nights."""

import json
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._results import StoredRun, row_labels
from edges_archive.store._files import Columns

# An LST bin's centre in hours, or None for a run without bins.
LstBin = float | None


@dataclass(frozen=True)
class MainFit:
    """The parameters of a fit's own model, and their errors, in one LST bin."""

    values: dict[str, float]
    errors: dict[str, float]


def lst_bin(hours: float) -> LstBin:
    """Return a stored LST bin as a key. NaN, which stands for no bins, is not equal to itself."""
    return None if math.isnan(hours) else float(hours)


def final_spectra(stored: StoredRun) -> Spectra | None:
    """Return a run's average over nights, if it has one."""
    step = stored.final_step()
    if step is None or step == stored.nights_step():
        return None
    return stored.spectra(step)


def fit_step(stored: StoredRun) -> str | None:
    """Return the name of the first step that fits the final spectrum."""
    steps = [name for name in stored.steps_with("fits") if len(stored.steps[name]) == 1]
    return steps[0] if steps else None


def main_fits(stored: StoredRun) -> dict[LstBin, MainFit]:
    """Return a run's fit in each LST bin."""
    step = fit_step(stored)
    return fits_by_bin(stored.tables(step, "fits")[0]) if step else {}


def fits_by_bin(table: Columns) -> dict[LstBin, MainFit]:
    """Return the first model of a table ``fits``, in each LST bin."""
    fits: dict[LstBin, MainFit] = {}
    for row in np.flatnonzero(table["model"] == table["model"][0]):
        fit = fits.setdefault(lst_bin(table["lst_bin_hours"][row]), MainFit({}, {}))
        name = str(table["parameter"][row])
        fit.values[name] = float(table["value"][row])
        fit.errors[name] = float(table["error"][row])
    return fits


def is_grid_fit(stored: StoredRun) -> bool:
    """Say whether a run's fit was found on a grid, and so moves in steps."""
    step = fit_step(stored)
    if step is None:
        return False
    product = stored.steps[step][0]
    settings = json.loads(stored.state.steps[product.step_id].settings)
    return bool(product.notes.get("method", settings.get("method")) == "grid")


def kept_night_names(stored: StoredRun) -> list[str]:
    """Return each kept night as the step ``resample`` names it.

    That is its date, or its time if another kept spectrum has the same date.
    """
    step = stored.nights_step()
    if step is None:
        return stored.kept_nights()
    spectra = stored.spectra(step)
    kept = ~spectra.flagged.all(axis=1)
    dates = [str(night) for night in row_labels(spectra)["night"][kept]]
    if "lst_bin_hours" in spectra.aux:
        return sorted(set(dates))  # the bins of one night go together
    times = np.datetime_as_string(spectra.time_utc[kept], unit="s").tolist()
    counts = Counter(dates)
    names = [date if counts[date] == 1 else time for date, time in zip(dates, times, strict=True)]
    return sorted(set(names))

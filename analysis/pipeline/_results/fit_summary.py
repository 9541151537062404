"""What a run's summary says of its fits: values, errors, goodness of fit, and rivals."""

import math
from pathlib import Path
from typing import TypeVar

import msgspec

from edges_archive.store._files import read_table
from edges_archive.store._journal import Product, Run, State
from edges_archive.store._support import aligned

# Chance alone puts chi-squared this many standard deviations high once in 2,000 fits.
_UNLIKELY_SIGMAS = 3.3
_RIVAL_COLUMNS = (
    *("model", "lst_bin_hours", "n_channels", "n_parameters"),
    *("rms_k", "bic", "chi2", "dof", "log_evidence"),
)

_AnyFitRow = TypeVar("_AnyFitRow", bound="_FitRow")


class _FitRow(msgspec.Struct):
    model: str | None
    lst_bin_hours: float | None

    @property
    def label(self) -> str:
        if self.lst_bin_hours is None:
            return str(self.model)
        return f"{self.model} at LST {self.lst_bin_hours:g} h"


class _ValueRow(_FitRow):
    parameter: str
    value: float | None
    error: float | None


class _QuantileRow(_FitRow):
    parameter: str
    low_95: float
    low_68: float
    median: float
    high_68: float
    high_95: float
    at_limit: bool


class _ScoreRow(_FitRow):
    rival: bool | None
    n_channels: int | None
    n_parameters: int | None
    rms_k: float | None
    bic: float | None
    log_evidence: float | None
    chi2: float | None = None
    dof: int | None = None


def chi2_verdict(chi2: float, dof: int) -> str | None:
    """Say what is wrong with a chi-squared, or return None if chance can explain it."""
    # Wilson and Hilferty: the cube root of chi-squared is nearly normal.
    variance = 2 / (9 * dof)
    sigmas = ((chi2 / dof) ** (1 / 3) - 1 + variance) / math.sqrt(variance)
    if sigmas > _UNLIKELY_SIGMAS:
        return "the model does not describe the data to within the noise"
    if sigmas < -_UNLIKELY_SIGMAS:
        return "the residuals are smaller than the noise allows, so the noise is overstated"
    return None


def fit_lines(root: Path, state: State, run: Run) -> list[str]:
    """Return the summary's lines for each fit of a run, and a table if there are rivals."""
    lines: list[str] = []
    scores: list[_ScoreRow] = []
    labels_used: set[str] = set()
    for product in filter(state.is_whole, state.products_of(run)):
        values = _rows(root, product, "fits", _ValueRow)
        if not values:
            continue
        own_scores = _rows(root, product, "fit_scores", _ScoreRow)
        quantiles = _rows(root, product, "fit_quantiles", _QuantileRow)
        scores += own_scores
        for label in dict.fromkeys(row.label for row in values):
            # With several spectra under one label, the last is shown.
            found = {row.parameter: row for row in values if row.label == label}
            title = label
            if label in labels_used:
                title = f"{label} ({state.steps[product.step_id].name})"
            labels_used.add(label)
            figures = [
                f"{n} = {row.value:.5g}" for n, row in found.items() if row.value is not None
            ]
            lines.append(f"Fit of {title}: {', '.join(figures)}")
            score = {row.label: row for row in own_scores}.get(label)
            if score and not score.rival:
                own_quantiles = {row.parameter: row for row in quantiles if row.label == label}
                lines += _error_lines(found, own_quantiles) + _chi2_lines(score)
        if product.notes.get("method") == "optimum":
            lines.append("This kind of fit has no grid, so it is the continuous optimum.")
    return lines + _rival_lines(scores)


def _rows(root: Path, product: Product, table: str, record: type[_AnyFitRow]) -> list[_AnyFitRow]:
    blobs = [blob for blob in product.blobs if blob.table == table]
    rows = [row for blob in blobs for row in read_table(root, blob).to_pylist()]
    return [msgspec.convert(row, record) for row in rows]


def _error_lines(values: dict[str, _ValueRow], quantiles: dict[str, _QuantileRow]) -> list[str]:
    lines = []
    for name, row in quantiles.items():
        pressing = "; it presses on a bound of its prior" if row.at_limit else ""
        lines.append(
            f"  {name}: median {row.median:.5g}, 68% from {row.low_68:.5g} to {row.high_68:.5g}, "
            f"95% from {row.low_95:.5g} to {row.high_95:.5g}{pressing}"
        )
    errors = [f"{name} {row.error:.2g}" for name, row in values.items() if row.error is not None]
    if errors and not quantiles:
        lines.append(f"  statistical errors: {', '.join(errors)}")
    return lines


def _chi2_lines(score: _ScoreRow) -> list[str]:
    if score.chi2 is None or not score.dof:
        return []
    verdict = chi2_verdict(score.chi2, score.dof) or "the residuals are consistent with the noise"
    return [f"  chi2 = {score.chi2:.1f} for {score.dof} degrees of freedom: {verdict}"]


def _rival_lines(scores: list[_ScoreRow]) -> list[str]:
    if len({score.model for score in scores}) < 2:
        return []
    names = [n for n in _RIVAL_COLUMNS if any(getattr(score, n) is not None for score in scores)]
    footnote = []
    bins = {score.lst_bin_hours for score in scores}
    if len({(score.lst_bin_hours, score.n_channels) for score in scores}) > len(bins):
        footnote = ["Only fits of the same channels can be compared."]
    else:
        names = [name for name in names if name != "n_channels"]
    cells = [[five_digits(getattr(score, name)) for name in names] for score in scores]
    return ["", aligned(names, cells), *footnote]


def five_digits(value: object) -> object:
    """Round a number for a printed table, and return anything else as it is."""
    return float(f"{value:.5g}") if isinstance(value, float) else value

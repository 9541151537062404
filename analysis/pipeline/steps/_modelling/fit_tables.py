"""A fit's rows of the tables fits, fit_scores, fit_curves, fit_samples and fit_quantiles."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import Posterior, Quantiles, SignalFit

# Some rows of a table, by column. A scalar fills its column.
FitTablePart = dict[str, ArrayLike]
_SCORES = ("n_channels", "n_parameters", "rms_k", "foreground_rms_k", "significance", "bic")


@dataclass(frozen=True)
class FittedModel:
    """One model's best fit, its posterior if it has one, and the values to report."""

    best: SignalFit
    posterior: Posterior | None
    values: Mapping[str, float]
    errors: Mapping[str, float]


def reported(best: SignalFit, posterior: Posterior | None = None) -> FittedModel:
    """Return a fit with the values to report: a posterior's medians, or else the best fit."""
    values, errors = dict(best.parameters), dict(best.errors)
    samples = posterior.samples if posterior else {}
    for name in values.keys() & samples.keys():
        values[name], errors[name] = float(np.median(samples[name])), float(samples[name].std())
    return FittedModel(best, posterior, values, errors)


def reported_by_version_1(optimum: SignalFit, posterior: Posterior | None) -> FittedModel:
    """Return a fit as version 1 of the step reported it, so that its runs can be reproduced."""
    errors = dict(optimum.curvature_errors)
    if posterior:
        errors |= {name: float(drawn.std()) for name, drawn in posterior.samples.items()}
    best = dataclasses.replace(optimum, chi2=math.nan)
    return FittedModel(best, posterior, optimum.parameters, errors)


def table_parts(fitted: FittedModel, freq_mhz: Floats, is_rival: bool) -> dict[str, FitTablePart]:
    """Return one model's rows of each table, without the labels of the spectrum."""
    best, posterior = fitted.best, fitted.posterior
    values = {**fitted.values, "rms_k": best.rms_k}
    first, last = np.flatnonzero(np.isfinite(best.residuals_k))[[0, -1]]
    band = slice(first, last + 1)
    parts: dict[str, FitTablePart] = {
        "fits": {
            "parameter": list(values),
            "value": list(values.values()),
            "error": [fitted.errors.get(name, math.nan) for name in values],
        },
        "fit_scores": {
            **{name: [getattr(best, name)] for name in _SCORES},
            "rival": is_rival,
            "log_evidence": posterior.log_evidence if posterior else math.nan,
            "log_evidence_error": posterior.log_evidence_error if posterior else math.nan,
            "foreground_coefficients": np.fromiter([best.foreground_coefficients], object),
        },
        "fit_curves": {
            "freq_mhz": freq_mhz[band],
            "foreground_k": best.foreground_k[band],
            "signal_k": best.signal_k[band],
            "residual_k": best.residuals_k[band],
            "foreground_residual_k": best.foreground_residuals_k[band],
        },
    }
    if not math.isnan(best.chi2):
        parts["fit_scores"] |= {"chi2": best.chi2, "dof": best.dof}
    if posterior and posterior.samples:
        drawn = np.array(list(posterior.samples.values()))
        names = list(posterior.samples)
        parts["fit_samples"] = {
            "sample": np.tile(np.arange(drawn.shape[1]), len(names)),
            "parameter": np.repeat(names, drawn.shape[1]),
            "value": drawn.ravel(),
        }
        levels = np.transpose(list(posterior.quantiles.values()))
        parts["fit_quantiles"] = {
            "parameter": names,
            **dict(zip(Quantiles._fields, levels, strict=True)),
            "at_limit": [name in posterior.at_limit for name in names],
        }
    return parts


def stacked(parts: Sequence[FitTablePart]) -> dict[str, NDArray[np.generic]]:
    """Join the parts of a table."""
    filled = [np.broadcast_arrays(*part.values()) for part in parts]
    return dict(zip(parts[0], map(np.concatenate, zip(*filled, strict=True)), strict=True))

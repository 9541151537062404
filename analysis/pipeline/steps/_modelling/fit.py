"""The fit of a signal over a foreground, and of its rivals."""

import dataclasses
import importlib.util
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.inference import (
    B18_FOREGROUND,
    MISSING_SAMPLER,
    Foreground,
    Posterior,
    Range,
    Shape,
    SignalFit,
    SkyModel,
    check_sampling,
    checked_noise,
    fit_signal,
    sample_posterior,
)
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels

_SCORES = ("n_channels", "n_parameters", "rms_k", "foreground_rms_k", "significance", "bic")


def _check(settings: Mapping[str, Any]) -> None:
    SkyModel(**{field.name: settings[field.name] for field in dataclasses.fields(SkyModel)})
    checked_noise(settings["noise_k"])
    check_sampling(settings["amplitude_prior_k"], settings["live_points"], settings["seed"])
    if (band := settings["band_mhz"]) and band[0] >= band[1]:
        raise ValueError("band_mhz must be a lower and a higher frequency")
    if settings["method"] == "posterior" and not importlib.util.find_spec("dynesty"):
        raise ValueError(MISSING_SAMPLER)


@step(version="1", across_nights=True, check=_check)
def fit(
    spectra: Spectra,
    *,
    signal: Shape = "flattened_gaussian",
    foreground: Foreground = B18_FOREGROUND,
    centre_mhz: float | Range | None = None,
    width_mhz: float | Range = (10.0, 30.0),
    flattening: float | Range = 7.0,
    period_mhz: float | Range = (5.0, 30.0),
    name: str = "",
    rivals: tuple[SkyModel, ...] = (),
    method: Literal["grid", "optimum", "posterior"] = "grid",
    band_mhz: Range | None = None,
    weighting: Literal["flagged_uniform", "flagged_samples"] = "flagged_uniform",
    noise_k: float | None = None,
    amplitude_prior_k: Range = (0.0, 2.0),
    live_points: int = 400,
    seed: int = 0,
) -> Output:
    """Fit a signal over a foreground to each spectrum, and any rival models beside it.

    `foreground` is a linear model or "physical". Each of `centre_mhz`, `width_mhz`, `flattening`
    and `period_mhz` is fixed by a number or fitted within a range. `rivals` is a list of tables
    with the keys from `signal` to `name`; a key left out has its default, not this model's value.
    `method` "grid" is B18's search, "optimum" the continuous minimum, and "posterior" adds the
    evidence, samples and their standard deviations as errors, using `amplitude_prior_k`,
    `live_points` and `seed`. `noise_k` is by default estimated from the residuals.
    """
    if spectra.unit != "K":
        raise ValueError(f"only temperatures can be fitted, and these spectra are {spectra.unit}")
    own = SkyModel(signal, foreground, centre_mhz, width_mhz, flattening, period_mhz, name)
    models = _named([own, *rivals])
    spectra = spectra.select(band_mhz=band_mhz)
    weights = np.where(
        spectra.flagged, 0, spectra.nsamples if weighting == "flagged_samples" else 1
    )
    labels = row_labels(spectra)
    sampling: dict[str, Any] = {"amplitude_prior_k": amplitude_prior_k, "seed": seed}
    sampling |= {"live_points": live_points, "noise_k": noise_k}
    search: Any = "grid" if method == "grid" else "optimum"
    parts: dict[str, list[dict[str, Any]]] = defaultdict(list)
    warnings, failures = [], []
    for row in np.flatnonzero(weights.any(axis=1)):
        label = {key: labels[key][row] for key in ("lst_bin_hours", "time_utc")}
        place = "" if np.isnan(hours := label["lst_bin_hours"]) else f"at LST {hours:g} h, "
        seen = (spectra.freq_mhz, spectra.data[row], weights[row])
        try:
            fits = [fit_signal(*seen, model=m, method=search, noise_k=noise_k) for m in models]
        except ValueError as error:
            failures.append(f"{place}{error}")
            continue
        for found in fits:
            sampled = method == "posterior"
            posterior = sample_posterior(*seen, model=found.model, **sampling) if sampled else None
            rival = found is not fits[0]
            for table, columns in _tables(found, posterior, spectra.freq_mhz, rival).items():
                parts[table].append({**label, "model": found.model.name, **columns})
            if found.at_limit:
                edges = " and ".join(found.at_limit)
                warnings.append(f"{place}{found.model} has {edges} at the edge of the range tried")
    if not parts:
        raise ValueError(failures[0] if failures else "every channel is flagged")
    warnings += [f"no fit {failure}" for failure in failures]
    return Output(tables={key: _stacked(rows) for key, rows in parts.items()}, warnings=warnings)


def _named(models: list[SkyModel]) -> list[SkyModel]:
    """Give every model a name of its own."""
    names = [str(model) for model in models]
    return [
        dataclasses.replace(model, name=f"{name} ({seen + 1})" if seen else name)
        for index, (model, name) in enumerate(zip(models, names, strict=True))
        for seen in [names[:index].count(name)]
    ]


def _tables(
    found: SignalFit, posterior: Posterior | None, freq_mhz: np.ndarray, rival: bool
) -> dict[str, dict[str, Any]]:
    samples = posterior.samples if posterior else {}
    errors = {**found.errors, **{key: values.std() for key, values in samples.items()}}
    values = {**found.parameters, "rms_k": found.rms_k}
    first, last = np.flatnonzero(np.isfinite(found.residuals_k))[[0, -1]]
    band = slice(first, last + 1)
    tables: dict[str, dict[str, Any]] = {
        "fits": {
            "parameter": list(values),
            "value": list(values.values()),
            "error": [errors.get(key, np.nan) for key in values],
        },
        "fit_scores": {
            **{key: [getattr(found, key)] for key in _SCORES},
            "rival": rival,
            "log_evidence": posterior.log_evidence if posterior else np.nan,
            "log_evidence_error": posterior.log_evidence_error if posterior else np.nan,
            "foreground_coefficients": np.fromiter([found.foreground_coefficients], object),
        },
        "fit_curves": {
            "freq_mhz": freq_mhz[band],
            "foreground_k": found.foreground_k[band],
            "signal_k": found.signal_k[band],
            "residual_k": found.residuals_k[band],
            "foreground_residual_k": found.foreground_residuals_k[band],
        },
    }
    if samples:
        drawn = np.array(list(samples.values()))
        tables["fit_samples"] = {
            "sample": np.tile(np.arange(drawn.shape[1]), len(drawn)),
            "parameter": np.repeat(list(samples), drawn.shape[1]),
            "value": drawn.ravel(),
        }
    return tables


def _stacked(parts: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Join parts of a table, in each of which a scalar fills its column."""
    filled = [np.broadcast_arrays(*part.values()) for part in parts]
    return dict(zip(parts[0], map(np.concatenate, zip(*filled, strict=True)), strict=True))

"""The fit of a signal over a foreground, and of its rivals."""

import dataclasses
import importlib.util
import math
from collections import Counter, defaultdict
from typing import Any, Literal

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import (
    B18_FOREGROUND,
    MISSING_SAMPLER,
    NO_SMOOTH_POSTERIOR,
    PARAMETERS,
    ForegroundSetting,
    Given,
    Range,
    SignalSetting,
    SkyModel,
    check_sampling,
    checked_noise,
    fit_signal,
    is_maxsmooth,
    sample_posterior,
)
from edges_archive.analysis.pipeline import Needs, Settings, step, warn
from edges_archive.analysis.pipeline._definition import Output, Tables
from edges_archive.analysis.pipeline._results import chi2_verdict, row_labels
from edges_archive.analysis.pipeline.steps._modelling.fit_tables import (
    FitTablePart,
    FittedModel,
    reported,
    reported_by_version_1,
    stacked,
    table_parts,
)
from edges_archive.analysis.pipeline.steps._modelling.noise import stored_noise, with_night_noise

_SAMPLING = ("amplitude_prior_k", "live_points", "seed")


def sky_model_of(settings: Settings) -> SkyModel:
    """Return the model that the settings of a `fit` step describe, without its rivals."""
    return SkyModel(**{field.name: settings[field.name] for field in dataclasses.fields(SkyModel)})


def _models(settings: Settings) -> list[SkyModel]:
    """Return the step's own model and then its rivals, each with a name of its own."""
    models = []
    uses: Counter[str] = Counter()
    for model in (sky_model_of(settings), *settings["rivals"]):
        name = str(model)
        uses[name] += 1
        if uses[name] > 1:
            name = f"{name} ({uses[name]})"
        models.append(dataclasses.replace(model, name=name))
    return models


def _check(settings: Settings) -> None:
    own = sky_model_of(settings)
    checked_noise(settings["noise_k"])
    check_sampling(settings["amplitude_prior_k"], settings["live_points"], settings["seed"])
    if settings["noise"] == "nights" and settings["noise_k"] is not None:
        raise ValueError('noise = "nights" measures the noise; leave out noise_k')
    if settings["method"] == "posterior":
        if not importlib.util.find_spec("dynesty"):
            raise ValueError(MISSING_SAMPLER)
        if is_maxsmooth(own):
            raise ValueError(NO_SMOOTH_POSTERIOR)
    elif any(rival.foreground_prior_k for rival in settings["rivals"]):
        warn('rivals.foreground_prior_k has no effect without method = "posterior"; leave it out')


def _unused(settings: Settings) -> dict[str, str]:
    models = _models(settings)
    unused = models[0].unused_fields()
    if settings["method"] != "posterior":
        reason = f"with method = {settings['method']!r}"
        unused |= dict.fromkeys((*_SAMPLING, "foreground_prior_k"), reason)
        unused["amplitude_prior_k"] += " (amplitude_k bounds a best fit)"
    elif all(
        model.amplitude_k is not None or component.amplitude_k is not None
        for model in models
        for component in model.components
    ):
        unused["amplitude_prior_k"] = "when no amplitude is left to it"
    if settings["noise"] == "nights":
        unused["weighting"] = "with noise = 'nights'"
    return unused


def _warn_if_uncalibrated(facts: Facts, settings: Settings) -> Facts:
    if facts.level == "approximate":
        warn("the spectra are not calibrated, so this is no fit of the sky; calibrate them first")
    return facts


def _version(settings: Settings) -> str:
    """Return "1" for the fits that version 1 got right, so that they keep their ids."""
    models = _models(settings)
    if settings["noise_k"] is not None or settings["noise"] == "nights":
        return "2"  # version 1 gave no chi-squared
    if any(model.foreground == "physical" for model in models):
        return "2"  # it could stop short of the minimum
    if settings["method"] == "grid":
        return "2" if any(map(_searches, models)) else "1"
    return "1" if settings["method"] == "optimum" else "2"


def _searches(model: SkyModel) -> bool:
    """Say whether a parameter other than an amplitude or a phase is free."""
    return any(
        not isinstance(getattr(model, key), float)
        for component in model.components
        for key in PARAMETERS[component.shape]
        if key not in ("amplitude_k", "phase_deg")
    )


def _version_1(spectra: Spectra, night_noise: Tables | None, **settings: Any) -> Output:
    return _Fitter(Settings(settings), night_noise, as_version_1=True).fit_each(spectra)


@step(
    version=_version,
    earlier={"1": _version_1},
    across_nights=True,
    gives="tables",
    needs=Needs(levels=("approximate", "calibrated")),
    changes=_warn_if_uncalibrated,
    check=_check,
    unused=_unused,
    adds_steps=with_night_noise,
    added=(
        *("amplitude_k", "phase_deg", "index", "quality", "coefficients"),
        *("foreground_prior_k", "scale_of_k", "noise"),
    ),
)
def fit(
    spectra: Spectra,
    night_noise: Tables | None,
    *,
    signal: SignalSetting = "flattened_gaussian",
    foreground: ForegroundSetting = B18_FOREGROUND,
    amplitude_k: Given | None = None,
    centre_mhz: Given | None = None,
    width_mhz: Given = (10.0, 30.0),
    flattening: Given = 7.0,
    period_mhz: Given = (5.0, 30.0),
    phase_deg: Given | None = None,
    index: Given = (-5.0, 5.0),
    quality: Given = (0.5, 30.0),
    coefficients: dict[str, Given] | None = None,
    scale_of_k: float | None = None,
    name: str = "",
    rivals: tuple[SkyModel, ...] = (),
    method: Literal["grid", "optimum", "posterior"] = "grid",
    band_mhz: Range | None = None,
    weighting: Literal["flagged_uniform", "flagged_samples"] = "flagged_uniform",
    noise: Literal["residuals", "nights"] = "residuals",
    noise_k: float | None = None,
    amplitude_prior_k: Range = (0.0, 2.0),
    foreground_prior_k: float | None = None,
    live_points: int = 400,
    seed: int = 0,
) -> Output:
    """Fit signals over a foreground to each spectrum, and any rival models beside them.

    A number fixes a parameter, `[low, high]` bounds it, and a table such as
    `{mean = 78, sigma = 1}` gives it a prior.

    Parameters
    ----------
    spectra : Spectra
        Temperatures, usually the average over nights.
    night_noise : tables, optional
        The result of `night_noise`, which `noise = "nights"` needs. A recipe adds it by itself.
    signal : str, table or list
        flattened_gaussian, gaussian, sinusoid, damped_sinusoid, resonance or none. A list of
        names, or of tables with a `shape` and its own parameters, is summed.
    foreground : table or "physical"
        A linear model, or one whose `basis` is logpoly or maxsmooth, or the physical foreground.
    amplitude_k : number, range or prior
        The depth of a dip or the amplitude of a wave, in K. By default it is free.
    centre_mhz : number, range or prior
        The centre, in MHz. By default a dip's is anywhere in the band.
    width_mhz : number, range or prior
        A dip's full width at half depth, in MHz.
    flattening : number, range or prior
        How flat the bottom of a flattened Gaussian is (B18's tau).
    period_mhz : number, range or prior
        A wave's period, in MHz.
    phase_deg : number, range or prior
        A wave's phase at 75 MHz, in degrees. By default it is free.
    index : number, range or prior
        The power of frequency by which a damped sinusoid grows.
    quality : number, range or prior
        A resonance's quality factor.
    coefficients : table
        A number, range or prior for any of the foreground's coefficients b0, b1, ...
    scale_of_k : float
        Also report `scale`, the amplitude over this many K.
    name : str
        The model's name in the results.
    rivals : list of tables
        Further models, each with the keys from `signal` to `name`, `band_mhz` and
        `foreground_prior_k`. A key that is left out has its default, not this model's value.
    method : str
        "grid" is B18's search, which other kinds of model replace by "optimum", the continuous
        minimum. "posterior" reports medians and quantiles, and adds samples and the evidence.
    band_mhz : range
        The band to fit, in MHz.
    weighting : str
        Whether unflagged channels have equal weight, or that of their samples.
    noise : str
        Where the noise comes from: the fit's own "residuals", or the scatter of the "nights".
    noise_k : float
        The noise of a channel of average weight, in K, if it is known.
    amplitude_prior_k : range
        A posterior's uniform prior, in K, for each amplitude that is otherwise free.
    foreground_prior_k : float
        A posterior's prior for each foreground term: its RMS about the best fit, in K.
    live_points : int
        The sampler's live points.
    seed : int
        The sampler's seed.

    Returns
    -------
    tables
        fits, fit_scores and fit_curves, and for a posterior fit_samples and fit_quantiles.
    """
    arguments = dict(locals())
    del arguments["spectra"], arguments["night_noise"]
    return _Fitter(Settings(arguments), night_noise).fit_each(spectra)


def weights_and_covariance(
    spectrum: Spectra, settings: Settings, night_noise: Tables | None
) -> tuple[Floats, Any]:
    """Return one spectrum's weights in a `fit`, and its covariance if that is from the nights."""
    weights = np.where(spectrum.flagged[0], 0.0, 1.0)
    if settings["weighting"] == "flagged_samples":
        weights = np.where(spectrum.flagged[0], 0, spectrum.nsamples[0])
    if night_noise is None or settings["noise"] != "nights":
        return weights, None
    hours = row_labels(spectrum)["lst_bin_hours"][0]
    noise = stored_noise(night_noise, hours, spectrum.freq_mhz)
    return weights * (noise.error_k > 0), noise.covariance_k2()


class _Fitter:
    """Fits every model to every spectrum, and collects the rows of the tables."""

    def __init__(
        self, settings: Settings, night_noise: Tables | None, *, as_version_1: bool = False
    ) -> None:
        if settings["noise"] == "nights" and night_noise is None:
            raise ValueError('noise = "nights" needs the result of the step night_noise')
        self.settings, self.as_version_1 = settings, as_version_1
        self.night_noise = night_noise if settings["noise"] == "nights" else None
        self.models = _models(settings)
        self.parts: dict[str, list[FitTablePart]] = defaultdict(list)
        self.notes: dict[str, str] = {}

    def fit_each(self, spectra: Spectra) -> Output:
        if spectra.unit != "K":
            raise ValueError(
                f"only temperatures can be fitted, and these spectra are {spectra.unit}"
            )
        spectra = spectra.select(band_mhz=self.settings["band_mhz"])
        failures = []
        for row in np.flatnonzero(~spectra.flagged.all(axis=1)):
            spectrum = spectra.select(row)
            try:
                self._fit_one(spectrum)
            except ValueError as error:
                failures.append(f"{_place(spectrum)}{error}")
        if not self.parts:
            raise ValueError(failures[0] if failures else "every channel is flagged")
        for failure in failures:
            warn(f"no fit {failure}")
        if self.as_version_1:
            self.parts.pop("fit_quantiles", None)
        tables = {name: stacked(parts) for name, parts in self.parts.items()}
        return Output(tables=tables, notes=self.notes)

    def _fit_one(self, spectrum: Spectra) -> None:
        labels = row_labels(spectrum)
        place = _place(spectrum)
        for model in self.models:
            is_rival = model is not self.models[0]
            try:
                fitted = self._fitted(model, spectrum)
            except ValueError as error:
                if not is_rival:
                    raise
                warn(f"{place}the rival {model} has no fit: {error}")
                continue
            _warn_of_limits(fitted, place)
            if not is_rival:
                self._judge(fitted, place)
            label = {key: labels[key][0] for key in ("lst_bin_hours", "time_utc")}
            for table, part in table_parts(fitted, spectrum.freq_mhz, is_rival).items():
                self.parts[table].append({**label, "model": model.name, **part})

    def _fitted(self, model: SkyModel, spectrum: Spectra) -> FittedModel:
        settings = self.settings
        weights, covariance_k2 = weights_and_covariance(spectrum, settings, self.night_noise)
        freq_mhz, data_k = spectrum.freq_mhz, spectrum.data[0]
        given: dict[str, Any] = {
            "model": model,
            "noise_k": settings["noise_k"],
            "covariance_k2": covariance_k2,
        }

        posterior = None
        if settings["method"] == "posterior":
            if is_maxsmooth(model):
                warn(f"{model} has no posterior, so its optimum is given, with no evidence")
            else:
                sampling = {key: settings[key] for key in _SAMPLING}
                posterior = sample_posterior(freq_mhz, data_k, weights, **given, **sampling)
        if posterior and posterior.best and not self.as_version_1:
            return reported(posterior.best, posterior)
        best = fit_signal(
            freq_mhz,
            data_k,
            weights,
            **given,
            method="grid" if settings["method"] == "grid" else "optimum",
        )
        return reported_by_version_1(best, posterior) if self.as_version_1 else reported(best)

    def _judge(self, fitted: FittedModel, place: str) -> None:
        """Note how the step's own model was fitted, and warn if the noise disagrees with it."""
        best = fitted.best
        if self.settings["method"] == "grid" and best.method != "grid":
            self.notes["method"] = best.method
        if not math.isnan(best.chi2) and (verdict := chi2_verdict(best.chi2, best.dof)):
            warn(
                f"{place}{best.model} has chi2 = {best.chi2:.1f} for {best.dof} degrees of "
                f"freedom: {verdict}"
            )


def _place(spectrum: Spectra) -> str:
    hours = row_labels(spectrum)["lst_bin_hours"][0]
    return "" if np.isnan(hours) else f"at LST {hours:g} h, "


def _warn_of_limits(fitted: FittedModel, place: str) -> None:
    model = fitted.best.model
    if fitted.posterior and fitted.posterior.missed_best:
        warn(
            f"{place}the sampler missed the best fit of {model}, so its posterior and evidence "
            "are not to be trusted; narrow the priors, or raise live_points"
        )
    elif fitted.posterior and fitted.posterior.at_limit:
        names = " and ".join(fitted.posterior.at_limit)
        warn(
            f"{place}the posterior of {model} presses on a bound of the prior of {names}, so that "
            "bound sets the value as much as the data do; widen the prior"
        )
    elif fitted.best.at_limit:
        names = " and ".join(fitted.best.at_limit)
        warn(f"{place}{model} has {names} at the edge of the range tried")

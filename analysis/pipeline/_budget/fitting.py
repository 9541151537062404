"""A run's fit, repeated on changed spectra.

Each repeat goes to the minimum nearest to the run's own. A new search could find another feature of
the spectrum, and a shift would then be the distance between two different things.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import SignalFit, fit_signal
from edges_archive.analysis.pipeline._definition import Settings, Tables
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._modelling import sky_model_of, weights_and_covariance


class FittedParameter(NamedTuple):
    """A parameter of the fit in one LST bin, or in none."""

    lst_bin_hours: float | None
    name: str


@dataclass(frozen=True)
class Estimate:
    """A free parameter's best value and standard error. This is a row of ``budget_fits``."""

    parameter: str
    lst_bin_hours: float | None
    value: float
    error: float


class RepeatedFit:
    """The model of a `fit` step, with its optimum for each of the stored spectra."""

    def __init__(self, stored: Spectra, settings: Settings, night_noise: Tables | None) -> None:
        self.settings = settings
        self._stored, self._night_noise = stored, night_noise
        self._model = sky_model_of(settings)
        self._best: dict[int, SignalFit] = {}
        for row in np.flatnonzero(~stored.flagged.all(axis=1)).tolist():
            # The run has warned of any spectrum that has no fit.
            with contextlib.suppress(ValueError):
                self._best[row] = self._fit(row, stored.data[row], start=None)

    def free_parameters(self) -> list[Estimate]:
        """Return the fit with nothing changed."""
        return self._estimates(self._best)

    def values(self, spectra: Spectra) -> dict[FittedParameter, float]:
        """Return the parameters for spectra that differ from the stored ones in data alone."""
        found = {}
        for row, best in self._best.items():
            for name, value in self._fit(
                row, spectra.data[row], best.parameters
            ).parameters.items():
                found[FittedParameter(self._lst_bin_hours(row), name)] = value
        return found

    def with_covariance(self, drawn_k: Floats) -> list[Estimate]:
        """Fit again, with the covariance of some draws of the spectra added to the fit's noise."""
        fits = {}
        for row, best in self._best.items():
            weights, own_k2 = self._noise_of(row)
            if own_k2 is None:
                own_k2 = np.diag(self._white_k2(best, weights))
            drawn_k2 = np.cov(np.nan_to_num(drawn_k[:, row]), rowvar=False)
            fits[row] = fit_signal(
                self._stored.freq_mhz,
                self._stored.data[row],
                weights,
                model=self._model,
                covariance_k2=np.asarray(own_k2 + drawn_k2),
                start=best.parameters,
            )
        return self._estimates(fits)

    def _fit(self, row: int, data_k: Floats, start: Mapping[str, float] | None) -> SignalFit:
        weights, covariance_k2 = self._noise_of(row)
        return fit_signal(
            self._stored.freq_mhz,
            data_k,
            weights,
            model=self._model,
            method="optimum",
            noise_k=self.settings["noise_k"],
            covariance_k2=covariance_k2,
            start=start,
        )

    def _noise_of(self, row: int) -> tuple[Floats, Floats | None]:
        return weights_and_covariance(self._stored.select(row), self.settings, self._night_noise)

    def _white_k2(self, best: SignalFit, weights: Floats) -> Floats:
        """Return each channel's variance, as the run's fit was given it or estimated it."""
        freedom = best.n_channels - best.n_parameters
        noise_k = self.settings["noise_k"] or best.rms_k * math.sqrt(best.n_channels / freedom)
        used = np.isfinite(best.residuals_k)
        return noise_k**2 / np.where(used, weights / weights[used].mean(), 1)

    def _estimates(self, fits: Mapping[int, SignalFit]) -> list[Estimate]:
        return [
            Estimate(name, self._lst_bin_hours(row), value, fit.errors[name])
            for row, fit in fits.items()
            for name, value in fit.parameters.items()
            if math.isfinite(fit.errors.get(name, math.nan))
        ]

    def _lst_bin_hours(self, row: int) -> float | None:
        hours = float(row_labels(self._stored)["lst_bin_hours"][row])
        return None if math.isnan(hours) else hours

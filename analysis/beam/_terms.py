"""From the beam factor's numerator and denominator to the factor, and tables of them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.models import LinearModel

Averaging = Literal["ratio_of_means", "mean_of_ratios"]

_MOST_FOURIER_TERMS = 31
_PERIOD_PER_BAND = 1.2


@dataclass(frozen=True)
class BeamTerms:
    """The numerator and denominator, with axes of sidereal time and the beam's frequencies."""

    freq_mhz: Floats
    numerator_k: Floats
    denominator_k: Floats
    reference_mhz: float

    def factor(self, freq_mhz: Floats, averaging: Averaging, model: LinearModel | None) -> Floats:
        """Return the factor averaged over the times, at the data's frequencies."""
        numerator, denominator = self.numerator_k, self.denominator_k
        if averaging == "ratio_of_means":
            numerator, denominator = numerator.sum(axis=0), denominator.sum(axis=0)
        fit = (model or self._fourier()).fit(self.freq_mhz, np.atleast_2d(numerator / denominator))
        curves = fit.evaluate(np.append(freq_mhz, self.reference_mhz))
        return (curves[:, :-1] / curves[:, -1:]).mean(axis=0)

    def _fourier(self) -> LinearModel:
        count = len(self.freq_mhz)
        if count < 3:
            raise ValueError(f"a beam factor needs the beam at 3 or more frequencies, not {count}")
        period_mhz = _PERIOD_PER_BAND * count * np.diff(self.freq_mhz).mean()
        terms = min(count, _MOST_FOURIER_TERMS)
        return LinearModel("fourier", terms, origin_mhz=self.reference_mhz, period_mhz=period_mhz)


class ClockTable:
    """Values at equal steps of sidereal time from 0 h, joined by a periodic cubic spline."""

    def __init__(self, values: Floats) -> None:
        from scipy.interpolate import CubicSpline

        hours = np.linspace(0, 24, len(values) + 1)
        self._spline = CubicSpline(hours, [*values, values[0]], bc_type="periodic")

    def at(self, lst_hours: Floats) -> Floats:
        """Return the values at any sidereal times."""
        return self._spline(lst_hours % 24)


def clock_hours(step_hours: float) -> Floats:
    """Return the times of a `ClockTable` whose step is at most this."""
    return np.linspace(0, 24, math.ceil(24 / step_hours - 1e-9) + 1)[:-1]


def checked_step(lst_step_hours: float) -> float:
    """Return a table's step as a plain number of hours."""
    step = float(plain(lst_step_hours, "h"))
    if not 0.01 <= step <= 2:
        raise ValueError(f"lst_step_hours must be from 0.01 to 2, not {step:g}")
    return step

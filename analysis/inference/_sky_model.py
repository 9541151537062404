"""What is fitted: a foreground, a shape of signal, and the ranges of its parameters."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from edges_archive.analysis._basics import Floats, plain_by_name
from edges_archive.analysis.inference._signals import NONLINEAR, Shape, check_shape
from edges_archive.analysis.models import LinearModel

Foreground = LinearModel | Literal["physical"]
Range = tuple[float, float]

B18_FOREGROUND = LinearModel("linphys", 5, beta=-2.55)


@dataclass(frozen=True)
class SkyModel:
    """A signal over a foreground. The defaults are B18's.

    A parameter given as a number is fixed, and one given as a range is fitted within it; the
    centre's range is by default the band. ``foreground`` is a linear model or ``"physical"``:
    b0 x^(-2.5 + b1 + b2 ln x) exp(-b3 / x^2) + b4 / x^2, with x = f / 75 MHz.
    """

    signal: Shape = "flattened_gaussian"
    foreground: Foreground = B18_FOREGROUND
    centre_mhz: float | Range | None = None
    width_mhz: float | Range = (10.0, 30.0)
    flattening: float | Range = 7.0
    period_mhz: float | Range = (5.0, 30.0)
    name: str = ""

    def __post_init__(self) -> None:
        check_shape(self.signal)
        if not isinstance(self.foreground, LinearModel) and self.foreground != "physical":
            raise ValueError(
                f"a foreground is a LinearModel or 'physical', not {self.foreground!r}"
            )
        for key in ("centre_mhz", "width_mhz", "flattening", "period_mhz"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, _number_or_range(key, getattr(self, key)))

    def __str__(self) -> str:
        if self.name or self.signal == "none":
            return self.name or str(self.foreground)
        return f"{self.foreground} + {self.signal}"


def fixed_and_free(model: SkyModel, freq_mhz: Floats) -> tuple[dict[str, float], dict[str, Range]]:
    """Return the nonlinear parameters that are fixed, and the ranges of the others."""
    band = (float(freq_mhz.min()), float(freq_mhz.max()))
    given: dict[str, Any] = {key: getattr(model, key) or band for key in NONLINEAR[model.signal]}
    if "centre_mhz" in given:
        centre = given["centre_mhz"]
        low, high = centre if isinstance(centre, tuple) else (centre, centre)
        if high < band[0] or low > band[1]:
            raise ValueError(f"centre_mhz is outside the data ({band[0]:g}-{band[1]:g} MHz)")
    free = {key: value for key, value in given.items() if isinstance(value, tuple)}
    return {key: value for key, value in given.items() if key not in free}, free


def _number_or_range(key: str, given: object) -> float | Range:
    value = plain_by_name(key, given)
    if not isinstance(value, list):
        if not 0 < value < math.inf:
            raise ValueError(f"{key} must be positive, not {value:g}")
        return float(value)
    if len(value) != 2 or not 0 < value[0] < value[1] < math.inf:
        raise ValueError(f"{key} = {value} must be a number, or a positive lower and upper limit")
    return float(value[0]), float(value[1])

"""The shapes of signal that can be fitted or injected."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain, plain_by_name

Shape = Literal["flattened_gaussian", "gaussian", "sinusoid", "none"]

# The parameters that each shape is not linear in.
NONLINEAR: dict[Shape, tuple[str, ...]] = {
    "flattened_gaussian": ("centre_mhz", "width_mhz", "flattening"),
    "gaussian": ("centre_mhz", "width_mhz"),
    "sinusoid": ("period_mhz",),
    "none": (),
}
_PHASE_ORIGIN_MHZ = 75.0


@dataclass(frozen=True)
class Signal:
    """A signal with known parameters; each ``shape`` uses only its own.

    ``flattened_gaussian`` and ``gaussian`` are dips, ``amplitude_k`` deep and ``width_mhz`` wide
    at half depth. ``sinusoid`` is A sin(2 pi (f - 75 MHz) / period + phase).
    """

    shape: Shape = "flattened_gaussian"
    amplitude_k: float = 0.5
    centre_mhz: float = 78.0
    width_mhz: float = 19.0
    flattening: float = 7.0
    period_mhz: float = 12.5
    phase_deg: float = 0.0

    def __post_init__(self) -> None:
        check_shape(self.shape)
        for field in dataclasses.fields(self)[1:]:
            value = float(plain_by_name(field.name, getattr(self, field.name)))
            if not math.isfinite(value):
                raise ValueError(f"{field.name} must be finite")
            if value <= 0 and field.name not in ("amplitude_k", "phase_deg"):
                raise ValueError(f"{field.name} must be positive, not {value:g}")
            object.__setattr__(self, field.name, value)

    def evaluate(self, freq_mhz: ArrayLike) -> Floats:
        """Return the signal, in kelvin."""
        return curve(self.shape, np.asarray(plain(freq_mhz, "MHz"), float), vars(self))


def check_shape(shape: str) -> None:
    if shape not in get_args(Shape):
        raise ValueError(f"a signal is one of {', '.join(get_args(Shape))}, not {shape!r}")


def parameter_names(shape: Shape) -> tuple[str, ...]:
    """Return all of a shape's parameters, in the order in which they are reported."""
    if shape == "none":
        return ()
    return ("amplitude_k", *NONLINEAR[shape], *(["phase_deg"] if shape == "sinusoid" else []))


def dip(offset_mhz: Any, width_mhz: Any, flattening: float | None) -> Floats:
    """Return a dip of unit depth, at offsets from its centre; Gaussian without a flattening."""
    square = (2 * offset_mhz / width_mhz) ** 2
    if flattening is None:
        return -np.exp(-math.log(2) * square)
    depth = math.expm1(-flattening)
    at_half = math.log(-math.log1p(depth / 2) / flattening)
    return np.expm1(-flattening * np.exp(at_half * square)) / -depth


def curve(shape: Shape, freq_mhz: Floats, values: Mapping[str, Any]) -> Floats:
    """Return a signal, with no check of its parameters."""
    if shape == "none":
        return np.zeros_like(freq_mhz)
    if shape == "sinusoid":
        angle = _angle(freq_mhz, values["period_mhz"]) + math.radians(values["phase_deg"])
        return values["amplitude_k"] * np.sin(angle)
    flattening = values["flattening"] if shape == "flattened_gaussian" else None
    offset_mhz = freq_mhz - values["centre_mhz"]
    return values["amplitude_k"] * dip(offset_mhz, values["width_mhz"], flattening)


def templates(shape: Shape, freq_mhz: Floats, values: Mapping[str, Any]) -> Floats:
    """Return the columns that a signal is a sum of, once its nonlinear parameters are fixed."""
    if shape == "none":
        return np.empty((len(freq_mhz), 0))
    if shape == "sinusoid":
        angle = _angle(freq_mhz, values["period_mhz"])
        return np.stack([np.sin(angle), np.cos(angle)], axis=-1)
    return curve(shape, freq_mhz, {**values, "amplitude_k": 1.0})[:, None]


def linear_parameters(multipliers: Floats) -> dict[str, float]:
    """Return the parameters that stand for the multipliers of ``templates``."""
    if len(multipliers) < 2:
        return {"amplitude_k": float(multipliers[0])} if len(multipliers) else {}
    sine, cosine = multipliers
    phase_deg = math.degrees(math.atan2(cosine, sine))
    return {"amplitude_k": math.hypot(sine, cosine), "phase_deg": phase_deg}


def _angle(freq_mhz: Floats, period_mhz: Any) -> Floats:
    return 2 * np.pi * (freq_mhz - _PHASE_ORIGIN_MHZ) / period_mhz

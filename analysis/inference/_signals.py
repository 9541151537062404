"""The shapes of signal that can be fitted or injected."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain, plain_by_name

Shape = Literal[
    "flattened_gaussian", "gaussian", "sinusoid", "damped_sinusoid", "resonance", "none"
]
# A parameter's value, or a column of values, which gives a row of the curve for each.
Values = Mapping[str, float | Floats]

# Each shape's parameters, in the order in which they are reported.
PARAMETERS: dict[Shape, tuple[str, ...]] = {
    "flattened_gaussian": ("amplitude_k", "centre_mhz", "width_mhz", "flattening"),
    "gaussian": ("amplitude_k", "centre_mhz", "width_mhz"),
    "sinusoid": ("amplitude_k", "period_mhz", "phase_deg"),
    "damped_sinusoid": ("amplitude_k", "period_mhz", "index", "phase_deg"),
    "resonance": ("amplitude_k", "centre_mhz", "quality"),
    "none": (),
}
POSITIVE = ("centre_mhz", "width_mhz", "flattening", "period_mhz", "quality")
ALL_PARAMETERS = ("amplitude_k", *POSITIVE, "phase_deg", "index")
WAVES = ("sinusoid", "damped_sinusoid")
_REFERENCE_MHZ = 75.0


@dataclass(frozen=True)
class Signal:
    """A signal with known parameters. Each shape uses only its own.

    With A for the amplitude, f0 for the centre and x for f / 75 MHz, the shapes are:

    - ``flattened_gaussian`` and ``gaussian``: dips of depth A
    - ``sinusoid``: A sin(2 pi (f - 75 MHz) / period + phase)
    - ``damped_sinusoid``: the same, times x^index
    - ``resonance``: -A f^3 f0 / (f^4 + quality^2 (f^2 - f0^2)^2)

    Parameters
    ----------
    shape : str
        One of the shapes above, or "none".
    amplitude_k : float
        The depth of a dip or a resonance, or the amplitude of a wave at 75 MHz, in K.
    centre_mhz : float
        The centre of a dip or a resonance, in MHz.
    width_mhz : float
        A dip's full width at half depth, in MHz.
    flattening : float
        How flat the bottom of a flattened Gaussian is. B18 calls it tau.
    period_mhz : float
        A wave's period, in MHz.
    phase_deg : float
        A wave's phase at 75 MHz, in degrees.
    index : float
        The power of frequency by which a damped sinusoid grows.
    quality : float
        A resonance's quality factor.

    Raises
    ------
    ValueError
        If the shape is unknown, or a parameter is impossible.

    Examples
    --------
    >>> Signal(amplitude_k=0.5, centre_mhz=78, width_mhz=20).evaluate([68, 78]).round(6).tolist()
    [-0.25, -0.5]
    """

    shape: Shape = "flattened_gaussian"
    amplitude_k: float = 0.5
    centre_mhz: float = 78.0
    width_mhz: float = 19.0
    flattening: float = 7.0
    period_mhz: float = 12.5
    phase_deg: float = 0.0
    index: float = 0.0
    quality: float = 4.0

    def __post_init__(self) -> None:
        check_shape(self.shape)
        for field in dataclasses.fields(self)[1:]:
            value = float(plain_by_name(field.name, getattr(self, field.name)))
            if not math.isfinite(value):
                raise ValueError(f"{field.name} must be finite")
            if value <= 0 and field.name in POSITIVE:
                raise ValueError(f"{field.name} must be positive, not {value:g}")
            object.__setattr__(self, field.name, value)

    def evaluate(self, freq_mhz: ArrayLike) -> Floats:
        """Return the signal at some frequencies.

        Parameters
        ----------
        freq_mhz : array_like
            Frequencies, in MHz.

        Returns
        -------
        ndarray
            The signal in K, with the shape of ``freq_mhz``.
        """
        return curve(self.shape, np.asarray(plain(freq_mhz, "MHz"), float), vars(self))


def check_shape(shape: object) -> None:
    """Refuse an unknown shape."""
    if shape not in get_args(Shape):
        raise ValueError(f"a signal is one of {', '.join(get_args(Shape))}, not {shape!r}")


def signal_of(settings: Mapping[str, Any]) -> Signal:
    """Return the signal that settings describe, where the key ``signal`` gives the shape."""
    values = {key: settings[key] for key in ALL_PARAMETERS if key in settings}
    return Signal(settings.get("signal", Signal.shape), **values)


def why_unseen(signal: Signal, freq_mhz: Floats) -> str | None:
    """Say why some channels would show next to nothing of a signal, or return None."""
    values = signal.evaluate(freq_mhz)
    band = f"from {freq_mhz[0]:.4g} to {freq_mhz[-1]:.4g} MHz"
    cure = "check its centre, width and period, which are in MHz"
    if abs(values).max() <= 0.01 * abs(signal.amplitude_k):
        return f"the signal is nearly zero in every channel {band}; {cure}"
    if len(values) > 2 and np.ptp(values) <= 1e-3 * abs(signal.amplitude_k):
        return f"the signal is nearly constant {band}; {cure}"
    return None


def dip(
    offset_mhz: float | Floats, width_mhz: float | Floats, flattening: float | Floats | None
) -> Floats:
    """Return a dip of unit depth, at offsets from its centre; Gaussian without a flattening."""
    square = (2 * offset_mhz / width_mhz) ** 2
    if flattening is None:
        return np.asarray(-np.exp(-math.log(2) * square))
    # One number at a time is the common case, and math is ten times as fast as numpy for it.
    functions = np if isinstance(flattening, np.ndarray) else math
    depth = functions.expm1(-flattening)
    at_half = functions.log(-functions.log1p(depth / 2) / flattening)
    return np.expm1(-flattening * np.exp(at_half * square)) / -depth


def curve(shape: Shape, freq_mhz: Floats, values: Values) -> Floats:
    """Return a signal, with no check of its parameters."""
    if shape == "none":
        return np.zeros_like(freq_mhz)
    return values["amplitude_k"] * unit_curve(shape, freq_mhz, values)


def unit_curve(shape: Shape, freq_mhz: Floats, values: Values) -> Floats:
    """Return a signal whose amplitude is 1."""
    if shape in WAVES:
        wave = np.sin(_angle(freq_mhz, values) + np.radians(values["phase_deg"]))
        return wave * _damping(shape, freq_mhz, values)
    centre_mhz = values["centre_mhz"]
    if shape == "resonance":
        detuning = values["quality"] * (freq_mhz**2 - centre_mhz**2)
        return -(freq_mhz**3) * centre_mhz / (freq_mhz**4 + detuning**2)
    flattening = values["flattening"] if shape == "flattened_gaussian" else None
    return dip(freq_mhz - centre_mhz, values["width_mhz"], flattening)


def sine_and_cosine(shape: Shape, freq_mhz: Floats, values: Values) -> list[Floats]:
    """Return the two curves of which a wave of any amplitude and phase is a sum."""
    angle, damping = _angle(freq_mhz, values), _damping(shape, freq_mhz, values)
    return [np.sin(angle) * damping, np.cos(angle) * damping]


def _angle(freq_mhz: Floats, values: Values) -> Floats:
    return 2 * np.pi * (freq_mhz - _REFERENCE_MHZ) / values["period_mhz"]


def _damping(shape: Shape, freq_mhz: Floats, values: Values) -> float | Floats:
    if shape == "damped_sinusoid":
        return (freq_mhz / _REFERENCE_MHZ) ** values["index"]
    return 1.0

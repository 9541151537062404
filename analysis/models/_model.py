"""The five linear bases, and the axes that they are written in."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.models._fit import Factors, LinearFit, factorise, solve

Basis = Literal["poly", "edgespoly", "linlog", "linphys", "fourier"]
Axis = Literal["ratio", "ln", "log10", "unit", "centred"]
# A Fourier series cannot follow data whose two ends differ unless its period is longer.
_PERIOD_PER_RANGE = 1.5


@dataclass(frozen=True)
class LinearModel:
    """A sum of ``terms`` functions of frequency. Term k of each ``basis`` is:

    - ``poly``: x^(spacing k + offset)
    - ``edgespoly``: x^(spacing k + beta)
    - ``linlog``: x^beta (ln x)^k
    - ``linphys``: x^beta, x^beta ln x, x^beta (ln x)^2, x^(beta - 2), x^-2
    - ``fourier``: 1, cos 2 pi x, sin 2 pi x, cos 4 pi x, ...

    ``axis`` makes x: ``ratio`` is f / ``reference_mhz``, ``ln`` and ``log10`` are its logarithms,
    and ``unit`` and ``centred`` map ``range_mhz`` onto [0, 1] and [-1, 1]. For ``fourier``,
    x = (f - ``origin_mhz``) / ``period_mhz``, by default the start of ``range_mhz`` and 1.5 times
    its width. ``range_mhz`` defaults to the range of the frequencies given to ``fit``.
    """

    basis: Basis
    terms: int
    beta: float = -2.5
    spacing: float = 1.0
    offset: float = 0.0
    axis: Axis = "ratio"
    reference_mhz: float = 75.0
    origin_mhz: float | None = None
    period_mhz: float | None = None
    range_mhz: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("reference_mhz", "origin_mhz", "period_mhz"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(plain(getattr(self, name), "MHz")))
        if self.range_mhz is not None:
            edges = tuple(float(plain(edge, "MHz")) for edge in self.range_mhz)
            object.__setattr__(self, "range_mhz", edges)
        _check(self)

    def __str__(self) -> str:
        return f"{self.terms}-term {self.basis}"

    def design(self, freq_mhz: ArrayLike) -> Floats:
        """Return the terms at these frequencies: a row per channel and a column per term."""
        freq = _frequencies(freq_mhz)
        return _terms(_anchored(self, freq), freq)

    def fit(
        self, freq_mhz: ArrayLike, data: ArrayLike, weights: ArrayLike | None = None
    ) -> LinearFit:
        """Fit real or complex data, or each of its rows, by least squares.

        ``weights`` multiply the squared residuals, so they are inverse variances or sample
        counts. A value or weight that is not finite gets no weight. Too few usable channels in
        any row, or a singular system, is a ``ValueError``.
        """
        freq = _frequencies(freq_mhz)
        if len(freq) < self.terms:
            raise ValueError(f"a {self} model has more terms than the {len(freq)} channels")
        return solve(_factors(self, freq.tobytes()), data, weights)


def _check(model: LinearModel) -> None:
    for name, choices in (("basis", get_args(Basis)), ("axis", get_args(Axis))):
        if (value := getattr(model, name)) not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    if not isinstance(model.terms, int | np.integer) or model.terms < 1:
        raise ValueError(f"terms must be a whole number of at least 1, not {model.terms!r}")
    if model.basis == "linphys" and model.terms > 5:
        raise ValueError(f"linphys has only 5 terms, not {model.terms}")
    for name in ("beta", "spacing", "offset", "origin_mhz"):
        if not math.isfinite(getattr(model, name) or 0):
            raise ValueError(f"{name} must be finite")
    if model.spacing == 0:
        raise ValueError("a spacing of 0 makes every term the same")
    for name in ("reference_mhz", "period_mhz"):
        if (value := getattr(model, name)) is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive, not {value:g}")
    if model.range_mhz and not (len(r := model.range_mhz) == 2 and r[0] < r[1]):
        raise ValueError("range_mhz must be a lower and a higher frequency")


def _frequencies(freq_mhz: ArrayLike) -> Floats:
    freq = np.atleast_1d(np.asarray(plain(freq_mhz, "MHz"), float))
    if freq.ndim != 1 or not np.isfinite(freq).all():
        raise ValueError("freq_mhz must be one row of finite frequencies")
    return freq


def _anchored(model: LinearModel, freq: Floats) -> LinearModel:
    """Fix the axis, so that the terms mean the same at other frequencies."""
    if model.range_mhz or not (model.basis == "fourier" or model.axis in ("unit", "centred")):
        return model
    low, high = (freq.min(), freq.max()) if len(freq) else (0.0, 0.0)
    return dataclasses.replace(model, range_mhz=(low, high if high > low else low + 1))


def _x(model: LinearModel, freq: Floats) -> Floats:
    low, high = model.range_mhz or (0.0, 1.0)
    if model.basis == "fourier":
        origin = low if model.origin_mhz is None else model.origin_mhz
        return (freq - origin) / (model.period_mhz or _PERIOD_PER_RANGE * (high - low))
    if model.axis in ("unit", "centred"):
        x = (freq - low) / (high - low)
        return x if model.axis == "unit" else 2 * x - 1
    x = freq / model.reference_mhz
    return x if model.axis == "ratio" else np.log(x) if model.axis == "ln" else np.log10(x)


def _envelope_and_variable(model: LinearModel, freq: Floats) -> tuple[Floats, Floats]:
    """Return e and v, where term k is e v^k."""
    with np.errstate(all="ignore"):
        x = _x(model, freq)
        envelope = x ** (model.offset if model.basis == "poly" else model.beta)
        variable = np.log(x) if model.basis in ("linlog", "linphys") else x**model.spacing
    bad = ~(np.isfinite(envelope) & np.isfinite(variable))
    if bad.any():
        raise ValueError(
            f"a {model} model on the {model.axis} axis is undefined at {freq[bad][0]:g} MHz"
        )
    return envelope, variable


def _terms(model: LinearModel, freq: Floats) -> Floats:
    if model.basis == "fourier":
        harmonics = np.arange(1, model.terms + 1) // 2
        phase = 2 * np.pi * np.outer(_x(model, freq), harmonics)
        phase[:, 0] = 1
        np.cos(phase[:, 1::2], out=phase[:, 1::2])
        np.sin(phase[:, 2::2], out=phase[:, 2::2])
        return phase
    envelope, variable = _envelope_and_variable(model, freq)
    columns = envelope[:, None] * np.vander(variable, model.terms, increasing=True)
    if model.basis == "linphys" and model.terms > 3:
        inverse_square = _x(model, freq) ** -2
        physical = np.column_stack([envelope * inverse_square, inverse_square])
        columns[:, 3:] = physical[:, : model.terms - 3]
    return columns


def _chebyshev_terms(model: LinearModel, low: float, high: float, freq_mhz: ArrayLike) -> Floats:
    envelope, variable = _envelope_and_variable(model, _frequencies(freq_mhz))
    mapped = (2 * variable - low - high) / (high - low)
    return envelope[:, None] * chebyshev.chebvander(mapped, model.terms - 1)


@functools.lru_cache(maxsize=16)
def _factors(model: LinearModel, freq_bytes: bytes) -> Factors:
    freq = np.frombuffer(freq_bytes)
    model = _anchored(model, freq)
    if model.basis in ("fourier", "linphys"):
        return factorise(model, model.design, np.eye(model.terms), freq)
    # Powers become indistinguishable by 20 terms. Chebyshev polynomials span the same curves.
    variable = _envelope_and_variable(model, freq)[1]
    low = variable.min()
    high = variable.max() if variable.max() > low else low + 1
    to_powers = np.zeros((model.terms, model.terms))
    for k in range(model.terms):
        powers = Chebyshev.basis(k, (low, high)).convert(kind=Polynomial).coef
        to_powers[: len(powers), k] = powers
    return factorise(model, functools.partial(_chebyshev_terms, model, low, high), to_powers, freq)

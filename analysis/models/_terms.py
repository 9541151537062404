"""The five linear bases, and the axes that they are written in."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain

FrequencyAxis = Literal["ratio", "ln", "log10", "unit", "centred"]
# A Fourier series cannot follow data whose two ends differ unless its period is longer.
_PERIOD_PER_RANGE = 1.5


@dataclass(frozen=True)
class TermSettings:
    """The settings that say what a model's terms are. `LinearModel` explains each."""

    basis: str
    terms: int
    beta: float = -2.5
    spacing: float = 1.0
    offset: float = 0.0
    axis: FrequencyAxis = "ratio"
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


@dataclass(frozen=True, eq=False)
class WorkingBasis:
    """Well-conditioned functions that span the same curves as a model's terms.

    ``columns`` gives them at any frequencies. ``to_terms`` is the matrix that turns their
    multipliers into the model's own coefficients.
    """

    columns: Callable[[ArrayLike], Floats]
    to_terms: Floats


def _check(model: TermSettings) -> None:
    if model.axis not in get_args(FrequencyAxis):
        choices = ", ".join(get_args(FrequencyAxis))
        raise ValueError(f"axis must be one of {choices}, not {model.axis!r}")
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
        value = getattr(model, name)
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive, not {value:g}")
    edges = model.range_mhz
    if edges and not (len(edges) == 2 and edges[0] < edges[1]):
        raise ValueError("range_mhz must be a lower and a higher frequency")


def unused_keys(model: TermSettings) -> dict[str, str]:
    """Return the settings that a model's basis and axis ignore, each with the reason."""
    used = {
        "poly": {"spacing", "offset", "axis"},
        "edgespoly": {"spacing", "beta", "axis"},
        "linlog": {"beta", "axis"},
        "linphys": {"beta", "axis"},
        "fourier": {"origin_mhz", "period_mhz"},
    }.get(model.basis, set())
    keys = ("beta", "spacing", "offset", "axis", "origin_mhz", "period_mhz")
    with_basis = f"with basis = {model.basis!r}"
    unused = {key: with_basis for key in keys if key not in used}
    if model.terms == 1:
        unused.setdefault("spacing", "with one term")
    if model.basis == "fourier":
        unused["reference_mhz"] = with_basis
        if model.origin_mhz is not None and model.period_mhz is not None:
            unused["range_mhz"] = "when origin_mhz and period_mhz are given"
    elif "axis" not in used:
        unused["range_mhz"] = with_basis
    elif model.axis in ("unit", "centred"):
        unused["reference_mhz"] = f"with axis = {model.axis!r}"
    else:
        unused["range_mhz"] = f"with axis = {model.axis!r}"
    return unused


def frequencies(freq_mhz: ArrayLike) -> Floats:
    """Return frequencies as one row of plain numbers."""
    freq = np.atleast_1d(np.asarray(plain(freq_mhz, "MHz"), float))
    if freq.ndim != 1 or not np.isfinite(freq).all():
        raise ValueError("freq_mhz must be one row of finite frequencies")
    return freq


def repeated_constants(parts: Sequence[TermSettings]) -> list[int]:
    """Return the places, among all the terms of a sum, of each constant term but the first."""
    return _constants(parts)[1:]


def _constants(parts: Sequence[TermSettings]) -> list[int]:
    places = []
    first_term = 0
    for part in parts:
        power = part.offset if part.basis == "poly" else part.beta
        if part.basis == "fourier" or power == 0:
            places.append(first_term)
        first_term += part.terms
    return places


def design_matrix(parts: Sequence[TermSettings], freq: Floats) -> Floats:
    """Return the terms of a sum of models, with a row per channel and a column per term."""
    blocks = [_terms(_anchored(part, freq), freq) for part in parts]
    if len(blocks) == 1:
        return blocks[0]
    return np.delete(np.hstack(blocks), repeated_constants(parts), axis=1)


def basis_of_sum(parts: Sequence[TermSettings], freq: Floats) -> WorkingBasis:
    """Return a working basis for a sum of models, to be fitted at these frequencies."""
    bases = [_working_basis(_anchored(part, freq), freq) for part in parts]
    if len(bases) == 1:
        return bases[0]
    count = sum(part.terms for part in parts)
    to_terms = np.zeros((count, count))
    start = 0
    for basis in bases:
        end = start + len(basis.to_terms)
        to_terms[start:end, start:end] = basis.to_terms
        start = end
    # Whatever a later part puts into its constant goes to the first part's constant.
    repeated = repeated_constants(parts)
    if repeated:
        to_terms[_constants(parts)[0]] += to_terms[repeated].sum(axis=0)
    to_terms = np.delete(np.delete(to_terms, repeated, axis=0), repeated, axis=1)
    return WorkingBasis(functools.partial(_joined_columns, bases, repeated), to_terms)


def _joined_columns(bases: list[WorkingBasis], left_out: list[int], freq_mhz: ArrayLike) -> Floats:
    return np.delete(np.hstack([basis.columns(freq_mhz) for basis in bases]), left_out, axis=1)


def _working_basis(model: TermSettings, freq: Floats) -> WorkingBasis:
    if model.basis in ("fourier", "linphys"):
        return WorkingBasis(functools.partial(_terms, model), np.eye(model.terms))
    # Powers become indistinguishable by 20 terms. Chebyshev polynomials span the same curves.
    _, variable = _envelope_and_variable(model, freq)
    low, high = variable.min(), variable.max()
    if high == low:
        high = low + 1
    to_powers = np.zeros((model.terms, model.terms))
    for k in range(model.terms):
        powers = Chebyshev.basis(k, (low, high)).convert(kind=Polynomial).coef
        to_powers[: len(powers), k] = powers
    return WorkingBasis(functools.partial(_chebyshev_terms, model, low, high), to_powers)


def _chebyshev_terms(model: TermSettings, low: float, high: float, freq_mhz: ArrayLike) -> Floats:
    envelope, variable = _envelope_and_variable(model, frequencies(freq_mhz))
    mapped = (2 * variable - low - high) / (high - low)
    return envelope[:, None] * chebyshev.chebvander(mapped, model.terms - 1)


def _anchored(model: TermSettings, freq: Floats) -> TermSettings:
    """Fix the axis, so that the terms mean the same at other frequencies."""
    needs_range = model.basis == "fourier" or model.axis in ("unit", "centred")
    if model.range_mhz or not needs_range:
        return model
    low, high = 0.0, 0.0
    if len(freq):
        low, high = freq.min(), freq.max()
    if high == low:
        high = low + 1
    return dataclasses.replace(model, range_mhz=(low, high))


def _x(model: TermSettings, freq: Floats) -> Floats:
    low, high = model.range_mhz or (0.0, 1.0)
    if model.basis == "fourier":
        origin = low if model.origin_mhz is None else model.origin_mhz
        return (freq - origin) / (model.period_mhz or _PERIOD_PER_RANGE * (high - low))
    if model.axis == "unit":
        return (freq - low) / (high - low)
    if model.axis == "centred":
        return 2 * ((freq - low) / (high - low)) - 1
    ratio = freq / model.reference_mhz
    if model.axis == "ln":
        return np.log(ratio)
    if model.axis == "log10":
        return np.log10(ratio)
    return ratio


def _envelope_and_variable(model: TermSettings, freq: Floats) -> tuple[Floats, Floats]:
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


def _terms(model: TermSettings, freq_mhz: ArrayLike) -> Floats:
    freq = frequencies(freq_mhz)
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

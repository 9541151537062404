"""Least squares of a foreground, linear or physical, together with a signal's templates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.inference._sky_model import Foreground
from edges_archive.analysis.models import LinearModel

_REFERENCE_MHZ = 75.0
_PHYSICAL_TERMS = 5
_MOST_STEPS = 200


@dataclass(frozen=True)
class Observed:
    """One spectrum. ``root`` is the square root of the weights, whose mean over ``used`` is 1."""

    freq_mhz: Floats
    data_k: Floats
    root: Floats

    @property
    def used(self) -> np.ndarray:
        return self.root > 0


@dataclass(frozen=True)
class Solution:
    """A fitted foreground. ``span`` is an orthonormal basis of its weighted derivatives."""

    coefficients: Floats
    multipliers: Floats
    foreground_k: Floats
    span: Floats
    weighted_residuals: Floats


def observe(freq_mhz: ArrayLike, data_k: ArrayLike, weights: ArrayLike | None) -> Observed:
    """Check a spectrum, and give no weight to values that are not finite."""
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    data = np.asarray(plain(data_k, "K"), float)
    weight = np.ones(data.shape) if weights is None else np.asarray(weights, float)
    if freq.ndim != 1 or not freq.shape == data.shape == weight.shape:
        raise ValueError("frequencies, temperatures and weights must be rows of one length")
    if not (np.isfinite(freq) & (freq > 0)).all() or (np.diff(freq) <= 0).any():
        raise ValueError("frequencies must be positive and increasing")
    if (weight < 0).any():
        raise ValueError("weights must not be negative")
    used = np.isfinite(data) & np.isfinite(weight) & (weight > 0)
    if not used.any():
        raise ValueError("no channel has a value and a weight")
    root = np.sqrt(np.where(used, weight, 0) / weight[used].mean())
    return Observed(freq, np.where(used, data, 0), root)


def count_terms(foreground: Foreground) -> int:
    return foreground.terms if isinstance(foreground, LinearModel) else _PHYSICAL_TERMS


def without(span: Floats, columns: Floats) -> Floats:
    """Return the part of weighted columns that the foreground cannot take up."""
    return columns - span @ (span.T @ columns)


def solve(foreground: Foreground, seen: Observed, templates: Floats) -> Solution:
    """Fit the foreground and a multiplier for each template."""
    if not isinstance(foreground, LinearModel):
        return _solve_physical(seen, templates)
    root = seen.root[:, None]
    fit = foreground.fit(seen.freq_mhz, np.vstack([seen.data_k, templates.T]), seen.root**2)
    left = root * fit.residuals.T
    if (np.linalg.norm(left[:, 1:], axis=0) <= 1e-10 * len(root) ** 0.5).any():
        raise ValueError(f"the signal cannot be told from a {foreground} foreground in this band")
    multipliers = np.linalg.lstsq(left[:, 1:], left[:, 0])[0]
    mix = np.append(1, -multipliers)
    span = np.linalg.qr(root * foreground.design(seen.freq_mhz))[0]
    return Solution(mix @ fit.coefficients, multipliers, mix @ fit.fitted, span, left @ mix)


def _solve_physical(seen: Observed, templates: Floats) -> Solution:
    """Take Gauss-Newton steps in b1, b2 and b3, solving for the linear terms at each."""
    if (seen.data_k[seen.used] <= 0).any():
        raise ValueError("the physical foreground needs temperatures above zero")
    x = seen.freq_mhz / _REFERENCE_MHZ
    root, target = seen.root[:, None], seen.root * seen.data_k
    exponents = np.column_stack([np.log(x), np.log(x) ** 2, -(x**-2)])

    def at(b: Floats) -> tuple[Floats, Floats, Floats]:
        columns = np.column_stack(
            [x**-2.5 * np.exp((exponents @ b).clip(-99, 99)), x**-2, templates]
        )
        linear = _least_squares(root * columns, target)
        return columns, linear, target - root * columns @ linear

    logarithm = np.log(np.where(seen.used, seen.data_k, 1) * x**2.5)
    b = _least_squares(root * np.column_stack([exponents, x**0]), seen.root * logarithm)[:3]
    columns, linear, left = at(b)
    for _ in range(_MOST_STEPS):
        slopes = linear[0] * columns[:, :1] * exponents
        step = _least_squares(root * np.hstack([slopes, columns]), left)[:3]
        trials = ((b + step / 2**k, at(b + step / 2**k)) for k in range(20))
        better = next((t for t in trials if t[1][2] @ t[1][2] < left @ left * (1 - 1e-10)), None)
        if better is None:
            span = np.linalg.qr(root * np.hstack([slopes, columns[:, :2]]))[0]
            terms = np.array([linear[0], *b, linear[1]])
            return Solution(terms, linear[2:], columns[:, :2] @ linear[:2], span, left)
        b, (columns, linear, left) = better
    raise ValueError("the physical foreground did not converge; use a linear one, such as linphys")


def _least_squares(columns: Floats, target: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
    return np.linalg.lstsq(columns / lengths, target)[0] / lengths

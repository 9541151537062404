"""Weighted least squares in an orthonormal basis that is made once per model and axis."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats

if TYPE_CHECKING:
    from edges_archive.analysis.models._model import LinearModel

_EPS = np.finfo(float).eps
# Up to this condition number, normal equations and one refinement are exact to rounding.
_WELL_CONDITIONED = 1e7


@dataclass(frozen=True, eq=False)
class Factors:
    """A working basis that spans a model, with ``working(freq) = orthonormal @ triangle``."""

    model: "LinearModel"
    working: Callable[[Any], Floats]
    to_terms: Floats
    orthonormal: Floats
    triangle: Floats


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A fitted model. For rows of data, every result has a leading axis of rows.

    ``fitted`` is the model at the data's frequencies, whether or not they had weight.
    """

    model: "LinearModel"
    fitted: NDArray[Any] = field(repr=False)
    _data: NDArray[Any] = field(repr=False)
    _weights: Floats = field(repr=False)
    _factors: Factors = field(repr=False)
    _solution: NDArray[Any] = field(repr=False)

    @property
    def residuals(self) -> NDArray[Any]:
        """The data less the model."""
        return self._data - self.fitted

    @functools.cached_property
    def coefficients(self) -> NDArray[Any]:
        """The multiplier of each term."""
        return self._working_coefficients @ self._factors.to_terms.T

    @functools.cached_property
    def covariance(self) -> Floats:
        """The coefficients' covariance, taking the weights as inverse variances."""
        factors = self._factors
        blocks = []
        for weights in np.atleast_2d(self._weights):
            triangle = np.linalg.qr(factors.orthonormal * np.sqrt(weights)[:, None], mode="r")
            root = factors.to_terms @ np.linalg.inv(triangle @ factors.triangle)
            blocks.append(root @ root.T)
        return np.reshape(blocks, (*self.fitted.shape[:-1], *factors.triangle.shape))

    @property
    def rms(self) -> Any:
        """The weighted root mean square of the residuals."""
        squares = np.where(self._weights > 0, abs(self.residuals), 0) ** 2
        return np.sqrt((self._weights * squares).sum(-1) / self._weights.sum(-1))

    def evaluate(self, freq_mhz: ArrayLike) -> NDArray[Any]:
        """Return the model at any frequencies."""
        return self._working_coefficients @ self._factors.working(freq_mhz).T

    @functools.cached_property
    def _working_coefficients(self) -> NDArray[Any]:
        return np.linalg.solve(self._factors.triangle, self._solution.T).T


def factorise(
    model: "LinearModel", working: Callable[[Any], Floats], to_terms: Floats, freq_mhz: Floats
) -> Factors:
    """Orthonormalise a basis, and refuse one whose terms these channels cannot tell apart."""
    orthonormal, triangle = np.linalg.qr(working(freq_mhz))
    lengths = np.linalg.norm(triangle, axis=0)
    if not lengths.all() or _singular(np.linalg.svd(triangle / lengths, compute_uv=False)):
        raise ValueError(
            f"a {model} model is singular over {freq_mhz.min():g}-{freq_mhz.max():g} MHz; "
            "use fewer terms"
        )
    return Factors(model, working, to_terms, orthonormal, triangle)


def solve(factors: Factors, data: ArrayLike, weights: ArrayLike | None) -> LinearFit:
    """Fit each row of the data."""
    basis = factors.orthonormal
    values = np.array(data, complex if np.iscomplexobj(data) else float)
    if values.ndim not in (1, 2) or values.shape[-1] != len(basis):
        raise ValueError(f"data has shape {values.shape}, but there are {len(basis)} channels")
    if weights is None and np.isfinite(values).all():
        # Raw cycles come this way, and need none of the passes below.
        solution = (np.atleast_2d(values) @ basis).reshape(*values.shape[:-1], basis.shape[1])
        even = np.broadcast_to(1.0, values.shape)
        return LinearFit(factors.model, np.dot(solution, basis.T), values, even, factors, solution)
    weight = _usable_weights(values, weights)
    rows, row_weights = np.atleast_2d(np.where(weight > 0, values, 0)), np.atleast_2d(weight)
    usable = np.count_nonzero(row_weights, axis=1)
    if (usable < factors.model.terms).any():
        where = f" in row {usable.argmin()}" if len(usable) > 1 else ""
        raise ValueError(
            f"a {factors.model} model has more terms than the {usable.min()} usable channels{where}"
        )
    solution = rows @ basis
    for row in np.flatnonzero((row_weights != row_weights[:, :1]).any(axis=1)):
        solution[row] = _solve_weighted(factors, rows[row], row_weights[row])
    solution = solution.reshape(*values.shape[:-1], basis.shape[1])
    return LinearFit(factors.model, solution @ basis.T, values, weight, factors, solution)


def _usable_weights(values: NDArray[Any], weights: ArrayLike | None) -> Floats:
    given = np.asarray(1.0 if weights is None else weights, float)
    if (given < 0).any():
        raise ValueError("weights must not be negative")
    try:
        given = np.broadcast_to(given, values.shape)
    except ValueError:
        raise ValueError(f"weights have shape {given.shape}, but data {values.shape}") from None
    return np.where(np.isfinite(values) & np.isfinite(given), given, 0.0)


def _solve_weighted(factors: Factors, values: NDArray[Any], weights: Floats) -> NDArray[Any]:
    root = np.sqrt(weights / weights.max())
    matrix, target = factors.orthonormal * root[:, None], values * root
    scales, directions = np.linalg.eigh(matrix.T @ matrix)
    if scales[0] * _WELL_CONDITIONED > scales[-1]:
        inverse = (directions / scales) @ directions.T
        first = inverse @ (target @ matrix)
        return first + inverse @ ((target - matrix @ first) @ matrix)
    solution, _, _, singular_values = np.linalg.lstsq(matrix, target, rcond=0)
    if _singular(singular_values):
        raise ValueError(
            f"a {factors.model} model is singular on the {np.count_nonzero(weights)} channels "
            "that have weight; use fewer terms"
        )
    return solution


def _singular(singular_values: Floats) -> bool:
    return bool(singular_values[-1] <= len(singular_values) * _EPS * singular_values[0])

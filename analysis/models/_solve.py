"""Weighted least squares in an orthonormal basis that is made once per model and axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models._terms import WorkingBasis

_EPS = np.finfo(float).eps
# Up to this condition number, normal equations and one refinement are exact to rounding.
_WELL_CONDITIONED = 1e7


@dataclass(frozen=True, eq=False)
class Factors:
    """A model's working basis on some channels, where it equals ``orthonormal @ triangle``."""

    model_name: str
    working: WorkingBasis
    orthonormal: Floats
    triangle: Floats


def factorise(model_name: str, working: WorkingBasis, freq_mhz: Floats) -> Factors:
    """Orthonormalise a basis, and refuse one whose terms these channels cannot tell apart."""
    orthonormal, triangle = np.linalg.qr(working.columns(freq_mhz))
    lengths = np.linalg.norm(triangle, axis=0)
    if not lengths.all() or _singular(np.linalg.svd(triangle / lengths, compute_uv=False)):
        raise ValueError(
            f"a {model_name} model is singular over {freq_mhz.min():g}-{freq_mhz.max():g} MHz; "
            "use fewer terms"
        )
    return Factors(model_name, working, orthonormal, triangle)


def solve(
    factors: Factors, values: NDArray[Any], weights: ArrayLike | None
) -> tuple[NDArray[Any], Floats]:
    """Return each row's multipliers of the orthonormal basis, and the weights that were used."""
    basis = factors.orthonormal
    n_channels, n_terms = basis.shape
    if values.ndim not in (1, 2) or values.shape[-1] != n_channels:
        raise ValueError(f"data has shape {values.shape}, but there are {n_channels} channels")
    shape = (*values.shape[:-1], n_terms)
    if weights is None and np.isfinite(values).all():
        # Raw cycles come this way, and need none of the passes below.
        return (np.atleast_2d(values) @ basis).reshape(shape), np.broadcast_to(1.0, values.shape)
    weight = _usable_weights(values, weights)
    rows = np.atleast_2d(np.where(weight > 0, values, 0))
    row_weights = np.atleast_2d(weight)
    usable = np.count_nonzero(row_weights, axis=1)
    if (usable < n_terms).any():
        where = f" in row {usable.argmin()}" if len(usable) > 1 else ""
        raise ValueError(
            f"a {factors.model_name} model has more terms than the {usable.min()} usable "
            f"channels{where}"
        )
    solution = rows @ basis
    unevenly_weighted = (row_weights != row_weights[:, :1]).any(axis=1)
    for row in np.flatnonzero(unevenly_weighted):
        solution[row] = _solve_weighted(factors, rows[row], row_weights[row])
    return solution.reshape(shape), weight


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
            f"a {factors.model_name} model is singular on the {np.count_nonzero(weights)} "
            "channels that have weight; use fewer terms"
        )
    return solution


def _singular(singular_values: Floats) -> bool:
    return bool(singular_values[-1] <= len(singular_values) * _EPS * singular_values[0])

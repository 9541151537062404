"""Linear least squares in which parameters may be fixed, bounded or given normal priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._priors import Assumed, Prior

_IMPOSSIBLE = "the fixed values and limits of the parameters cannot all hold at once"


@dataclass(frozen=True)
class Equations:
    """Linear conditions on the unknowns: a row of ``rows`` and one of ``values`` for each."""

    rows: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def shifted(self, origin: Floats) -> "Equations":
        """Return the same conditions on a step from ``origin``."""
        return Equations(self.rows, self.values - self.rows @ origin)


@dataclass(frozen=True)
class Rules:
    """What is assumed of the unknowns z.

    ``fixed`` must hold exactly, and ``bounds`` as ``rows @ z >= values``. ``priors`` are fitted
    like further data.
    """

    fixed: Equations
    bounds: Equations
    priors: Equations

    def __bool__(self) -> bool:
        return bool(self.fixed or self.bounds or self.priors)

    def shifted(self, origin: Floats) -> "Rules":
        """Return the same rules on a step from ``origin``."""
        return Rules(*(one.shifted(origin) for one in (self.fixed, self.bounds, self.priors)))

    def misfit(self, unknowns: Floats) -> Floats:
        """Return the priors' own residuals."""
        return self.priors.values - self.priors.rows @ unknowns


def rules_for(assumptions: Sequence[Assumed | None], to_named: Floats, noise_k: float) -> Rules:
    """Return the rules on unknowns z, where ``to_named @ z`` are the parameters assumed about.

    A normal prior is scaled so that one sigma costs as much as a residual of ``noise_k``.
    """
    fixed, bounds, priors = [], [], []
    for assumption, row in zip(assumptions, to_named, strict=True):
        if isinstance(assumption, Prior):
            if assumption.low is not None:
                bounds.append(np.append(row, assumption.low))
            if assumption.high is not None:
                bounds.append(-np.append(row, assumption.high))
            if assumption.mean is not None and assumption.sigma is not None:
                priors.append(np.append(row, assumption.mean) * noise_k / assumption.sigma)
        elif assumption is not None:
            fixed.append(np.append(row, assumption))

    def equations(conditions: list[Floats]) -> Equations:
        table = np.reshape(conditions, (len(conditions), to_named.shape[1] + 1))
        return Equations(table[:, :-1], table[:, -1])

    return Rules(equations(fixed), equations(bounds), equations(priors))


def least_squares(columns: Floats, target: Floats, rules: Rules | None = None) -> Floats:
    """Return the multipliers of the columns that come nearest to the target."""
    if rules:
        system = ReducedSystem(columns, target, rules)
        step = shortest_step(system.on_step(rules.bounds))
        if step is None:
            raise ValueError(_IMPOSSIBLE)
        return system.unknowns(step)
    lengths = _lengths(columns)
    return np.linalg.lstsq(columns / lengths, target)[0] / lengths


def free_span(columns: Floats, rules: Rules, held: Floats | None = None) -> Floats:
    """Return an orthonormal basis of the changes that the unknowns can make.

    Its rows are the data's and then the priors'. Fixed parameters cannot change, nor can the
    combinations in the rows of ``held``.
    """
    columns = np.vstack([columns, rules.priors.rows])
    held = rules.fixed.rows if held is None else np.vstack([rules.fixed.rows, held])
    if len(held):
        lengths = _lengths(columns)
        columns = (columns / lengths) @ _null_space(held / lengths)
    return np.linalg.qr(columns)[0]


def without(span: Floats, columns: Floats) -> Floats:
    """Return the part of some columns that an orthonormal basis cannot take up."""
    return columns - span @ (span.T @ columns)


def active_rows(bounds: Equations, unknowns: Floats) -> Floats:
    """Return the rows of the bounds that the unknowns rest on."""
    size = abs(bounds.rows) @ abs(unknowns) + abs(bounds.values)
    slack = bounds.rows @ unknowns - bounds.values
    return bounds.rows[slack <= 1e-9 * size + 1e-14]


class ReducedSystem:
    """A least-squares problem, in coordinates where a step from the unbounded solution adds its
    own length squared to the sum of squares. Meeting bounds is then finding the shortest step.
    """

    def __init__(self, columns: Floats, target: Floats, rules: Rules) -> None:
        columns = np.vstack([columns, rules.priors.rows])
        target = np.concatenate([target, rules.priors.values])
        lengths = _lengths(columns)
        origin, directions = np.zeros(len(lengths)), np.diag(1 / lengths)
        if rules.fixed:
            rows = rules.fixed.rows / lengths
            sizes = np.linalg.norm(rows, axis=1)
            origin = np.linalg.lstsq(rows / sizes[:, None], rules.fixed.values / sizes)[0] / lengths
            directions = directions @ _null_space(rows)
        left, scales, right = np.linalg.svd(columns @ directions, full_matrices=False)
        # Two signals can be the same curve for a moment during a search.
        distinct = scales > 1e-13 * scales.max(initial=0)
        self._to_unknowns = directions @ right[distinct].T / scales[distinct]
        self._unbounded = (
            origin + self._to_unknowns @ ((target - columns @ origin) @ left)[distinct]
        )

    def on_step(self, bounds: Equations) -> Equations:
        """Return bounds on the unknowns as bounds on the step, with rows of unit length."""
        rows = bounds.rows @ self._to_unknowns
        sizes = np.linalg.norm(rows, axis=1).clip(1e-150)
        return Equations(rows / sizes[:, None], bounds.shifted(self._unbounded).values / sizes)

    def unknowns(self, step: Floats) -> Floats:
        """Return the unknowns after a step."""
        return self._unbounded + self._to_unknowns @ step


def shortest_step(bounds: Equations) -> Floats | None:
    """Return the shortest v with ``rows @ v >= values``, or None if there is none.

    This is Lawson and Hanson's least-distance problem, whose dual is non-negative least squares.
    """
    from scipy.optimize import nnls

    size = bounds.rows.shape[1]
    scale = bounds.values.max(initial=0)
    if scale <= 0:
        return np.zeros(size)
    target = np.zeros(size + 1)
    target[-1] = 1
    # The dual loses digits unless the step is about 1 long, which nearly parallel bounds upset.
    for _ in range(4):
        dual = np.vstack([bounds.rows.T, bounds.values / scale])
        multipliers, distance = nnls(dual, target, maxiter=50 * len(bounds))
        left = dual @ multipliers - target
        if -left[-1] > 1e-3:
            return -scale * left[:-1] / left[-1]
        scale /= max(distance, 1e-6)
    return None


def _lengths(columns: Floats) -> Floats:
    return np.linalg.norm(columns, axis=0).clip(math.sqrt(np.finfo(float).tiny))


def _null_space(rows: Floats) -> Floats:
    _, scales, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return right[np.count_nonzero(scales > 1e-13) :].T

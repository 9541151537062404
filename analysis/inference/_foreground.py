"""Least squares of a foreground together with the multipliers of some fixed signal templates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._least_squares import (
    Equations,
    ReducedSystem,
    Rules,
    active_rows,
    free_span,
    least_squares,
    rules_for,
    shortest_step,
)
from edges_archive.analysis.inference._observed import Observed
from edges_archive.analysis.inference._priors import Assumed, assumed
from edges_archive.analysis.inference._sky_model import Foreground, SkyModel, count_terms
from edges_archive.analysis.models import LinearModel, working_basis


@dataclass(frozen=True)
class Templates:
    """Curves whose multipliers are fitted, a column each, and what is assumed of each multiplier.

    ``noise_k`` weighs normal priors against the data.
    """

    columns: Floats
    assumptions: Sequence[Assumed | None]
    noise_k: float


@dataclass(frozen=True)
class InnerFit:
    """A fitted foreground, and the multipliers of the templates.

    ``residuals`` are the whitened ones of the data, and then those of any normal priors.
    ``slopes`` are the derivatives of the foreground by unknowns that ``to_coefficients`` turns
    into its coefficients. ``held`` has a row for each bound that holds the solution, over those
    unknowns and then the multipliers.
    """

    coefficients: Floats
    multipliers: Floats
    foreground_k: Floats
    residuals: Floats
    slopes: Floats
    to_coefficients: Floats
    held: Floats | None = None

    @property
    def cost(self) -> float:
        """The sum of squares that was minimised."""
        return float(self.residuals @ self.residuals)


class ForegroundSolver(ABC):
    """Fits one foreground to one spectrum, with any templates."""

    @abstractmethod
    def solve(self, templates: Templates) -> InnerFit:
        """Return the best foreground and multipliers."""

    def other_minima(self, templates: Templates) -> list["ForegroundSolver"]:
        """Return a solver for each other local minimum that might compete."""
        return []


def coefficient_assumptions(model: SkyModel) -> list[Assumed | None]:
    """Return what is assumed of each coefficient of a model's foreground."""
    given = model.coefficients or {}
    names = [f"b{k}" for k in range(count_terms(model.foreground))]
    return [assumed(given[name]) if name in given else None for name in names]


def joint_rules(
    assumptions: Sequence[Assumed | None], to_coefficients: Floats, templates: Templates
) -> Rules:
    """Return the rules on a foreground's unknowns followed by the templates' multipliers."""
    count = len(to_coefficients)
    to_named = np.eye(count + len(templates.assumptions))
    to_named[:count, :count] = to_coefficients
    return rules_for([*assumptions, *templates.assumptions], to_named, templates.noise_k)


def foreground_span(
    seen: Observed, fit: InnerFit, assumptions: Sequence[Assumed | None], noise_k: float
) -> Floats:
    """Return an orthonormal basis of what the foreground can take up, were it free of bounds."""
    rules = rules_for(assumptions, fit.to_coefficients, noise_k)
    return free_span(seen.whiten(fit.slopes), rules)


class LinearSolver(ForegroundSolver):
    """A linear model."""

    def __init__(
        self, model: LinearModel, seen: Observed, assumptions: Sequence[Assumed | None]
    ) -> None:
        self.model, self.seen, self.assumptions = model, seen, assumptions
        basis = working_basis(model, seen.freq_mhz)
        self.columns, self.to_coefficients = basis.columns(seen.freq_mhz), basis.to_terms
        self.white_columns = seen.whiten(self.columns)
        self.target = seen.whiten(seen.data_k)

    def solve(self, templates: Templates) -> InnerFit:
        rules = joint_rules(self.assumptions, self.to_coefficients, templates)
        if not rules and self.seen.correlation is None:
            return self._solve_freely(templates.columns)
        columns = np.hstack([self.white_columns, self.seen.whiten(templates.columns)])
        unknowns = least_squares(columns, self.target, rules)
        return self._result(columns, unknowns, rules, active_rows(rules.bounds, unknowns))

    def _solve_freely(self, templates: Floats) -> InnerFit:
        """Take the foreground out of the data and of each template, and fit what is left."""
        seen = self.seen
        fit = self.model.fit(seen.freq_mhz, np.vstack([seen.data_k, templates.T]), seen.root**2)
        left = seen.whiten(fit.residuals.T)
        multipliers = np.asarray(np.linalg.lstsq(left[:, 1:], left[:, 0])[0], float)
        mix = np.append(1, -multipliers)
        return InnerFit(
            coefficients=mix @ fit.coefficients,
            multipliers=multipliers,
            foreground_k=mix @ fit.fitted,
            residuals=left @ mix,
            slopes=self.columns,
            to_coefficients=self.to_coefficients,
        )

    def _result(self, columns: Floats, unknowns: Floats, rules: Rules, held: Floats) -> InnerFit:
        own, multipliers = np.split(unknowns, [self.model.n_terms])
        return InnerFit(
            coefficients=self.to_coefficients @ own,
            multipliers=multipliers,
            foreground_k=self.columns @ own,
            residuals=np.concatenate([self.target - columns @ unknowns, rules.misfit(unknowns)]),
            slopes=self.columns,
            to_coefficients=self.to_coefficients,
            held=held,
        )


class MaxSmoothSolver(LinearSolver):
    """A polynomial whose derivatives of order 2 and up each keep one sign.

    If every higher derivative keeps its sign, a derivative is monotonic, so it is enough that it
    has the same sign at the two ends of the band. The highest one is a constant.
    """

    def __init__(
        self, foreground: Foreground, seen: Observed, assumptions: Sequence[Assumed | None]
    ) -> None:
        model = LinearModel("poly", foreground.terms, reference_mhz=foreground.reference_mhz)
        super().__init__(model, seen, assumptions)
        ends = np.array(seen.band_mhz) / model.reference_mhz
        polynomials = [Polynomial(powers) for powers in self.to_coefficients.T]
        # Rows 2 i and 2 i + 1 give derivative i + 2 at the two ends.
        self.derivatives = np.reshape(
            [
                np.transpose([polynomial.deriv(order)(ends) for polynomial in polynomials])
                for order in range(2, model.terms - 1)
            ],
            (-1, model.terms),
        )

    def solve(self, templates: Templates) -> InnerFit:
        rules = joint_rules(self.assumptions, self.to_coefficients, templates)
        columns = np.hstack([self.white_columns, self.seen.whiten(templates.columns)])
        system = ReducedSystem(columns, self.target, rules)
        rows = np.pad(self.derivatives, ((0, 0), (0, templates.columns.shape[1])))
        positive = system.on_step(Equations(rows, np.zeros(len(rows))))
        step = _best_signs(system.on_step(rules.bounds), positive)
        unknowns = system.unknowns(step)
        at_zero = abs(positive.rows @ step - positive.values) <= 1e-10 * np.linalg.norm(step)
        held = np.vstack([active_rows(rules.bounds, unknowns), rows[at_zero]])
        return self._result(columns, unknowns, rules, held)


def _best_signs(bounds: Equations, positive: Equations) -> Floats:
    """Return the shortest step after which each pair of rows of ``positive`` agrees in sign.

    This is branch and bound, so the result is the best of all patterns of signs: a pattern that
    leaves some signs open can only do better than any that settles them.
    """
    best_step, best_cost = None, math.inf
    waiting = [np.zeros(len(positive))]
    while waiting:
        signs = waiting.pop()
        settled = signs != 0
        step = shortest_step(
            Equations(
                np.vstack([bounds.rows, (signs[:, None] * positive.rows)[settled]]),
                np.concatenate([bounds.values, (signs * positive.values)[settled]]),
            )
        )
        if step is None or step @ step >= best_cost:
            continue
        at_ends = (positive.rows @ step - positive.values).reshape(-1, 2)
        crossing = np.flatnonzero((at_ends.prod(axis=1) < 0) & ~settled[::2])
        if not len(crossing):
            best_step, best_cost = step, float(step @ step)
            continue
        # The highest order goes first, and of its signs the one that holds at the low end.
        order = crossing[-1]
        likely = np.sign(at_ends[order, 0])
        for sign in (-likely, likely):
            branch = signs.copy()
            branch[2 * order : 2 * order + 2] = sign
            waiting.append(branch)
    if best_step is None:
        raise ValueError("no maximally smooth foreground has such coefficients")
    return best_step

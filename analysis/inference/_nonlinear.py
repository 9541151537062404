"""Least squares of the foregrounds that are not linear: logpoly and the physical one."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._foreground import (
    ForegroundSolver,
    InnerFit,
    Templates,
    joint_rules,
)
from edges_archive.analysis.inference._least_squares import (
    Equations,
    Rules,
    active_rows,
    least_squares,
    rules_for,
)
from edges_archive.analysis.inference._observed import Observed
from edges_archive.analysis.inference._priors import Assumed
from edges_archive.analysis.inference._sky_model import Foreground
from edges_archive.analysis.models import LinearModel, working_basis

_REFERENCE_MHZ = 75.0
_MOST_STEPS = 200
# Values of b1, b2 and b3 on each side of those at which the physical foreground is degenerate.
_PHYSICAL_STARTS = np.array(
    [[-0.1, 0.05, 0.04], [-0.4, -0.5, -0.1], [0.8, 0.0, 0.3], [-0.5, 0.8, 1.3], [0.3, 0.0, 0.0]]
)


@dataclass(frozen=True)
class _Trial:
    """A nonlinear foreground at some exponents, with the linear unknowns that suit them best."""

    exponents: Floats
    columns: Floats
    linear: Floats
    residuals: Floats

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class _Exponential(ForegroundSolver):
    """A foreground with a factor exp(basis @ exponents), fitted by Gauss-Newton steps.

    The unknowns are the exponents, then the foreground's linear terms, then the multipliers.
    """

    basis: Floats
    to_coefficients: Floats
    start: Floats

    def __init__(self, seen: Observed, assumptions: Sequence[Assumed | None]) -> None:
        self.seen, self.assumptions = seen, assumptions
        self.target = seen.whiten(seen.data_k)
        self.rounding = 1e-26 * float(self.target @ self.target)
        self.needs_damping = False

    @abstractmethod
    def parts(self, exponents: Floats) -> tuple[Floats, Floats]:
        """Return the part of the foreground that has no multiplier, and its linear terms."""

    @abstractmethod
    def slopes(self, trial: _Trial) -> Floats:
        """Return the foreground's derivatives by the exponents."""

    def solve(self, templates: Templates) -> InnerFit:
        rules = joint_rules(self.assumptions, self.to_coefficients, templates)
        if not self.needs_damping:
            trial = self._gauss_newton(templates, rules)
            if trial is not None:
                return self._result(trial, rules)
            self.needs_damping = True
        return self._result(self._damped(self.start, templates, rules), rules)

    def _trial(self, exponents: Floats, templates: Templates, rules: Rules) -> _Trial:
        offset, own = self.parts(exponents)
        columns = np.column_stack([own, templates.columns])
        white, target = self.seen.whiten(columns), self.target - self.seen.whiten(offset)
        linear = least_squares(white, target, _only_after(rules, len(exponents)))
        misfit = rules.misfit(np.concatenate([exponents, linear]))
        return _Trial(exponents, columns, linear, np.append(target - white @ linear, misfit))

    def _step(self, trial: _Trial, rules: Rules, damping: float = 0.0) -> tuple[Floats, float]:
        """Return a step in the exponents, and the fall in the cost that it promises."""
        count = len(trial.exponents)
        slopes = self.seen.whiten(np.hstack([self.slopes(trial), trial.columns]))
        left = trial.residuals[: len(self.target)]
        rules = rules.shifted(np.concatenate([trial.exponents, trial.linear]))
        if damping:
            brake = math.sqrt(damping * trial.cost) * np.eye(count, slopes.shape[1])
            step = least_squares(
                np.vstack([slopes, brake]), np.append(left, np.zeros(count)), rules
            )
        else:
            step = least_squares(slopes, left, rules)
        after = np.append(left - slopes @ step, rules.misfit(step))
        return step[:count], trial.cost - float(after @ after)

    def _gauss_newton(self, templates: Templates, rules: Rules) -> _Trial | None:
        """Take full steps, halved if need be. Return None if that stalls short of a minimum."""
        trial = self._trial(self.start, templates, rules)
        for _ in range(_MOST_STEPS):
            step, promised = self._step(trial, rules)
            if promised < 1e-13 * trial.cost:
                return trial
            halved = (
                self._trial(trial.exponents + step / 2**k, templates, rules) for k in range(20)
            )
            better = next((one for one in halved if one.cost < trial.cost * (1 - 1e-10)), None)
            if better is None:
                return trial if promised < 1e-6 * trial.cost + self.rounding else None
            trial = better
        return None

    def _damped(self, start: Floats, templates: Templates, rules: Rules) -> _Trial:
        """Take Levenberg-Marquardt steps, which follow a curved valley."""
        trial, damping = self._trial(start, templates, rules), 1.0
        for _ in range(2 * _MOST_STEPS):
            step, promised = self._step(trial, rules, damping)
            if promised < 1e-10 * trial.cost + self.rounding:
                break
            moved = self._trial(trial.exponents + step, templates, rules)
            achieved = (trial.cost - moved.cost) / promised
            if achieved > 0:
                trial = moved
                damping *= max(1 / 3, 1 - (2 * min(achieved, 1) - 1) ** 3)
            else:
                damping *= 4
        return trial

    def _result(self, trial: _Trial, rules: Rules) -> InnerFit:
        unknowns = np.concatenate([trial.exponents, trial.linear])
        offset, own = self.parts(trial.exponents)
        terms, multipliers = np.split(trial.linear, [own.shape[1]])
        return InnerFit(
            coefficients=self.to_coefficients @ unknowns[: len(self.to_coefficients)],
            multipliers=multipliers,
            foreground_k=offset + own @ terms,
            residuals=trial.residuals,
            slopes=np.hstack([self.slopes(trial), own]),
            to_coefficients=self.to_coefficients,
            held=active_rows(rules.bounds, unknowns),
        )


def _only_after(rules: Rules, count: int) -> Rules:
    """Return the rules that concern only the unknowns after the first ``count``."""

    def kept(equations: Equations) -> Equations:
        wanted = ~equations.rows[:, :count].any(axis=1)
        return Equations(equations.rows[wanted, count:], equations.values[wanted])

    return Rules(kept(rules.fixed), kept(rules.bounds), kept(rules.priors))


class LogPolySolver(_Exponential):
    """A polynomial in ln x for ln T."""

    def __init__(
        self, foreground: Foreground, seen: Observed, assumptions: Sequence[Assumed | None]
    ) -> None:
        super().__init__(seen, assumptions)
        model = LinearModel(
            "poly", foreground.terms, axis="ln", reference_mhz=foreground.reference_mhz
        )
        working = working_basis(model, seen.freq_mhz)
        self.basis, self.to_coefficients = working.columns(seen.freq_mhz), working.to_terms
        # Weighted by T, a fit to ln T is nearly the fit to T itself.
        logarithm = np.log(np.where(seen.used, seen.data_k, 1))
        self.start = least_squares(
            seen.whiten(seen.data_k[:, None] * self.basis),
            seen.whiten(seen.data_k * logarithm),
            rules_for(assumptions, self.to_coefficients, noise_k=0.0),
        )

    def parts(self, exponents: Floats) -> tuple[Floats, Floats]:
        return np.exp((self.basis @ exponents).clip(-99, 99)), np.empty((len(self.basis), 0))

    def slopes(self, trial: _Trial) -> Floats:
        curve, _ = self.parts(trial.exponents)
        return curve[:, None] * self.basis


class PhysicalSolver(_Exponential):
    """b0 x^(-2.5 + b1 + b2 ln x) exp(-b3 / x^2) + b4 / x^2, whose exponents are b1, b2 and b3."""

    # The unknowns are in the order b1, b2, b3, b0, b4.
    to_coefficients = np.eye(5)[[3, 0, 1, 2, 4]]

    def __init__(self, seen: Observed, assumptions: Sequence[Assumed | None]) -> None:
        super().__init__(seen, assumptions)
        self.x = x = seen.freq_mhz / _REFERENCE_MHZ
        self.basis = np.column_stack([np.log(x), np.log(x) ** 2, -(x**-2)])
        logarithm = np.log(np.where(seen.used, seen.data_k, 1) * x**2.5)
        self.start = least_squares(
            seen.whiten(np.column_stack([self.basis, x**0])),
            seen.whiten(logarithm),
            rules_for([*assumptions[1:4], None], np.eye(4), noise_k=0.0),
        )[:3]

    def parts(self, exponents: Floats) -> tuple[Floats, Floats]:
        sky = self.x**-2.5 * np.exp((self.basis @ exponents).clip(-99, 99))
        return np.zeros(len(self.x)), np.column_stack([sky, self.x**-2])

    def slopes(self, trial: _Trial) -> Floats:
        return trial.linear[0] * trial.columns[:, :1] * self.basis

    def other_minima(self, templates: Templates) -> list[ForegroundSolver]:
        """Start from other exponents. The two terms are so alike that they can trade places."""
        rules = joint_rules(self.assumptions, self.to_coefficients, templates)
        costs = [self.solve(templates).cost]
        solvers: list[ForegroundSolver] = []
        for guess in _PHYSICAL_STARTS:
            allowed = rules_for(self.assumptions[1:4], np.eye(3), noise_k=0.0)
            trial = self._damped(least_squares(np.eye(3), guess, allowed), templates, rules)
            is_new = not np.isclose(trial.cost, costs, rtol=1e-4, atol=self.rounding).any()
            if is_new and trial.cost < 2 * costs[0]:
                solver = copy.copy(self)
                solver.start, solver.needs_damping = trial.exponents, True
                solvers.append(solver)
                costs.append(trial.cost)
        return solvers

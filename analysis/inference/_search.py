"""The search for a model's best shape, from many starting points.

Sums of signals have many local minima, some in narrow valleys. So hundreds of shapes are drawn
from the priors, and all descend at once on a rough model whose foreground is linear. The best
that differ then descend on the true model. This is repeated about the best so far, until it
gains nothing. The draws are seeded, so the same data always give the same fit.
"""

from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._foreground import InnerFit, Templates, joint_rules
from edges_archive.analysis.inference._least_squares import free_span, without
from edges_archive.analysis.inference._priors import Prior, quantile
from edges_archive.analysis.inference._problem import (
    ANY_PHASE,
    FitProblem,
    SignalTerm,
    prior_weight,
)
from edges_archive.analysis.inference._signals import WAVES

_DRAWS = 1024
_ROUGH_STARTS_PER_PARAMETER = 32
_ROUGH_STEPS = 25
_TRUE_STARTS = 8
_MOST_ROUNDS = 6
# Two minima are taken as the same if their costs differ by less than this share.
_SAME_COST = 1e-3
# The most values of templates that are held at once.
_BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Minimum:
    """A shape with the fit at it. ``cost`` includes the shape's own normal priors."""

    shape: dict[str, float]
    fit: InnerFit
    cost: float


def search_shape(problem: FitProblem, alone: InnerFit) -> dict[str, float]:
    """Return the best shape that can be found. ``alone`` is the fit of the foreground alone."""
    generator = np.random.default_rng(0)
    descent = _Descent(problem, positive=True)
    best = Minimum({}, alone, np.inf)
    for _ in range(_MOST_ROUNDS):
        before = best.cost
        for start in _RoughModel(problem, best.fit).starts(best.shape, generator):
            found = descent.run(start, tolerance=1e-5, most_steps=40)
            if found.cost < best.cost:
                best = found
        if best.cost >= before * (1 - _SAME_COST):
            break
    return refine_shape(problem, best.shape)


def refine_shape(problem: FitProblem, start: dict[str, float]) -> dict[str, float]:
    """Return the minimum nearest to a shape, to full precision."""
    return _Descent(problem, positive=False).run(start, tolerance=1e-13, most_steps=300).shape


class _Descent:
    """Least squares over the free shape, with everything else solved for at each point."""

    def __init__(self, problem: FitProblem, *, positive: bool) -> None:
        self.problem, self.positive = problem, positive
        self.names = list(problem.free_shape)
        priors = list(problem.free_shape.values())
        self.low, self.high = np.array([prior.limits for prior in priors]).T
        self.scales = [quantile(prior, 0.9) - quantile(prior, 0.1) for prior in priors]
        self.means = np.array([prior.mean or 0.0 for prior in priors])
        self.prior_weights = np.array([prior_weight(prior, problem.noise_k) for prior in priors])
        self._last: tuple[bytes, Templates, InnerFit] | None = None

    def run(self, start: dict[str, float], tolerance: float, most_steps: int) -> Minimum:
        from scipy.optimize import least_squares

        found = least_squares(
            self._residuals,
            np.clip([start[name] for name in self.names], self.low, self.high),
            self._jacobian,
            bounds=(self.low, self.high),
            x_scale=self.scales,
            ftol=tolerance,
            xtol=1e-10,
            gtol=1e-15,
            max_nfev=most_steps,
        )
        _, fit = self._solved(found.x)
        return Minimum(self._shape(found.x), fit, 2 * found.cost)

    def _shape(self, point: Floats) -> dict[str, float]:
        return self.problem.fixed_shape | dict(zip(self.names, point.tolist(), strict=True))

    def _solved(self, point: Floats) -> tuple[Templates, InnerFit]:
        if self._last is None or self._last[0] != point.tobytes():
            templates = self.problem.templates(self._shape(point), positive=self.positive)
            self._last = point.tobytes(), templates, self.problem.solve(templates)
        _, templates, fit = self._last
        return templates, fit

    def _residuals(self, point: Floats) -> Floats:
        _, fit = self._solved(point)
        return np.append(fit.residuals, self.prior_weights * (self.means - point))

    def _jacobian(self, point: Floats) -> Floats:
        """Return Kaufman's Jacobian, which gives the exact gradient with no further solve."""
        problem = self.problem
        templates, fit = self._solved(point)
        slopes = problem.slopes(problem.values(self._shape(point), fit), self.names)
        rules = joint_rules(problem.coefficients, fit.to_coefficients, templates)
        solved_for = problem.seen.whiten(np.hstack([fit.slopes, templates.columns]))
        span = free_span(solved_for, rules, fit.held)
        slopes = np.vstack([slopes, np.zeros((len(rules.priors), len(self.names)))])
        return -np.vstack([without(span, slopes), np.diag(self.prior_weights)])


class _RoughModel:
    """The problem with its foreground linearised about a fit, for many shapes at once.

    A point is a row of values for the free shape, and ``points`` has many rows.
    """

    def __init__(self, problem: FitProblem, about: InnerFit) -> None:
        self.problem, self.priors = problem, list(problem.free_shape.values())
        self.span = _span_about(problem, about)
        seen = problem.seen
        self.target = without(self.span, seen.whiten(seen.data_k - about.foreground_k))
        self.low = np.array([quantile(prior, 1e-9) for prior in self.priors])
        self.high = np.array([quantile(prior, 1 - 1e-9) for prior in self.priors])
        self.means = np.array([prior.mean or 0.0 for prior in self.priors])
        self.prior_weights = np.array([prior_weight(one, problem.noise_k) for one in self.priors])

    def starts(
        self, best: dict[str, float], generator: np.random.Generator
    ) -> list[dict[str, float]]:
        """Return the lowest distinct minima that random shapes lead to."""
        names = list(self.problem.free_shape)
        points = np.column_stack([_drawn_from(prior, generator) for prior in self.priors])
        if best and len(self.problem.terms) > 1:
            # Half of the draws keep all signals but one as they are in the best shape.
            redrawn = generator.integers(len(self.problem.terms), size=_DRAWS)
            for place, term in enumerate(self.problem.terms):
                kept = (redrawn != place) & (np.arange(_DRAWS) % 2 == 1)
                for name in term.names.values():
                    if name in names:
                        points[kept, names.index(name)] = best[name]
        # Half of the starts are the best draws. The rest are taken blindly, to stay diverse.
        half = _ROUGH_STARTS_PER_PARAMETER * len(names) // 2
        costs = np.concatenate([_costs(self._residuals(block)) for block in self._blocks(points)])
        points = points[np.union1d(np.argsort(costs)[:half], np.arange(min(half, _DRAWS)))]
        descended = [self._descend(block) for block in self._blocks(points)]
        points, costs = map(np.concatenate, zip(*descended, strict=True))
        chosen: list[int] = []
        for row in np.argsort(costs, kind="stable").tolist():
            if not chosen or costs[row] > costs[chosen[-1]] * (1 + _SAME_COST):
                chosen.append(row)
        return [
            dict(zip(names, points[row].tolist(), strict=True)) for row in chosen[:_TRUE_STARTS]
        ]

    def _blocks(self, points: Floats) -> list[Floats]:
        size = max(1, _BLOCK_VALUES // (len(self.span) * (len(self.priors) + 1)))
        return [points[start : start + size] for start in range(0, len(points), size)]

    def _descend(self, points: Floats) -> tuple[Floats, Floats]:
        """Take Levenberg-Marquardt steps from every point, and return the ends and their costs."""
        widths = self.high - self.low
        nudges = 1e-6 * np.diag(widths)
        residuals = self._residuals(points)
        damping = np.full(len(points), 1.0)
        for _ in range(_ROUGH_STEPS):
            nudged = np.stack([self._residuals(points + nudge) for nudge in nudges], axis=1)
            slopes = (nudged - residuals[:, None]) / 1e-6
            brake = (damping * _costs(residuals) + 1e-100)[:, None, None] * np.eye(len(widths))
            normal = slopes @ slopes.transpose(0, 2, 1) + brake
            steps = np.linalg.solve(normal, -slopes @ residuals[..., None])[..., 0]
            trials = (points + steps * widths).clip(self.low, self.high)
            trial_residuals = self._residuals(trials)
            better = _costs(trial_residuals) < _costs(residuals)
            points = np.where(better[:, None], trials, points)
            residuals = np.where(better[:, None], trial_residuals, residuals)
            damping = (damping * np.where(better, 0.3, 6)).clip(1e-4)
        return points, _costs(residuals)

    def _residuals(self, points: Floats) -> Floats:
        """Return a row of residuals for each point, with the amplitudes solved for."""
        problem, seen = self.problem, self.problem.seen
        shapes = {
            **problem.fixed_shape,
            **dict(zip(problem.free_shape, points.T[..., None], strict=True)),
        }
        curves, limits = [], []
        for term in problem.terms:
            templates = term.templates(seen.freq_mhz, shapes)
            curves += templates
            limits += [_amplitude_limits(term)] * len(templates)
        white = [without(self.span, seen.whiten(np.atleast_2d(curve).T)).T for curve in curves]
        columns = np.stack(np.broadcast_arrays(*white), axis=1)
        gram = columns @ columns.transpose(0, 2, 1)
        gram += (1e-12 * gram.trace(axis1=1, axis2=2)[:, None, None] + 1e-100) * np.eye(len(curves))
        products = (columns @ self.target)[..., None]
        amplitudes = np.linalg.solve(gram, products)[..., 0].clip(*np.transpose(limits))
        left = self.target - (amplitudes[:, None] @ columns)[:, 0]
        return np.hstack([left, self.prior_weights * (self.means - points)])


def _costs(residuals: Floats) -> Floats:
    return np.einsum("pc,pc->p", residuals, residuals)


def _drawn_from(prior: Prior, generator: np.random.Generator) -> Floats:
    """Return starting values. A wide positive range is covered evenly in its logarithm."""
    shares = generator.uniform(size=_DRAWS)
    low, high = prior.limits
    if prior is ANY_PHASE:
        return 360 * shares - 180
    if prior.sigma is None and low > 0 and high > 4 * low:
        return low * (high / low) ** shares
    return np.array([quantile(prior, share) for share in shares.tolist()])


def _span_about(problem: FitProblem, about: InnerFit) -> Floats:
    """Return what the foreground can take up near a fit, on the bounds that hold it there."""
    none = Templates(np.empty((len(about.slopes), 0)), [], problem.noise_k)
    rules = joint_rules(problem.coefficients, about.to_coefficients, none)
    held = None
    if about.held is not None:
        held = about.held[:, : about.slopes.shape[1]]
        held = held[held.any(axis=1)]
    return free_span(problem.seen.whiten(about.slopes), rules, held)[: len(about.slopes)]


def _amplitude_limits(term: SignalTerm) -> tuple[float, float]:
    amplitude = term.assumptions["amplitude_k"]
    if isinstance(amplitude, Prior):
        return amplitude.limits
    if amplitude is not None:
        return amplitude, amplitude
    return (-np.inf if term.shape in WAVES else 0.0), np.inf

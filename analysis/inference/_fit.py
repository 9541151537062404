"""The best fit of signals over a foreground, with errors and figures of merit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._foreground import InnerFit
from edges_archive.analysis.inference._grid import grid_shape, has_grid
from edges_archive.analysis.inference._least_squares import without
from edges_archive.analysis.inference._observed import Observed, observe
from edges_archive.analysis.inference._priors import Assumed, Prior
from edges_archive.analysis.inference._problem import FitProblem, within
from edges_archive.analysis.inference._search import refine_shape, search_shape
from edges_archive.analysis.inference._sky_model import SkyModel

B18_MODEL = SkyModel()
Method = Literal["grid", "optimum"]


@dataclass(frozen=True, eq=False)
class SignalFit:
    """The result of `fit_signal`. Curves are on every channel given.

    Attributes
    ----------
    model : SkyModel
        The model that was fitted.
    parameters : dict
        The signals' parameters. In a sum, the first dip's have plain names, and the others start
        with their signal's name, as in "sinusoid.period_mhz".
    errors : dict
        Their standard errors, allowing for the foreground and the other free parameters. A grid
        fit's also include its distance from the continuous optimum. A fixed parameter's is NaN.
    rms_k, foreground_rms_k : float
        The RMS of the residuals in K, with the signals and with the foreground alone.
    significance : float
        B18's A / sigma_A, which holds the shape fixed.
    bic : float
        The Bayesian information criterion, k ln N - 2 ln L. Lower is better.
    n_channels, n_parameters : int
        How many channels were fitted, and how many parameters were free.
    at_limit : tuple of str
        The parameters that ended on the edge of their range.
    foreground_coefficients : ndarray
        The best value of each term of the foreground.
    foreground_k, signal_k : ndarray
        The fitted foreground and the sum of the signals, in K.
    residuals_k, foreground_residuals_k : ndarray
        What the fit leaves and what the foreground alone leaves, in K; NaN in unused channels.
    chi2 : float
        The chi-squared of the residuals, or NaN if the noise was not known.
    method : {"grid", "optimum"}
        How the fit was found.
    curvature_errors : dict
        The errors from the curvature of the likelihood alone, at the reported values.
    """

    model: SkyModel
    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    rms_k: float
    foreground_rms_k: float
    significance: float
    bic: float
    n_channels: int
    n_parameters: int
    at_limit: tuple[str, ...]
    foreground_coefficients: Floats = field(repr=False)
    foreground_k: Floats = field(repr=False)
    signal_k: Floats = field(repr=False)
    residuals_k: Floats = field(repr=False)
    foreground_residuals_k: Floats = field(repr=False)
    chi2: float = math.nan
    method: Method = "optimum"
    curvature_errors: Mapping[str, float] = field(default_factory=dict, repr=False)

    @property
    def dof(self) -> int:
        """The degrees of freedom: channels less free parameters."""
        return self.n_channels - self.n_parameters


def fit_signal(
    freq_mhz: ArrayLike,
    temperature_k: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: SkyModel = B18_MODEL,
    method: Literal["grid", "optimum"] = "grid",
    noise_k: float | None = None,
    covariance_k2: Any = None,
    start: Mapping[str, float] | None = None,
) -> SignalFit:
    """Fit signals over a foreground to one spectrum, by least squares.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    temperature_k : array_like, shape (channels,)
        The spectrum, in K. A value that is not finite is left out.
    weights : array_like, shape (channels,), optional
        Inverse variances, of which only the ratios matter. With a covariance, they only say
        which channels to use.
    model : SkyModel
        What to fit. By default it is B18's model.
    method : {"grid", "optimum"}
        "grid" is B18's search: each channel as the centre, and steps of 0.1 in width and
        flattening or of 0.01 MHz in period. "optimum" is the continuous minimum. Only one dip or
        sinusoid over a linear or physical foreground, with no priors or covariance, has a grid;
        any other fit goes to the optimum from many starting points.
    noise_k : float, optional
        The noise of a channel of average weight, in K. By default it is estimated from the
        residuals.
    covariance_k2 : array_like or sparse array, shape (channels, channels), optional
        The covariance of the noise, in K^2, in place of ``noise_k``.
    start : mapping of str to float, optional
        The ``parameters`` of an earlier fit of this model. The fit then goes to the minimum
        nearest to them, with no search, whatever the ``method``.

    Returns
    -------
    SignalFit
        The parameters, their errors, the curves and the figures of merit.

    Raises
    ------
    ValueError
        If the data are malformed, or cannot determine the model.

    Examples
    --------
    >>> from edges_archive.analysis.inference import Signal
    >>> freq_mhz = np.linspace(51, 99, 97)
    >>> sky_k = 1750 * (freq_mhz / 75) ** -2.55 + Signal(amplitude_k=0.4).evaluate(freq_mhz)
    >>> round(fit_signal(freq_mhz, sky_k).parameters["amplitude_k"], 6)
    0.4
    """
    if method not in ("grid", "optimum"):
        raise ValueError(f"method must be 'grid' or 'optimum', not {method!r}")
    seen = observe(
        freq_mhz,
        temperature_k,
        weights,
        band_mhz=model.band_mhz,
        noise_k=noise_k,
        covariance_k2=covariance_k2,
    )
    if start is not None:
        return _nearest_fit(FitProblem(model, seen), start)
    fit, _ = best_fit(FitProblem(model, seen), method)
    return fit


def _nearest_fit(problem: FitProblem, start: Mapping[str, float]) -> SignalFit:
    if missing := [name for name in problem.free_shape if name not in start]:
        raise ValueError(f"start has no value of {', '.join(missing)}")
    shape = problem.fixed_shape | {name: start[name] for name in problem.free_shape}
    if problem.has_normal_priors:
        # A normal prior is weighed against the noise, which a few passes settle.
        problem.noise_k = _noise_k(problem, problem.solve_foreground())
        for _ in range(3):
            problem.noise_k = _noise_k(problem, problem.solve_at(shape))
    if problem.free_shape:
        shape = refine_shape(problem, shape)
    return _described(
        problem, shape, problem.solve_at(shape), problem.solve_foreground(), "optimum"
    )


def best_fit(problem: FitProblem, method: Method) -> tuple[SignalFit, InnerFit]:
    """Find the best shape, and return the fit there with its foreground's solution."""
    alone = problem.solve_foreground()
    uses_grid = has_grid(problem.model) and problem.seen.correlation is None
    if not uses_grid:
        method = "optimum"

    def best_shape(one: FitProblem, about: InnerFit) -> dict[str, float]:
        if not uses_grid:
            return _optimum_from_many_starts(one, about)
        if not one.free_shape:
            return one.fixed_shape
        on_grid = grid_shape(one, about)
        return on_grid if method == "grid" else _optimum_near_grid(one, on_grid)

    first_shape = shape = best_shape(problem, alone)
    best = problem.solve_at(shape)
    for other in problem.at_other_minima(first_shape):
        other_shape = best_shape(other, other.solve_at(first_shape))
        other_best = other.solve_at(other_shape)
        if other_best.cost < best.cost * (1 - 1e-6):
            problem, shape, best = other, other_shape, other_best
    if problem.has_normal_priors:
        alone = problem.solve_foreground()  # again, with the noise that has been estimated
    return _described(problem, shape, best, alone, method), best


def _optimum_near_grid(problem: FitProblem, start: dict[str, float]) -> dict[str, float]:
    from scipy.optimize import least_squares

    free = problem.free_shape

    def shape(point: Floats) -> dict[str, float]:
        return start | dict(zip(free, point.tolist(), strict=True))

    found = least_squares(
        lambda point: problem.solve_at(shape(point)).residuals,
        [start[key] for key in free],
        bounds=tuple(zip(*(prior.limits for prior in free.values()), strict=True)),
        jac="3-point",
        diff_step=1e-4,
        ftol=1e-12,
        gtol=None,
    )
    return shape(found.x)


def _optimum_from_many_starts(problem: FitProblem, alone: InnerFit) -> dict[str, float]:
    shape = problem.fixed_shape
    if problem.seen.noise_k is not None or not problem.has_normal_priors:
        return search_shape(problem, alone) if problem.free_shape else shape
    # A normal prior is weighed against the noise, which is itself estimated from the fit.
    problem.noise_k = _noise_k(problem, alone)
    for attempt in range(30):
        if problem.free_shape:
            shape = search_shape(problem, alone) if attempt < 2 else refine_shape(problem, shape)
        before = problem.noise_k
        problem.noise_k = _noise_k(problem, problem.solve_at(shape))
        if math.isclose(problem.noise_k, before, rel_tol=1e-7):
            break
    return shape


def _data_squares(seen: Observed, fit: InnerFit) -> float:
    """Return the whitened sum of squares of the data alone, without the priors'."""
    residuals = fit.residuals[: len(seen.root)]
    return float(residuals @ residuals)


def _noise_k(problem: FitProblem, fit: InnerFit) -> float:
    """Return the whitened noise: as given, or else from a fit's residuals."""
    seen = problem.seen
    freedom = seen.n_channels - problem.n_parameters
    return seen.noise_k or math.sqrt(_data_squares(seen, fit) / freedom)


def _described(
    problem: FitProblem, shape: dict[str, float], best: InnerFit, alone: InnerFit, method: Method
) -> SignalFit:
    seen = problem.seen
    _refuse_if_degenerate(problem, shape, best)
    values = _tidied(problem, problem.values(shape, best))
    curvature_errors = errors = _curvature_errors(problem, values, best)
    if method == "grid" and problem.free_shape:
        errors = _grid_errors(problem, values, best)
    signal_k = problem.signal_k(values)
    residuals_k = np.where(seen.used, seen.data_k - best.foreground_k - signal_k, np.nan)
    foreground_residuals_k = np.where(seen.used, seen.data_k - alone.foreground_k, np.nan)
    squares = _data_squares(seen, best)
    return SignalFit(
        model=problem.model,
        parameters=problem.with_scale(values),
        errors=problem.with_scale(errors),
        rms_k=seen.rms_k(residuals_k),
        foreground_rms_k=seen.rms_k(foreground_residuals_k),
        significance=_significance(problem, values, squares, _data_squares(seen, alone)),
        bic=_bic(seen, squares, problem.n_parameters),
        n_channels=seen.n_channels,
        n_parameters=problem.n_parameters,
        at_limit=_at_limit(problem, values, best),
        foreground_coefficients=_exact_coefficients(problem, best),
        foreground_k=best.foreground_k,
        signal_k=signal_k,
        residuals_k=residuals_k,
        foreground_residuals_k=foreground_residuals_k,
        chi2=squares / seen.noise_k**2 if seen.noise_k else math.nan,
        method=method,
        curvature_errors=problem.with_scale(curvature_errors),
    )


def _refuse_if_degenerate(problem: FitProblem, shape: dict[str, float], best: InnerFit) -> None:
    templates = problem.templates(shape)
    free = [assumption is None for assumption in templates.assumptions]
    span = problem.foreground_span(best)
    columns = problem.seen.whiten(templates.columns[:, free])
    left = without(span, np.pad(columns, ((0, len(span) - len(columns)), (0, 0))))
    if (np.linalg.norm(left, axis=0) <= 1e-10 * math.sqrt(len(left))).any():
        raise ValueError(
            f"the signal cannot be told from a {problem.model.foreground} foreground in this band"
        )


def _tidied(problem: FitProblem, values: dict[str, float]) -> dict[str, float]:
    """Wrap free phases, and put signals that the model cannot tell apart in order of frequency."""
    values = dict(values)
    for term in problem.terms:
        if "phase_deg" in term.names and term.assumptions["phase_deg"] is None:
            phase = term.names["phase_deg"]
            if abs(values[phase]) > 180:
                values[phase] = (values[phase] + 180) % 360 - 180
    return problem.in_order(values)


def _curvature_errors(
    problem: FitProblem, values: Mapping[str, float], fit: InnerFit
) -> dict[str, float]:
    """Return standard errors, which are NaN if the data do not determine the parameters."""
    errors = dict.fromkeys(values, math.nan)
    if not problem.free:
        return errors
    _, scales, directions = np.linalg.svd(problem.free_slopes(values, fit), full_matrices=False)
    if scales[-1] > 1e-12 * scales[0]:
        found = _noise_k(problem, fit) * np.linalg.norm(directions / scales[:, None], axis=0)
        errors.update(zip(problem.free, found.tolist(), strict=True))
    return errors


def _grid_errors(
    problem: FitProblem, on_grid: Mapping[str, float], fit: InnerFit
) -> dict[str, float]:
    """Return the optimum's errors plus the grid point's distance from it.

    The grid's offset does not average away, so adding it in quadrature would not cover. The
    optimum is less than a step away, where a few Gauss-Newton steps find it without scipy.
    """
    values = dict(on_grid)
    for _ in range(6):
        step = np.linalg.lstsq(problem.free_slopes(values, fit), fit.residuals)[0]
        changes = dict(zip(problem.free, step.tolist(), strict=True))
        shape = dict(problem.fixed_shape)
        for name, prior in problem.free_shape.items():
            shape[name] = within(values[name] + changes[name], prior)
        trial = problem.solve_at(shape)
        if trial.cost > fit.cost * (1 - 1e-5):
            break
        values, fit = problem.values(shape, trial), trial
    errors = _curvature_errors(problem, values, fit)
    for name in errors:
        distance = values[name] - on_grid[name]
        if name == "phase_deg":
            distance = (distance + 180) % 360 - 180
        errors[name] += abs(distance)
    return errors


def _significance(
    problem: FitProblem, values: Mapping[str, float], squares: float, squares_alone: float
) -> float:
    if not problem.free or not squares:
        return math.nan
    amplitude = values[problem.main_amplitude]
    gain = math.sqrt(max(squares_alone - squares, 0))
    return math.copysign(gain / math.sqrt(squares / problem.seen.n_channels), amplitude)


def _bic(seen: Observed, squares: float, n_parameters: int) -> float:
    """Return k ln N - 2 ln L. An unknown noise level is one more parameter."""
    count = seen.n_channels
    if seen.noise_k:
        variance = seen.noise_k**2
    else:
        variance = max(squares / count, np.finfo(float).tiny)
        n_parameters += 1
    deviance = squares / variance + count * math.log(2 * math.pi * variance)
    return deviance - 2 * seen.log_determinant + n_parameters * math.log(count)


def _exact_coefficients(problem: FitProblem, fit: InnerFit) -> Floats:
    """Return the foreground's coefficients, with fixed values and limits free of rounding."""
    pairs = zip(fit.coefficients.tolist(), problem.coefficients, strict=True)
    return np.array([value if rule is None else within(value, rule) for value, rule in pairs])


def _at_limit(problem: FitProblem, values: Mapping[str, float], fit: InnerFit) -> tuple[str, ...]:
    def is_on_limit(value: float, assumption: Assumed | None) -> bool:
        return isinstance(assumption, Prior) and bool(np.isclose(value, assumption.limits).any())

    names = [
        name for name, value in values.items() if is_on_limit(value, problem.assumptions[name])
    ]
    for k, assumption in enumerate(problem.coefficients):
        if is_on_limit(fit.coefficients[k], assumption):
            names.append(f"b{k}")
    return tuple(names)

"""Posterior and evidence by nested sampling, with the foreground's terms integrated out."""

import dataclasses
import io
import math
import warnings
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain_by_name
from edges_archive.analysis.inference._fit import B18_MODEL, SignalFit, best_fit
from edges_archive.analysis.inference._foreground import InnerFit
from edges_archive.analysis.inference._least_squares import free_span, rules_for, without
from edges_archive.analysis.inference._observed import Observed, observe
from edges_archive.analysis.inference._priors import Prior, Range, is_proper, quantile
from edges_archive.analysis.inference._problem import FitProblem
from edges_archive.analysis.inference._sky_model import SkyModel, is_maxsmooth

MISSING_SAMPLER = "a posterior needs dynesty: pip install 'edges-archive[posterior]'"
NO_SMOOTH_POSTERIOR = (
    "a maxsmooth foreground has no posterior, since its constraints define no prior; "
    'use method = "optimum"'
)
FEWEST_LIVE_POINTS = 50
_NOISE_PRIOR_K = Prior(1e-5, 1e3, log=True)
# A posterior presses on a limit that is within this many standard errors of its median.
_PRESSING = 2.5
# A narrow peak that is only this much higher may fairly hold no sample.
_MISSED_LOG_LIKELIHOOD = 10.0


class Quantiles(NamedTuple):
    """A parameter's posterior median, with the central intervals that hold 68% and 95%.

    Attributes
    ----------
    low_95, low_68, median, high_68, high_95 : float
        The 2.5th, 16th, 50th, 84th and 97.5th percentiles, in the parameter's unit.
    """

    low_95: float
    low_68: float
    median: float
    high_68: float
    high_95: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `sample_posterior`.

    Attributes
    ----------
    model : SkyModel
        The model that was sampled.
    samples : dict of ndarray
        Equally weighted samples of each free parameter of the signals, of each bounded
        coefficient of the foreground, and of ``noise_k`` if the noise was not known.
    log_evidence, log_evidence_error : float
        The natural logarithm of the evidence, and the sampler's estimate of its error.
    at_limit : tuple of str
        The parameters whose posterior is cut off by a limit of their prior.
    best : SignalFit
        The best fit within the priors.
    missed_best : bool
        Whether the sampler never came near that fit. Its results are then not to be trusted.
    """

    model: SkyModel
    samples: Mapping[str, Floats] = field(repr=False)
    log_evidence: float
    log_evidence_error: float
    at_limit: tuple[str, ...] = ()
    best: SignalFit | None = field(default=None, repr=False)
    missed_best: bool = False

    @property
    def quantiles(self) -> dict[str, Quantiles]:
        """Each sampled parameter's median and central intervals."""
        return {name: _quantiles(drawn) for name, drawn in self.samples.items()}


def sample_posterior(
    freq_mhz: ArrayLike,
    temperature_k: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: SkyModel = B18_MODEL,
    noise_k: float | None = None,
    covariance_k2: Any = None,
    amplitude_prior_k: Range = (0.0, 2.0),
    live_points: int = 400,
    seed: int = 0,
) -> Posterior:
    """Sample a sky model's posterior with dynesty, and find its evidence.

    The priors are the model's. The foreground's terms are integrated out exactly; a foreground
    that is not linear is first linearised about its best fit.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    temperature_k : array_like, shape (channels,)
        The spectrum, in K. A value that is not finite is left out.
    weights : array_like, shape (channels,), optional
        Inverse variances, of which only the ratios matter.
    model : SkyModel
        What to fit. By default it is B18's model.
    noise_k : float, optional
        The noise of a channel of average weight, in K. By default it is sampled too, uniformly
        in its logarithm from 1e-5 to 1000 K.
    covariance_k2 : array_like or sparse array, shape (channels, channels), optional
        The covariance of the noise, in K^2, in place of ``noise_k``.
    amplitude_prior_k : (float, float)
        The limits of the uniform prior of each amplitude that the model leaves free, in K.
    live_points : int
        The sampler's live points. More give a better evidence, and take longer.
    seed : int
        The same seed gives the same samples.

    Returns
    -------
    Posterior
        The samples, their quantiles and the evidence.

    Raises
    ------
    ValueError
        If dynesty is not installed, a prior has no finite integral, the foreground is
        ``maxsmooth``, or the data cannot determine the model.
    """
    amplitudes = tuple(plain_by_name("amplitude_prior_k", amplitude_prior_k))
    check_sampling(amplitudes, live_points, seed)
    if is_maxsmooth(model):
        raise ValueError(NO_SMOOTH_POSTERIOR)
    seen = observe(
        freq_mhz,
        temperature_k,
        weights,
        band_mhz=model.band_mhz,
        noise_k=noise_k,
        covariance_k2=covariance_k2,
    )
    problem = FitProblem(model, seen)
    best, foreground = _best_within(problem, amplitudes)
    priors = _priors(problem, best, amplitudes)
    fixed = {name: one for name, one in problem.assumptions.items() if isinstance(one, float)}
    if seen.noise_k is not None:
        fixed["noise_k"] = seen.noise_k
    likelihood = _Likelihood(problem, foreground, fixed, list(priors))
    if not priors:
        return Posterior(model, {}, likelihood(np.empty(0)), 0.0, best=best)
    drawn, log_evidence, error = _run_sampler(likelihood, list(priors.values()), live_points, seed)
    missed_best = _missed(likelihood, drawn, best)
    if problem.has_like_terms:
        rows = [problem.in_order(fixed | dict(zip(priors, row, strict=True))) for row in drawn]
        drawn = np.array([[row[name] for name in priors] for row in rows])
    samples = dict(zip(priors, drawn.T, strict=True))
    at_limit = tuple(
        name
        for name, prior in priors.items()
        if _presses(samples[name], prior) and not _is_free_phase(problem, name)
    )
    return Posterior(
        model=model,
        samples=problem.with_scale(samples),
        log_evidence=log_evidence,
        log_evidence_error=error,
        at_limit=at_limit,
        best=best,
        missed_best=missed_best,
    )


def check_sampling(amplitude_prior_k: tuple[float, ...], live_points: int, seed: int) -> None:
    """Refuse sampler settings that make no sense."""
    if len(amplitude_prior_k) != 2 or not 0 < np.diff(amplitude_prior_k)[0] < math.inf:
        raise ValueError("amplitude_prior_k must be a lower and a higher amplitude")
    if live_points < FEWEST_LIVE_POINTS:
        raise ValueError(f"live_points must be at least {FEWEST_LIVE_POINTS}, not {live_points}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, not {seed}")


def _best_within(problem: FitProblem, amplitudes: Range) -> tuple[SignalFit, InnerFit]:
    """Return the best fit whose free amplitudes are within their prior."""
    best, foreground = best_fit(problem, "optimum")
    free = [t.names["amplitude_k"] for t in problem.terms if t.assumptions["amplitude_k"] is None]
    if all(amplitudes[0] <= best.parameters[name] <= amplitudes[1] for name in free):
        return best, foreground
    bounded = dataclasses.replace(problem.model, amplitude_k=amplitudes)
    best, foreground = best_fit(FitProblem(bounded, problem.seen), "optimum")
    return dataclasses.replace(best, model=problem.model), foreground


def _is_free_phase(problem: FitProblem, name: str) -> bool:
    return name.endswith("phase_deg") and problem.assumptions[name] is None


def _priors(problem: FitProblem, best: SignalFit, amplitudes: Range) -> dict[str, Prior]:
    """Return the prior of each parameter that is sampled."""
    priors = {}
    for name, assumption in problem.assumptions.items():
        if isinstance(assumption, Prior):
            priors[name] = assumption
        elif _is_free_phase(problem, name):
            # Centred on the best phase, so that the posterior is not split by the wrap.
            priors[name] = Prior(best.parameters[name] - 180, best.parameters[name] + 180)
        elif assumption is None:
            priors[name] = Prior(*amplitudes)
    for k, assumption in enumerate(problem.coefficients):
        if isinstance(assumption, Prior) and assumption.limits != (-math.inf, math.inf):
            priors[f"b{k}"] = assumption
    for name, prior in priors.items():
        if not is_proper(prior):
            raise ValueError(f"for a posterior, {name} needs two limits, or a mean and a sigma")
    if problem.seen.noise_k is None:
        priors["noise_k"] = _NOISE_PRIOR_K
    return priors


def _run_sampler(
    likelihood: "_Likelihood", priors: list[Prior], live_points: int, seed: int
) -> tuple[Floats, float, float]:
    """Return equally weighted samples, a row each, and the log evidence with its error."""
    try:
        import dynesty
    except ImportError:
        raise ValueError(MISSING_SAMPLER) from None

    def from_unit_cube(shares: Floats) -> Floats:
        return np.array(list(map(quantile, priors, shares.tolist())))

    generator = np.random.default_rng(seed)
    # dynesty prints a traceback of its own before it passes on an error, or Ctrl-C.
    unseen = io.StringIO()
    with warnings.catch_warnings(), redirect_stdout(unseen), redirect_stderr(unseen):
        warnings.filterwarnings("ignore", module="dynesty")  # advice on its own efficiency
        sampler = dynesty.NestedSampler(
            likelihood,
            from_unit_cube,
            len(priors),
            nlive=live_points,
            sample="rslice",
            rstate=generator,
        )
        sampler.run_nested(print_progress=False)
    results = sampler.results
    drawn = results.samples_equal(rstate=generator)
    return drawn, float(results.logz[-1]), float(results.logzerr[-1])


def _missed(likelihood: "_Likelihood", drawn: Floats, best: SignalFit) -> bool:
    """Say whether every sample fits far worse than the best fit does."""
    values = {f"b{k}": value for k, value in enumerate(best.foreground_coefficients)}
    values |= {**best.parameters, "noise_k": max(best.rms_k, _NOISE_PRIOR_K.limits[0])}
    at_best = likelihood(np.array([values[name] for name in likelihood.names]))
    sampled = max(map(likelihood, drawn[:: len(drawn) // 200 + 1]))
    return at_best > sampled + _MISSED_LOG_LIKELIHOOD


def _quantiles(drawn: Floats) -> Quantiles:
    return Quantiles(*np.percentile(drawn, [2.5, 15.865, 50, 84.135, 97.5]).tolist())


def _presses(drawn: Floats, prior: Prior) -> bool:
    found = _quantiles(drawn)
    low, high = prior.limits
    return found.median - low < _PRESSING * (
        found.median - found.low_68
    ) or high - found.median < _PRESSING * (found.high_68 - found.median)


class _Likelihood:
    """The log likelihood of the sampled parameters, marginal over the rest of the foreground.

    A priori, the whitened foreground is normal: its mean is taken from the data, and it varies
    along some orthonormal ``modes``, each with its own variance. Bounded coefficients are not
    normal, so they are sampled.
    """

    def __init__(
        self, problem: FitProblem, best: InnerFit, fixed: dict[str, float], names: list[str]
    ) -> None:
        seen = problem.seen
        self.problem, self.fixed, self.names = problem, fixed, names
        slopes = seen.whiten(best.slopes)
        # What the foreground can do with every coefficient held of which something is assumed.
        held = [None if one is None else 0.0 for one in problem.coefficients]
        free = free_span(slopes, rules_for(held, best.to_coefficients, noise_k=0.0))
        mean, width = _foreground_prior(problem.model, seen, seen.whiten(best.foreground_k), free)
        spread = [width * free]
        # Each coefficient's effect, once the free terms have made up for it as well as they can.
        by_coefficient = np.asarray(np.linalg.solve(best.to_coefficients.T, slopes.T).T, float)
        effects = without(free, by_coefficient)
        self.sampled: dict[str, Floats] = {}
        for k, prior in enumerate(problem.coefficients):
            if f"b{k}" in names:
                self.sampled[f"b{k}"] = effects[:, k]
                mean = mean - effects[:, k] * best.coefficients[k]
            elif isinstance(prior, Prior) and prior.mean is not None and prior.sigma is not None:
                mean = mean + effects[:, k] * (prior.mean - best.coefficients[k])
                spread.append(effects[:, [k]] * prior.sigma)
        self.modes, widths, _ = np.linalg.svd(np.hstack(spread), full_matrices=False)
        self.mode_variances = widths**2
        self.data = seen.whiten(seen.data_k) - mean
        self.n_across = seen.n_channels - len(widths)
        self.constant = seen.log_determinant - seen.n_channels * math.log(2 * math.pi) / 2

    def __call__(self, point: Floats) -> float:
        values = self.fixed | dict(zip(self.names, point.tolist(), strict=True))
        left = self.data - self.problem.seen.whiten(self.problem.signal_k(values))
        for name, effect in self.sampled.items():
            left -= values[name] * effect
        on_modes = left @ self.modes
        left -= self.modes @ on_modes
        across = values["noise_k"] ** 2
        along = across + self.mode_variances
        squares = left @ left / across + on_modes @ (on_modes / along)
        volume = self.n_across * math.log(across) + np.log(along).sum()
        return float(self.constant - (squares + volume) / 2)


def _foreground_prior(
    model: SkyModel, seen: Observed, best_white: Floats, free: Floats
) -> tuple[Floats, float]:
    """Return the whitened foreground's prior mean, and the width of each of its free modes."""
    if model.foreground_prior_k is None:
        return without(free, best_white), float(np.linalg.norm(seen.whiten(seen.data_k)))
    return best_white, model.foreground_prior_k * math.sqrt(seen.n_channels)

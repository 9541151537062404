"""Posterior and evidence by nested sampling, with the foreground's terms integrated out."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain_by_name
from edges_archive.analysis.inference import _signals
from edges_archive.analysis.inference._fit import B18_MODEL, checked_noise, fit_signal
from edges_archive.analysis.inference._foreground import Observed, observe, solve
from edges_archive.analysis.inference._sky_model import Range, SkyModel, fixed_and_free

MISSING_SAMPLER = "a posterior needs dynesty: pip install 'edges-archive[posterior]'"
FEWEST_LIVE_POINTS = 50
_NOISE_PRIOR_K = (1e-5, 1e3)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted samples of each free parameter, and the evidence's natural logarithm."""

    model: SkyModel
    samples: Mapping[str, Floats] = field(repr=False)
    log_evidence: float
    log_evidence_error: float


def sample_posterior(
    freq_mhz: ArrayLike,
    temperature_k: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: SkyModel = B18_MODEL,
    noise_k: float | None = None,
    amplitude_prior_k: Range = (0.0, 2.0),
    live_points: int = 400,
    seed: int = 0,
) -> Posterior:
    """Sample a sky model's posterior with dynesty. The same seed gives the same samples.

    The signal's priors are uniform over the model's ranges. An unknown noise level is sampled as
    ``noise_k``, uniformly in its logarithm from 1e-5 to 1000 K. Each orthonormal mode of the
    foreground has a normal prior as wide as the data's own RMS, whatever the basis, and is
    integrated out exactly. The physical foreground is first linearised about its best fit.
    """
    try:
        import dynesty
    except ImportError:
        raise ValueError(MISSING_SAMPLER) from None
    noise_k = checked_noise(noise_k)
    amplitudes = tuple(plain_by_name("amplitude_prior_k", amplitude_prior_k))
    check_sampling(amplitudes, live_points, seed)
    best = fit_signal(freq_mhz, temperature_k, weights, model=model, method="optimum")
    seen = observe(freq_mhz, temperature_k, weights)
    fixed, free = fixed_and_free(model, seen.freq_mhz[seen.used])
    # Centred on the best phase, so that the posterior is not split by the wrap.
    phase = best.parameters.get("phase_deg", 0.0)
    limits = {"amplitude_k": amplitudes, "phase_deg": (phase - 180, phase + 180), **free}
    priors = {key: limits[key] for key in best.parameters if key not in fixed}
    templates = _signals.templates(model.signal, seen.freq_mhz, best.parameters)
    likelihood = _Likelihood(model, seen, solve(model.foreground, seen, templates).span)
    if noise_k is None:
        priors["noise_k"] = _NOISE_PRIOR_K
    else:
        fixed["noise_k"] = noise_k
    if not priors:
        return Posterior(model, {}, likelihood(fixed), 0.0)
    low, high = np.array(list(priors.values())).T

    def from_unit_cube(u: Floats) -> Floats:
        x = low + u * (high - low)
        if noise_k is None:
            x[-1] = low[-1] * (high[-1] / low[-1]) ** u[-1]
        return x

    generator = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="dynesty")  # advice on its own efficiency
        sampler = dynesty.NestedSampler(
            lambda x: likelihood(fixed | dict(zip(priors, x.tolist(), strict=True))),
            from_unit_cube,
            len(priors),
            nlive=live_points,
            sample="rslice",
            rstate=generator,
        )
        sampler.run_nested(print_progress=False)
    results = sampler.results
    samples = dict(zip(priors, results.samples_equal(rstate=generator).T, strict=True))
    return Posterior(model, samples, float(results.logz[-1]), float(results.logzerr[-1]))


def check_sampling(amplitude_prior_k: tuple[float, ...], live_points: int, seed: int) -> None:
    """Refuse sampler settings that make no sense."""
    if len(amplitude_prior_k) != 2 or not 0 < np.diff(amplitude_prior_k)[0] < math.inf:
        raise ValueError("amplitude_prior_k must be a lower and a higher amplitude")
    if live_points < FEWEST_LIVE_POINTS:
        raise ValueError(f"live_points must be at least {FEWEST_LIVE_POINTS}, not {live_points}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, not {seed}")


class _Likelihood:
    """The log likelihood of the signal and noise, marginal over the foreground."""

    def __init__(self, model: SkyModel, seen: Observed, span: Floats) -> None:
        used = seen.used
        self._shape = model.signal
        self._freq_mhz, self._root, self._span = seen.freq_mhz[used], seen.root[used], span[used]
        self._data = self._root * seen.data_k[used]
        self._mode_variance = float(self._data @ self._data)
        self._constant = float(np.log(self._root / math.sqrt(2 * math.pi)).sum())

    def __call__(self, values: Mapping[str, float]) -> float:
        left = self._data - self._root * _signals.curve(self._shape, self._freq_mhz, values)
        modes = left @ self._span
        left -= self._span @ modes
        across = values["noise_k"] ** 2
        along = across + self._mode_variance
        squares = left @ left / across + modes @ modes / along
        volume = (len(left) - len(modes)) * math.log(across) + len(modes) * math.log(along)
        return float(self._constant - (squares + volume) / 2)

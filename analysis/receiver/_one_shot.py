"""All five temperatures from any number of sources, in one weighted least-squares solution."""

from collections.abc import Iterable, Mapping
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.networks import phasor
from edges_archive.analysis.receiver._calibration import Calibration, noise_wave_factors
from edges_archive.analysis.receiver._solution import (
    B18_DELAYS_NS,
    WAVES,
    Load,
    Solution,
    System,
    checked,
    polynomial,
    trial_delays,
    turning_points,
    wave_columns,
    waves_k,
)

Noise = Literal["q", "residuals", "temperature"]
_SMALLEST_RMS_K = 1e-9


def solve_one_shot(
    freq_mhz: ArrayLike,
    loads: Mapping[str, Load],
    receiver: ArrayLike,
    *,
    load_terms: int = 6,
    wave_terms: int = 5,
    spacing: float = 0.5,
    delays_ns: Iterable[float] = B18_DELAYS_NS,
    noise: Noise = "q",
) -> Solution:
    """Solve for all five temperatures at once, by least squares over every source and channel.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    loads : mapping of str to Load
        Any sources, at two or more temperatures.
    receiver : array_like, shape (channels,)
        The receiver's complex reflection.
    load_terms : int
        Number of powers of frequency in T_NS and in T_L.
    wave_terms : int
        Number of powers of frequency in each noise wave.
    spacing : float
        Step between the powers in T_NS and T_L.
    delays_ns : iterable of float
        Delays to try for the noise waves, in ns. The best is kept.
    noise : {"q", "residuals", "temperature"}
        What is equally noisy for sources of equal weight: their "q", or their calibrated
        "temperature", which lets the cables spoil T_NS. With "residuals", each source's noise is
        its rms residual from the "q" solution.

    Returns
    -------
    Solution
        The calibration, with the covariance of all its coefficients.

    Raises
    ------
    ValueError
        If the sources are all at one temperature, or the fit is singular.
    """
    freq, full, gamma = checked(freq_mhz, loads, receiver)
    if noise not in get_args(Noise):
        raise ValueError(f"noise must be one of {', '.join(get_args(Noise))}, not {noise!r}")
    sources = list(full.values())
    if len(sources) < 2 or np.ptp([source.temperature_k for source in sources], axis=0).min() == 0:
        raise ValueError("T_NS needs sources at two or more different temperatures")
    if not_passive := [name for name, load in full.items() if (abs(load.reflection) >= 1).any()]:
        raise ValueError(f"the reflection of {not_passive[0]} must be below 1 in magnitude")
    bases = (
        polynomial(freq, load_terms, spacing).design(freq),
        polynomial(freq, wave_terms).design(freq),
    )
    delays = trial_delays(delays_ns)
    weights = [source.weights for source in sources]
    if noise != "temperature":
        weights = [s.weights * noise_wave_factors(s.reflection, gamma)[0] ** 2 for s in sources]
    solution = _best(freq, sources, gamma, bases, delays, weights)
    if noise == "residuals":
        weights = [_inverse_variance(source, solution.calibration) for source in sources]
        solution = _best(freq, sources, gamma, bases, delays, weights)
    return solution


def _inverse_variance(source: Load, calibration: Calibration) -> Floats:
    if not source.weights.any():
        return source.weights
    residuals = calibration.temperature_k(source.q, source.reflection) - source.input_k
    variance = np.nanmean(source.weights * residuals**2)
    return source.weights / max(variance, _SMALLEST_RMS_K**2)


def _best(
    freq: Floats,
    sources: list[Load],
    gamma: Complexes,
    bases: tuple[Floats, Floats],
    delays: list[float],
    weights: list[Floats],
) -> Solution:
    target = np.concatenate([source.input_k for source in sources])
    trials = []
    for delay in delays:
        columns = np.vstack([_columns(s, gamma, phasor(freq, delay), *bases) for s in sources])
        system = System(columns, np.concatenate(weights), "the one-shot solution")
        trials.append(system.try_delay(delay, target))
    best = min(trials, key=lambda trial: trial.squares)
    coefficients = best.coefficients
    load_terms, wave_terms = (basis.shape[1] for basis in bases)
    t_ns, t_load = coefficients[: 2 * load_terms].reshape(2, -1) @ bases[0].T
    unc, cos, sin = waves_k(coefficients[2 * load_terms :], freq, best.delay_ns, bases[1])
    counts = {"t_ns": load_terms, "t_load": load_terms} | dict.fromkeys(WAVES, wave_terms)
    return Solution(
        Calibration(freq, t_ns, t_load, unc, cos, sin, gamma),
        delay_ns=best.delay_ns,
        rms_k=best.system.rms(best.squares),
        parameters=tuple(f"{name}_{k}" for name, count in counts.items() for k in range(count)),
        coefficients=coefficients,
        covariance=best.system.covariance(best.squares),
        condition_number=best.system.condition_number,
        turning_points=turning_points(sources, gamma) / wave_terms,
    )


def _columns(
    source: Load, gamma: Complexes, turn: Complexes, load_terms: Floats, wave_terms: Floats
) -> Floats:
    factors = noise_wave_factors(source.reflection, gamma)
    parts = [source.q[:, None] * load_terms, load_terms, -wave_columns(factors, turn, wave_terms)]
    return np.hstack(parts) / factors[0][:, None]

"""The iterative solution, which keeps the long cables' errors out of T_NS and T_L."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, plain
from edges_archive.analysis.networks import phasor
from edges_archive.analysis.receiver._calibration import (
    GUESS_LOAD_K,
    GUESS_NS_K,
    Calibration,
    noise_wave_factors,
)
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

SOURCES = ("ambient", "hot_load", "open", "short")


def solve_iterative(
    freq_mhz: ArrayLike,
    loads: Mapping[str, Load],
    receiver: ArrayLike,
    *,
    load_terms: int = 6,
    wave_terms: int = 5,
    spacing: float = 0.5,
    delays_ns: Iterable[float] = B18_DELAYS_NS,
    iterations: int = 8,
    smooth_in_loop: bool = False,
    hot_loss: Literal["reverse", "forward"] = "reverse",
    guess_ns_k: float = GUESS_NS_K,
    guess_load_k: float = GUESS_LOAD_K,
) -> Solution:
    """Solve in turn for T_NS and T_L from two loads, and for the noise waves from two cables.

    The defaults are B18's.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    loads : mapping of str to Load
        The sources "ambient", "hot_load", "open" and "short".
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
    iterations : int
        Number of passes.
    smooth_in_loop : bool
        Whether T_NS and T_L are fitted in every pass, or only after the last.
    hot_loss : {"reverse", "forward"}
        "reverse" takes the hot load's cable loss off its measured temperature. "forward" puts it
        on the true one.
    guess_ns_k, guess_load_k : float
        Starting values of T_NS and T_L, in K.

    Returns
    -------
    Solution
        The calibration. Its covariance is that of the noise waves alone.

    Raises
    ------
    ValueError
        If a source is missing, the two loads are swapped, or the fit is singular.
    """
    freq, full, gamma = checked(freq_mhz, loads, receiver)
    t_ns, t_load = (np.full(len(freq), plain(t, "K"), float) for t in (guess_ns_k, guess_load_k))
    _check(full, iterations, hot_loss, t_ns[0])
    ambient, hot, *cables = (full[name] for name in SOURCES)
    smooth = polynomial(freq, load_terms, spacing)
    terms = polynomial(freq, wave_terms).design(freq)
    # Unsmoothed, T_NS is unknown wherever either load is, and the cables are no use there.
    known = np.isfinite(ambient.q + hot.q) & (ambient.q != hot.q)
    load_weights = np.minimum(ambient.weights, hot.weights) * known
    weights = np.concatenate([cable.weights * (known | smooth_in_loop) for cable in cables])
    factors = [noise_wave_factors(cable.reflection, gamma) for cable in cables]
    delays = trial_delays(delays_ns)
    systems = [
        System(
            np.vstack([wave_columns(each, phasor(freq, delay), terms) for each in factors]),
            weights,
            "the noise-wave fit",
        )
        for delay in delays
    ]

    waves = np.zeros((3, len(freq)))
    for _ in range(iterations):
        current = Calibration(freq, t_ns, t_load, waves[0], waves[1], waves[2], gamma)
        t_ns, t_load = _rescaled(current, ambient, hot, hot_loss)
        if smooth_in_loop:
            t_ns, t_load = smooth.fit(freq, [t_ns, t_load], load_weights).fitted
        target = np.concatenate(
            [t_ns * c.q + t_load - k[0] * c.input_k for c, k in zip(cables, factors, strict=True)]
        )
        trials = [system.try_delay(d, target) for d, system in zip(delays, systems, strict=True)]
        best = min(trials, key=lambda trial: trial.squares)
        waves = waves_k(best.coefficients, freq, best.delay_ns, terms)

    t_ns, t_load = smooth.fit(freq, [t_ns, t_load], load_weights).fitted
    return Solution(
        Calibration(freq, t_ns, t_load, waves[0], waves[1], waves[2], gamma),
        delay_ns=best.delay_ns,
        rms_k=best.system.rms(best.squares),
        parameters=tuple(f"{wave}_{k}" for wave in WAVES for k in range(wave_terms)),
        coefficients=best.coefficients,
        covariance=best.system.covariance(best.squares),
        condition_number=best.system.condition_number,
        turning_points=turning_points(cables, gamma) / wave_terms,
    )


def wave_design(
    freq_mhz: Floats,
    cables: Sequence[Complexes],
    receiver: Complexes,
    wave_terms: int,
    delay_ns: float,
) -> Solution:
    """Return how well cables of these reflections determine the noise waves, for unit noise.

    That depends on the reflections alone, so the solution's temperatures are all zero.
    """
    terms = polynomial(freq_mhz, wave_terms).design(freq_mhz)
    turn = phasor(freq_mhz, delay_ns)
    factors = [noise_wave_factors(cable, receiver) for cable in cables]
    columns = np.vstack([wave_columns(each, turn, terms) for each in factors])
    system = System(columns, np.ones(len(columns)), "the noise-wave fit")
    zero = np.zeros(len(freq_mhz))
    return Solution(
        Calibration(freq_mhz, zero, zero, zero, zero, zero, receiver),
        delay_ns=delay_ns,
        parameters=tuple(f"{wave}_{k}" for wave in WAVES for k in range(wave_terms)),
        covariance=system.covariance(squares=columns.shape[0] - columns.shape[1]),
        condition_number=system.condition_number,
        turning_points=turning_points([Load(0, c, 0) for c in cables], receiver) / wave_terms,
    )


def _check(loads: Mapping[str, Load], iterations: int, hot_loss: str, guess_ns_k: float) -> None:
    if missing := [name for name in SOURCES if name not in loads]:
        raise ValueError(f"the iterative solver needs the source {', '.join(missing)} too")
    if iterations < 1:
        raise ValueError("iterations must be at least 1")
    if hot_loss not in ("reverse", "forward"):
        raise ValueError(f"hot_loss must be 'reverse' or 'forward', not {hot_loss!r}")
    if not guess_ns_k > 0:
        raise ValueError("guess_ns_k must be positive")
    if (loads["hot_load"].input_k <= loads["ambient"].input_k).any():
        raise ValueError("the hot load must be hotter than the ambient load")
    if np.nansum(loads["hot_load"].q - loads["ambient"].q) <= 0:
        raise ValueError("the hot load's Q is not above the ambient load's; are they swapped?")


def _rescaled(current: Calibration, ambient: Load, hot: Load, loss: str) -> tuple[Floats, Floats]:
    """Return the T_NS and T_L that bring the two loads nearer to their true temperatures."""
    seen_ambient = current.temperature_k(ambient.q, ambient.reflection)
    if loss == "reverse":
        seen_hot, true_hot = hot.calibrated_k(current), hot.temperature_k
    else:
        seen_hot, true_hot = current.temperature_k(hot.q, hot.reflection), hot.input_k
    span = np.where(ambient.q == hot.q, np.nan, seen_hot - seen_ambient)
    # A channel that cannot be solved keeps its last value, and has no weight.
    scale = np.where(np.isfinite(span), (true_hot - ambient.input_k) / span, 1.0)
    return current.t_ns_k * scale, current.t_load_k - np.nan_to_num(seen_ambient - ambient.input_k)

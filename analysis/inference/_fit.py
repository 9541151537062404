"""The best fit of a signal over a foreground, with errors and figures of merit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.inference import _grid, _signals
from edges_archive.analysis.inference._foreground import (
    Observed,
    Solution,
    count_terms,
    observe,
    solve,
    without,
)
from edges_archive.analysis.inference._sky_model import Range, SkyModel, fixed_and_free

B18_MODEL = SkyModel()


@dataclass(frozen=True, eq=False)
class SignalFit:
    """A fitted sky model. Curves are on every channel given; residuals are NaN where unused.

    ``errors`` are standard errors for independent noise, with the foreground and the other free
    parameters marginalised; a fixed parameter's is NaN. ``significance`` is B18's A / sigma_A,
    which holds the shape fixed. ``foreground_rms_k`` and ``foreground_residuals_k`` belong to a
    fit of the foreground alone. ``at_limit`` names parameters that ended on their range's edge.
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


def fit_signal(
    freq_mhz: ArrayLike,
    temperature_k: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: SkyModel = B18_MODEL,
    method: Literal["grid", "optimum"] = "grid",
    noise_k: float | None = None,
) -> SignalFit:
    """Fit one spectrum by least squares.

    ``grid`` tries each channel as the centre, and steps of 0.1 in width and flattening or of
    0.01 MHz in period. ``optimum`` goes on from there to the nearest continuous minimum. Only
    the ratios of the ``weights`` matter. ``noise_k`` is the noise of a channel of average
    weight; by default it is estimated from the residuals.
    """
    if method not in ("grid", "optimum"):
        raise ValueError(f"method must be 'grid' or 'optimum', not {method!r}")
    noise_k = checked_noise(noise_k)
    seen = observe(freq_mhz, temperature_k, weights)
    fixed, free = fixed_and_free(model, seen.freq_mhz[seen.used])
    names = [name for name in _signals.parameter_names(model.signal) if name not in fixed]
    n_channels, n_parameters = int(seen.used.sum()), count_terms(model.foreground) + len(names)
    if n_channels <= n_parameters:
        raise ValueError(
            f"{model} has {n_parameters} parameters, too many for {n_channels} usable channels"
        )
    alone = solve(model.foreground, seen, np.empty((len(seen.root), 0)))
    shape = _on_grid(model, fixed, free, seen, alone)
    if method == "optimum" and free:
        shape = _optimum(model, shape, free, seen)
    best = _solve_at(model, seen, shape)
    values = shape | _signals.linear_parameters(best.multipliers)
    signal_k = _signals.curve(model.signal, seen.freq_mhz, values)
    squares, squares_alone = (
        float(s.weighted_residuals @ s.weighted_residuals) for s in (best, alone)
    )
    sigma_k = noise_k or math.sqrt(squares / (n_channels - n_parameters))
    errors = sigma_k * _unit_errors(model, seen, best, values, names)
    rms_k = math.sqrt(squares / n_channels)
    gain = math.sqrt(max(squares_alone - squares, 0))
    return SignalFit(
        model,
        {name: values[name] for name in _signals.parameter_names(model.signal)},
        dict.fromkeys(fixed, math.nan) | dict(zip(names, errors.tolist(), strict=True)),
        rms_k,
        math.sqrt(squares_alone / n_channels),
        math.copysign(gain / rms_k, values["amplitude_k"]) if names and rms_k else math.nan,
        _bic(seen, squares, n_parameters, noise_k),
        n_channels,
        n_parameters,
        tuple(key for key, limits in free.items() if np.isclose(values[key], limits).any()),
        best.coefficients,
        best.foreground_k,
        signal_k,
        np.where(seen.used, seen.data_k - best.foreground_k - signal_k, np.nan),
        np.where(seen.used, seen.data_k - alone.foreground_k, np.nan),
    )


def checked_noise(noise_k: float | None) -> float | None:
    """Return a noise level as a plain number of kelvin."""
    if noise_k is None:
        return None
    value = float(plain(noise_k, "K"))
    if not 0 < value < math.inf:
        raise ValueError(f"noise_k must be positive, not {value:g}")
    return value


def _solve_at(model: SkyModel, seen: Observed, shape: Mapping[str, float]) -> Solution:
    return solve(model.foreground, seen, _signals.templates(model.signal, seen.freq_mhz, shape))


def _on_grid(
    model: SkyModel,
    fixed: Mapping[str, float],
    free: Mapping[str, Range],
    seen: Observed,
    start: Solution,
) -> dict[str, float]:
    shape = _grid.search(model.signal, fixed, free, seen, start)
    # The search takes the foreground as linear, so repeat it about the improved physical one.
    for _ in range(5 if model.foreground == "physical" else 0):
        again = _grid.search(model.signal, fixed, free, seen, _solve_at(model, seen, shape))
        if again == shape:
            break
        shape = again
    return shape


def _optimum(
    model: SkyModel, start: dict[str, float], free: Mapping[str, Range], seen: Observed
) -> dict[str, float]:
    from scipy.optimize import least_squares

    def shape(x: Floats) -> dict[str, float]:
        return start | dict(zip(free, x.tolist(), strict=True))

    found = least_squares(
        lambda x: _solve_at(model, seen, shape(x)).weighted_residuals,
        [start[key] for key in free],
        bounds=tuple(zip(*free.values(), strict=True)),
        jac="3-point",
        diff_step=1e-4,
        ftol=1e-12,
        gtol=None,
    )
    return shape(found.x)


def _unit_errors(
    model: SkyModel, seen: Observed, best: Solution, values: Mapping[str, float], names: list[str]
) -> Floats:
    """Return the errors for noise of 1 K, or NaN if the data do not fix the parameters."""
    slopes = np.empty((len(seen.root), len(names)))
    for column, name in enumerate(names):
        step = 1e-5 * (1 if name in ("amplitude_k", "phase_deg") else values[name])
        above, below = (
            _signals.curve(model.signal, seen.freq_mhz, {**values, name: values[name] + change})
            for change in (step, -step)
        )
        slopes[:, column] = seen.root * (above - below) / (2 * step)
    _, scales, directions = np.linalg.svd(without(best.span, slopes), full_matrices=False)
    if len(names) and scales[-1] <= 1e-12 * scales[0]:
        return np.full(len(names), np.nan)
    return np.linalg.norm(directions / scales[:, None], axis=0)


def _bic(seen: Observed, squares: float, n_parameters: int, noise_k: float | None) -> float:
    """Return k ln N - 2 ln L. An unknown noise level is one more parameter."""
    count = int(seen.used.sum())
    variance = noise_k**2 if noise_k else max(squares / count, np.finfo(float).tiny)
    deviance = squares / variance + count * math.log(2 * math.pi * variance)
    deviance -= 2 * float(np.log(seen.root[seen.used]).sum())
    return deviance + (n_parameters + (noise_k is None)) * math.log(count)

"""B18's grid search: every channel as the centre, and the other parameters in fixed steps."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._foreground import InnerFit
from edges_archive.analysis.inference._least_squares import without
from edges_archive.analysis.inference._observed import Observed
from edges_archive.analysis.inference._priors import Prior, Range
from edges_archive.analysis.inference._problem import FitProblem
from edges_archive.analysis.inference._signals import ALL_PARAMETERS, dip, sine_and_cosine
from edges_archive.analysis.inference._sky_model import Foreground, SkyModel

_STEPS = {"width_mhz": 0.1, "flattening": 0.1, "period_mhz": 0.01}
_MOST_STEPS = 10_000
_MOST_CENTRES = 1024
_BLOCK = 128
# Below this share of its own power, what the foreground leaves of a template is rounding.
_DEGENERATE = 1e-12


class _GridPoint(NamedTuple):
    score: float
    shape: dict[str, float]


def has_grid(model: SkyModel) -> bool:
    """Say whether a model is of B18's kind: one signal, with only its shape fixed or bounded."""
    if model.signal not in ("flattened_gaussian", "gaussian", "sinusoid", "none"):
        return False
    if isinstance(model.foreground, Foreground) or model.coefficients:
        return False
    if any(isinstance(getattr(model, key), Prior) for key in ALL_PARAMETERS):
        return False
    return model.amplitude_k is None and model.phase_deg is None


def grid_shape(problem: FitProblem, alone: InnerFit) -> dict[str, float]:
    """Return the shape at which the amplitude is the most significant."""
    shape = _search(problem, alone)
    if problem.model.foreground == "physical":
        # The search takes the foreground as linear, so repeat it about the improved one.
        for _ in range(5):
            again = _search(problem, problem.solve_at(shape))
            if again == shape:
                break
            shape = again
    return shape


def _search(problem: FitProblem, about: InnerFit) -> dict[str, float]:
    seen = problem.seen
    axes = {key: np.array([value]) for key, value in problem.fixed_shape.items()}
    for key, prior in problem.free_shape.items():
        axes[key] = _axis(key, prior.limits, seen.freq_mhz)
    span = problem.foreground_span(about)
    left = without(span, seen.whiten(seen.data_k - about.foreground_k))
    if "period_mhz" in axes:
        return _best_period(axes["period_mhz"], seen, span, left)
    return max(_best_dips(axes, seen, span, left), key=lambda point: point.score).shape


def _axis(key: str, limits: Range, freq_mhz: Floats) -> Floats:
    low, high = limits
    if key == "centre_mhz":
        inside = freq_mhz[(freq_mhz >= low) & (freq_mhz <= high)]
        if not len(inside):
            return np.array([(low + high) / 2])
        return inside[:: math.ceil(len(inside) / _MOST_CENTRES)]
    step = max(_STEPS[key], (high - low) / _MOST_STEPS)
    return (low + step * np.arange(int((high - low) / step + 1e-9) + 1)).round(9).clip(low, high)


def _best_dips(
    axes: Mapping[str, Floats], seen: Observed, span: Floats, left: Floats
) -> Iterator[_GridPoint]:
    """Yield the best score and parameters for each block of centres and each flattening.

    A dip depends only on the distance from its centre, and evenly spaced channels have few
    distinct distances. So sum the data by distance, and evaluate each width once per distance.
    """
    used, widths = seen.used, axes["width_mhz"]
    vectors = (seen.root[:, None] * np.column_stack([seen.root, left, span]))[used].T
    gaps = np.diff(seen.freq_mhz)
    block = _BLOCK if np.ptp(gaps) < 1e-5 else 1
    for start in range(0, len(axes["centre_mhz"]), block):
        centres = axes["centre_mhz"][start : start + block]
        offsets = abs(seen.freq_mhz[used] - centres[:, None]).round(6)
        distances, index = np.unique(offsets, return_inverse=True)
        cells = (index + len(distances) * np.arange(len(centres))[:, None]).ravel()
        size = len(centres) * len(distances)
        sums = np.array([np.bincount(cells, np.tile(v, len(centres)), size) for v in vectors])
        sums = sums.reshape(len(vectors), len(centres), -1)
        for flattening in axes.get("flattening", [None]):
            profiles = dip(distances[:, None], widths, flattening)
            power, products = sums[0] @ profiles**2, sums[1:] @ profiles
            free_power = power - (products[1:] ** 2).sum(axis=0)
            distinct = free_power > _DEGENERATE * power
            score = np.where(distinct, products[0] / np.sqrt(abs(free_power) + ~distinct), -np.inf)
            row, column = np.unravel_index(score.argmax(), score.shape)
            best = {"centre_mhz": float(centres[row]), "width_mhz": float(widths[column])}
            if flattening:
                best["flattening"] = float(flattening)
            yield _GridPoint(score.max(), best)


def _best_period(periods: Floats, seen: Observed, span: Floats, left: Floats) -> dict[str, float]:
    gains = []
    for start in range(0, len(periods), _BLOCK):
        block = {"period_mhz": periods[start : start + _BLOCK, None]}
        waves = np.stack(sine_and_cosine("sinusoid", seen.freq_mhz, block), axis=-1)
        basis = np.linalg.qr(without(span, seen.root[:, None] * waves))[0]
        gains.append(((left @ basis) ** 2).sum(axis=1))
    return {"period_mhz": float(periods[np.concatenate(gains).argmax()])}

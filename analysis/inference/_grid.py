"""B18's grid search: every channel as the centre, and the other parameters in fixed steps."""

from collections.abc import Iterator, Mapping

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference._foreground import Observed, Solution, without
from edges_archive.analysis.inference._signals import Shape, dip, templates
from edges_archive.analysis.inference._sky_model import Range

_STEPS = {"width_mhz": 0.1, "flattening": 0.1, "period_mhz": 0.01}
_MOST_STEPS = 10_000
_MOST_CENTRES = 1024
_BLOCK = 128
# Below this share of its own power, what the foreground leaves of a template is rounding.
_DEGENERATE = 1e-12


def search(
    shape: Shape,
    fixed: Mapping[str, float],
    free: Mapping[str, Range],
    seen: Observed,
    foreground: Solution,
) -> dict[str, float]:
    """Return the nonlinear parameters at which the amplitude is the most significant."""
    if not free:
        return dict(fixed)
    axes = {key: np.array([value]) for key, value in fixed.items()}
    axes |= {key: _axis(key, limits, seen.freq_mhz) for key, limits in free.items()}
    left = seen.root * (seen.data_k - foreground.foreground_k)
    left = without(foreground.span, left)
    if shape == "sinusoid":
        return _best_period(axes["period_mhz"], seen, foreground.span, left)
    return max(_best_dips(axes, seen, foreground.span, left), key=lambda found: found[0])[1]


def _axis(key: str, limits: Range, freq_mhz: Floats) -> Floats:
    low, high = limits
    if key == "centre_mhz":
        inside = freq_mhz[(freq_mhz >= low) & (freq_mhz <= high)]
        if not len(inside):
            return np.array([(low + high) / 2])
        return inside[:: -(-len(inside) // _MOST_CENTRES)]
    step = max(_STEPS[key], (high - low) / _MOST_STEPS)
    return (low + step * np.arange(int((high - low) / step + 1e-9) + 1)).round(9).clip(low, high)


def _best_dips(
    axes: Mapping[str, Floats], seen: Observed, span: Floats, left: Floats
) -> Iterator[tuple[float, dict[str, float]]]:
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
            yield score.max(), best | ({"flattening": float(flattening)} if flattening else {})


def _best_period(periods: Floats, seen: Observed, span: Floats, left: Floats) -> dict[str, float]:
    gains = []
    for start in range(0, len(periods), _BLOCK):
        waves = templates("sinusoid", seen.freq_mhz, {"period_mhz": periods[start:][:_BLOCK, None]})
        basis = np.linalg.qr(without(span, seen.root[:, None] * waves))[0]
        gains.append(((left @ basis) ** 2).sum(axis=1))
    return {"period_mhz": float(periods[np.concatenate(gains).argmax()])}

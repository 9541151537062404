"""The general iterative RFI flagger, which reconsiders every flag on every pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.flagging._common import (
    ROUNDING,
    Watershed,
    check_search,
    check_threshold,
    spectra_of,
    usable_weights,
    window_sums,
)
from edges_archive.analysis.flagging._smoothers import Smoother, on_pass, sigma, smooth


class _Pass(NamedTuple):
    baseline: Smoother
    noise: Smoother
    threshold: float


def iterative_rfi(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    baseline: Smoother,
    noise: Smoother,
    threshold: float = 5.0,
    first_thresholds: Sequence[float] = (),
    watershed: Watershed = (),
    suspect: ArrayLike = False,
    max_passes: int = 20,
) -> Bools:
    """Return the flags of each spectrum, including channels that came with no weight.

    A pass smooths the unflagged data with ``baseline`` and its squared residuals with ``noise``,
    then flags every residual above ``threshold`` sigma. The first passes use ``first_thresholds``.
    For each ``watershed`` pair (k, n), one above k times the limit takes n channels on each side.
    ``suspect`` channels are left out of the first pass's estimates only.

    Passes end when the flags repeat; if they go round a cycle, all flags of the cycle stand. A
    spectrum is flagged whole if it has not settled in ``max_passes``, or if fewer channels are
    left than twice a model's terms.
    """
    passes = plan_passes(baseline, noise, threshold, first_thresholds, watershed, max_passes)
    freq, values = spectra_of(freq_mhz, data)
    if len(freq) < (needed := max(map(_channels_needed, passes))):
        raise ValueError(f"these models need {needed} channels, but there are {len(freq)}")
    weight = usable_weights(values, weights)
    doubted = np.broadcast_to(np.asarray(suspect, bool), values.shape)
    rows = zip(*np.atleast_2d(values, weight, doubted), strict=True)
    flags = [_settle(freq, row, kept, doubt, passes, watershed) for row, kept, doubt in rows]
    return np.array(flags, bool).reshape(values.shape)


def plan_passes(
    baseline: Smoother,
    noise: Smoother,
    threshold: float,
    first_thresholds: Sequence[float],
    watershed: Watershed,
    max_passes: int,
) -> list[_Pass]:
    """Return the settings of each pass, refusing any that make no sense on any data."""
    check_search(threshold, watershed, max_passes)
    check_threshold(*first_thresholds)
    limits = [*first_thresholds, *[threshold] * (max_passes + 1)]
    passes = [
        _Pass(on_pass(baseline, k), on_pass(noise, k), limits[k]) for k in range(max_passes + 1)
    ]
    if max_passes < len(first_thresholds) + 2 or passes[-3] != passes[-1]:
        raise ValueError(
            f"max_passes = {max_passes} leaves no two passes with the final threshold and smoothers"
        )
    return passes[:-1]


def _channels_needed(settings: _Pass) -> int:
    return max(2 * one.model.n_terms if one.model else 1 for one in settings[:2])


def _settle(
    freq: Floats,
    data: Floats,
    weights: Floats,
    suspect: Bools,
    passes: list[_Pass],
    watershed: Watershed,
) -> Bools:
    fixed = weights == 0
    flags = fixed | suspect
    seen: list[Bools] = []
    for settings in passes:
        if np.count_nonzero(~flags) < _channels_needed(settings):
            break
        seen = [*seen, flags] if settings == passes[-1] else []
        excess = _excess(freq, data, weights * ~flags, settings)
        # A flag stays where its neighbours are too few to judge it by.
        flags = fixed | (flags & np.isnan(excess)) | (excess > 1)
        for multiple, channels in watershed:
            flags |= window_sums(np.pad(excess > multiple, channels), 2 * channels + 1) > 0
        for position, earlier in enumerate(seen):
            if np.array_equal(flags, earlier):
                return np.logical_or.reduce(seen[position:])
    return np.ones_like(fixed)


def _excess(freq: Floats, data: Floats, weights: Floats, settings: _Pass) -> Floats:
    """Return each residual as a multiple of the limit."""
    residuals = data - smooth(settings.baseline, freq, data, weights)
    residuals[np.isinf(residuals)] = np.nan
    noise = sigma(settings.noise, freq, residuals, weights)
    least = ROUNDING * abs(data[weights > 0]).max() or ROUNDING
    return residuals / (settings.threshold * np.maximum(noise, least))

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
    """Flag interference in each spectrum, reconsidering every flag on every pass.

    Passes end when the flags repeat. If they go round a cycle, all flags of the cycle stand. A
    spectrum is flagged whole if it has not settled by the last pass, or if fewer channels are left
    than twice a model's terms.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.
    baseline : Smoother
        What smooths the unflagged data.
    noise : Smoother
        What smooths their squared residuals.
    threshold : float
        The height from which a value is flagged, in standard deviations.
    first_thresholds : sequence of float
        The thresholds of the first passes.
    watershed : sequence of (float, int)
        For each pair (k, n), a channel above k times the limit takes n channels on each side with
        it.
    suspect : array_like of bool
        The channels to leave out of the first pass's estimates.
    max_passes : int
        The most passes.

    Returns
    -------
    ndarray of bool, the shape of the data
        True where flagged. Values that came with no weight are flagged too.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a setting makes no sense.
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
    models = [one.model for one in (settings.baseline, settings.noise) if one.model]
    return max((2 * model.n_terms for model in models), default=1)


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
        # Flags can only be said to repeat once the settings have stopped changing.
        if settings == passes[-1]:
            seen.append(flags)
        else:
            seen.clear()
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

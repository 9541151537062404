"""What the flagging and averaging steps ask of ``Spectra`` and of their settings."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Band as Band
from edges_archive.analysis._basics import Bools, Floats, unbroadcast
from edges_archive.analysis.averaging import Weighting, weights
from edges_archive.analysis.pipeline import Needs, Settings, warn

AFTER_DICKE = Needs(levels=("q", "approximate", "calibrated"))


def all_flags(spectra: Spectra) -> Bools | None:
    """Return the union of the flag sets, or None if they flag nothing."""
    return _union(spectra.flags.values())


def channel_flags(spectra: Spectra) -> Bools | None:
    """Return the flags that are not a filter's verdict, so that filters stay independent."""
    return _union(flags for name, flags in spectra.flags.items() if not _is_verdict(spectra, name))


def rejected_rows(spectra: Spectra) -> Bools:
    """Return which rows an earlier filter rejected."""
    rejected = np.zeros(len(spectra), bool) | ~spectra.aux.get("kept", np.True_)
    for name, flags in spectra.flags.items():
        if _is_verdict(spectra, name):
            rejected |= flags.any(axis=1)
    return rejected


def sample_counts(spectra: Spectra) -> Any:
    """Return the sample counts, as one number if they were given as one."""
    compact = unbroadcast(spectra.nsamples)
    if compact.size == 1:
        return compact.item()
    return spectra.nsamples


def channel_weights(spectra: Spectra, weighting: Weighting) -> Floats:
    """Return weights that heed channel flags, but not filters' verdicts."""
    warn_of_ignored_flags(spectra, weighting)
    return weights(spectra.data, spectra.nsamples, channel_flags(spectra), weighting)


def weights_within_rows(spectra: Spectra, weighting: Weighting) -> Floats:
    """Return ``channel_weights`` for a step that treats each row alone, by default evenly."""
    found = channel_weights(spectra, weighting)
    if weighting == "flagged_samples" and spectra.facts.counts == "weights":
        is_even = (found == 0) | (found == found.max(axis=1, keepdims=True))
        if is_even.all():
            warn("weighting has no effect, since all channels of a night have the same weight")
    return found


def warn_of_ignored_flags(spectra: Spectra, weighting: Weighting) -> None:
    """Warn if a weighting would use the channels that earlier steps flagged."""
    if weighting in ("uniform", "samples") and channel_flags(spectra) is not None:
        warn(
            f"weighting = '{weighting}' uses flagged channels too; to leave them out, give "
            f"'flagged_{weighting}'"
        )


def unflagged(spectra: Spectra) -> Floats:
    """Return the data with NaN for flagged channels. Clean raw cycles are not copied."""
    if channel_flags(spectra) is None and np.all(sample_counts(spectra) > 0):
        return spectra.data
    return np.where(channel_weights(spectra, "flagged_uniform") > 0, spectra.data, np.nan)


def residuals_of(spectra: Spectra) -> Floats:
    """Return the residuals, or say how to get some."""
    if spectra.residuals is None:
        raise ValueError("the spectra have no model; put a fit_model step before this one")
    return spectra.residuals


def need_unit(spectra: Spectra, *units: str) -> None:
    """Refuse spectra that are on the wrong side of the Dicke step."""
    if spectra.unit not in units:
        side = "before" if "power" in units else "after"
        raise ValueError(
            f"it needs data in {' or '.join(units)}, not {spectra.unit}; put it {side} a dicke "
            "step, or skip it"
        )


def lst_groups(spectra: Spectra) -> list[Any]:
    """Return the rows of each LST bin, or all rows as one group if there are no bins."""
    centres = spectra.aux.get("lst_bin_hours", np.zeros(len(spectra)))
    _, group = np.unique(centres, return_inverse=True)
    return [np.flatnonzero(group == number) for number in dict.fromkeys(group.tolist())]


def reading(*keys: str, margin_mhz: float = 0.0) -> Callable[[Mapping[str, Any]], Band]:
    """Return a step's ``reads``: the channels that span the bands in these settings."""

    def band(settings: Mapping[str, Any]) -> Band:
        lowest = min(settings[key][0] for key in keys)
        highest = max(settings[key][1] for key in keys)
        return lowest - margin_mhz, highest + margin_mhz

    return band


def check_ranges(settings: Settings) -> None:
    """Refuse a band or a pair of limits that is the wrong way round."""
    for key, value in settings.items():
        if key.endswith("_mhz"):
            _check_bands(key, value if isinstance(value, list) else [value])
        if key.startswith("low") and value is not None:
            other = key.replace("low", "high")
            if settings[other] is not None and value > settings[other]:
                raise ValueError(f"{key} = {value:g} is above {other} = {settings[other]:g}")


def _check_bands(key: str, bands: list[object]) -> None:
    for band in bands:
        if isinstance(band, tuple) and not band[0] < band[1]:
            raise ValueError(f"{key} must be a lower and a higher frequency, not {list(band)}")


def _is_verdict(spectra: Spectra, name: str) -> bool:
    return f"{name}_statistic" in spectra.aux


def _union(sets: Iterable[Bools]) -> Bools | None:
    raised = [flags for flags in sets if unbroadcast(flags).any()]
    if not raised:
        return None
    return functools.reduce(np.logical_or, raised)

"""Steps that flag interference channel by channel."""

import numpy as np

from edges_archive.analysis import Spectra, flagging
from edges_archive.analysis._basics import Bools, Floats, read_only
from edges_archive.analysis.averaging import Weighting, weights
from edges_archive.analysis.flagging import (
    B18_MODEL,
    B18_WATERSHED,
    Smoother,
    check_sliding,
    check_waterfall,
    plan_passes,
)
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Band,
    Settings,
    all_flags,
    check_ranges,
    reading,
)

Watershed = tuple[tuple[float, int], ...]

_BASELINE = Smoother(B18_MODEL)
_NOISE = Smoother(LinearModel("fourier", 5))


def _check_sliding(settings: Settings) -> None:
    check_sliding(
        *(settings[key] for key in ("threshold", "half_width", "watershed", "max_passes"))
    )


@step(version="1", check=_check_sliding)
def sliding_rfi(
    spectra: Spectra,
    *,
    model: LinearModel = B18_MODEL,
    threshold: float = 2.5,
    half_width: int | None = None,
    watershed: Watershed = B18_WATERSHED,
    max_passes: int = 100,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Flag channels `threshold` sigma above a model, with sigma from a sliding window, as in B18.

    `half_width` is in channels, by default a sixteenth of the band. For each `watershed` pair
    [k, n], a channel above k times the threshold takes n more on each side. Flags only accumulate.
    """
    weight = _weights(spectra, weighting)
    flags = flagging.sliding_rfi(
        spectra.freq_mhz,
        spectra.data,
        weight,
        model=model,
        threshold=threshold,
        half_width=half_width,
        watershed=watershed,
        max_passes=max_passes,
    )
    return _newly(spectra, flags, "too few channels were left for the model")


def _check_iterative(settings: Settings) -> None:
    check_ranges(settings)
    keys = ("baseline", "noise", "threshold", "first_thresholds", "watershed", "max_passes")
    plan_passes(*(settings[key] for key in keys))


@step(version="1", check=_check_iterative)
def iterative_rfi(
    spectra: Spectra,
    *,
    baseline: Smoother = _BASELINE,
    noise: Smoother = _NOISE,
    threshold: float = 5.0,
    first_thresholds: tuple[float, ...] = (),
    watershed: Watershed = (),
    suspect_mhz: list[Band] | None = None,
    max_passes: int = 20,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Flag channels `threshold` sigma above a baseline, reconsidering every flag on each pass.

    `baseline` and `noise` are each { model = {...} } or { kernel = "gaussian", "box" or "median",
    width = channels }, and may change from `start` terms or channels by `increment` a pass. The
    first passes use `first_thresholds`. Bands in `suspect_mhz` are left out of the first pass's
    estimates. For each `watershed` pair [k, n], a channel above k times the threshold takes n more
    on each side.
    """
    freq = spectra.freq_mhz
    suspect = np.zeros(len(freq), bool)
    for low, high in suspect_mhz or []:
        suspect |= (freq >= low) & (freq <= high)
    flags = flagging.iterative_rfi(
        freq,
        spectra.data,
        _weights(spectra, weighting),
        baseline=baseline,
        noise=noise,
        threshold=threshold,
        first_thresholds=first_thresholds,
        watershed=watershed,
        suspect=suspect,
        max_passes=max_passes,
    )
    return _newly(spectra, flags, "too few channels were left, or max_passes ran out")


def _check_waterfall(settings: Settings) -> None:
    check_ranges(settings)
    check_waterfall(settings["threshold"], settings["durations"], settings["widths"])


@step(version="1", reads=reading("band_mhz"), check=_check_waterfall)
def waterfall_rfi(
    spectra: Spectra,
    *,
    band_mhz: Band = (40.0, 100.0),
    model: LinearModel = B18_MODEL,
    threshold: float = 4.0,
    durations: tuple[int, ...] = (4, 16, 128),
    widths: tuple[int, ...] = (4, 16),
) -> Output:
    """Flag single values, and stretches in time or frequency, that are `threshold` sigma high.

    It goes before the average, and sees up to 128 cycles at a time. `durations` are in cycles and
    `widths` in channels. The result is cut to `band_mhz` and carries each cycle's model, so that
    flags which differ between cycles do not bias their average.
    """
    spectra = spectra.select(band_mhz=band_mhz)
    flags, fitted = flagging.waterfall_rfi(
        spectra.freq_mhz,
        spectra.data,
        _weights(spectra, "flagged_uniform"),
        model=model,
        threshold=threshold,
        durations=durations,
        widths=widths,
    )
    return Output(spectra.replace(model=read_only(fitted)), flags & ~spectra.flagged)


def _weights(spectra: Spectra, weighting: Weighting) -> Floats:
    return weights(spectra.data, spectra.nsamples, all_flags(spectra), weighting)


def _newly(spectra: Spectra, flags: Bools, cause: str) -> Output:
    new = flags & ~spectra.flagged
    lost = row_labels(spectra)["night"][flags.all(axis=1) & new.any(axis=1)]
    return Output(
        flags=new,
        warnings=[f"flagged a whole spectrum of {night}: {cause}" for night in np.unique(lost)],
    )

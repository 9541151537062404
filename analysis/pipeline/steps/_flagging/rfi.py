"""Steps that flag interference channel by channel."""

import numpy as np

from edges_archive.analysis import Facts, Spectra, flagging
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
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Band,
    all_flags,
    check_ranges,
    reading,
)

WatershedSetting = tuple[tuple[float, int], ...]

_BASELINE = Smoother(B18_MODEL)
_NOISE = Smoother(LinearModel("fourier", 5))


def _check_sliding(settings: Settings) -> None:
    check_sliding(
        settings["threshold"], settings["half_width"], settings["watershed"], settings["max_passes"]
    )


@step(version="1", check=_check_sliding, gives="flags")
def sliding_rfi(
    spectra: Spectra,
    *,
    model: LinearModel = B18_MODEL,
    threshold: float = 2.5,
    half_width: int | None = None,
    watershed: WatershedSetting = B18_WATERSHED,
    max_passes: int = 100,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Flag channels that stand above a model, as in B18. Flags only accumulate.

    The noise is measured in a window that slides up the band.

    Parameters
    ----------
    spectra : Spectra
        Averages, as a rule.
    model : LinearModel
        The smooth model.
    threshold : float
        The height from which a channel is flagged, in standard deviations.
    half_width : int or None
        Half the window's width, in channels. By default a sixteenth of the band.
    watershed : tuple of (float, int)
        For each pair [k, n], a channel above k times the threshold takes n more channels on each
        side.
    max_passes : int
        The most times that the model is fitted again.
    weighting : str
        How channels are weighted in the fit; see the page on averaging.

    Returns
    -------
    Spectra
        The input, with the interference flagged.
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
    return _new_flags(spectra, flags, "too few channels were left for the model")


def _check_iterative(settings: Settings) -> None:
    check_ranges(settings)
    plan_passes(
        settings["baseline"],
        settings["noise"],
        settings["threshold"],
        settings["first_thresholds"],
        settings["watershed"],
        settings["max_passes"],
    )


@step(version="1", check=_check_iterative, gives="flags")
def iterative_rfi(
    spectra: Spectra,
    *,
    baseline: Smoother = _BASELINE,
    noise: Smoother = _NOISE,
    threshold: float = 5.0,
    first_thresholds: tuple[float, ...] = (),
    watershed: WatershedSetting = (),
    suspect_mhz: list[Band] | None = None,
    max_passes: int = 20,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Flag channels that stand above a baseline, reconsidering every flag on each pass.

    A smoother is { model = {...} }, or { kernel = "gaussian", "box" or "median", width = N }.
    It may change from `start` terms or channels by `increment` on each pass.

    Parameters
    ----------
    spectra : Spectra
        Averages, as a rule.
    baseline : Smoother
        What smooths the data.
    noise : Smoother
        What smooths the squared residuals.
    threshold : float
        The height from which a channel is flagged, in standard deviations.
    first_thresholds : tuple of float
        The thresholds of the first passes, in standard deviations.
    watershed : tuple of (float, int)
        For each pair [k, n], a channel above k times the threshold takes n more channels on each
        side.
    suspect_mhz : list of tuple of float or None
        Bands to leave out of the first pass's estimates, in MHz.
    max_passes : int
        The most times that the model is fitted again.
    weighting : str
        How channels are weighted in the fit; see the page on averaging.

    Returns
    -------
    Spectra
        The input, with the interference flagged.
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
    return _new_flags(spectra, flags, "too few channels were left, or max_passes ran out")


def _warn_if_averaged(facts: Facts, _: Settings) -> Facts:
    if facts.rows == "average":
        warn(
            "it looks for interference from cycle to cycle, and these spectra are averages; put "
            "it before the average, or use sliding_rfi or iterative_rfi"
        )
    return facts


def _check_waterfall(settings: Settings) -> None:
    check_ranges(settings)
    check_waterfall(settings["threshold"], settings["durations"], settings["widths"])


@step(
    version="1",
    reads=reading("band_mhz"),
    check=_check_waterfall,
    gives="flags",
    changes=_warn_if_averaged,
)
def waterfall_rfi(
    spectra: Spectra,
    *,
    band_mhz: Band = (40.0, 100.0),
    model: LinearModel = B18_MODEL,
    threshold: float = 4.0,
    durations: tuple[int, ...] = (4, 16, 128),
    widths: tuple[int, ...] = (4, 16),
) -> Output:
    """Flag single values, and stretches in time or frequency, that stand above a model.

    It goes before the average, and sees up to 128 cycles at a time.

    Parameters
    ----------
    spectra : Spectra
        A night's cycles, after `dicke`.
    band_mhz : tuple of float
        The band to keep and search, in MHz.
    model : LinearModel
        The smooth model that is fitted to each cycle.
    threshold : float
        The height from which a value or a stretch's sum is flagged, in standard deviations.
    durations : tuple of int
        The lengths of the stretches in time, in cycles.
    widths : tuple of int
        The widths of the stretches in frequency, in channels.

    Returns
    -------
    Spectra
        The band, with its flags. It carries each cycle's model, so that flags which differ
        between cycles do not bias their average.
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


def _new_flags(spectra: Spectra, flags: Bools, cause: str) -> Output:
    """Return the flags that the spectra lacked. Warn, with a cause, of a spectrum that is lost."""
    new = flags & ~spectra.flagged
    lost = row_labels(spectra)["night"][flags.all(axis=1) & new.any(axis=1)]
    return Output(
        flags=new,
        warnings=[f"flagged a whole spectrum of {night}: {cause}" for night in np.unique(lost)],
    )

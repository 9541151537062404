"""Steps that bin in frequency."""

import numpy as np

from edges_archive.analysis import Facts, Spectra, averaging
from edges_archive.analysis._basics import Floats, read_only
from edges_archive.analysis.averaging import Binned, Weighting, check_factor, check_gaussian
from edges_archive.analysis.flagging import fitted_rows
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    AFTER_DICKE,
    all_flags,
    channel_weights,
    warn_of_ignored_flags,
)

# Auxiliary readings that carry the noise's correlation from one binning to the next, where the
# facts of the spectra do not know it.
LAG_READINGS = ("correlation_1", "correlation_2", "correlation_3")
VARIANCE_READING = "variance_factor"
# The noise that the nights' scatter showed, which holds only for the channels that they had.
NOISE_LEVEL_READING = "noise_level"


def _check_boxcar(settings: Settings) -> None:
    check_factor(settings["factor"])
    _check_correlation(settings)


def _check_gaussian(settings: Settings) -> None:
    check_gaussian(
        factor=settings["factor"],
        reach=settings["reach"],
        first=settings["first"],
        reflag_channels=settings["reflag_channels"],
        reflag_fraction=settings["reflag_fraction"],
    )
    _check_correlation(settings)


def _check_correlation(settings: Settings) -> None:
    if any(abs(value) > 1 for value in settings["correlation"]):
        raise ValueError("a correlation must be from -1 to 1")


def _after_boxcar(facts: Facts, settings: Settings) -> Facts:
    return _after_binning(facts, settings, np.ones(settings["factor"]))


def _after_gaussian(facts: Facts, settings: Settings) -> Facts:
    kernel = averaging.gaussian_kernel(settings["factor"], settings["reach"])
    return _after_binning(facts, settings, kernel)


def _after_binning(facts: Facts, settings: Settings, kernel: Floats) -> Facts:
    correlation = facts.correlation
    if settings["correlation"] and facts.variance_factor == 1:
        correlation = settings["correlation"]
    if correlation is None:
        return facts
    variance, lags = averaging.binned_noise(kernel, settings["factor"], correlation)
    # Rounded, so that the stored text is the same on every processor.
    return facts.replace(
        correlation=tuple(lags[: len(LAG_READINGS)].round(6) + 0.0),
        variance_factor=round(facts.variance_factor * variance, 6),
    )


@step(version="1", check=_check_boxcar, needs=AFTER_DICKE, changes=_after_boxcar)
def bin_boxcar(
    spectra: Spectra,
    *,
    factor: int = 8,
    model: LinearModel | None = None,
    weighting: Weighting = "flagged_samples",
    correlation: tuple[float, ...] = (),
) -> Spectra:
    """Average consecutive groups of channels. A last, incomplete group is dropped.

    Parameters
    ----------
    spectra : Spectra
        Spectra as Q or in K.
    factor : int
        The number of channels in a bin.
    model : LinearModel, optional
        Residuals to this model are binned. By default, those to the spectra's own, if any.
    weighting : str
        How a value's flag and sample count weight it.
    correlation : tuple of float
        The correlation of the spectrometer's channels 1, 2, ... apart, for `thermal_noise`. By
        default, what the facts of the spectra say.

    Returns
    -------
    Spectra
        The bins, each at its channels' mean frequency. An empty bin is NaN.
    """
    binned = averaging.bin_boxcar(
        spectra.freq_mhz,
        spectra.data,
        spectra.nsamples,
        all_flags(spectra),
        _smooth_part(spectra, model, weighting),
        factor=factor,
        weighting=weighting,
    )
    return _as_spectra(spectra, binned, correlation)


@step(version="1", check=_check_gaussian, needs=AFTER_DICKE, changes=_after_gaussian)
def bin_gaussian(
    spectra: Spectra,
    *,
    factor: int = 8,
    reach: int | None = None,
    first: int | None = 0,
    reflag_channels: int = 1,
    reflag_fraction: float = 0.25,
    model: LinearModel | None = None,
    weighting: Weighting = "flagged_uniform",
    correlation: tuple[float, ...] = (),
) -> Spectra:
    """Smooth with a Gaussian, and keep one channel in every few, as B18 did.

    Parameters
    ----------
    spectra : Spectra
        Spectra as Q or in K.
    factor : int
        The Gaussian's FWHM, in channels. One channel in so many is kept.
    reach : int, optional
        Where the Gaussian ends, in channels to each side. By default, 4 times ``factor``.
    first : int or None
        The first channel kept, counted from 0. None is half a bin in.
    reflag_channels : int
        A bin is flagged if this many channels at its centre all were. Odd, or 0 for never.
    reflag_fraction : float
        A bin is flagged if its weight is at most this fraction of ``factor`` channels.
    model : LinearModel, optional
        Residuals to this model are binned. By default, those to the spectra's own, if any.
    weighting : str
        How a value's flag and sample count weight it.
    correlation : tuple of float
        The correlation of the spectrometer's channels 1, 2, ... apart, for `thermal_noise`. By
        default, what the facts of the spectra say.

    Returns
    -------
    Spectra
        The bins. A flagged bin is NaN, and has no samples.
    """
    binned = averaging.bin_gaussian(
        spectra.freq_mhz,
        spectra.data,
        spectra.nsamples,
        all_flags(spectra),
        _smooth_part(spectra, model, weighting),
        factor=factor,
        reach=reach,
        first=first,
        reflag_channels=reflag_channels,
        reflag_fraction=reflag_fraction,
        weighting=weighting,
    )
    return _as_spectra(spectra, binned, correlation)


def _smooth_part(
    spectra: Spectra, model: LinearModel | None, weighting: Weighting
) -> Floats | None:
    warn_of_ignored_flags(spectra, weighting)
    if model is None:
        return spectra.model
    return fitted_rows(model, spectra.freq_mhz, spectra.data, channel_weights(spectra, weighting))


def _as_spectra(spectra: Spectra, binned: Binned, correlation: tuple[float, ...]) -> Spectra:
    if VARIANCE_READING in spectra.aux and len(spectra):
        if correlation:
            warn("correlation has no effect on channels that are binned already; leave it out")
        correlation = tuple(np.fmax.reduce(spectra.aux[lag], initial=-1) for lag in LAG_READINGS)
    variance, lags = binned.noise(correlation)
    aux = {key: values for key, values in spectra.aux.items() if key != NOISE_LEVEL_READING}
    for position, reading in enumerate(LAG_READINGS):
        aux[reading] = lags[position] if position < len(lags) else np.array(0.0)
    aux[VARIANCE_READING] = np.asarray(variance * spectra.aux.get(VARIANCE_READING, 1.0))
    return spectra.replace(
        freq_mhz=binned.freq_mhz,
        data=read_only(binned.data),
        nsamples=read_only(binned.nsamples),
        model=binned.model,
        flags={},
        aux=aux,
    )

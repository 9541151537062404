"""Steps that bin in frequency, and the thermal noise of what they give."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra, averaging
from edges_archive.analysis._basics import read_only
from edges_archive.analysis.averaging import Binned, Weighting, check_factor, check_gaussian
from edges_archive.analysis.flagging import fitted_rows
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._spectra import LOAD_K, NOISE_K
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Settings,
    all_flags,
    channel_weights,
    need_unit,
)

# Auxiliary readings that carry the noise's correlation from one binning to the next.
_LAGS = ("correlation_1", "correlation_2", "correlation_3")
_VARIANCE = "variance_factor"
_GAUSSIAN = ("factor", "reach", "first", "reflag_channels", "reflag_fraction")


def _check_correlation(settings: Settings) -> None:
    if any(abs(value) > 1 for value in settings["correlation"]):
        raise ValueError("a correlation must be from -1 to 1")


def _check_boxcar(settings: Settings) -> None:
    check_factor(settings["factor"])
    _check_correlation(settings)


@step(version="1", check=_check_boxcar)
def bin_boxcar(
    spectra: Spectra,
    *,
    factor: int = 8,
    model: LinearModel | None = None,
    weighting: Weighting = "flagged_samples",
    correlation: tuple[float, ...] = (),
) -> Spectra:
    """Average consecutive groups of `factor` channels; a last, incomplete group is dropped.

    Residuals to `model` are averaged, or else to the spectra's own model if they have one.
    `correlation` is that of the spectrometer's channels 1, 2, ... apart, for `thermal_noise`.
    """
    return _bin(spectra, averaging.bin_boxcar, model, correlation, weighting, factor=factor)


def _check_gaussian(settings: Settings) -> None:
    check_gaussian(*(settings[key] for key in _GAUSSIAN))
    _check_correlation(settings)


@step(version="1", check=_check_gaussian)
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
    """Smooth with a Gaussian whose FWHM is `factor` channels, and keep one channel in `factor`.

    The kernel ends `reach` channels to each side (by default 4 `factor`). `first` is the first
    channel kept ("none" for half a bin). A bin is flagged if the `reflag_channels` channels centred
    on it all were (0 for never), or if its weight is at most `reflag_fraction` of `factor`
    channels. `model` and `correlation` are as for `bin_boxcar`.
    """
    shape = dict(
        zip(_GAUSSIAN, (factor, reach, first, reflag_channels, reflag_fraction), strict=True)
    )
    return _bin(spectra, averaging.bin_gaussian, model, correlation, weighting, **shape)


def _bin(
    spectra: Spectra,
    method: Callable[..., Binned],
    model: LinearModel | None,
    correlation: tuple[float, ...],
    weighting: Weighting,
    **shape: Any,
) -> Spectra:
    need_unit(spectra, "K", "q")
    freq, fitted = spectra.freq_mhz, spectra.model
    if model:
        fitted = fitted_rows(model, freq, spectra.data, channel_weights(spectra, weighting))
    binned = method(
        freq,
        spectra.data,
        spectra.nsamples,
        all_flags(spectra),
        fitted,
        weighting=weighting,
        **shape,
    )
    if _VARIANCE in spectra.aux and len(spectra):
        correlation = tuple(np.fmax.reduce(spectra.aux[lag], initial=-1) for lag in _LAGS)
    variance, lags = binned.noise(correlation)
    aux = {**spectra.aux, **dict(zip(_LAGS, [*lags, 0.0, 0.0, 0.0], strict=False))}
    aux[_VARIANCE] = variance * spectra.aux.get(_VARIANCE, 1.0)
    return spectra.replace(
        freq_mhz=binned.freq_mhz,
        data=read_only(binned.data),
        nsamples=read_only(binned.nsamples),
        model=binned.model,
        flags={},
        aux=aux,
    )


def _check_noise(settings: Settings) -> None:
    averaging.radiometer_noise_k(
        0.0,
        channel_width_mhz=settings["channel_width_mhz"],
        integration_s=settings["integration_s"],
    )


@step(version="1", check=_check_noise)
def thermal_noise(
    spectra: Spectra,
    *,
    channel_width_mhz: float = 200 / 32768,
    integration_s: float = 40960 * 32768 / 200e6,
    receiver_k: float = 0.0,
    switched: bool = True,
) -> dict[str, Any]:
    """Tabulate the noise that the sample counts imply, and its correlation between bins.

    A sample is one channel of `channel_width_mhz` for `integration_s`; the defaults are those of
    EDGES-2. If `switched`, the noise of a 300 K load and a 1000 K noise source is included.
    """
    need_unit(spectra, "K")
    sigma_k = averaging.radiometer_noise_k(
        spectra.data,
        np.where(spectra.flagged, 0, spectra.nsamples),
        channel_width_mhz=channel_width_mhz,
        integration_s=integration_s,
        receiver_k=receiver_k,
        switched_k=(LOAD_K, NOISE_K) if switched else None,
    )
    sigma_k *= np.sqrt(np.reshape(spectra.aux.get(_VARIANCE, 1.0), (-1, 1)))
    per_row = row_labels(spectra)
    per_row["correlation"] = spectra.aux.get(_LAGS[0], np.full(len(spectra), np.nan))
    columns = {key: np.repeat(values, len(spectra.freq_mhz)) for key, values in per_row.items()}
    columns |= {"freq_mhz": np.tile(spectra.freq_mhz, len(spectra)), "sigma_k": sigma_k.ravel()}
    return {"thermal_noise": columns}

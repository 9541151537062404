"""Steps that convert, crop and model spectra."""

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import read_only
from edges_archive.analysis.averaging import Weighting
from edges_archive.analysis.flagging import fitted_rows
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import Settings, step
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Band,
    all_flags,
    channel_weights,
    check_ranges,
    reading,
)

B18_FOREGROUND = LinearModel("linphys", 5, beta=-2.55)
LOAD_K, NOISE_K = 300.0, 1000.0


def _to_approximate(facts: Facts, settings: Settings) -> Facts:
    if facts.level in ("approximate", "calibrated"):
        raise ValueError("the data are temperatures already; skip this step")
    return facts.replace(level="approximate", t_ns_k=NOISE_K, t_load_k=LOAD_K)


@step(version="1", elementwise=True, changes=_to_approximate)
def dicke(spectra: Spectra) -> Spectra:
    """Turn the three switch powers into the uncalibrated temperature, 300 K + 1000 K Q.

    Q is (source - load) / (noise - load). Data that are already Q are only rescaled. Where the
    noise source adds nothing the result is not finite, and so is never used.
    """
    if spectra.unit == "q":
        model = None if spectra.model is None else LOAD_K + NOISE_K * spectra.model
        return spectra.replace(data=LOAD_K + NOISE_K * spectra.data, model=model, unit="K")
    if spectra.unit == "K":
        raise ValueError("the data are temperatures already; skip this step")
    if spectra.p_load is None or spectra.p_noise is None:
        raise ValueError("the data have no load and noise-source powers")
    from edges_archive.analysis._basics import scaled_ratio

    temperature = np.empty(spectra.data.shape)
    for rows in zip(temperature, spectra.data, spectra.p_load, spectra.p_noise, strict=True):
        scaled_ratio(*rows, NOISE_K, LOAD_K)
    return spectra.replace(
        data=read_only(temperature), unit="K", p_load=None, p_noise=None, model=None
    )


@step(version="1", reads=reading("band_mhz"), check=check_ranges)
def crop(spectra: Spectra, *, band_mhz: Band = (50.0, 100.0)) -> Spectra:
    """Keep the channels of a band, both ends included."""
    return spectra.select(band_mhz=band_mhz)


@step(version="1")
def fit_model(
    spectra: Spectra,
    *,
    model: LinearModel = B18_FOREGROUND,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Fit a smooth model to each spectrum, for later cuts and averages to use.

    The data do not change. Values that came with no data and no flag are flagged here, so that
    the stored flags account for everything left out. So is a spectrum with too few channels to fit.
    """
    weights = channel_weights(spectra, weighting)
    fitted = fitted_rows(model, spectra.freq_mhz, spectra.data, weights)
    missing = ~(np.isfinite(spectra.data - fitted) & (spectra.nsamples > 0))
    if (named := all_flags(spectra)) is not None:
        missing &= ~named
    missing &= ~spectra.flagged.all(axis=1, keepdims=True)
    lost = np.count_nonzero(np.isnan(fitted[:, 0]) & weights.any(axis=1))
    warning = f"flagged {lost} of the spectra: too few usable channels for a {model} model"
    modelled = spectra.replace(model=read_only(fitted))
    return Output(modelled, missing, warnings=[warning] if lost else [])

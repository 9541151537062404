"""Steps that convert, crop and model spectra."""

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Band, read_only
from edges_archive.analysis.averaging import Weighting
from edges_archive.analysis.flagging import fitted_rows
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import Output, Settings, step, warn
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    all_flags,
    check_ranges,
    reading,
    weights_within_rows,
)

B18_FOREGROUND = LinearModel("linphys", 5, beta=-2.55)
LOAD_K, NOISE_K = 300.0, 1000.0
_ALREADY_IN_K = "the data are temperatures already; skip this step"


def _to_approximate(facts: Facts, settings: Settings) -> Facts:
    if facts.level in ("approximate", "calibrated"):
        raise ValueError(_ALREADY_IN_K)
    return facts.replace(level="approximate", t_ns_k=NOISE_K, t_load_k=LOAD_K)


@step(version="1", elementwise=True, changes=_to_approximate)
def dicke(spectra: Spectra) -> Spectra:
    """Turn the three switch powers into the approximate temperature, 1000 K Q + 300 K.

    Q is (source - load) / (noise - load). Where the noise source adds nothing the result is not
    finite, and so is never used.

    Parameters
    ----------
    spectra : Spectra
        Raw powers, or Q, which is only rescaled.

    Returns
    -------
    Spectra
        Approximate temperatures, in K.
    """
    if spectra.unit == "K":
        raise ValueError(_ALREADY_IN_K)
    if spectra.unit == "q":
        model = None if spectra.model is None else LOAD_K + NOISE_K * spectra.model
        return spectra.replace(data=LOAD_K + NOISE_K * spectra.data, model=model, unit="K")
    if spectra.p_load is None or spectra.p_noise is None:
        raise ValueError("the data have no load and noise-source powers")
    if spectra.model is not None:
        warn("a model of the raw powers is dropped here; put fit_model after this step")
    # Imported here, so that only a run on raw cycles loads compiled code.
    from edges_archive.analysis._basics import scaled_ratio

    temperature = np.empty(spectra.data.shape)
    powers = (spectra.data.ravel(), spectra.p_load.ravel(), spectra.p_noise.ravel())
    scaled_ratio(temperature.ravel(), *powers, NOISE_K, LOAD_K)
    return spectra.replace(
        data=read_only(temperature), unit="K", p_load=None, p_noise=None, model=None
    )


@step(version="1", reads=reading("band_mhz"), check=check_ranges)
def crop(spectra: Spectra, *, band_mhz: Band = (50.0, 100.0)) -> Spectra:
    """Keep the channels of a band.

    Parameters
    ----------
    spectra : Spectra
        Any spectra.
    band_mhz : pair of float
        The lowest and highest frequency to keep, in MHz. Both ends are included.

    Returns
    -------
    Spectra
        The same rows, with fewer channels.

    Examples
    --------
    >>> from edges_archive import Spectra
    >>> crop(spectra=Spectra([40, 60, 80], [9, 3, 1]), band_mhz=(50, 90)).freq_mhz
    array([60., 80.])
    """
    return spectra.select(band_mhz=band_mhz)


@step(version="1", gives="spectra")
def fit_model(
    spectra: Spectra,
    *,
    model: LinearModel = B18_FOREGROUND,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Fit a smooth model to each spectrum, for later cuts and averages to use.

    The data do not change. Values that came with no data and no flag are flagged here, so that
    the stored flags account for everything left out. So is a spectrum with too few channels to fit.

    Parameters
    ----------
    spectra : Spectra
        Any spectra.
    model : LinearModel
        The basis and its number of terms.
    weighting : str
        How a channel's flag and sample count weight it in the fit.

    Returns
    -------
    Output
        The spectra with their ``model``, and the new flags.
    """
    weights = weights_within_rows(spectra, weighting)
    fitted = fitted_rows(model, spectra.freq_mhz, spectra.data, weights)
    missing = ~(np.isfinite(spectra.data - fitted) & (spectra.nsamples > 0))
    if (already_flagged := all_flags(spectra)) is not None:
        missing &= ~already_flagged
    missing &= ~spectra.flagged.all(axis=1, keepdims=True)
    if lost := np.count_nonzero(np.isnan(fitted[:, 0]) & weights.any(axis=1)):
        warn(f"flagged {lost} of the spectra: too few usable channels for a {model} model")
    return Output(spectra.replace(model=read_only(fitted)), flags=missing)

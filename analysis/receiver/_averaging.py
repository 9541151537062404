"""From a lab source's raw cycles to one smooth spectrum of Q."""

from collections.abc import Iterable

import numpy as np

from edges_archive.analysis._basics import Floats, Spectra, band_slice

# The legacy program's ln 2. The exact value shifts Q by 2e-5.
_HALF_POWER = 0.69
_REACH_BINS = 4


def average_load(
    cycles: Spectra | Iterable[Spectra],
    *,
    smooth_range_mhz: tuple[float, float] = (40.0, 110.0),
    bin_size: int = 8,
) -> Spectra:
    """Average a lab source's cycles into one smooth spectrum of Q.

    Each cycle's own Q is averaged, without its flagged and non-finite values. The mean is then
    smoothed with a Gaussian and thinned.

    Parameters
    ----------
    cycles : Spectra or iterable of Spectra
        The cycles, whole or in chunks.
    smooth_range_mhz : (float, float)
        The band to smooth over, in MHz. The channels that are kept count from its first.
    bin_size : int
        The Gaussian's full width in channels, and the step between the channels kept.

    Returns
    -------
    Spectra
        One row of Q. Its ``nsamples`` is the number of cycles, smoothed alike.

    Raises
    ------
    ValueError
        If there are no cycles, or they are on different channels.
    """
    if bin_size < 1:
        raise ValueError("bin_size must be at least 1")
    if isinstance(cycles, Spectra):
        cycles = [cycles]
    freq, total, count = None, np.zeros(()), np.zeros(())
    for chunk in cycles:
        band = band_slice(chunk.freq_mhz, smooth_range_mhz)
        if freq is not None and not np.array_equal(freq, chunk.freq_mhz[band]):
            raise ValueError("the cycles of one source are on different channels")
        freq, q = chunk.freq_mhz[band], ratio(chunk)[:, band]
        total, count = total + np.nansum(q, axis=0), count + np.isfinite(q).sum(axis=0)
    if freq is None:
        raise ValueError("there are no cycles to average")
    weight = _smoothed(count, bin_size)
    mean = np.full_like(weight, np.nan)
    np.divide(_smoothed(total, bin_size), weight, out=mean, where=weight > 0)
    nsamples = weight / _smoothed(np.ones(len(freq)), bin_size)
    return Spectra(freq[::bin_size], mean, unit="q", nsamples=nsamples)


def ratio(spectra: Spectra) -> Floats:
    """Return Q for every value, NaN where it is flagged or undefined."""
    if spectra.facts.level == "calibrated":
        raise ValueError("the spectra are calibrated temperatures, which do not give Q")
    if spectra.unit == "q":
        q = spectra.data
    elif spectra.unit == "K":
        q = (spectra.data - spectra.facts.t_load_k) / spectra.facts.t_ns_k
    elif spectra.p_load is None or spectra.p_noise is None:
        raise ValueError("Q needs the power in all three switch positions")
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            q = (spectra.data - spectra.p_load) / (spectra.p_noise - spectra.p_load)
    return np.where(np.isfinite(q) & ~spectra.flagged, q, np.nan)


def _smoothed(values: Floats, size: int) -> Floats:
    if size == 1:
        return values.astype(float)
    reach = _REACH_BINS * size
    kernel = np.exp(-_HALF_POWER * (2 * np.arange(-reach, reach + 1) / size) ** 2)
    return np.convolve(values, kernel)[reach : reach + len(values) : size]

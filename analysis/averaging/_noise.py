"""Thermal noise: expected from sample counts, or measured from the data."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.averaging._weights import ratio

# The scatter of B18's nights goes as this power of their temperature. It is below 1 because the
# receiver adds noise of its own.
_NOISE_INDEX = 0.65
# Differences of this order, between channels this far apart, cancel any smooth sky. The noise of
# such channels is independent, for a spectrometer's window and for Gaussian bins.
_ORDER, _LAG = 6, 3
# Such differences overlap, so each is worth only this share of an independent sample.
_SHARE_OF_A_SAMPLE = 0.3
_FEWEST_DIFFERENCES = 10
_OUTLIER_SIGMAS = 5.0
_SIGMA_PER_MEDIAN = 1.4826


@dataclass(frozen=True)
class NoiseLevel:
    """A spectrum's noise as a multiple of ``noise_shape``, and the samples that measured it."""

    level: float
    n_samples: float

    @property
    def relative_error(self) -> float:
        """The standard error of the level, as a fraction of it."""
        return 1 / math.sqrt(2 * self.n_samples) if self.n_samples > 0 else math.inf


def noise_shape(temperature_k: Floats) -> Floats:
    """Return how the noise varies over a spectrum, where nothing else is known of it."""
    return np.maximum(abs(temperature_k), 1.0) ** _NOISE_INDEX


def level_of(sigma_k: Floats, temperature_k: Floats) -> float:
    """Return the multiple of ``noise_shape`` that matches some measured noise, or NaN."""
    scaled = sigma_k / noise_shape(temperature_k)
    scaled = scaled[np.isfinite(scaled)]
    if not len(scaled):
        return math.nan
    return float(np.sqrt(np.mean(scaled**2)))


def level_from_channels(temperature_k: Floats) -> NoiseLevel:
    """Measure one spectrum's noise from the differences of its channels. NaN is a flag."""
    count = max(len(temperature_k) - _ORDER * _LAG, 0)
    differences = np.zeros(count)
    for k in range(_ORDER + 1):
        differences += (-1) ** k * math.comb(_ORDER, k) * temperature_k[k * _LAG :][:count]
    middle_k = temperature_k[_ORDER * _LAG // 2 :][:count]
    scaled = abs(differences) / math.sqrt(math.comb(2 * _ORDER, _ORDER)) / noise_shape(middle_k)
    scaled = scaled[np.isfinite(scaled)]
    if len(scaled) < _FEWEST_DIFFERENCES:
        return NoiseLevel(math.nan, 0)
    # Interference that is not yet flagged must not count as noise.
    scaled = scaled[scaled <= _OUTLIER_SIGMAS * _SIGMA_PER_MEDIAN * np.median(scaled)]
    return NoiseLevel(float(np.sqrt(np.mean(scaled**2))), _SHARE_OF_A_SAMPLE * len(scaled))


def radiometer_noise_k(
    temperature_k: ArrayLike,
    nsamples: ArrayLike = 1.0,
    *,
    channel_width_mhz: float,
    integration_s: float,
    receiver_k: float = 0.0,
    switched_k: tuple[float, float] | None = None,
) -> Floats:
    """Return the thermal noise of an average, by the radiometer equation.

    Parameters
    ----------
    temperature_k : array_like
        The source's temperature, in K.
    nsamples : array_like
        The number of samples averaged. A sample is one unbinned channel of one cycle.
    channel_width_mhz : float
        The width of that channel, in MHz.
    integration_s : float
        The time on the source in that cycle, in seconds.
    receiver_k : float
        The receiver's own noise, in K.
    switched_k : pair of float, optional
        For a three-position switch, the load's temperature and the noise source's excess, in K.
        Their noise is then included, each being measured for as long as the source.

    Returns
    -------
    ndarray
        The standard deviation, in K. It is NaN where there are no samples.

    Raises
    ------
    ValueError
        If the width, the time or the noise source's excess is not positive.

    Examples
    --------
    >>> float(radiometer_noise_k(2000, 100, channel_width_mhz=0.01, integration_s=1))
    2.0
    """
    width_hz, time_s = 1e6 * plain(channel_width_mhz, "MHz"), plain(integration_s, "s")
    if not (width_hz > 0 and time_s > 0):
        raise ValueError("channel_width_mhz and integration_s must be positive")
    source, receiver = np.asarray(plain(temperature_k, "K"), float), plain(receiver_k, "K")
    variance = (source + receiver) ** 2
    if switched_k is not None:
        load, excess = (float(plain(value, "K")) for value in switched_k)
        if not excess > 0:
            raise ValueError("the noise source in switched_k must be above 0 K")
        q = (source - load) / excess
        variance += ((1 - q) * (load + receiver)) ** 2 + (q * (load + excess + receiver)) ** 2
    return np.sqrt(ratio(variance, width_hz * time_s * np.asarray(nsamples, float)))

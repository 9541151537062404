"""Thermal noise from sample counts."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.averaging._weights import ratio


def radiometer_noise_k(
    temperature_k: ArrayLike,
    nsamples: ArrayLike = 1.0,
    *,
    channel_width_mhz: float,
    integration_s: float,
    receiver_k: float = 0.0,
    switched_k: tuple[float, float] | None = None,
) -> Floats:
    """Return the standard deviation of an average of ``nsamples`` samples; NaN for none.

    A sample is one unbinned channel for ``integration_s``. For a three-position switch,
    ``switched_k`` is the temperature of the load and the excess of the noise source. Their noise
    is then included, each being measured for as long as the source.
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

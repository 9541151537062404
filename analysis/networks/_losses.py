"""What a lossy part at a physical temperature does to a source's temperature."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.networks._coax import Coax, coax
from edges_archive.analysis.networks._two_port import cascade

LOW_BAND_LINES = ("sc3792", "low_balun")


def balun_gain(
    freq_mhz: ArrayLike, reflection: ArrayLike, lines: Sequence[str | Coax] = LOW_BAND_LINES
) -> Floats:
    """Return the gain, 1 - loss, of the lines between an antenna and its receiver.

    Parameters
    ----------
    freq_mhz : array_like
        Frequencies in MHz.
    reflection : array_like
        The antenna's complex reflection at each frequency, as the receiver sees it.
    lines : sequence of str or Coax
        The lines, from the receiver outwards. By default the low-band connector, then its balun.

    Returns
    -------
    ndarray
        The gain at each frequency.

    Raises
    ------
    ValueError
        If there is no line, or the reflection is 1 or more in magnitude.

    Examples
    --------
    >>> round(float(balun_gain(75.012207, 0.0028592 + 0.2012143j)), 5)
    0.99401
    """
    if not lines:
        raise ValueError("lines must name at least one line")
    return cascade(*(coax(line).network(freq_mhz) for line in lines)).gain(reflection)


def add_loss(temperature_k: ArrayLike, gain: ArrayLike, ambient_k: ArrayLike) -> Floats:
    """Return a source's temperature as seen through a lossy part.

    Parameters
    ----------
    temperature_k : array_like
        The source's own temperature, in K.
    gain : array_like
        The part's gain, 1 - loss.
    ambient_k : array_like
        The part's physical temperature, in K.

    Returns
    -------
    ndarray
        ``gain * temperature_k + (1 - gain) * ambient_k``, in K.
    """
    ambient = _kelvin(ambient_k)
    return ambient + np.asarray(gain) * (_kelvin(temperature_k) - ambient)


def remove_loss(temperature_k: ArrayLike, gain: ArrayLike, ambient_k: ArrayLike) -> Floats:
    """Return the temperature of a source that was seen through a lossy part.

    Parameters
    ----------
    temperature_k : array_like
        The temperature that was seen, in K.
    gain : array_like
        The part's gain, 1 - loss.
    ambient_k : array_like
        The part's physical temperature, in K.

    Returns
    -------
    ndarray
        The source's own temperature, in K.

    Raises
    ------
    ValueError
        If a gain is not positive.
    """
    if (np.asarray(gain) <= 0).any():
        raise ValueError("a loss cannot be removed where the gain is not positive")
    ambient = _kelvin(ambient_k)
    return ambient + (_kelvin(temperature_k) - ambient) / np.asarray(gain)


def _kelvin(value: ArrayLike) -> Floats:
    return np.asarray(plain(value, "K"), float)

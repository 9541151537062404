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
    """Return the gain, 1 - loss, between an antenna and the receiver that sees ``reflection``.

    ``lines`` run from the receiver outwards: by default the low-band connector, then its balun.
    """
    if not lines:
        raise ValueError("lines must name at least one line")
    return cascade(*(coax(line).network(freq_mhz) for line in lines)).gain(reflection)


def add_loss(temperature_k: ArrayLike, gain: ArrayLike, ambient_k: ArrayLike) -> Floats:
    """Return a source's temperature as seen through a lossy part at ``ambient_k``."""
    ambient = _kelvin(ambient_k)
    return ambient + np.asarray(gain) * (_kelvin(temperature_k) - ambient)


def remove_loss(temperature_k: ArrayLike, gain: ArrayLike, ambient_k: ArrayLike) -> Floats:
    """Return the temperature of a source that was seen through a lossy part at ``ambient_k``."""
    if (np.asarray(gain) <= 0).any():
        raise ValueError("a loss cannot be removed where the gain is not positive")
    ambient = _kelvin(ambient_k)
    return ambient + (_kelvin(temperature_k) - ambient) / np.asarray(gain)


def _kelvin(value: ArrayLike) -> Floats:
    return np.asarray(plain(value, "K"), float)

"""A Galaxy of a few smooth parts, and a dipole's beam."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.beam import Beam

_LIGHT_M_MHZ = 299.792458
_HEIGHT_M = 0.6
# The rim of the ground plane adds a weak echo, so a ripple in frequency.
_RIM_ECHO, _RIM_PERIOD_MHZ = 0.003, 22.0
_STEP_DEG = 2


def model_galaxy(l_deg: ArrayLike, b_deg: ArrayLike) -> Floats:
    """Return an invented Galaxy: a uniform sky, a thick disc, a thin disc and a spur.

    Parameters
    ----------
    l_deg, b_deg : array_like
        Galactic longitude and latitude, in degrees.

    Returns
    -------
    ndarray
        The temperature at 408 MHz, in K.
    """
    lon = (np.asarray(plain(l_deg, "deg"), float) + 180) % 360 - 180
    lat = np.asarray(plain(b_deg, "deg"), float)
    thick = (17 + 30 * np.exp(-((lon / 70) ** 2))) * np.exp(-((lat / 24) ** 2))
    thin = (18 + 230 * np.exp(-((lon / 45) ** 2))) * np.exp(-((lat / 5) ** 2))
    spur = 22 * np.exp(-(((lon - 28) / 14) ** 2) - ((lat - 40) / 25) ** 2)
    return 19 + thick + thin + spur


def dipole_beam(freq_mhz: ArrayLike) -> Beam:
    """Return the beam of a short dipole, along azimuth 0, above a finite ground plane.

    Parameters
    ----------
    freq_mhz : array_like
        Increasing frequencies, in MHz.

    Returns
    -------
    Beam
        The gain on a grid of 2 degrees.
    """
    freq = np.atleast_1d(np.asarray(plain(freq_mhz, "MHz"), float))
    azimuth = np.radians(np.arange(0, 360, _STEP_DEG))[:, None]
    elevation = np.radians(np.arange(0, 91, _STEP_DEG))
    each = freq[:, None, None]
    image = np.sin(2 * np.pi * each / _LIGHT_M_MHZ * _HEIGHT_M * np.sin(elevation)) ** 2
    rim = 1 + _RIM_ECHO * np.cos(2 * np.pi * each / _RIM_PERIOD_MHZ) * np.cos(elevation) ** 2
    pattern = image * rim * (1 - (np.cos(elevation) * np.cos(azimuth)) ** 2)
    solid_angle_sr = np.radians(_STEP_DEG) ** 2 * np.cos(elevation)
    total_sr = (pattern * solid_angle_sr).sum(axis=(1, 2), keepdims=True)
    return Beam(freq, 4 * np.pi * pattern / total_sr)

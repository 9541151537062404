"""Where spectra were taken, and what was done to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Site:
    """Where an antenna stands.

    Parameters
    ----------
    latitude_deg : float
        Geodetic latitude, in degrees.
    longitude_deg : float
        Longitude, in degrees, positive to the east.
    height_m : float
        Height above the ellipsoid, in metres.
    """

    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0


EDGES_SITE = Site(-26.714778, 116.605528)


@dataclass(frozen=True)
class Stamp:
    """One thing that was done to spectra, as their ``history`` records it.

    Parameters
    ----------
    step : str
        The step's function, or "load".
    version : str
        Its version.
    settings : mapping
        Its settings, with defaults filled in.
    inputs : tuple of str
        The ids of the files and products that it used.
    """

    step: str
    version: str
    settings: Mapping[str, Any]
    inputs: tuple[str, ...] = ()

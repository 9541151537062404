"""From Galactic directions to those of an antenna on the ground."""

from typing import Any

import erfa
import numpy as np

from edges_archive.analysis._basics import Floats, utc_times


def _about_z(angle_deg: float) -> Floats:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _tilt(latitude_deg: float) -> Floats:
    """Turn the z axis to a latitude, towards x."""
    cos, sin = np.cos(np.radians(latitude_deg)), np.sin(np.radians(latitude_deg))
    return np.array([[sin, 0, cos], [0, 1, 0], [-cos, 0, sin]])


def legacy_equatorial() -> tuple[Floats, Floats]:
    """Return B18's rotation from Galactic axes, with its rounded pole, and no aberration."""
    return _about_z(192.85) @ _tilt(27.1) @ _about_z(57.0611587), np.zeros(3)


def apparent_equatorial(time_utc: Any) -> tuple[Floats, Floats]:
    """Return the rotation to the true equator and equinox, and the Earth's velocity over c there.

    These are the IAU routines that astropy calls. A minute between UTC and TT is immaterial.
    """
    days = float((utc_times(time_utc)[0] - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    if np.isnan(days):
        raise ValueError("astropy coordinates need the date of the observation")
    axes = erfa.s2c(*erfa.g2icrs(np.radians([0, 90, 0]), np.radians([0, 0, 90]))).T
    of_date = erfa.pnm06a(2440587.5, days)
    velocity = erfa.ufunc.epv00(2440587.5, days)[1]["v"] / erfa.DC
    return of_date @ axes, of_date @ velocity


def to_antenna(lst_hours: float, latitude_deg: float, azimuth_deg: float) -> Floats:
    """Return the matrix from equatorial axes to: along the antenna, to its right, and up."""
    north_east_up = np.diag([-1, 1, 1]) @ _tilt(latitude_deg).T @ _about_z(-15 * lst_hours)
    return _about_z(-azimuth_deg) @ north_east_up

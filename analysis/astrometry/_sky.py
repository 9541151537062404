"""Sidereal time, hour angles and altitudes, by the IAU 2006/2000A models."""

from collections.abc import Callable
from typing import Any

import erfa
import numpy as np

from edges_archive.analysis._basics import EDGES_SITE, Floats, Site, plain, utc_times
from edges_archive.analysis.astrometry import _earth

GALACTIC_CENTRE_DEG = (266.41683, -29.00781)
"""Right ascension and declination (ICRS) of Sagittarius A*."""

_WGS84 = 1


def lst_hours(time_utc: Any, site: Site = EDGES_SITE) -> Floats:
    """Return the apparent local sidereal time.

    UT1 comes from the table installed with astropy, whose last value holds for later dates.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.
    site : Site
        Where the observer stands. By default, EDGES at the Murchison observatory.

    Returns
    -------
    numpy.ndarray
        LST in hours, from 0 to 24, in the shape of ``time_utc``. It is NaN where a time is NaT.

    Examples
    --------
    >>> lst_hours(["2022-08-08T12:00"]).round(3)
    array([16.905])
    """
    return _each(time_utc, lambda days: _hours(days, site, _earth.ephemeris(days, _earth.ORIGINS)))


def gha_hours(time_utc: Any, site: Site = EDGES_SITE) -> Floats:
    """Return the apparent hour angle of the Galactic centre.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.
    site : Site
        Where the observer stands. By default, EDGES at the Murchison observatory.

    Returns
    -------
    numpy.ndarray
        GHA in hours, from 0 to 24, in the shape of ``time_utc``. It is NaN where a time is NaT.
    """

    def hour_angle(days: Floats) -> Floats:
        x, y, _ = _direction(days, *GALACTIC_CENTRE_DEG).T
        return _hours(days, site, np.arctan2(y, x))

    return _each(time_utc, hour_angle)


def sun_alt_deg(time_utc: Any, site: Site = EDGES_SITE) -> Floats:
    """Return the altitude of the Sun's centre, without refraction.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.
    site : Site
        Where the observer stands. By default, EDGES at the Murchison observatory.

    Returns
    -------
    numpy.ndarray
        Altitude in degrees, in the shape of ``time_utc``. It is NaN where a time is NaT.

    Examples
    --------
    >>> sun_alt_deg(["2022-08-08T12:00"]).round(1)
    array([-29.3])
    """
    return _each(time_utc, lambda days: _body_alt_deg(days, site, _earth.SUN_M))


def moon_alt_deg(time_utc: Any, site: Site = EDGES_SITE) -> Floats:
    """Return the altitude of the Moon's centre, as seen from the site and without refraction.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.
    site : Site
        Where the observer stands. By default, EDGES at the Murchison observatory.

    Returns
    -------
    numpy.ndarray
        Altitude in degrees, in the shape of ``time_utc``. It is NaN where a time is NaT.
    """
    return _each(time_utc, lambda days: _body_alt_deg(days, site, _earth.MOON_M))


def alt_deg(time_utc: Any, site: Site = EDGES_SITE, *, ra_deg: Any, dec_deg: Any) -> Floats:
    """Return the altitude of one position on the sky, without refraction.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.
    site : Site
        Where the observer stands. By default, EDGES at the Murchison observatory.
    ra_deg, dec_deg : float or astropy.units.Quantity
        Right ascension and declination (ICRS), in degrees.

    Returns
    -------
    numpy.ndarray
        Altitude in degrees, in the shape of ``time_utc``. It is NaN where a time is NaT.

    Raises
    ------
    ValueError
        If the position is not on the sky.
    """
    ra, dec = float(plain(ra_deg, "deg")), float(plain(dec_deg, "deg"))
    if not (np.isfinite(ra) and abs(dec) <= 90):
        raise ValueError(f"ra_deg = {ra:g}, dec_deg = {dec:g} is not a position on the sky")
    return _each(
        time_utc, lambda days: _alt_deg(_earth_fixed(days, _direction(days, ra, dec)), site)
    )


def _each(time_utc: Any, compute: Callable[[Floats], Floats]) -> Floats:
    days = _earth.unix_days(utc_times(time_utc))
    known = np.isfinite(days)
    values = np.full(days.shape, np.nan)
    values[known] = compute(days[known])
    return values


def _hours(days: Floats, site: Site, ra_rad: Floats) -> Floats:
    """Return the hour angle of a right ascension counted from the celestial intermediate origin."""
    return (np.degrees(_earth.rotation_rad(days) - ra_rad) + site.longitude_deg) / 15 % 24


def _direction(days: Floats, ra_deg: float, dec_deg: float) -> Floats:
    """Return where a distant source appears, with precession, nutation and aberration."""
    axes = _earth.ephemeris(days, _earth.ICRS_AXES).reshape(-1, 3, 3)
    towards = erfa.s2c(np.radians(ra_deg), np.radians(dec_deg))
    return (axes * towards).sum(axis=2) + _earth.ephemeris(days, _earth.VELOCITY_C)


def _body_alt_deg(days: Floats, site: Site, body: slice) -> Floats:
    observer_m = erfa.gd2gc(_WGS84, *_radians(site), site.height_m)
    return _alt_deg(_earth_fixed(days, _earth.ephemeris(days, body)) - observer_m, site)


def _earth_fixed(days: Floats, vectors: Floats) -> Floats:
    angle = _earth.rotation_rad(days)
    cos, sin, (x, y, z) = np.cos(angle), np.sin(angle), vectors.T
    return np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=1)


def _alt_deg(vectors: Floats, site: Site) -> Floats:
    upward = (vectors * erfa.s2c(*_radians(site))).sum(axis=1) / np.linalg.norm(vectors, axis=1)
    return np.degrees(np.arcsin(upward.clip(-1, 1)))


def _radians(site: Site) -> tuple[float, float]:
    return np.radians(site.longitude_deg), np.radians(site.latitude_deg)

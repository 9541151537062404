"""B18's approximate sidereal time: a constant rate, at a rounded site."""

from typing import Any

import numpy as np

from edges_archive.analysis._basics import Floats, Site, utc_times

LEGACY_SITE = Site(-26.7, 116.5)

_SIDEREAL_DAY_S = 86164.09053
# A Unix time at which the Greenwich sidereal time was zero.
_EPOCH_S = 1293902158.0778
_GALACTIC_CENTRE_HOURS = 17 + 45.67 / 60


def legacy_lst_hours(time_utc: Any) -> Floats:
    """Return B18's LST, which is about 25 s behind the apparent LST at the true site.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.

    Returns
    -------
    numpy.ndarray
        LST in hours, from 0 to 24, in the shape of ``time_utc``. It is NaN where a time is NaT.
    """
    unix_s = (utc_times(time_utc) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    turns = (unix_s - _EPOCH_S) / _SIDEREAL_DAY_S
    return (24 * (turns % 1) + LEGACY_SITE.longitude_deg / 15) % 24


def legacy_gha_hours(time_utc: Any) -> Floats:
    """Return B18's hour angle of the Galactic centre.

    Parameters
    ----------
    time_utc : array_like
        Times in UTC: numpy datetimes, ISO text or astropy times.

    Returns
    -------
    numpy.ndarray
        GHA in hours, from 0 to 24, in the shape of ``time_utc``. It is NaN where a time is NaT.
    """
    return (legacy_lst_hours(time_utc) - _GALACTIC_CENTRE_HOURS) % 24

"""Sidereal time and altitudes, for any date and with no download.

Times are UTC: numpy datetimes, ISO text or astropy times. Every result has a value per time,
which is NaN where the time is NaT. Altitudes are topocentric and without refraction.
"""

from edges_archive.analysis.astrometry._legacy import (
    LEGACY_SITE,
    legacy_gha_hours,
    legacy_lst_hours,
)
from edges_archive.analysis.astrometry._sky import (
    GALACTIC_CENTRE_DEG,
    alt_deg,
    gha_hours,
    lst_hours,
    moon_alt_deg,
    sun_alt_deg,
)
from edges_archive.analysis.astrometry._sources import source_position_deg

__all__ = [
    "GALACTIC_CENTRE_DEG",
    "LEGACY_SITE",
    "alt_deg",
    "gha_hours",
    "legacy_gha_hours",
    "legacy_lst_hours",
    "lst_hours",
    "moon_alt_deg",
    "source_position_deg",
    "sun_alt_deg",
]

"""The places where EDGES has observed, by the names that headers and users give them."""

import math
import re

from edges_archive.analysis import EDGES_SITE, Site
from edges_archive.store._support import ArchiveError, suggest

# From edges-analysis 8.5.1, edges/const.py.
DEVON_ISLAND = Site(75.433, -89.81)

_SITES = {
    "mro": EDGES_SITE,
    "murchison": EDGES_SITE,
    "inyarrimanha": EDGES_SITE,
    "edges-low": EDGES_SITE,
    "devon": DEVON_ISLAND,
    "devon-island": DEVON_ISLAND,
    "edges3-devon": DEVON_ISLAND,
    # A receiver on the bench sees no sky. Its cycles get the usual site, which nothing uses.
    "asulab": EDGES_SITE,
    "lab": EDGES_SITE,
    # The demo's files say this, and are simulated for the usual site.
    "simulated": EDGES_SITE,
}
_LOWEST_M = -500
_HIGHEST_M = 50_000


def site_named(name: str) -> Site | None:
    """Return the site with this name, whatever its letter case and punctuation."""
    for known, site in _SITES.items():
        if _letters(known) == _letters(name):
            return site
    return None


def parse_site(text: str) -> Site:
    """Return the site that a user gave, by name or as ``LAT,LON[,HEIGHT_M]``."""
    if site := site_named(text):
        return site
    try:
        numbers = [float(field) for field in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (2, 3) or not all(map(math.isfinite, numbers)):
        raise ArchiveError(
            f"site {text!r} is not a known name ({suggest(text.lower(), _SITES)}), nor "
            "LAT,LON[,HEIGHT_M] in degrees north, degrees east and metres"
        )
    latitude_deg, longitude_deg, height_m = [*numbers, 0.0][:3]
    if abs(latitude_deg) > 90:
        raise ArchiveError(f"site {text!r}: the latitude comes first, and is from -90 to 90")
    if not -180 <= longitude_deg <= 360:
        raise ArchiveError(f"site {text!r}: the longitude is in degrees east, from -180 to 360")
    if not _LOWEST_M <= height_m <= _HIGHEST_M:
        raise ArchiveError(
            f"site {text!r}: the height is in metres above sea level, "
            f"from {_LOWEST_M} to {_HIGHEST_M}"
        )
    if longitude_deg > 180:
        longitude_deg = round(longitude_deg - 360, 10)
    return Site(latitude_deg, longitude_deg, height_m)


def site_text(site: Site) -> str:
    """Return the one spelling of a site that is stored, which ``parse_site`` reads back."""
    numbers = (site.latitude_deg, site.longitude_deg, site.height_m)
    return ",".join(repr(float(number)) for number in numbers)


def _letters(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())

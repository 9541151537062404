"""Bright radio sources by name, so that choosing one needs no network."""

import difflib
import re
from typing import NamedTuple


class SkySource(NamedTuple):
    """A source's ICRS position, good to an arcminute or to its own size, and its other names."""

    ra_deg: float
    dec_deg: float
    aliases: tuple[str, ...] = ()


_SOURCES = {
    "Cas A": SkySource(350.850, 58.815, ("Cassiopeia A", "3C 461")),
    "Cen A": SkySource(201.365, -43.019, ("Centaurus A", "NGC 5128")),
    "Cyg A": SkySource(299.868, 40.734, ("Cygnus A", "3C 405")),
    "For A": SkySource(50.674, -37.208, ("Fornax A", "NGC 1316")),
    "Her A": SkySource(252.784, 4.993, ("Hercules A", "3C 348")),
    "Hya A": SkySource(139.524, -12.096, ("Hydra A", "Hyd A", "3C 218")),
    "Ori A": SkySource(83.822, -5.391, ("Orion A", "Orion Nebula", "M 42")),
    "Pic A": SkySource(79.957, -45.779, ("Pictor A",)),
    "Pup A": SkySource(126.029, -42.997, ("Puppis A",)),
    "Sgr A*": SkySource(
        266.41683, -29.00781, ("Sagittarius A*", "Galactic centre", "Galactic center")
    ),
    "Tau A": SkySource(83.633, 22.015, ("Taurus A", "Crab", "Crab Nebula", "M 1", "3C 144")),
    "Vela": SkySource(128.836, -45.176, ("Vela X", "Vela pulsar")),
    "Vir A": SkySource(187.706, 12.391, ("Virgo A", "M 87", "3C 274")),
    "3C 48": SkySource(24.422, 33.160),
    "3C 123": SkySource(69.268, 29.671),
    "3C 147": SkySource(85.651, 49.852),
    "3C 196": SkySource(123.400, 48.217),
    "3C 273": SkySource(187.278, 2.052),
    "3C 286": SkySource(202.785, 30.509),
    "3C 295": SkySource(212.836, 52.203),
    "3C 353": SkySource(260.117, -0.980),
    "3C 380": SkySource(277.382, 48.746),
    "3C 444": SkySource(333.607, -17.027),
    "LMC": SkySource(80.894, -69.756, ("Large Magellanic Cloud",)),
    "SMC": SkySource(13.187, -72.829, ("Small Magellanic Cloud",)),
    "North Galactic Pole": SkySource(192.859, 27.128, ("NGP",)),
    "South Galactic Pole": SkySource(12.859, -27.128, ("SGP",)),
}


def source_position_deg(name: str) -> tuple[float, float]:
    """Look up a bright radio source in a small built-in table.

    Parameters
    ----------
    name : str
        Such as "Cen A", "Centaurus A" or "3C 405". Case, spaces and punctuation are ignored.

    Returns
    -------
    ra_deg, dec_deg : float
        Its ICRS right ascension and declination, in degrees.

    Raises
    ------
    ValueError
        If the table lacks the name. The message lists those that it has.

    Examples
    --------
    >>> source_position_deg("cygnus a")
    (299.868, 40.734)
    """
    main_names = {
        _folded(spelling): main
        for main, source in _SOURCES.items()
        for spelling in (main, *source.aliases)
    }
    wanted = _folded(name)
    if wanted in main_names:
        source = _SOURCES[main_names[wanted]]
        return source.ra_deg, source.dec_deg
    if wanted in ("sun", "moon"):
        raise ValueError(f"{name} has no fixed position; use the step {wanted}")
    close = difflib.get_close_matches(wanted, main_names, n=1, cutoff=0.8)
    hint = f" (did you mean {main_names[close[0]]!r}?)" if close else ""
    raise ValueError(
        f"no source named {name!r}{hint}; give ra_deg and dec_deg, or choose from "
        f"{', '.join(_SOURCES)}"
    )


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()

"""Sky surveys: HEALPix FITS, and the legacy pipeline's grid."""

import math
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MHZ_PER,
    ProblemLog,
    glimpse,
    read_lines,
    read_rows,
    shown,
    unit_in,
)
from edges_archive.store._support import BadFileError, one_line

MAX_NSIDE = 1024
_GRID = (512, 1024)
_BLANKS = (-1.6375e30, -32768.0)
_KELVIN_PER = {"k": 1.0, "kelvin": 1.0, "mk": 1e-3, "millikelvin": 1e-3, "uk": 1e-6}
_SURVEYS_MHZ = {r"haslam|rema408": 408.0, r"landecker": 150.0, r"maipu|guzman": 45.0}
_TEMPERATURE_COLUMNS = ("TEMPERATURE", "I_STOKES", "T", "I", "INTENSITY", "SIGNAL")
# Polarisation, counts, weights and errors.
_OTHER_COLUMN = re.compile(
    r"^[QU](_|$)|POLARI[SZ]ATION|N_?OBS|HITS|WEIGHT|MASK|ERR|SIGMA|RMS|COV|VARIANCE|INDEX|BETA"
)
_FRAMES = {"G": "galactic", "GALACTIC": "galactic", "E": "ecliptic", "ECLIPTIC": "ecliptic"}
_FRAMES |= dict.fromkeys(("C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5"), "equatorial")
_ORDERINGS = {"RING": "ring", "NESTED": "nested", "NEST": "nested"}
_FREQUENCY_KEYS = ("FREQ", "FREQUENC", "FREQUENZ", "RESTFREQ", "RESTFRQ")


def _is_healpix(source: Source) -> bool:
    marked = re.search(rb"PIXTYPE = +'HEALPIX|ORDERING= +'|NSIDE   = ", source.head, re.IGNORECASE)
    return source.head.startswith(b"SIMPLE  =") and bool(marked)


def _read_healpix(source: Source) -> Parsed:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(source.path) as hdus:
            return _healpix(source, hdus)
    except (BadFileError, MemoryError):
        raise
    except Exception as error:  # astropy has no one error for a damaged file
        raise source.refuse(f"the FITS file is damaged: {one_line(error)[:120]}") from None


def _healpix(source: Source, hdus: Any) -> Parsed:
    problems = ProblemLog()
    hdu = hdus[1]
    if hdu.header.get("XTENSION") != "BINTABLE":
        raise source.refuse("extension 1 is not a binary table")
    header = hdus[0].header.copy()
    header.update(hdu.header)
    size = hdu.header["NAXIS1"] * hdu.header["NAXIS2"]
    if hdu.fileinfo()["datLoc"] + size > source.path.stat().st_size:
        raise source.refuse("the FITS file is cut short")
    names = [name.upper() for name in hdu.columns.names]
    explicit = names[0] == "PIXEL" and len(names) > 1
    column = _temperature_column(source, names, explicit=explicit)
    stored = hdu.data.field(column)
    nside = int(header.get("NSIDE") or math.isqrt(stored.size // 12))
    if not 0 < nside <= MAX_NSIDE:
        raise source.refuse(f"NSIDE is {nside}, not 1 to {MAX_NSIDE}; degrade the map")
    pixels = 12 * nside**2
    if stored.size > pixels or (stored.size < pixels and not explicit):
        raise source.refuse(f"NSIDE {nside} needs {pixels} pixels, but there are {stored.size}")
    freq_mhz, options = _survey_mhz(source, header, problems)
    values = np.array(stored, float).ravel()
    for blank in (*_BLANKS, header.get("BAD_DATA"), header.get(f"TNULL{column + 1}")):
        if isinstance(blank, int | float):
            values[np.abs(values - blank) <= 1e-6 * abs(blank)] = np.nan
    values[np.isinf(values)] = np.nan
    values *= _kelvin_per(source, hdu.columns[column].unit or header.get("BUNIT"), problems)
    if explicit:
        values = _spread(source, values, hdu.data.field(0).ravel(), pixels)
    if np.isnan(values).all():
        raise source.refuse("every pixel is blank")
    l_deg, b_deg = _galactic(source, nside, header, problems)
    table = {
        "freq_mhz": freq_mhz,
        "l_deg": l_deg,
        "b_deg": b_deg,
        "area_sr": 4 * np.pi / pixels,
        "temperature_k": values,
    }
    metadata = {"freq_mhz": freq_mhz, "nside": nside}
    return Parsed(
        "sky_map",
        {"sky_maps": table},
        problems=problems.listed(),
        metadata=metadata,
        options=options,
    )


def _temperature_column(source: Source, names: list[str], *, explicit: bool) -> int:
    """Return the column named as a temperature, or else the first that is not something else."""
    for wanted in _TEMPERATURE_COLUMNS:
        if wanted in names:
            return names.index(wanted)
    for position, name in enumerate(names):
        if not (explicit and name == "PIXEL") and not _OTHER_COLUMN.search(name):
            return position
    raise source.refuse(f"no column of {shown(', '.join(names))} is a temperature")


def _spread(source: Source, values: Floats, index: NDArray[Any], pixels: int) -> Floats:
    """Put the pixels of a partial map in their places; the others are blank."""
    if index.min() < 0 or index.max() >= pixels or len(np.unique(index)) != len(values):
        raise source.refuse("the column PIXEL repeats a pixel, or names one that does not exist")
    whole = np.full(pixels, np.nan)
    whole[index] = values
    return whole


def _kelvin_per(source: Source, unit: str | None, problems: ProblemLog) -> float:
    # Thermodynamic and brightness temperature are the same at these frequencies.
    word = re.split(r"[_,( ]|cmb|rj", str(unit or "").strip().lower())[0]
    if word in ("", "unknown", "none"):
        problems.add(None, "the header gives no unit; the map was taken to be in K")
        return 1.0
    if word not in _KELVIN_PER:
        raise source.refuse(f"the map is in {shown(str(unit))}, not in K, mK or uK")
    return _KELVIN_PER[word]


def _galactic(
    source: Source, nside: int, header: Any, problems: ProblemLog
) -> tuple[Floats, Floats]:
    import astropy_healpix
    import erfa

    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in _ORDERINGS:
        raise source.refuse(f"ORDERING is {shown(ordering)}; the header must say RING or NESTED")
    system = str(header.get("COORDSYS") or header.get("SKYCOORD") or "").strip().upper()
    if system in ("", "UNKNOWN"):
        problems.add(None, "the header gives no COORDSYS; the map was taken to be Galactic")
    elif system not in _FRAMES:
        raise source.refuse(f"COORDSYS is {shown(system)}, not Galactic, equatorial or ecliptic")
    frame = _FRAMES.get(system, "galactic")
    order = _ORDERINGS[ordering]
    angles = astropy_healpix.healpix_to_lonlat(np.arange(12 * nside**2), nside, order=order)
    longitude, latitude = (angle.rad for angle in angles)
    if frame == "ecliptic":
        rotation = erfa.ecm06(erfa.DJ00, 0.0)
        longitude, latitude = erfa.c2s(erfa.s2c(longitude, latitude) @ rotation)
    if frame != "galactic":
        longitude, latitude = erfa.icrs2g(longitude, latitude)
    return np.rad2deg(longitude), np.rad2deg(latitude)


def _survey_mhz(
    source: Source, header: Any, problems: ProblemLog
) -> tuple[float, dict[str, float]]:
    """Return the survey's frequency: from the header, else from the user, else from the name."""
    given = source.options.survey_mhz
    if given is not None and not 0 < given < math.inf:
        raise source.refuse(f"--survey-mhz {given:g} is not a frequency")
    if stated := _stated_mhz(header):
        if given is not None and not math.isclose(given, stated):
            problems.add(None, f"the header says {stated:g} MHz, so --survey-mhz was not used")
        return stated, {}
    if freq_mhz := given or _named_mhz(source.name.lower()):
        return freq_mhz, {"survey_mhz": freq_mhz}
    raise source.refuse("neither header nor name gives the survey's frequency; give --survey-mhz")


def _named_mhz(name: str) -> float | None:
    if found := re.search(r"(?<![\d.])(\d+(?:\.\d+)?)[ _-]?([mg]hz)", name):
        return float(found[1]) * MHZ_PER[found[2]]
    return next((mhz for pattern, mhz in _SURVEYS_MHZ.items() if re.search(pattern, name)), None)


def _stated_mhz(header: Any) -> float | None:
    for key in _FREQUENCY_KEYS:
        text = str(header.get(key, "")).strip().lower()
        found = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d\d?)?)\s*([kmg]?hz)?", text)
        if found is None or not (value := float(found[1])):
            continue
        if unit := found[2] or unit_in(header.comments[key]):
            return round(value * MHZ_PER[unit], 9)
        if value > 1e6:
            return value / 1e6
        if 10 <= value <= 5000:
            return value
    return None


def _is_grid(source: Source) -> bool:
    seen = glimpse(source)
    return seen.width == _GRID[1] or (bool(seen.rows) and "408-all" in source.name.lower())


def _read_grid(source: Source) -> Parsed:
    problems = ProblemLog()
    values = read_rows(source, read_lines(source), _GRID[1:], problems).values
    if values.shape != _GRID:
        raise source.refuse(f"the sky grid has {len(values)} whole rows, not {_GRID[0]}")
    # The one known grid is at 408 MHz; any other needs a frequency in its name, or an option.
    header = {}
    if "408" in source.name:
        header["FREQ"] = "408 MHz"
    freq_mhz, options = _survey_mhz(source, header, problems)
    step_deg = 180 / _GRID[0]
    b_deg = np.repeat((np.arange(_GRID[0]) - _GRID[0] // 2) * step_deg, _GRID[1])
    l_deg = np.tile((_GRID[1] // 2 - np.arange(_GRID[1])) * step_deg % 360, _GRID[0])
    table = {
        "freq_mhz": freq_mhz,
        "l_deg": l_deg,
        "b_deg": b_deg,
        "area_sr": np.cos(np.deg2rad(b_deg)) * np.deg2rad(step_deg) ** 2,
        "temperature_k": values.ravel(),
    }
    metadata = {"freq_mhz": freq_mhz}
    return Parsed(
        "sky_map",
        {"sky_maps": table},
        problems=problems.listed(),
        metadata=metadata,
        options=options,
    )


HEALPIX = Reader("healpix", "2", _is_healpix, _read_healpix)
GRID = Reader("sky_grid", "1", _is_grid, _read_grid)

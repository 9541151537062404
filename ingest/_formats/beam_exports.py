"""Beams exported from CST and HFSS: a header, then rows of two angles and a gain."""

import re

import numpy as np

from edges_archive.ingest._formats._beam_grid import (
    Floats,
    IncompleteError,
    Plane,
    from_db,
    is_full_circle,
    on_grid,
    parsed_beam,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MHZ_PER,
    Problems,
    Rows,
    cells,
    delimiter_of,
    glimpse,
    number,
    read_lines,
    read_rows,
    require,
    shown,
    unit_in,
)

_WITH_UNIT = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?([kmg]?hz)")
_ANGLE = re.compile(r"(theta|phi)[\s_/]*([\[(]?\s*(deg\.?|degrees|rad|)\s*[\])]?)")


def _titles(source: Source) -> list[str]:
    """Return the names of the columns, if two of them are the angles."""
    seen = glimpse(source)
    for line in seen.preamble.splitlines():
        line = re.sub(" +", " ", line[:2000].lstrip("# "))
        # CST separates its titles by spaces, but ends each with a unit in square brackets.
        bracketed = [title.strip(' \t,;"') for title in re.findall(r"[^]]*\]", line)]
        for titles in (cells(line, delimiter_of(line)), bracketed, line.split()):
            angles = sorted(found[1] for title in titles if (found := _ANGLE.fullmatch(title)))
            if angles == ["phi", "theta"] and len(titles) > 2:
                # Only the columns up to the gain need names.
                return titles + [""] * (seen.width - len(titles))
    if seen.width >= 3 and re.search(r"farfield ?\(f ?=", source.name.lower()):
        gain = "db" if re.search(r"(?<![a-z])db", seen.preamble) else "gain"
        return ["theta", "phi", gain] + [""] * (seen.width - 3)
    return []


def _read(source: Source) -> Parsed:
    problems, titles = Problems(), _titles(source)
    rows = read_rows(source, read_lines(source), (len(titles),), problems)
    angles: dict[str, Floats] = {}
    others: list[tuple[str, Floats]] = []
    freq_mhz = None
    for title, column in zip(titles, rows.values.T, strict=True):
        if found := _ANGLE.fullmatch(title):
            angles[found[1]] = np.rad2deg(column.clip(-99, 99)) if found[3] == "rad" else column
        elif title.startswith("freq") and (unit := unit_in(title)):
            freq_mhz = (column.clip(-1, 1e15) * MHZ_PER[unit]).round(9)
        else:
            others.append((title, column))
    if not others:
        raise source.refuse("no column holds a gain")
    if len({*_WITH_UNIT.findall(" ".join(titles))}) > 1:
        raise source.refuse("the columns are of several frequencies; export one to each file")
    title, column = next((item for item in others if "total" in item[0]), others[0])
    gain = _linear(source, title, column, rows)
    options: dict[str, float | str] = {}
    if freq_mhz is None:
        one_mhz, options = _export_frequency(source, " ".join(titles))
        freq_mhz = np.full(len(gain), one_mhz)
    order = np.argsort(freq_mhz, kind="stable")
    planes = []
    for at in np.split(order, np.flatnonzero(np.diff(freq_mhz[order])) + 1):
        azimuth_deg, grid = _whole_grid(source, angles["theta"][at], angles["phi"][at], gain[at])
        planes.append(Plane(rows.lines[at[0]], freq_mhz[at[0]], azimuth_deg, grid))
    return parsed_beam(source, planes, problems, options)


def _linear(source: Source, title: str, values: Floats, rows: Rows) -> Floats:
    if re.search(r"(?<![a-z])db", title):
        return from_db(source, values, rows)
    cause = "the gain is negative or huge, and the header does not say dB"
    require(source, (values >= 0) & (values < 1e100), rows.lines, cause)
    is_field = re.search(r"\[\s*m?v(/m)?\s*\]", title)
    return values**2 if is_field else values


def _whole_grid(source: Source, theta: Floats, phi: Floats, gain: Floats) -> tuple[Floats, Floats]:
    try:
        azimuth_deg, grid = on_grid(source, theta, phi, gain)
    except IncompleteError as error:
        raise source.refuse(str(error)) from None
    if not is_full_circle(azimuth_deg):
        raise source.refuse("phi does not go round the circle; is the file cut short?")
    return azimuth_deg, grid


def _export_frequency(source: Source, header: str) -> tuple[float, dict[str, float | str]]:
    name = source.name.lower()
    if (stated := re.search(r"freq\s*=\s*'([^']*)", header)) and not _WITH_UNIT.fullmatch(
        stated[1]
    ):
        raise source.refuse(f"the header's frequency {shown(stated[1])} cannot be read")
    if found := _WITH_UNIT.search(header) or _WITH_UNIT.search(name):
        return round((number(found[1]) or 0) * MHZ_PER[found[2]], 9), {}
    if found := re.search(r"(?<![a-z])f\s*[=_]\s*(\d+(?:[.,]\d+)?)", name):
        freq, unit = number(found[1]) or 0, source.options.frequency_unit
        if 5 <= freq <= 5000:
            return freq, {}
        if unit is None:
            raise source.refuse(f"f={found[1]} is hardly MHz; say what it is with --frequency-unit")
        return round(freq * MHZ_PER[unit.lower()], 9), {"frequency_unit": unit}
    if source.options.survey_mhz is None:
        raise source.refuse(
            "neither the header nor the name gives the beam's frequency; put it in the name, "
            "as in beam_75MHz.csv, or give --survey-mhz"
        )
    return source.options.survey_mhz, {"survey_mhz": source.options.survey_mhz}


READER = Reader("beam_export", "1", lambda file: bool(_titles(file)), _read)

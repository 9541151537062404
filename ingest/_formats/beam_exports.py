"""Beams exported from CST and HFSS: a header, then rows of two angles and a gain."""

import re

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats._beam_grid import (
    BeamPlane,
    IncompleteError,
    is_full_circle,
    on_grid,
    parsed_beam,
)
from edges_archive.ingest._formats._gain_columns import total_gain
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MHZ_PER,
    Frequencies,
    NumberRows,
    ProblemLog,
    cells,
    delimiter_of,
    evident_unit,
    glimpse,
    number,
    read_lines,
    read_rows,
    shown,
    unit_in,
    unit_refusal,
)

_WITH_UNIT = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?([kmg]?hz)")
_ANGLE = re.compile(r"(?P<name>theta|phi)[\s_/]*[\[(]?\s*(?P<unit>deg\.?|degrees|rad|)\s*[\])]?")
_FREQUENCY = re.compile(r"(freq|frequency)[\s_/]*[\[(]?\s*([kmg]?hz)?\s*[\])]?")


def _titles(source: Source) -> list[str]:
    """Return the names of the columns, if two of them are the angles."""
    seen = glimpse(source)
    for line in seen.preamble.splitlines():
        line = re.sub(" +", " ", line[:2000].lstrip("# "))
        # CST separates its titles by spaces, but ends each with a unit in square brackets.
        bracketed = [title.strip(' \t,;"') for title in re.findall(r"[^]]*\]", line)]
        for titles in (cells(line, delimiter_of(line)), bracketed, line.split()):
            angles = [found["name"] for title in titles if (found := _ANGLE.fullmatch(title))]
            if sorted(angles) == ["phi", "theta"] and len(titles) > 2:
                # Only the columns up to the gain need names.
                return titles + [""] * (seen.width - len(titles))
    # CST's own name for a file says what its first three columns are.
    if seen.width >= 3 and re.search(r"farfield ?\(f ?=", source.name.lower()):
        gain = "gain"
        if re.search(r"(?<![a-z])db", seen.preamble):
            gain = "gain [db]"
        return ["theta", "phi", gain] + [""] * (seen.width - 3)
    return []


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    titles = _titles(source)
    rows = read_rows(source, read_lines(source), (len(titles),), problems)
    if len(set(_WITH_UNIT.findall(" ".join(titles)))) > 1:
        raise source.refuse("the columns are of several frequencies; export one to each file")
    angles_deg: dict[str, Floats] = {}
    other_titles = list(titles)
    for position, title in enumerate(titles):
        if found := _ANGLE.fullmatch(title):
            other_titles[position] = ""
            angles_deg[found["name"]] = rows.values[:, position]
            if found["unit"] == "rad":
                angles_deg[found["name"]] = np.rad2deg(rows.values[:, position].clip(-99, 99))
    gain = total_gain(source, other_titles, rows, problems)
    freq_mhz, options = _frequency_of_each_row(source, titles, rows)
    order = np.argsort(freq_mhz, kind="stable")
    planes = []
    for at in np.split(order, np.flatnonzero(np.diff(freq_mhz[order])) + 1):
        theta, phi = angles_deg["theta"][at], angles_deg["phi"][at]
        _require_one_gain_for_each_direction(source, theta, phi, gain[at])
        try:
            grid = on_grid(source, theta, phi, gain[at])
        except IncompleteError as error:
            raise source.refuse(str(error)) from None
        if not is_full_circle(grid.azimuth_deg):
            raise source.refuse("phi does not go round the circle; is the file cut short?")
        planes.append(BeamPlane(rows.lines[at[0]], freq_mhz[at[0]], grid))
    return parsed_beam(source, planes, problems, options)


def _require_one_gain_for_each_direction(
    source: Source, theta: Floats, phi: Floats, gain: Floats
) -> None:
    order = np.lexsort((theta, phi))
    same_direction = (np.diff(theta[order]) == 0) & (np.diff(phi[order]) == 0)
    if (same_direction & (np.diff(gain[order]) != 0)).any():
        raise source.refuse(
            "one direction has several gains, as when a design variable is swept; "
            "export one design to each file"
        )


def _frequency_of_each_row(
    source: Source, titles: list[str], rows: NumberRows
) -> tuple[Floats, dict[str, object]]:
    """Return the frequencies in MHz, and the options that gave them."""
    for position, title in enumerate(titles):
        if _FREQUENCY.fullmatch(title):
            found = _frequency_column(source, title, rows.values[:, position], rows.lines[0])
            return found.mhz, dict(found.options)
    one_mhz, options = _only_frequency(source, " ".join(titles))
    return np.full(len(rows.lines), one_mhz), options


def _frequency_column(source: Source, title: str, freq: Floats, line: int) -> Frequencies:
    options: dict[str, str] = {}
    unit = unit_in(title) or evident_unit(freq)
    if unit is None:
        unit = source.options.frequency_unit
        if unit is None:
            raise unit_refusal(source, freq, line)
        options["frequency_unit"] = unit
    return Frequencies((freq.clip(-1, 1e15) * MHZ_PER[unit.lower()]).round(9), options)


def _only_frequency(source: Source, header: str) -> tuple[float, dict[str, object]]:
    """Return the frequency in MHz that the header, the name or the user gives, and the options."""
    name = source.name.lower()
    stated = re.search(r"freq\s*=\s*'([^']*)", header)
    if stated and not _WITH_UNIT.fullmatch(stated[1]):
        raise source.refuse(f"the header's frequency {shown(stated[1])} cannot be read")
    if found := _WITH_UNIT.search(header) or _WITH_UNIT.search(name):
        return round((number(found[1]) or 0) * MHZ_PER[found[2]], 9), {}
    if found := re.search(r"(?<![a-z])f\s*[=_]\s*(\d+(?:[.,]\d+)?)", name):
        freq = number(found[1]) or 0
        unit = source.options.frequency_unit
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


READER = Reader("beam_export", "2", lambda source: bool(_titles(source)), _read)

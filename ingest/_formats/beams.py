"""Simulated beams: the FEKO azimuth-elevation table, and far fields from FEKO, CST and HFSS."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import Line, Problems, head_lines, lines
from edges_archive.ingest._text_numbers import (
    MAX_VALUES,
    MHZ_PER,
    Rows,
    fields,
    glimpse,
    number,
    read_rows,
    require,
    require_increasing,
)

Floats = NDArray[np.float64]

_FREQUENCY = re.compile(r'[\s"]*#\s*frequency[\s:,;"]+([-+.,\de]*\d)[\s,;"]*([kmg]?hz)?', re.I)
_SAMPLES = re.compile(r"no\. of (theta|phi) samples\W+(\d{1,9})", re.IGNORECASE)
_AZIMUTH = re.compile(r'[\s",;]*az', re.IGNORECASE)
_WITH_UNIT = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?([kmg]?hz)")
_HIGHEST_DB = 100


@dataclass(frozen=True)
class _Plane:
    """The gain at one frequency: a row per azimuth, from the horizon to the zenith."""

    line: int
    freq_mhz: float
    azimuth_deg: Floats
    gain: Floats


class _IncompleteError(Exception):
    """A plane lacks some of its rows."""


def _has_frequency_line(source: Source) -> bool:
    return any(_FREQUENCY.match(line.text) for line in head_lines(source)[:40])


def _is_table(source: Source) -> bool:
    rows = (line.text for line in head_lines(source)[:40])
    return _has_frequency_line(source) and any(_AZIMUTH.match(text) for text in rows)


def _is_far_field(source: Source) -> bool:
    return _has_frequency_line(source) and bool(_SAMPLES.search(glimpse(source).preamble))


def _read_planes(
    source: Source, unit: str, read: Callable[[Source, list[Line], Problems], tuple[Floats, Floats]]
) -> Parsed:
    problems = Problems()
    planes: list[_Plane] = []
    unfinished: tuple[int, str] | None = None
    for head, body in _sections(source):
        if unfinished:
            raise source.refuse(unfinished[1], unfinished[0])
        found = _FREQUENCY.match(head.text)
        freq = number(found[1]) if found else None
        if found is None or freq is None:
            raise source.refuse("the frequency is not a number", head.number)
        try:
            azimuth_deg, gain = read(source, body, problems)
            if planes and len(azimuth_deg) < len(planes[0].azimuth_deg):
                raise _IncompleteError("the beam at this frequency lacks some azimuths")
        except _IncompleteError as error:
            unfinished = head.number, str(error)
            continue
        freq_mhz = round(freq * MHZ_PER[(found[2] or unit).lower()], 9)
        planes.append(_Plane(head.number, freq_mhz, azimuth_deg, gain))
        if len(planes) * gain.size > MAX_VALUES:
            raise source.refuse(f"the beam is over {MAX_VALUES} values", head.number)
    if not planes:
        line, cause = unfinished or (None, "there is no whole frequency")
        raise source.refuse(cause, line)
    if unfinished:
        problems.add(unfinished[0], "the file ends inside this frequency, which was dropped")
    return _parsed(source, planes, problems)


def _sections(source: Source) -> Iterator[tuple[Line, list[Line]]]:
    """Yield each frequency's line with the lines below it, so that one is in memory at a time."""
    head: Line | None = None
    body: list[Line] = []
    size = 0
    for line in lines(source):
        if "#" in line.text and _FREQUENCY.match(line.text):
            if head:
                yield head, body
            head, body, size = line, [], 0
        elif head:
            body.append(line)
            size += len(line.text) + 100
            if size > 10 * MAX_VALUES:
                raise source.refuse("one frequency takes over 500 MB of text", line.number)
        elif _AZIMUTH.match(line.text) and len(fields(line.text)) > 10:
            raise source.refuse("no #FREQUENCY line comes before this row", line.number)
    if head:
        yield head, body


def _rows(source: Source, body: list[Line], problems: Problems) -> Rows:
    if sum("#" not in line.text[:4] for line in body) < 2:
        raise _IncompleteError("the beam at this frequency has no rows")
    return read_rows(source, body, None, problems)


def _table_plane(source: Source, body: list[Line], problems: Problems) -> tuple[Floats, Floats]:
    bare = [line._replace(text=_AZIMUTH.sub("", line.text, count=1)) for line in body]
    rows = _rows(source, bare, problems)
    count = rows.values.shape[1] - 1
    listed = [number(word) for word in fields(body[0].text.replace("#", " "))]
    if "#" not in body[0].text[:4] or None in listed or not listed:
        listed = list(np.arange(91.0))
    if len(listed) != count or not np.allclose(np.array(listed, float), np.linspace(0, 90, count)):
        cause = f"a row of {count} gains does not cover elevations 0 to 90 in equal steps"
        raise source.refuse(cause, rows.lines[0])
    azimuth_deg = rows.values[:, 0]
    step = azimuth_deg[1] if len(azimuth_deg) > 1 else 1.0
    regular = np.abs(azimuth_deg - step * np.arange(len(azimuth_deg))) < 1e-3
    cause = "azimuths do not rise from 0 in equal steps"
    require(source, regular & (step > 0) & (azimuth_deg <= 360), rows.lines, cause)
    if azimuth_deg[-1] + step < 360 - 1e-3:
        raise _IncompleteError("the beam at this frequency lacks some azimuths")
    kept = azimuth_deg < 360
    return azimuth_deg[kept], _from_db(source, rows.values[:, 1:], rows)[kept]


def _far_field_plane(source: Source, body: list[Line], problems: Problems) -> tuple[Floats, Floats]:
    header = " ".join(line.text for line in body[:20] if "#" in line.text[:4]).lower()
    counts = {name: int(count) for name, count in _SAMPLES.findall(header)}
    rows = _rows(source, [line for line in body if not line.text.startswith("**")], problems)
    if len(rows.values) < counts.get("theta", 1) * counts.get("phi", 1):
        raise _IncompleteError("the beam at this frequency has fewer rows than its header says")
    if rows.values.shape[1] != 9:
        raise source.refuse(f"a row of {rows.values.shape[1]} numbers, not 9", rows.lines[0])
    theta, phi, gain_db = rows.values[:, 0], rows.values[:, 1], rows.values[:, 8]
    return _on_grid(source, theta, phi, _from_db(source, gain_db, rows))


def _is_export(source: Source) -> bool:
    seen = glimpse(source)
    return seen.width >= 3 and _export_header(seen.preamble) is not None


def _export_header(preamble: str) -> str | None:
    named = r"\W*(theta|phi)\s*[\[(]?(deg\.?|rad)?[\])]?\W+(theta|phi)"
    return next((line for line in preamble.splitlines() if re.match(named, line)), None)


def _read_export(source: Source) -> Parsed:
    """Read one frequency from CST (theta, phi, gain, ...) or from HFSS (phi, theta, gain)."""
    problems = Problems()
    header = _export_header(glimpse(source).preamble) or ""
    freq_mhz, options = _export_frequency(source, header)
    if len(set(_WITH_UNIT.findall(header))) > 1:
        raise source.refuse("the header names several frequencies; export one to a file")
    rows = read_rows(source, lines(source), None, problems)
    if rows.values.shape[1] < 3:
        raise source.refuse("a row needs two angles and a gain", rows.lines[0])
    angles = rows.values[:, :2]
    theta, phi = (np.rad2deg(angles) if re.search(r"[\[(]rad", header) else angles).T
    if header.index("phi") < header.index("theta"):
        theta, phi = phi, theta
    # The third column's name runs to its unit in square brackets, if it has one.
    after_angles = re.sub(r"^\W*((theta|phi)\s*([\[(][^])]*[\])])?\W*){2}", "", header)
    title, gain = after_angles.partition("]")[0], rows.values[:, 2]
    if re.search(r"(?<![a-z])db", title):
        gain = _from_db(source, gain, rows)
    else:
        cause = "the gain is negative or huge, and the header does not say dB"
        require(source, (gain >= 0) & (gain < 1e100), rows.lines, cause)
        gain = gain**2 if re.search(r"\[\s*m?v(/m)?\s*$", title) else gain
    try:
        azimuth_deg, gain = _on_grid(source, theta, phi, gain)
    except _IncompleteError as error:
        raise source.refuse(str(error)) from None
    if not _is_full_circle(azimuth_deg):
        raise source.refuse("phi does not go round the circle; is the file cut short?")
    plane = _Plane(rows.lines[0], freq_mhz, azimuth_deg, gain)
    return _parsed(source, [plane], problems, options)


def _export_frequency(source: Source, header: str) -> tuple[float, dict[str, float | str]]:
    name = source.name.lower()
    if found := _WITH_UNIT.search(header) or _WITH_UNIT.search(name):
        return round((number(found[1]) or 0) * MHZ_PER[found[2]], 9), {}
    if found := re.search(r"f\s*=\s*(\d+(?:[.,]\d+)?)", name):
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


def _on_grid(source: Source, theta: Floats, phi: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """Arrange gains at zenith angles and azimuths, in any order, as azimuth by elevation."""
    if np.abs(theta).max() > 360.001 or np.abs(phi).max() > 720:
        raise source.refuse("an angle is out of range")
    theta, phi = theta.round(4), phi.round(4)
    if theta.min() < 0:
        # Cuts through the zenith: a negative theta is on the opposite side.
        zenith = theta == 0
        phi = np.concatenate([np.where(theta < 0, phi + 180, phi), phi[zenith] + 180])
        theta, gain = np.abs(np.append(theta, theta[zenith])), np.append(gain, gain[zenith])
    # 360 repeats 0, which a beam that is split over several files has in another.
    spare = (phi == 360) & (np.ptp(phi) < 180)
    kept = (theta <= 90) & ~spare
    zenith_deg, column = np.unique(theta[kept], return_inverse=True)
    azimuth_deg, row = np.unique(phi[kept] % 360, return_inverse=True)
    steps = len(zenith_deg)
    if steps < 2 or not np.allclose(zenith_deg, np.linspace(0, 90, steps), atol=1e-3):
        raise _IncompleteError("theta does not cover 0 to 90 degrees in equal steps")
    cells, first = np.unique(row * steps + column, return_index=True)
    if len(cells) != len(azimuth_deg) * steps:
        raise _IncompleteError("some pairs of theta and phi are missing")
    gaps = np.diff(azimuth_deg)
    if len(gaps) and np.ptp(gaps) > 1e-3:
        raise source.refuse("phi does not rise in equal steps")
    return azimuth_deg, gain[kept][first].reshape(-1, steps)[:, ::-1]


def _is_full_circle(azimuth_deg: Floats) -> bool:
    return len(azimuth_deg) > 2 and abs(np.ptp(azimuth_deg[:2]) * len(azimuth_deg) - 360) < 0.1


def _from_db(source: Source, gain_db: Floats, rows: Rows) -> Floats:
    require(source, gain_db < _HIGHEST_DB, rows.lines, f"a gain is over {_HIGHEST_DB} dB")
    return 10 ** (gain_db / 10)


def _parsed(
    source: Source,
    planes: list[_Plane],
    problems: Problems,
    options: dict[str, float | str] | None = None,
) -> Parsed:
    freq_mhz = np.array([plane.freq_mhz for plane in planes])
    require_increasing(source, freq_mhz, [plane.line for plane in planes])
    for plane, other in itertools.pairwise(planes):
        same = plane.gain.shape == other.gain.shape
        if not (same and np.array_equal(plane.azimuth_deg, other.azimuth_deg)):
            raise source.refuse("this frequency has other angles than the one before", other.line)
    azimuth_deg = planes[0].azimuth_deg
    table = {
        "freq_mhz": np.repeat(freq_mhz, len(azimuth_deg)),
        "azimuth_deg": np.tile(azimuth_deg, len(planes)),
        "gain": np.concatenate([plane.gain for plane in planes]),
    }
    return Parsed("beam", {"beams": table}, problems=problems.listed(), options=options or {})


TABLE = Reader("feko_table", "1", _is_table, lambda file: _read_planes(file, "MHz", _table_plane))
FAR_FIELD = Reader(
    "feko_far_field", "1", _is_far_field, lambda file: _read_planes(file, "Hz", _far_field_plane)
)
EXPORT = Reader("beam_export", "1", _is_export, _read_export)

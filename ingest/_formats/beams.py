"""Beams from FEKO: the table of azimuth and elevation, and raw far fields."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from edges_archive.ingest._formats._beam_grid import (
    BeamPlane,
    GainGrid,
    IncompleteError,
    from_db,
    on_grid,
    parsed_beam,
)
from edges_archive.ingest._formats._gain_columns import total_gain
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MAX_VALUES,
    MHZ_PER,
    Line,
    NumberRows,
    ProblemLog,
    fields,
    floats,
    glimpse,
    head_lines,
    number,
    read_lines,
    read_rows,
    require,
    uncommented,
)

_FREQUENCY = re.compile(r'[\s"]*#\s*frequency[\s:,;"]+([^\s;"kmgh]*)[\s,;"]*([kmg]?hz)?', re.I)
_SAMPLES = re.compile(r"no\. of (theta|phi) samples\W+(\d{1,9})", re.IGNORECASE)
_AZIMUTH = re.compile(r'[\s",;]*az', re.IGNORECASE)
_MAX_SECTION_MB = 100
# About what Python takes for a line, beyond its characters.
_LINE_OVERHEAD_BYTES = 150
_FAR_FIELD_WIDTH = 9


class _FrequencySection(NamedTuple):
    """The line that gives a frequency, and the lines below it."""

    head: Line
    body: list[Line]


_GridReader = Callable[[Source, list[Line], ProblemLog], GainGrid]


def _has_frequency_line(source: Source) -> bool:
    return any(_FREQUENCY.match(line.text) for line in head_lines(source)[:40])


def _is_table(source: Source) -> bool:
    has_azimuths = any(_AZIMUTH.match(line.text) for line in head_lines(source)[:40])
    return _has_frequency_line(source) and has_azimuths


def _is_far_field(source: Source) -> bool:
    return _has_frequency_line(source) and bool(_SAMPLES.search(glimpse(source).preamble))


def _read_table(source: Source) -> Parsed:
    return _read_planes(source, "MHz", _table_grid)


def _read_far_field(source: Source) -> Parsed:
    return _read_planes(source, "Hz", _far_field_grid)


def _read_planes(source: Source, usual_unit: str, read_grid: _GridReader) -> Parsed:
    """Read each frequency. Only the last may be unfinished, and it is then dropped."""
    problems = ProblemLog()
    planes: list[BeamPlane] = []
    unfinished_line, unfinished_cause = None, "there is no whole frequency"
    for head, body in _sections(source):
        if unfinished_line:
            raise source.refuse(unfinished_cause, unfinished_line)
        freq_mhz = _frequency_mhz(source, head, usual_unit)
        try:
            grid = read_grid(source, body, problems)
            if planes and len(grid.azimuth_deg) < len(planes[0].grid.azimuth_deg):
                raise IncompleteError("the beam at this frequency lacks some azimuths")
        except IncompleteError as error:
            unfinished_line, unfinished_cause = head.number, str(error)
            continue
        planes.append(BeamPlane(head.number, freq_mhz, grid))
        if len(planes) * grid.gain.size > MAX_VALUES:
            raise source.refuse(f"the beam is over {MAX_VALUES} values", head.number)
    if not planes:
        raise source.refuse(unfinished_cause, unfinished_line)
    if unfinished_line:
        problems.add(unfinished_line, "the file ends inside this frequency, which was dropped")
    return parsed_beam(source, planes, problems, options={})


def _frequency_mhz(source: Source, line: Line, usual_unit: str) -> float:
    found = _FREQUENCY.match(line.text)
    if found is None or (freq := number(found[1].rstrip(","))) is None:
        raise source.refuse("the frequency is not a number", line.number)
    return round(freq * MHZ_PER[(found[2] or usual_unit).lower()], 9)


def _sections(source: Source) -> Iterator[_FrequencySection]:
    """Yield one frequency at a time, so that only its lines are in memory."""
    section: _FrequencySection | None = None
    size = 0
    for line in read_lines(source):
        if "#" in line.text and _FREQUENCY.match(line.text):
            if section:
                yield section
            section = _FrequencySection(line, [])
            size = 0
        elif section:
            section.body.append(line)
            size += len(line.text) + _LINE_OVERHEAD_BYTES
            if size > _MAX_SECTION_MB * 1e6:
                raise source.refuse(f"one frequency takes over {_MAX_SECTION_MB} MB", line.number)
        elif sum(number(word) is not None for word in fields(uncommented(line.text))) > 3:
            raise source.refuse("no #FREQUENCY line comes before this row", line.number)
    if section:
        yield section


def _is_comment(line: Line) -> bool:
    return "#" in line.text[:4]


def _rows(source: Source, body: list[Line], problems: ProblemLog) -> NumberRows:
    if sum(not _is_comment(line) for line in body) < 2:
        raise IncompleteError("the beam at this frequency has no rows")
    return read_rows(source, body, None, problems)


def _table_grid(source: Source, body: list[Line], problems: ProblemLog) -> GainGrid:
    without_az = [line._replace(text=_AZIMUTH.sub("", line.text, count=1)) for line in body]
    rows = _rows(source, without_az, problems)
    count = rows.values.shape[1] - 1
    elevations_deg = list(np.arange(91.0))
    if _is_comment(body[0]):
        listed = floats(fields(body[0].text.replace("#", " ")), finite=True)
        elevations_deg = listed or elevations_deg
    if len(elevations_deg) != count or not np.allclose(elevations_deg, np.linspace(0, 90, count)):
        cause = f"a row of {count} gains does not cover elevations 0 to 90 in equal steps"
        raise source.refuse(cause, rows.lines[0])
    azimuth_deg = rows.values[:, 0]
    if len(azimuth_deg) < 2:
        raise IncompleteError("the beam at this frequency lacks some azimuths")
    step_deg = azimuth_deg[1]
    regular = np.abs(azimuth_deg - step_deg * np.arange(len(azimuth_deg))) < 1e-3
    cause = "azimuths do not rise from 0 in equal steps"
    require(source, regular & (step_deg > 0) & (azimuth_deg <= 360), rows.lines, cause)
    if azimuth_deg[-1] + step_deg < 360 - 1e-3:
        raise IncompleteError("the beam at this frequency lacks some azimuths")
    kept = azimuth_deg < 360
    return GainGrid(azimuth_deg[kept], from_db(source, rows.values[:, 1:], rows)[kept])


def _far_field_grid(source: Source, body: list[Line], problems: ProblemLog) -> GainGrid:
    comments = [line.text.lower() for line in body[:20] if _is_comment(line)]
    counts = {name: int(count) for name, count in _SAMPLES.findall(" ".join(comments))}
    rows = _rows(source, [line for line in body if not line.text.startswith("**")], problems)
    if len(rows.values) < counts.get("theta", 1) * counts.get("phi", 1):
        raise IncompleteError("the beam at this frequency has fewer rows than its header says")
    width = rows.values.shape[1]
    for comment in comments:
        titles = re.findall(r'"([^"]+)"', comment)
        if len(titles) == width and {"theta", "phi"} <= set(titles):
            theta, phi = (rows.values[:, titles.index(angle)] for angle in ("theta", "phi"))
            gain = total_gain(source, list(map(_with_unit, titles)), rows, problems)
            return on_grid(source, theta, phi, gain)
    if width != _FAR_FIELD_WIDTH:
        raise source.refuse(f"a row of {width} numbers, not {_FAR_FIELD_WIDTH}", rows.lines[0])
    theta, phi, *_, total_db = rows.values.T
    return on_grid(source, theta, phi, from_db(source, total_db, rows))


def _with_unit(title: str) -> str:
    """Return a far field's title with its unit. FEKO writes none, and gives gains in dB."""
    if title in ("theta", "phi"):
        return ""
    if "gain" in title or "directivity" in title:
        return f"{title} [db]"
    return title


TABLE = Reader("feko_table", "1", _is_table, _read_table)
FAR_FIELD = Reader("feko_far_field", "1", _is_far_field, _read_far_field)

"""Beams from FEKO: the table of azimuth and elevation, and raw far fields."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from edges_archive.ingest._formats._beam_grid import (
    Floats,
    IncompleteError,
    Plane,
    from_db,
    on_grid,
    parsed_beam,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MAX_VALUES,
    MHZ_PER,
    Line,
    Problems,
    Rows,
    fields,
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
    planes: list[Plane] = []
    unfinished: tuple[int, str] | None = None
    for head, body in _sections(source):
        if unfinished:
            raise source.refuse(unfinished[1], unfinished[0])
        found = _FREQUENCY.match(head.text)
        freq = number(found[1].rstrip(",")) if found else None
        if found is None or freq is None:
            raise source.refuse("the frequency is not a number", head.number)
        try:
            azimuth_deg, gain = read(source, body, problems)
            if planes and len(azimuth_deg) < len(planes[0].azimuth_deg):
                raise IncompleteError("the beam at this frequency lacks some azimuths")
        except IncompleteError as error:
            unfinished = head.number, str(error)
            continue
        freq_mhz = round(freq * MHZ_PER[(found[2] or unit).lower()], 9)
        planes.append(Plane(head.number, freq_mhz, azimuth_deg, gain))
        if len(planes) * gain.size > MAX_VALUES:
            raise source.refuse(f"the beam is over {MAX_VALUES} values", head.number)
    if not planes:
        line, cause = unfinished or (None, "there is no whole frequency")
        raise source.refuse(cause, line)
    if unfinished:
        problems.add(unfinished[0], "the file ends inside this frequency, which was dropped")
    return parsed_beam(source, planes, problems)


def _sections(source: Source) -> Iterator[tuple[Line, list[Line]]]:
    """Yield each frequency's line with the lines below it, so that one is in memory at a time."""
    head: Line | None = None
    body: list[Line] = []
    size = 0
    for line in read_lines(source):
        if "#" in line.text and _FREQUENCY.match(line.text):
            if head:
                yield head, body
            head, body, size = line, [], 0
        elif head:
            body.append(line)
            size += len(line.text) + 100
            if size > 10 * MAX_VALUES:
                raise source.refuse("one frequency takes over 500 MB of text", line.number)
        elif sum(number(word) is not None for word in fields(uncommented(line.text))) > 3:
            raise source.refuse("no #FREQUENCY line comes before this row", line.number)
    if head:
        yield head, body


def _rows(source: Source, body: list[Line], problems: Problems) -> Rows:
    if sum("#" not in line.text[:4] for line in body) < 2:
        raise IncompleteError("the beam at this frequency has no rows")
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
        raise IncompleteError("the beam at this frequency lacks some azimuths")
    kept = azimuth_deg < 360
    return azimuth_deg[kept], from_db(source, rows.values[:, 1:], rows)[kept]


def _far_field_plane(source: Source, body: list[Line], problems: Problems) -> tuple[Floats, Floats]:
    header = " ".join(line.text for line in body[:20] if "#" in line.text[:4]).lower()
    counts = {name: int(count) for name, count in _SAMPLES.findall(header)}
    rows = _rows(source, [line for line in body if not line.text.startswith("**")], problems)
    if len(rows.values) < counts.get("theta", 1) * counts.get("phi", 1):
        raise IncompleteError("the beam at this frequency has fewer rows than its header says")
    if rows.values.shape[1] != 9:
        raise source.refuse(f"a row of {rows.values.shape[1]} numbers, not 9", rows.lines[0])
    theta, phi, gain_db = rows.values[:, 0], rows.values[:, 1], rows.values[:, 8]
    return on_grid(source, theta, phi, from_db(source, gain_db, rows))


TABLE = Reader("feko_table", "1", _is_table, lambda file: _read_planes(file, "MHz", _table_plane))
FAR_FIELD = Reader(
    "feko_far_field", "1", _is_far_field, lambda file: _read_planes(file, "Hz", _far_field_plane)
)

"""Weather and thermal logs: a stamp on each line, then groups of ``name value unit``."""

import functools
import math
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

from edges_archive.ingest._formats._columns import ZERO_CELSIUS_K
from edges_archive.ingest._formats._sensor_readings import Sensor, SensorReadings
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    fields,
    has_clock,
    head_lines,
    number,
    read_lines,
    shown,
    stamp_of,
    unix_microseconds,
)

CUT_LINE = "the last line has no line end and may be cut short; it was dropped"

_WEATHER = {
    "rack_temp": Sensor("rack_temperature", "K"),
    "ambient_temp": Sensor("ambient_temperature", "K"),
    "ambient_hum": Sensor("ambient_humidity", "%"),
    "frontend": Sensor("frontend_temperature", "K"),
    "rcv3_lna": Sensor("lna_temperature", "K"),
}
_THERMAL = {
    "temp_set": Sensor("setpoint_temperature", "K"),
    "tmp": Sensor("receiver_temperature", "K"),
    "pwr": Sensor("control_output", "%"),
}
_SENSORS = _WEATHER | _THERMAL
_STORED_UNITS = {"kelvin": "K", "k": "K", "deg_c": "K", "c": "K", "percent": "%", "%": "%"}
_OFFSETS = {"deg_c": ZERO_CELSIUS_K, "c": ZERO_CELSIUS_K}

_GAP = r'[\s,;|"]'
_FIRST_NAME = re.compile(rf"{_GAP}(?:{'|'.join(_SENSORS)}){_GAP}")
_GROUP = re.compile(rf"{_GAP}+([a-z]\w*){_GAP}+([-+]?\d+(?:[.,]\d+)?|-?nan){_GAP}+([a-z_%]+)")
_USUAL_STAMP = r"\s*(\d{4}:\d{3}):([01]\d|2[0-3]):([0-5]\d):([0-5]\d)"
_USUAL_NUMBER = r"(-?\d{1,15}(?:\.\d+)?)"
_LONGEST_LINE = 2000


class _GroupWords(NamedTuple):
    """The words around one value, as the log writes them."""

    name: str
    unit: str

    @property
    def sensor(self) -> Sensor:
        return _SENSORS.get(self.name, Sensor(self.name, _STORED_UNITS[self.unit]))


class _LogEntry(NamedTuple):
    """One line. Its values are in the units in which they are stored."""

    time_us: int
    layout: tuple[_GroupWords, ...]
    values: Sequence[float]


class _LayoutMatcher:
    """Reads the lines of one layout with one pattern, several times as fast as `_entry`."""

    def __init__(self, layout: tuple[_GroupWords, ...]) -> None:
        self._layout = layout
        self._offsets = [_OFFSETS.get(group.unit, 0.0) for group in layout]
        groups = "".join(
            f"{_GAP}+{group.name}{_GAP}+{_USUAL_NUMBER}{_GAP}+{group.unit}" for group in layout
        )
        self._pattern = re.compile(f"{_USUAL_STAMP}{groups}{_GAP}*", re.ASCII)

    def entry(self, text: str) -> _LogEntry | None:
        found = self._pattern.fullmatch(text.lower())
        if found is None:
            return None
        day, hour, minute, second, *numbers = found.groups()
        midnight_us = _time_us(f"{day}:0:0:0")
        if midnight_us is None:
            return None
        seconds = int(hour) * 3600 + int(minute) * 60 + int(second)
        values = list(map(operator.add, map(float, numbers), self._offsets))
        return _LogEntry(midnight_us + seconds * 1_000_000, self._layout, values)


def is_damage(line: Line, *, after_first_entry: bool) -> bool:
    """Tell a broken line from a comment, or from a title above the first entry."""
    if line.text.lstrip().startswith("#"):
        return False
    return after_first_entry or bool(re.search(r"\d[.:]\d", line.text))


def _recognises(source: Source) -> bool:
    return any(_entry(line.text) for line in head_lines(source)[:100])


def _read(source: Source) -> Parsed:
    readings = SensorReadings(source)
    layout: tuple[_GroupWords, ...] = ()
    codes: list[int] = []
    matcher: _LayoutMatcher | None = None
    for line in read_lines(source):
        entry = (matcher and matcher.entry(line.text)) or _entry(line.text)
        # A unit word follows each number, so a last line with all its groups is whole.
        if not line.ended and (entry is None or set(entry.layout) != set(layout)):
            readings.problems.add(line.number, CUT_LINE)
            continue
        if entry is None:
            if is_damage(line, after_first_entry=bool(layout)):
                readings.problems.add(line.number, f"{shown(line.text)} is broken; it was skipped")
            continue
        if entry.layout != layout:
            layout = entry.layout
            codes = [readings.code_of(group.sensor) for group in layout]
            matcher = None
        elif matcher is None:
            matcher = _LayoutMatcher(layout)
        readings.begin_entry(line.number, entry.time_us)
        readings.add_values(codes, entry.values)
    if set(readings.sensors) & set(_WEATHER.values()):
        return readings.parsed("weather")
    return readings.parsed("thermal_log")


def _entry(text: str) -> _LogEntry | None:
    """Read a line, however it is spelt. Return None unless all of it is whole."""
    text = text.lower().strip(' \t,;|"\0')
    if len(text) >= _LONGEST_LINE or not (first_name := _FIRST_NAME.search(text)):
        return None
    at = first_name.start()
    time_us = _time_us(" ".join(fields(text[:at])))
    if time_us is None:
        return None
    layout: list[_GroupWords] = []
    values: list[float] = []
    while at < len(text):
        found = _GROUP.match(text, at)
        if found is None or found[3] not in _STORED_UNITS:
            return None
        group = _GroupWords(name=found[1], unit=found[3])
        if group.sensor.unit != _STORED_UNITS[group.unit]:
            return None
        value = number(found[2])
        if value is None:
            value = math.nan
        layout.append(group)
        values.append(value + _OFFSETS.get(group.unit, 0.0))
        at = found.end()
    if len({group.sensor for group in layout}) < len(layout):
        return None
    return _LogEntry(time_us, tuple(layout), values)


@functools.lru_cache(maxsize=16)
def _time_us(text: str) -> int | None:
    """Return a stamp in Unix microseconds, if it has a time of day and reads only one way."""
    stamp = stamp_of(text)
    if stamp is None or stamp.if_clear is None or not has_clock(text):
        return None
    return unix_microseconds(stamp.if_clear)


READER = Reader("field_log", "1", _recognises, _read)

"""Field logs: weather, the thermal controller, and the temperatures of EDGES-3."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from edges_archive.ingest._discovery import time_in
from edges_archive.ingest._formats._columns import ZERO_CELSIUS_K
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    Problems,
    fields,
    has_clock,
    head_lines,
    number,
    read_lines,
    shown,
    stamp_of,
)

MAX_READINGS = 10_000_000

_WEATHER = {
    "rack_temp": ("rack_temperature", "K"),
    "ambient_temp": ("ambient_temperature", "K"),
    "ambient_hum": ("ambient_humidity", "%"),
    "frontend": ("frontend_temperature", "K"),
    "rcv3_lna": ("lna_temperature", "K"),
}
_THERMAL = {
    "temp_set": ("setpoint_temperature", "K"),
    "tmp": ("receiver_temperature", "K"),
    "pwr": ("control_output", "%"),
}
_NAMES = _WEATHER | _THERMAL
_UNITS = {
    "kelvin": ("K", 0.0),
    "k": ("K", 0.0),
    "deg_c": ("K", ZERO_CELSIUS_K),
    "c": ("K", ZERO_CELSIUS_K),
    "percent": ("%", 0.0),
    "%": ("%", 0.0),
}
_CODES = {
    "0": ("setpoint_temperature", "K"),
    "100": ("frontend_temperature", "K"),
    "101": ("ambient_load_temperature", "K"),
    "102": ("hot_load_temperature", "K"),
    "103": ("inner_box_temperature", "K"),
    "106": ("control_output", "%"),
    "150": ("battery_voltage", "V"),
    "152": ("controller_current", "A"),
}
_GAP = r'[\s,;|"]'
_FIRST_NAME = re.compile(rf"{_GAP}(?:{'|'.join(_NAMES)}){_GAP}")
_GROUP = re.compile(rf"{_GAP}+([a-z]\w*){_GAP}+([-+]?\d+(?:[.,]\d+)?|-?nan){_GAP}+([a-z_%]+)")
_HOUR = re.compile(r"\d{4}_\d{3}_\d\d")
_DATE = re.compile(r"[a-z]{3} ([a-z]{3}) (\d\d?) (\d\d:\d\d:\d\d) (?:utc|gmt) (\d{4})")
_CUT_LINE = "the last line has no line end and may be cut short; it was dropped"


class _Readings:
    """A log's values. Equal repeats merge, and conflicting ones become null."""

    def __init__(self, source: Source) -> None:
        self.problems = Problems()
        self._source = source
        self._values: dict[tuple[datetime, tuple[str, str]], float | None] = {}

    def add(self, line: int, time: datetime, sensor: tuple[str, str], value: float | None) -> None:
        earlier = self._values.get((time, sensor))
        if value is None:
            self._values.setdefault((time, sensor), None)
        elif earlier is None or earlier == value:
            self._values[time, sensor] = value
        else:
            self._values[time, sensor] = np.nan
            self.problems.add(
                line, f"{sensor[0]} at {time} was logged differently before: now null"
            )
        if len(self._values) > MAX_READINGS:
            raise self._source.refuse(f"the log is over {MAX_READINGS} values", line)

    def parsed(self, kind: str, **options: str) -> Parsed:
        if not self._values:
            line, cause = next(iter(self.problems.listed()), (None, ""))
            cause = "there is no whole reading" + (f": {cause}" if cause else "")
            raise self._source.refuse(cause, line)
        keys = sorted(self._values)
        table: dict[str, Any] = {
            "time_utc": np.array([time for time, _ in keys], "datetime64[us]"),
            "sensor": [name for _, (name, _) in keys],
            "value": np.array([self._values[key] for key in keys], float),
            "unit": [unit for _, (_, unit) in keys],
        }
        return Parsed(kind, {"sensors": table}, problems=self.problems.listed(), options=options)


def _entry(text: str) -> tuple[datetime, dict[tuple[str, str], float | None]] | None:
    """Read a line of a stamp and ``name value unit`` groups; None unless all of it is whole."""
    text = text.lower().strip(' \t,;|"\0')
    first = _FIRST_NAME.search(text) if len(text) < 2000 else None
    written = " ".join(fields(text[: first.start()])) if first else ""
    stamp = stamp_of(written) if has_clock(written) else None
    if first is None or stamp is None or stamp.mdy is None or stamp.mdy != stamp.dmy:
        return None
    values: dict[tuple[str, str], float | None] = {}
    at = first.start()
    while at < len(text):
        group = _GROUP.match(text, at)
        if group is None or group[3] not in _UNITS:
            return None
        (unit, offset), value = _UNITS[group[3]], number(group[2])
        sensor = _NAMES.get(group[1], (group[1], unit))
        if sensor[1] != unit or sensor in values:
            return None
        values[sensor] = None if value is None else round(value + offset, 9)
        at = group.end()
    return stamp.mdy, values


def _is_named_log(source: Source) -> bool:
    return any(_entry(line.text) for line in head_lines(source)[:100])


def _read_named_log(source: Source) -> Parsed:
    readings, previous = _Readings(source), None
    sensors: set[tuple[str, str]] = set()
    for line in read_lines(source):
        entry = _entry(line.text)
        # A unit word follows each number, so a last line with all its groups is whole.
        if not line.ended and (entry is None or entry[1].keys() != previous):
            readings.problems.add(line.number, _CUT_LINE)
        elif entry is not None:
            for sensor, value in entry[1].items():
                readings.add(line.number, entry[0], sensor, value)
            previous = entry[1].keys()
            sensors.update(previous)
        elif _is_damage(line, started=previous is not None):
            readings.problems.add(line.number, f"{shown(line.text)} is broken; it was skipped")
    return readings.parsed("weather" if sensors & {*_WEATHER.values()} else "thermal_log")


def _is_damage(line: Line, started: bool) -> bool:
    """Tell a broken line from a comment, or from a title above the first entry."""
    if line.text.lstrip().startswith("#"):
        return False
    return started or bool(re.search(r"\d[.:]\d", line.text))


def _code(text: str) -> tuple[str, float] | None:
    tokens = fields(text)
    if len(tokens) != 2 or not re.fullmatch(r"0|[1-9]\d\d", tokens[0], re.ASCII):
        return None
    value = number(tokens[1]) if re.search(r"\.\d", tokens[1]) else None
    return None if value is None else (tokens[0], value)


def _date(text: str) -> datetime | None:
    found = _DATE.fullmatch(" ".join(fields(text.lower())))
    stamp = stamp_of(f"{found[1]} {found[2]} {found[4]} {found[3]}") if found else None
    return stamp.mdy if stamp else None


def _is_coded_log(source: Source) -> bool:
    head = head_lines(source)[:100]
    codes = [found[0] for line in head if (found := _code(line.text)) and found[0] in _CODES]
    return bool(codes) and (_is_snapshot(source) or any(_date(line.text) for line in head))


def _is_snapshot(source: Source) -> bool:
    return bool(re.search(r"\.tmp(\.txt)?$", source.name.lower()))


def _read_coded_log(source: Source) -> Parsed:
    readings = _Readings(source)
    time, options = None, {}
    if not any(_date(line.text) for line in head_lines(source)[:100]):
        time = time_in(source.name) if _HOUR.search(source.name) else None
        if time is None:
            raise source.refuse("a .tmp file takes its time from its name, YYYY_DDD_HH.tmp")
        options = {"time_utc": time.isoformat()}
    times: list[datetime] = []
    sensors: set[tuple[str, str]] = set()
    codes: set[str] = set()
    for line in read_lines(source):
        found = _code(line.text)
        if not line.ended:
            readings.problems.add(line.number, _CUT_LINE)
        elif found is None and (_HOUR.search(line.text) or _date(line.text)):
            time, codes = _date(line.text), set()
            times += [time] if time else []
            if time is None and not _HOUR.fullmatch(" ".join(fields(line.text))):
                readings.problems.add(line.number, f"{shown(line.text)} is garbled; it was skipped")
        elif found is None:
            if _is_damage(line, started=bool(times or sensors)):
                readings.problems.add(line.number, f"{shown(line.text)} is garbled; it was skipped")
        elif time is None or found[0] in codes:
            # A code that comes twice belongs to an entry whose date line was lost.
            time = None
            readings.problems.add(line.number, "this value has no date line; it was skipped")
        else:
            code, value = found
            sensor = _CODES.get(code, (f"code_{code}", ""))
            offset = ZERO_CELSIUS_K if sensor[1] == "K" else 0.0
            readings.add(line.number, time, sensor, round(value + offset, 9))
            codes.add(code)
            sensors.add(sensor)
    for time in times:
        for sensor in sensors & {*_CODES.values()}:
            readings.add(0, time, sensor, None)
    return readings.parsed("temperature_log", **options)


NAMED = Reader("field_log", "1", _is_named_log, _read_named_log)
CODED = Reader("temperature_log", "1", _is_coded_log, _read_coded_log)

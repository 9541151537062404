"""The temperature log of EDGES-3, and its snapshots: a date line, then lines of ``code value``."""

import re
from datetime import datetime
from typing import NamedTuple

from edges_archive.ingest._discovery import time_in
from edges_archive.ingest._formats._columns import ZERO_CELSIUS_K
from edges_archive.ingest._formats._sensor_readings import Sensor, SensorReadings
from edges_archive.ingest._formats.logs import CUT_LINE, is_damage
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    fields,
    head_lines,
    number,
    read_lines,
    shown,
    stamp_of,
    unix_microseconds,
)

# Those in K are logged in degrees Celsius.
_SENSORS = {
    "0": Sensor("setpoint_temperature", "K"),
    "100": Sensor("frontend_temperature", "K"),
    "101": Sensor("ambient_load_temperature", "K"),
    "102": Sensor("hot_load_temperature", "K"),
    "103": Sensor("inner_box_temperature", "K"),
    "106": Sensor("control_output", "%"),
    "150": Sensor("battery_voltage", "V"),
    "152": Sensor("controller_current", "A"),
}
_CODE = re.compile(r"0|[1-9]\d\d", re.ASCII)
_DECIMAL_POINT = re.compile(r"\.\d")
_HOUR = re.compile(r"\d{4}_\d{3}_\d\d")
_DATE = re.compile(r"[a-z]{3} ([a-z]{3}) (\d\d?) (\d\d:\d\d:\d\d) (?:utc|gmt) (\d{4})")


class _CodedValue(NamedTuple):
    code: str
    value: float


def _recognises(source: Source) -> bool:
    values = (_coded_value(line.text) for line in head_lines(source)[:100])
    if not any(value and value.code in _SENSORS for value in values):
        return False
    return bool(re.search(r"\.tmp(\.txt)?$", source.name.lower())) or _has_date_lines(source)


def _has_date_lines(source: Source) -> bool:
    return any(_date(line.text) for line in head_lines(source)[:100])


def _read(source: Source) -> Parsed:
    readings = SensorReadings(source)
    time_from_name = None
    # The codes of the entry that is being read; None while no date line stands above them.
    codes_in_entry: set[str] | None = None
    if not _has_date_lines(source):
        time = _snapshot_time(source)
        time_from_name = time.isoformat()
        readings.begin_entry(1, unix_microseconds(time))
        codes_in_entry = set()
    after_first_entry = False
    for line in read_lines(source):
        if not line.ended:
            readings.problems.add(line.number, CUT_LINE)
        elif coded := _coded_value(line.text):
            if codes_in_entry is None or coded.code in codes_in_entry:
                # A code that comes twice belongs to an entry whose date line was lost.
                codes_in_entry = None
                readings.problems.add(line.number, "this value has no date line; it was skipped")
            else:
                codes_in_entry.add(coded.code)
                _add(readings, coded)
                after_first_entry = True
        elif date := _date(line.text):
            readings.begin_entry(line.number, unix_microseconds(date))
            codes_in_entry = set()
            after_first_entry = True
        elif _HOUR.search(line.text):
            codes_in_entry = None
            if not _HOUR.fullmatch(" ".join(fields(line.text))):
                readings.problems.add(line.number, f"{shown(line.text)} is garbled; it was skipped")
        elif is_damage(line, after_first_entry=after_first_entry):
            readings.problems.add(line.number, f"{shown(line.text)} is garbled; it was skipped")
    known = set(readings.sensors) & set(_SENSORS.values())
    return readings.parsed("temperature_log", expected=known, time_from_name=time_from_name)


def _add(readings: SensorReadings, coded: _CodedValue) -> None:
    sensor = _SENSORS.get(coded.code) or Sensor(f"code_{coded.code}", "")
    value = coded.value
    if sensor.unit == "K":
        value += ZERO_CELSIUS_K
    readings.add_values([readings.code_of(sensor)], [value])


def _snapshot_time(source: Source) -> datetime:
    time = time_in(source.name)
    if time is None or not _HOUR.search(source.name):
        raise source.refuse("a .tmp file takes its time from its name, YYYY_DDD_HH.tmp")
    return time


def _coded_value(text: str) -> _CodedValue | None:
    tokens = fields(text)
    if len(tokens) != 2 or not _CODE.fullmatch(tokens[0]) or not _DECIMAL_POINT.search(tokens[1]):
        return None
    value = number(tokens[1])
    if value is None:
        return None
    return _CodedValue(tokens[0], value)


def _date(text: str) -> datetime | None:
    found = _DATE.fullmatch(" ".join(fields(text.lower())))
    if found is None:
        return None
    month, day, clock, year = found.groups()
    stamp = stamp_of(f"{month} {day} {year} {clock}")
    return stamp and stamp.mdy


READER = Reader("temperature_log", "1", _recognises, _read)

"""The lab's two thermistor loggers, and the field switch's voltage file."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._discovery import LAB_UTC_OFFSET_HOURS, time_in
from edges_archive.ingest._formats._columns import ZERO_CELSIUS_K
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    CUT_ROW,
    Line,
    Order,
    Problems,
    Stamp,
    ambiguous,
    cells,
    delimiter_of,
    glimpse,
    has_clock,
    head_lines,
    is_cut,
    number,
    order_from_context,
    read_lines,
    read_rows,
    settle_order,
    shown,
    stamp_of,
    ungrouped,
)

MAX_READINGS = 2_000_000
# Steinhart-Hart coefficients: Oven Industries TR136-170, and Omega ON-930-44006.
_LOAD = (1.03514e-3, 2.33825e-4, 7.92467e-8)
_SWITCH = (1.296751267466723e-3, 1.9737361897609893e-4, 3.0403175473012516e-7)
_SUPPLY_V, _DIVIDER_OHM = 5.0, 36000.0

_COLUMNS = {
    "date": "date",
    "time": "time",
    "loadthermistorohm": "load",
    "loadthermistorohms": "load",
    "loadthermistor": "load",
    "lnac": "lna_temperature",
    "sp4tc": "switch_temperature",
    "roomtempc": "room_temperature",
}
_POSITIONS = {"date": 0, "time": 1, "load": 9}
_SENSOR_POSITIONS = {"lna_temperature": 4, "switch_temperature": 7, "room_temperature": 11}
_RESISTANCE = re.compile(r"(\S+?)\s*(k|K|M|)(?i:ohms?|\u03a9)")
_OHM_PER = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6}


@dataclass(frozen=True)
class _Layout:
    """Where the cells are. ``line`` is the header's, or 0 if there is none."""

    line: int
    delimiter: str
    width: int
    columns: dict[str, int]
    fluke: bool = False


@dataclass(frozen=True)
class _Reading:
    line: int
    text: str
    stamp: Stamp
    resistance_ohm: float
    sensors_c: dict[str, float | None]


def _layout(source: Source) -> _Layout | None:
    for line in head_lines(source)[:60]:
        delimiter = delimiter_of(line.text)
        row = cells(line.text, delimiter)
        names = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in row]
        if {"reading", "starttime", "average"} <= set(names):
            columns = {"date": names.index("starttime"), "load": names.index("average")}
            return _Layout(line.number, delimiter, len(row), columns, fluke=True)
        columns = {_COLUMNS[name]: at for at, name in enumerate(names) if name in _COLUMNS}
        if _POSITIONS.keys() <= columns.keys():
            return _Layout(line.number, delimiter, len(row), columns)
        if len(row) != 12:
            continue
        if names[:2] == ["date", "time"] and "thermistor" in line.text.lower():
            return _Layout(line.number, delimiter, 12, _POSITIONS | _SENSOR_POSITIONS)
        unheaded = line is head_lines(source)[0] and stamp_of(f"{row[0]} {row[1]}")
        if unheaded and all(number(cell) is not None for cell in row[2:]):
            return _Layout(0, delimiter, 12, _POSITIONS | _SENSOR_POSITIONS)
    return None


def _recognises(source: Source) -> bool:
    first = "".join(line.text for line in head_lines(source)[:1]).lower().lstrip('" ')
    return bool(_layout(source) or re.match(r"fluke\W+45|date\W+time\W+lna", first))


def _read(source: Source) -> Parsed:
    layout, problems = _layout(source), Problems()
    if layout is None:
        raise source.refuse("no header names the columns of the date and the load's resistance")
    readings = list(_readings(source, layout, problems))
    if not readings:
        line, cause = next(iter(problems.listed()), (None, ""))
        raise source.refuse("there is no whole reading" + (f": {cause}" if cause else ""), line)
    offset = source.options.utc_offset_hours
    offset = LAB_UTC_OFFSET_HOURS if offset is None else offset
    if not -14 <= offset <= 14:
        raise source.refuse(f"--utc-offset-hours {offset:g} is not between -14 and 14")
    order = _date_order(source, layout, readings, problems)
    local = np.array([getattr(row.stamp, order) for row in readings], "datetime64[us]")
    zoned = np.array([row.stamp.is_utc for row in readings])
    time_utc = np.where(zoned, local, local - np.timedelta64(round(offset * 3600), "s"))
    _check_times(source, readings, local, problems)
    ohm = np.array([row.resistance_ohm for row in readings])
    load = {"time_utc": time_utc, "resistance_ohm": ohm, "temperature_k": _kelvin(ohm, _LOAD)}
    return Parsed(
        kind="thermistor",
        tables={"thermistor": load} | _sensors(readings, time_utc),
        problems=problems.listed(),
        metadata={"logger": "fluke" if layout.fluke else "csv"},
        options={"utc_offset_hours": float(offset), "date_order": order},
    )


def _readings(source: Source, layout: _Layout, problems: Problems) -> Iterator[_Reading]:
    ends: deque[str] = deque(maxlen=400)
    header: list[str] = []
    in_table = True
    for count, line in enumerate(read_lines(source)):
        if count > MAX_READINGS:
            raise source.refuse(f"the log is over {MAX_READINGS} rows", line.number)
        row = cells(line.text, layout.delimiter)
        lower = [cell.lower() for cell in row]
        if line.number <= layout.line or lower == header:
            # Logs that were joined repeat their header.
            header, in_table = lower, True
        elif layout.fluke and ("logging stopped" in lower or "average ohm" in lower):
            in_table = False
        elif not in_table or not row or row[0].startswith("#"):
            continue
        elif not line.ended and (len(row) < layout.width or _cut(line, row, ends, problems)):
            problems.add(line.number, CUT_ROW)
        else:
            try:
                yield _reading(line, row, layout, problems)
                ends.append(row[-1])
            except ValueError as error:
                problems.add(line.number, f"{error}; the row was dropped")


def _cut(line: Line, row: list[str], ends: deque[str], problems: Problems) -> bool:
    return number(row[-1]) is not None and is_cut(line, row[-1], ends, problems)


def _reading(line: Line, row: list[str], layout: _Layout, problems: Problems) -> _Reading:
    columns = layout.columns
    # Trailing cells may be empty, but cells that are lost would shift the others.
    if len(row) > layout.width or line.text.count(layout.delimiter) < layout.width - 1:
        raise ValueError(f"the row has {len(row)} cells, not {layout.width}")
    row = row + [""] * (layout.width - len(row))
    text = row[columns["date"]]
    if "time" in columns:
        # A spreadsheet can add midnight to a date.
        text = re.sub(r"[ T]0?0:00(:00)?$", "", text) + " " + row[columns["time"]]
    stamp = stamp_of(text) if has_clock(text) else None
    if stamp is None:
        raise ValueError(f"{shown(text)} is not a date and a time")
    cell = row[columns["load"]]
    ohm = _with_unit(cell) if layout.fluke else number(ungrouped(cell, row))
    if ohm is None or not 1 <= ohm < 1e9:
        raise ValueError(f"{shown(cell)} is not a thermistor's resistance")
    sensors = {name: number(row[at]) for name, at in columns.items() if name in _SENSOR_POSITIONS}
    for name, value in sensors.items():
        if value is None and (cell := row[columns[name]]):
            problems.add(line.number, f"{name} is {shown(cell)}, not a number; it is now null")
    return _Reading(line.number, text, stamp, ohm, sensors)


def _with_unit(cell: str) -> float | None:
    found = _RESISTANCE.fullmatch(cell)
    value = number(found[1]) if found else None
    # Rounded, so that 5.06452 KOhm is the same number as 5064.52 Ohm.
    return round(value * _OHM_PER[found[2]], 9) if found and value is not None else None


def _date_order(
    source: Source, layout: _Layout, readings: list[_Reading], problems: Problems
) -> Order:
    stamps = [(row.line, row.text, row.stamp) for row in readings]
    order = settle_order(source, stamps)
    order = order or order_from_context(source, [row.stamp for row in readings])
    if order and source.options.date_order not in (None, order):
        problems.add(None, f"the dates can only be read as {order}, so --date-order was not used")
    if order:
        return order
    # Both loggers write the month first, but a spreadsheet may have turned it round.
    marked = not source.head[:4].isascii() or 0 in source.head[:4]
    if marked or layout.delimiter != "," or not _as_logged([r.text for r in readings], layout):
        raise ambiguous(source, stamps)
    problems.add(
        readings[0].line,
        f"{shown(readings[0].text)} was read month first, as the logger writes it; "
        "if a spreadsheet saved this file day first, give --date-order dmy",
    )
    return "mdy"


def _as_logged(texts: Sequence[str], layout: _Layout) -> bool:
    bare = r"[1-9]?\d"
    spellings = (
        [rf"{bare}/{bare}/\d{{4}} \d\d?:\d\d:\d\d\.\d"]
        if layout.fluke
        else [rf"{bare}/{bare}/\d{{4}} {bare}:{bare}:{bare}", r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d"]
    )
    return any(all(re.fullmatch(spelling, text) for text in texts) for spelling in spellings)


def _check_times(
    source: Source, readings: list[_Reading], local: NDArray[Any], problems: Problems
) -> None:
    named = time_in(source.name)
    if named and abs(local[0].item() - named) > timedelta(days=20):
        problems.add(
            readings[0].line,
            f"the first reading is of {local[0].item():%Y-%m-%d}, but the name says "
            f"{named:%Y-%m-%d}; were day and month exchanged? See --date-order",
        )
    for at in np.flatnonzero(np.diff(local) < np.timedelta64(0, "s")):
        problems.add(readings[at + 1].line, "the time goes back here; the row was kept")


def _sensors(readings: list[_Reading], time_utc: NDArray[Any]) -> dict[str, dict[str, Any]]:
    names = sorted(readings[0].sensors_c)
    if not names:
        return {}
    celsius = np.array([[row.sensors_c[name] for name in names] for row in readings], float)
    table = {
        "time_utc": np.repeat(time_utc, len(names)),
        "sensor": names * len(readings),
        "value": celsius.ravel() + ZERO_CELSIUS_K,
        "unit": "K",
    }
    return {"sensors": table}


def _kelvin(ohm: NDArray[np.float64], coefficients: tuple[float, ...]) -> NDArray[np.float64]:
    a, b, c = coefficients
    return 1 / (a + b * np.log(ohm) + c * np.log(ohm) ** 3)


def _is_voltage(source: Source) -> bool:
    return source.name.lower().startswith("voltage") and glimpse(source).width >= 3


def _read_voltage(source: Source) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (glimpse(source).width,), problems)
    volts = rows.values[:, 2]
    possible = (volts > 0.001) & (volts < _SUPPLY_V)
    for row in np.flatnonzero(~possible):
        problems.add(
            rows.lines[int(row)], f"{volts[row]:g} V is not between 0 and 5 V: no temperature"
        )
    usable = np.where(possible, volts, np.nan)
    ohm = _DIVIDER_OHM * usable / (_SUPPLY_V - usable)
    table = {
        "sweep_number": np.arange(len(volts), dtype=np.int32),
        "voltage_v": volts,
        "resistance_ohm": ohm,
        "temperature_k": _kelvin(ohm, _SWITCH),
    }
    return Parsed("switch_voltage", {"sweep_temperatures": table}, problems=problems.listed())


READER = Reader("thermistor", "1", _recognises, _read)
VOLTAGE = Reader("switch_voltage", "1", _is_voltage, _read_voltage)

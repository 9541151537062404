"""The logs of the lab's two thermistor loggers."""

import math
import re
from array import array
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats, Times
from edges_archive.ingest._discovery import LAB_UTC_OFFSET_HOURS, time_in
from edges_archive.ingest._formats._columns import ROWS_PER_PART, ZERO_CELSIUS_K, in_parts
from edges_archive.ingest._formats._thermistor_layout import ThermistorLayout, thermistor_layout
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    CUT_ROW,
    DateEvidence,
    DateOrder,
    LastColumn,
    Line,
    ProblemLog,
    TimeColumn,
    cells,
    has_clock,
    head_lines,
    number,
    read_lines,
    shown,
    stamp_of,
    ungrouped,
)

MAX_ROWS = 2_000_000
# The loads' thermistor is an Oven Industries TR136-170.
_LOAD_COEFFICIENTS = (1.03514e-3, 2.33825e-4, 7.92467e-8)

_RESISTANCE = re.compile(r"(?P<value>\S+?)\s*(?P<prefix>k|K|M|)(?i:ohms?|\u03a9)")
_OHM_PER = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6}
_ADDED_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")
# How the loggers spell a stamp. A spreadsheet that saved the file would have changed that.
_UNPADDED = r"[1-9]?\d"
_FLUKE_SPELLINGS = [re.compile(rf"{_UNPADDED}/{_UNPADDED}/\d{{4}} \d\d?:\d\d:\d\d\.\d")]
_LOGGER_SPELLINGS = [
    re.compile(rf"{_UNPADDED}/{_UNPADDED}/\d{{4}} {_UNPADDED}:{_UNPADDED}:{_UNPADDED}"),
    re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d"),
]


def steinhart_hart_k(resistance_ohm: Floats, coefficients: tuple[float, float, float]) -> Floats:
    """Return a thermistor's temperature."""
    a, b, c = coefficients
    return 1 / (a + b * np.log(resistance_ohm) + c * np.log(resistance_ohm) ** 3)


class _ThermistorRows:
    """The whole rows of a log, as compact columns."""

    def __init__(self, source: Source, layout: ThermistorLayout, problems: ProblemLog) -> None:
        self._layout = layout
        self._problems = problems
        self.lines = array("i")
        self.dates = DateEvidence(source)
        self.times = TimeColumn()
        self.names_its_zone = array("b")
        self.resistance_ohm = array("d")
        self.sensors = {name: array("d") for name in sorted(layout.sensors)}
        self.first_stamp = ""
        # The logger's spellings that every stamp so far has kept to.
        self.spellings = _LOGGER_SPELLINGS
        if layout.is_fluke:
            self.spellings = _FLUKE_SPELLINGS

    def add(self, line: Line, row: list[str]) -> None:
        """Add a row, or raise ValueError with the reason why it cannot be used."""
        layout = self._layout
        # Trailing cells may be empty, but cells that are lost would shift the others.
        if len(row) > layout.width or line.text.count(layout.delimiter) < layout.width - 1:
            raise ValueError(f"the row has {len(row)} cells, not {layout.width}")
        row = row + [""] * (layout.width - len(row))
        text = row[layout.date]
        if layout.time is not None:
            # A spreadsheet can add midnight to a date.
            text = _ADDED_MIDNIGHT.sub("", text) + " " + row[layout.time]
        stamp = stamp_of(text)
        if stamp is None or not has_clock(text):
            raise ValueError(f"{shown(text)} is not a date and a time")
        self.resistance_ohm.append(self._resistance_ohm(row))
        self.lines.append(line.number)
        self.dates.note(line.number, text, stamp)
        self.times.append(stamp)
        self.names_its_zone.append(stamp.is_utc)
        self.first_stamp = self.first_stamp or text
        self.spellings = [spelling for spelling in self.spellings if spelling.fullmatch(text)]
        for name, column in layout.sensors.items():
            self.sensors[name].append(self._temperature(line, name, row[column.position]))

    def _resistance_ohm(self, row: list[str]) -> float:
        cell = row[self._layout.load]
        if not self._layout.is_fluke:
            ohm = (number(ungrouped(cell, row)) or 0) * self._layout.ohm_per_unit
        elif found := _RESISTANCE.fullmatch(cell):
            # Rounded, so that 5.06452 KOhm is the same number as 5064.52 Ohm.
            ohm = round((number(found["value"]) or 0) * _OHM_PER[found["prefix"]], 9)
        else:
            ohm = 0
        if not 1 <= ohm < 1e9:
            raise ValueError(f"{shown(cell)} is not a thermistor's resistance")
        return ohm

    def _temperature(self, line: Line, name: str, cell: str) -> float:
        value = number(cell)
        if value is not None:
            return value
        if cell:
            self._problems.add(
                line.number, f"{name} is {shown(cell)}, not a number; it is now null"
            )
        return math.nan


def _recognises(source: Source) -> bool:
    first = "".join(line.text for line in head_lines(source)[:1]).lower().lstrip('" ')
    return bool(thermistor_layout(source) or re.match(r"fluke\W+45|date\W+time\W+lna", first))


def _read(source: Source) -> Parsed:
    layout = thermistor_layout(source)
    if layout is None:
        raise source.refuse("no header names the columns of the date and the load's resistance")
    problems = ProblemLog()
    rows = _read_rows(source, layout, problems)
    offset_hours = _utc_offset_hours(source)
    order = _date_order(source, layout, rows, problems)
    written = rows.times.values(order)
    shifted = written - np.timedelta64(round(offset_hours * 3600), "s")
    time_utc = np.where(np.frombuffer(rows.names_its_zone, bool), written, shifted)
    kept = _without_repeats(time_utc, rows, problems)
    _check_times(source, written[kept], np.asarray(rows.lines)[kept], problems)

    def load_table(part: slice) -> dict[str, object]:
        ohm = np.frombuffer(rows.resistance_ohm)[kept[part]]
        return {
            "time_utc": time_utc[kept[part]],
            "resistance_ohm": ohm,
            "temperature_k": steinhart_hart_k(ohm, _LOAD_COEFFICIENTS),
        }

    def sensor_table(part: slice) -> dict[str, object]:
        kelvin = [
            _in_kelvin(np.frombuffer(values)[kept[part]], layout.sensors[name].unit)
            for name, values in rows.sensors.items()
        ]
        return {
            "time_utc": np.repeat(time_utc[kept[part]], len(kelvin)),
            "sensor": list(rows.sensors) * len(kept[part]),
            "value": np.column_stack(kelvin).ravel(),
            "unit": "K",
        }

    tables = {"thermistor": in_parts(len(kept), load_table)}
    if rows.sensors:
        tables["sensors"] = in_parts(len(kept), sensor_table, ROWS_PER_PART // len(rows.sensors))
    logger = "csv"
    if layout.is_fluke:
        logger = "fluke"
    return Parsed(
        kind="thermistor",
        tables=tables,
        problems=problems.listed(),
        metadata={"logger": logger},
        options={"utc_offset_hours": offset_hours, "date_order": order},
    )


def _read_rows(source: Source, layout: ThermistorLayout, problems: ProblemLog) -> _ThermistorRows:
    rows = _ThermistorRows(source, layout, problems)
    last_column = LastColumn()
    for line, row in _table_lines(source, layout):
        if len(rows.lines) == MAX_ROWS:
            raise source.refuse(f"the log is over {MAX_ROWS} rows", line.number)
        if not line.ended and (
            len(row) < layout.width or last_column.is_cut(line, row[-1], problems)
        ):
            problems.add(line.number, CUT_ROW)
            continue
        try:
            rows.add(line, row)
            last_column.add(row[-1])
        except ValueError as error:
            problems.add(line.number, f"{error}; the row was dropped")
    if not rows.lines:
        raise problems.refusal(source, "there is no whole reading")
    return rows


def _table_lines(source: Source, layout: ThermistorLayout) -> Iterator[tuple[Line, list[str]]]:
    """Yield the lines that should be readings, with their cells."""
    header = ""
    in_table = True
    for line in read_lines(source):
        row = cells(line.text, layout.delimiter)
        joined = "|".join(row).lower()
        if line.number <= layout.header_line or joined == header:
            # Logs that were joined repeat their header.
            header = joined
            in_table = True
        elif layout.is_fluke and {"logging stopped", "average ohm"} & set(joined.split("|")):
            # A summary of another shape follows the readings.
            in_table = False
        elif in_table and row and not row[0].startswith("#"):
            yield line, row


def _utc_offset_hours(source: Source) -> float:
    hours = source.options.utc_offset_hours
    if hours is None:
        return LAB_UTC_OFFSET_HOURS
    if not -14 <= hours <= 14:
        raise source.refuse(f"--utc-offset-hours {hours:g} is not between -14 and 14")
    return float(hours)


def _date_order(
    source: Source, layout: ThermistorLayout, rows: _ThermistorRows, problems: ProblemLog
) -> DateOrder:
    order = rows.dates.order() or _order_from_context(source, rows.times)
    if order:
        if source.options.date_order not in (None, order):
            cause = f"the dates can only be read as {order}, so --date-order was not used"
            problems.add(None, cause)
        return order
    # Both loggers write the month first, but a spreadsheet may have turned it round.
    is_reencoded = not source.head[:4].isascii() or 0 in source.head[:4]
    if is_reencoded or layout.delimiter != "," or not rows.spellings:
        raise rows.dates.refusal()
    problems.add(
        rows.lines[0],
        f"{shown(rows.first_stamp)} was read month first, as the logger writes it; "
        "if a spreadsheet saved this file day first, give --date-order dmy",
    )
    return "mdy"


def _order_from_context(source: Source, times: TimeColumn) -> DateOrder | None:
    """Return the one order that puts a log on its name's day, or leaves it no month-long gap."""
    named = time_in(source.name)
    near_name: list[DateOrder] = []
    brief: list[DateOrder] = []
    for order in ("mdy", "dmy"):
        values = times.values(order)
        if named and abs(values[0].item() - named) < timedelta(days=2):
            near_name.append(order)
        if values.max() - values.min() < np.timedelta64(13, "D"):
            brief.append(order)
    for orders in (near_name, brief):
        if len(orders) == 1:
            return orders[0]
    return None


def _without_repeats(
    time_utc: Times, rows: _ThermistorRows, problems: ProblemLog
) -> NDArray[np.intp]:
    """Return the rows to keep. Joined logs can overlap, and a reading must count once."""
    ohm = np.frombuffer(rows.resistance_ohm)
    order = np.lexsort((ohm, time_utc))
    same_time = np.diff(time_utc[order]) == np.timedelta64(0, "us")
    repeats = order[1:][same_time & (np.diff(ohm[order]) == 0)]
    if len(repeats):
        cause = f"{len(repeats)} of the rows repeat an earlier reading, and were dropped"
        problems.add(rows.lines[repeats.min()], cause)
    return np.delete(np.arange(len(ohm)), repeats)


def _check_times(
    source: Source, written: Times, lines: NDArray[np.intc], problems: ProblemLog
) -> None:
    first = written[0].item()
    named = time_in(source.name)
    if named and abs(first - named) > timedelta(days=20):
        problems.add(
            int(lines[0]),
            f"the first reading is of {first:%Y-%m-%d}, but the name says "
            f"{named:%Y-%m-%d}; were day and month exchanged? See --date-order",
        )
    for at in np.flatnonzero(np.diff(written) < np.timedelta64(0, "s")):
        problems.add(int(lines[at + 1]), "the time goes back here; the row was kept")


def _in_kelvin(values: Floats, unit: str) -> Floats:
    if unit == "k":
        return values
    if unit == "f":
        return (values - 32) / 1.8 + ZERO_CELSIUS_K
    return values + ZERO_CELSIUS_K


READER = Reader("thermistor", "2", _recognises, _read)

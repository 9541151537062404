"""Which column of a thermistor log holds what, from its titles."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import Line, cells, delimiter_of, head_lines, number, stamp_of

# Titles are matched in lower case, with only their letters and digits.
_LOAD_TITLE = re.compile(r"load(?:thermistor|res|resistance|(?=k?ohm))+(?P<kilo>k)?(?:ohms?)?")
_SENSOR_TITLE = re.compile(r"(?P<sensor>lna|sp4t|room)(?:temp(?:erature)?)?(?:deg)?(?P<unit>[ckf])")
_SENSOR_NAMES = {"lna": "lna_temperature", "sp4t": "switch_temperature", "room": "room_temperature"}
_LOGGER_WIDTH = 12
_LOGGER_LOAD = 9


class SensorColumn(NamedTuple):
    """A column of temperatures. Its unit is "c", "k" or "f"."""

    position: int
    unit: str = "c"


_LOGGER_SENSORS = {
    "lna_temperature": SensorColumn(4),
    "switch_temperature": SensorColumn(7),
    "room_temperature": SensorColumn(11),
}


@dataclass(frozen=True)
class ThermistorLayout:
    """The positions of a log's columns. ``header_line`` is 0 if there is no header.

    A Fluke log has the time of day in its date column, and a unit in each cell of resistance.
    """

    header_line: int
    delimiter: str
    width: int
    date: int
    time: int | None
    load: int
    ohm_per_unit: float = 1.0
    sensors: dict[str, SensorColumn] = field(default_factory=dict)
    is_fluke: bool = False


def thermistor_layout(source: Source) -> ThermistorLayout | None:
    """Return a log's layout, or None if the file is not a thermistor log."""
    lines = head_lines(source)[:60]
    if lines and _is_logger_row(lines[0]):
        return _logger_layout(0, delimiter_of(lines[0].text))
    for line in lines:
        if layout := _titled_layout(line):
            return layout
    return None


def _titled_layout(line: Line) -> ThermistorLayout | None:
    delimiter = delimiter_of(line.text)
    titles = [re.sub(r"[^a-z0-9]", "", cell.lower())[:60] for cell in cells(line.text, delimiter)]
    if {"reading", "starttime", "average"} <= set(titles):
        return ThermistorLayout(
            header_line=line.number,
            delimiter=delimiter,
            width=len(titles),
            date=titles.index("starttime"),
            time=None,
            load=titles.index("average"),
            is_fluke=True,
        )
    if "date" not in titles or "time" not in titles:
        return None
    sensors = {}
    for position, title in enumerate(titles):
        if found := _SENSOR_TITLE.fullmatch(title):
            sensors[_SENSOR_NAMES[found["sensor"]]] = SensorColumn(position, found["unit"])
    for position, title in enumerate(titles):
        if found := _LOAD_TITLE.fullmatch(title):
            return ThermistorLayout(
                header_line=line.number,
                delimiter=delimiter,
                width=len(titles),
                date=titles.index("date"),
                time=titles.index("time"),
                load=position,
                ohm_per_unit={None: 1.0, "k": 1e3}[found["kilo"]],
                sensors=sensors,
            )
    # The logger's own header, with its title of the load's resistance spelt in some other way.
    if len(titles) == _LOGGER_WIDTH and titles[:2] == ["date", "time"]:
        load_title = titles[_LOGGER_LOAD]
        if "thermistor" in load_title and not re.search("lna|sp4t|kohm", load_title):
            return _logger_layout(line.number, delimiter)
    return None


def _is_logger_row(line: Line) -> bool:
    row = cells(line.text, delimiter_of(line.text))
    if len(row) != _LOGGER_WIDTH or not stamp_of(f"{row[0]} {row[1]}"):
        return False
    return all(number(cell) is not None for cell in row[2:])


def _logger_layout(header_line: int, delimiter: str) -> ThermistorLayout:
    return ThermistorLayout(
        header_line=header_line,
        delimiter=delimiter,
        width=_LOGGER_WIDTH,
        date=0,
        time=1,
        load=_LOGGER_LOAD,
        sensors=_LOGGER_SENSORS,
    )

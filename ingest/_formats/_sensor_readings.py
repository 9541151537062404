"""The readings of a field log, held compactly and stored in order of time."""

import itertools
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats._columns import ROWS_PER_PART
from edges_archive.ingest._reader import Parsed, Source
from edges_archive.ingest._text import ProblemLog

MAX_READINGS = 10_000_000
MAX_SENSORS = 1000
# Enough to keep every logged digit, and to drop the noise of adding 273.15.
_DECIMALS = 9


class Sensor(NamedTuple):
    """What was measured, and the unit in which it is stored."""

    name: str
    unit: str


class _SortedValues(NamedTuple):
    """Values in order of time, then of sensor, then of line. A sensor is given by its rank."""

    time_us: NDArray[np.int64]
    sensor: NDArray[np.intp]
    value: Floats
    line: NDArray[np.intc]

    def take(self, at: NDArray[np.intp]) -> "_SortedValues":
        """Return the values at these positions."""
        return _SortedValues(self.time_us[at], self.sensor[at], self.value[at], self.line[at])

    def first_of_each_reading(self) -> NDArray[np.intp]:
        """Return where each run of values with one time and one sensor starts."""
        changes = (np.diff(self.time_us) != 0) | (np.diff(self.sensor) != 0)
        return np.flatnonzero(np.append(True, changes))


class SensorReadings:
    """A log's entries, each a time with some values. They take about ten bytes a value.

    Logs are often overlapping copies. Equal repeats merge, and conflicting ones become null.
    """

    def __init__(self, source: Source) -> None:
        self.problems = ProblemLog()
        self._source = source
        self._codes: dict[Sensor, int] = {}
        self._entry_times_us = array("q")
        self._entry_lines = array("i")
        self._entry_starts = array("i")
        self._value_codes = array("H")
        self._values = array("d")

    @property
    def sensors(self) -> list[Sensor]:
        """The sensors met so far, in order of name."""
        return sorted(self._codes)

    def code_of(self, sensor: Sensor) -> int:
        """Return the number that stands for a sensor in `add_values`."""
        if sensor not in self._codes and len(self._codes) == MAX_SENSORS:
            raise self._source.refuse(f"the log names over {MAX_SENSORS} sensors")
        return self._codes.setdefault(sensor, len(self._codes))

    def begin_entry(self, line: int, time_us: int) -> None:
        """Start an entry, at a time in Unix microseconds."""
        if len(self._values) > MAX_READINGS:
            raise self._source.refuse(f"the log is over {MAX_READINGS} values", line)
        self._entry_times_us.append(time_us)
        self._entry_lines.append(line)
        self._entry_starts.append(len(self._values))

    def add_values(self, codes: Iterable[int], values: Iterable[float]) -> None:
        """Add values to the latest entry. NaN stands for a value that is missing."""
        self._value_codes.extend(codes)
        self._values.extend(values)

    def parsed(
        self, kind: str, *, expected: Iterable[Sensor] = (), time_from_name: str | None = None
    ) -> Parsed:
        """Return the log. An entry that lacks one of the ``expected`` sensors gets a null."""
        if not self._values:
            raise self.problems.refusal(self._source, "there is no whole reading")
        self._entry_starts.append(len(self._values))
        expected_ranks = [self.sensors.index(sensor) for sensor in expected]
        parts = self._entries_in_parts()
        for entries in parts:
            self._note_conflicts(entries)
        tables = self._tables(parts, expected_ranks)
        options = {}
        if time_from_name:
            options["time_utc"] = time_from_name
        by_line = sorted(self.problems.listed(), key=lambda problem: problem[0] or np.inf)
        return Parsed(kind, {"sensors": tables}, problems=by_line, options=options)

    def _entries_in_parts(self) -> list[NDArray[np.intp]]:
        """Return the entries in order of time, in parts that share no time."""
        times_us = np.frombuffer(self._entry_times_us, np.int64)
        order = np.argsort(times_us, kind="stable")
        step = max(1, ROWS_PER_PART // len(self._codes))
        starts = np.searchsorted(times_us, times_us[order[::step]], sorter=order)
        edges = [*np.unique(starts), len(order)]
        return [order[start:stop] for start, stop in itertools.pairwise(edges)]

    def _sorted_values(self, entries: NDArray[np.intp], padding: list[int]) -> _SortedValues:
        """Return these entries' values, and a NaN in each for every sensor of ``padding``."""
        starts = np.frombuffer(self._entry_starts, np.intc)
        counts = starts[entries + 1] - starts[entries]
        gathered_starts = np.cumsum(counts) - counts
        positions = np.arange(counts.sum()) + np.repeat(starts[entries] - gathered_starts, counts)
        ranks = {sensor: rank for rank, sensor in enumerate(self.sensors)}
        rank_of_code = np.array([ranks[sensor] for sensor in self._codes])
        entry = np.append(np.repeat(entries, counts), np.repeat(entries, len(padding)))
        sensor = rank_of_code[np.frombuffer(self._value_codes, np.uint16)[positions]]
        sensor = np.append(sensor, np.tile(np.array(padding, np.intp), len(entries)))
        value = np.full(len(entry), np.nan)
        value[: len(positions)] = np.frombuffer(self._values)[positions].round(_DECIMALS)
        time_us = np.frombuffer(self._entry_times_us, np.int64)[entry]
        line = np.frombuffer(self._entry_lines, np.intc)[entry]
        return _SortedValues(time_us, sensor, value, line).take(np.lexsort((sensor, time_us)))

    def _note_conflicts(self, entries: NDArray[np.intp]) -> None:
        """Note each value from the first that differs from an earlier one of its time."""
        if np.diff(np.frombuffer(self._entry_times_us, np.int64)[entries]).all():
            return
        values = self._sorted_values(entries, padding=[])
        values = values.take(np.flatnonzero(~np.isnan(values.value)))
        if not len(values.value):
            return
        firsts = values.first_of_each_reading()
        first = np.repeat(firsts, np.diff(firsts, append=len(values.value)))
        differences_so_far = np.cumsum(values.value != values.value[first])
        sensors = self.sensors
        for at in np.flatnonzero(differences_so_far > differences_so_far[first]):
            time = np.datetime64(int(values.time_us[at]), "us").item()
            name = sensors[values.sensor[at]].name
            message = f"{name} at {time} was logged differently before: now null"
            self.problems.add(int(values.line[at]), message)

    def _tables(
        self, parts: list[NDArray[np.intp]], padding: list[int]
    ) -> dict[str, object] | Iterator[dict[str, object]]:
        if len(parts) == 1:
            return self._table(self._sorted_values(parts[0], padding))
        each = (self._sorted_values(entries, padding) for entries in parts)
        return (self._table(values) for values in each if len(values.value))

    def _table(self, values: _SortedValues) -> dict[str, object]:
        firsts = values.first_of_each_reading()
        # fmin and fmax pass over NaN, so a missing value does not hide a repeat that has it.
        lowest = np.fmin.reduceat(values.value, firsts)
        highest = np.fmax.reduceat(values.value, firsts)
        names = np.array([sensor.name for sensor in self.sensors], object)
        units = np.array([sensor.unit for sensor in self.sensors], object)
        return {
            "time_utc": values.time_us[firsts].view("datetime64[us]"),
            "sensor": names[values.sensor[firsts]],
            "value": np.where(lowest == highest, lowest, np.nan),
            "unit": units[values.sensor[firsts]],
        }

"""Tables whose cells may be dates or text, or empty: lists of flags, and beam factors by night."""

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Floats, Times
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    CUT_ROW,
    DateEvidence,
    LastColumn,
    Line,
    ProblemLog,
    TimeColumn,
    Title,
    WrittenTime,
    cells,
    delimiter_of,
    head_lines,
    number,
    read_lines,
    shown,
    stamp_of,
    title_splittings,
)

MAX_ROWS = 5_000_000
# Rows that differ in these would be taken for repeats, so such a table is something else.
_OTHER_AXES = {"lst_h", "lst_hours", "lst_bin_hours", "channel", "cycle", "temperature_k"}
_NO_TIME = WrittenTime(None, None)


@dataclass(frozen=True)
class CellHeader:
    """A table's titles. ``delimiter`` is None where white space separates the cells."""

    line: int
    delimiter: str | None
    titles: list[Title]


def find_cell_header(source: Source, fits: Callable[[list[Title]], bool]) -> CellHeader | None:
    """Return the first line whose titles fit a format."""
    for line in head_lines(source)[:20]:
        delimiter: str | None = delimiter_of(line.text)
        texts = cells(line.text.lower().lstrip("# "), delimiter_of(line.text))
        if len(texts) == 1:
            delimiter = None
            texts = title_splittings(line.text)[-1]
        titles = [Title(position, text) for position, text in enumerate(texts)]
        if fits(titles):
            if _OTHER_AXES & {"_".join(title.words) for title in titles}:
                return None
            return CellHeader(line.number, delimiter, titles)
    return None


class CellTable:
    """Reads a table's rows, and keeps its columns of numbers and of times compactly."""

    def __init__(self, source: Source, header: CellHeader) -> None:
        self._source = source
        self._header = header
        self._dates = DateEvidence(source)
        self._numbers: dict[str, array[float]] = {}
        self._times: dict[str, TimeColumn] = {}
        self.problems = ProblemLog()
        self.lines = array("i")

    def rows(self, *, last_is_measured: bool) -> Iterator[list[str]]:
        """Yield each row's cells. A measured number that ends the file is checked for a cut."""
        width = len(self._header.titles)
        last_column = LastColumn()
        for line in read_lines(self._source):
            row = self._cells(line)
            if line.number <= self._header.line or not row or row[0].startswith("#"):
                continue
            is_short = len(row) < width
            if not line.ended and (
                is_short or (last_is_measured and last_column.is_cut(line, row[-1], self.problems))
            ):
                self.problems.add(line.number, CUT_ROW)
                break
            if len(row) != width:
                raise self._source.refuse(f"a row of {len(row)} cells, not {width}", line.number)
            if len(self.lines) == MAX_ROWS:
                raise self._source.refuse(f"the table is over {MAX_ROWS} rows", line.number)
            self.lines.append(line.number)
            last_column.add(row[-1])
            yield row
        if not self.lines:
            raise self._source.refuse("there is no whole row below the header")

    def bad_cell(self, name: str, cell: str, expected: str) -> Exception:
        """Return the refusal of a cell in the latest row."""
        return self._source.refuse(f"{name} is {shown(cell)}, not {expected}", self.lines[-1])

    def add_number(self, name: str, cell: str) -> None:
        """Add a cell of the latest row to a column of numbers. An empty cell is NaN."""
        value = math.nan
        if cell:
            parsed = number(cell)
            if parsed is None:
                raise self.bad_cell(name, cell, "a number")
            value = parsed
        self._numbers.setdefault(name, array("d")).append(value)

    def add_time(self, name: str, cell: str) -> None:
        """Add a cell of the latest row to a column of times. An empty cell is NaT."""
        time = _NO_TIME
        if cell:
            parsed = stamp_of(cell)
            if parsed is None:
                raise self.bad_cell(name, cell, "a date")
            time = parsed
            self._dates.note(self.lines[-1], cell, time)
        if name not in self._times:
            self._times[name] = TimeColumn()
        self._times[name].append(time)

    def numbers(self, name: str) -> Floats:
        """Return a column of numbers."""
        return np.frombuffer(self._numbers[name])

    def times(self, name: str) -> Times:
        """Return a column of times, refusing dates that read either way."""
        order = self._dates.order()
        if order is None:
            raise self._dates.refusal()
        return self._times[name].values(order)

    def date_option(self) -> dict[str, object]:
        """Return the order of day and month as an option, if it shaped the table."""
        if self._dates.order_matters:
            return {"date_order": self._dates.order()}
        return {}

    def _cells(self, line: Line) -> list[str]:
        delimiter = self._header.delimiter
        if delimiter is None:
            return line.text.split()
        row = cells(line.text, delimiter)
        width = len(self._header.titles)
        if row and line.text.count(delimiter) >= width - 1:
            row += [""] * (width - len(row))
        return row

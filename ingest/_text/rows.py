"""Tables of numbers, read by the position of their columns."""

import functools
from array import array
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Bools, Complexes, Floats
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text.lines import Line, ProblemLog, head_lines, shown
from edges_archive.ingest._text.numbers import (
    CUT_ROW,
    LastColumn,
    fields,
    floats,
    number,
    uncommented,
)

MAX_VALUES = 20_000_000
_GLIMPSED_ROWS = 12


@dataclass(frozen=True)
class NumberRows:
    """A table's values, and the line on which each row stands.

    ``frequency_unit`` is that of the first column, if its title gives one.
    """

    values: Floats
    lines: Sequence[int]
    frequency_unit: str | None = None

    def complex_at(self, column: int) -> Complexes:
        """Return a column of real parts joined with the next, of imaginary parts."""
        return self.values[:, column] + 1j * self.values[:, column + 1]


@dataclass(frozen=True)
class Glimpse:
    """The text above a file's first row of numbers, in lower case, and its first few rows."""

    preamble: str
    rows: tuple[tuple[float, ...], ...]

    @property
    def width(self) -> int:
        """The commonest number of values in a row; 0 if there is no row."""
        widths = [len(row) for row in self.rows]
        return max(reversed(widths), key=widths.count, default=0)

    def column(self, index: int) -> list[float]:
        """Return one column of the rows of the commonest width."""
        width = self.width
        return [row[index] for row in self.rows if len(row) == width]


def glimpse(source: Source) -> Glimpse:
    """Return what the start of a file shows of a table of numbers."""
    return _glimpse(head_lines(source))


def read_rows(
    source: Source,
    lines: Iterable[Line],
    widths: Collection[int] | None,
    problems: ProblemLog,
    *,
    finite: bool = True,
) -> NumberRows:
    """Read rows that all have one of the ``widths``, or any one width if that is None.

    Comments, and titles above the first row, are skipped. Anything else is refused.
    """
    values = array("d")
    line_numbers = array("i")
    last_column = LastColumn()
    width = 0
    for line in lines:
        tokens = fields(uncommented(line.text))
        if not tokens:
            continue
        row = floats(tokens, finite=finite)
        if row is None and not width and is_title(tokens):
            continue
        if width and not line.ended:
            is_broken = row is None or len(row) < width
            if is_broken or last_column.is_cut(line, tokens[-1], problems):
                problems.add(line.number, CUT_ROW)
                break
        if row is None:
            bad = next((token for token in tokens if not floats([token], finite=finite)), tokens[0])
            raise source.refuse(f"{shown(bad)} is not a number", line.number)
        if widths and len(row) not in widths:
            expected = " or ".join(map(str, widths))
            raise source.refuse(f"a row of {len(row)} numbers, not {expected}", line.number)
        if not width and not line.ended:
            raise source.refuse("the file ends inside its first row", line.number)
        if len(values) > MAX_VALUES:
            raise source.refuse(f"the table is over {MAX_VALUES} values", line.number)
        width = len(row)
        widths = (width,)
        values.extend(row)
        line_numbers.append(line.number)
        last_column.add(tokens[-1])
    if not width:
        raise source.refuse("there is no row of numbers")
    return NumberRows(np.frombuffer(values).reshape(-1, width), line_numbers)


def require(source: Source, good: Bools, lines: Sequence[int], cause: str) -> None:
    """Refuse a file at the first row that has a value which is not good."""
    if not good.all():
        good_rows = good.reshape(len(good), -1).all(axis=1)
        raise source.refuse(cause, lines[int(np.argmin(good_rows))])


def is_title(tokens: list[str]) -> bool:
    """Tell a title from a first row that is damaged, which must not be passed over."""
    numbers = [token for token in tokens if number(token) is not None]
    if 2 * len(numbers) == len(tokens):
        return not any("." in token for token in numbers) and number(tokens[0]) is None
    return 2 * len(numbers) < len(tokens)


@functools.lru_cache(maxsize=2)
def _glimpse(lines: tuple[Line, ...]) -> Glimpse:
    preamble: list[str] = []
    rows: list[tuple[float, ...]] = []
    for line in lines:
        row = floats(fields(uncommented(line.text)), finite=False)
        if row and len(row) > 1:
            rows.append(tuple(row))
        elif not rows:
            preamble.append(line.text.lower())
        if len(rows) == _GLIMPSED_ROWS:
            break
    return Glimpse("\n".join(preamble), tuple(rows))

"""Tables of numbers in text: separators, decimal commas, titles, and rows cut short."""

import functools
import math
import re
from array import array
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text.lines import Line, Problems, head_lines, shown

MAX_VALUES = 50_000_000
MHZ_PER = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
CUT_ROW = "the file ends inside this row, which was dropped; if the row is whole, add a line end"

_COMMENT = re.compile(r"[#!%]|//")
_PUNCTUATION = re.compile(r"""[,;|"'=]""")
_QUOTED_DECIMAL = re.compile(r'"\s*([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)\s*"')
_POINT = re.compile(r"\d\.\d")
_SEPARATING_COMMA = re.compile(r",(?!\d)|(?<!\d),")
_NUMBER = re.compile(r"[-+]?(\d*)(?:\.(\d*))?(?:[eE]([-+]?\d+))?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,. '])\d{3}(?:\1\d{3})*((?!\1)[.,]\d+)?")
_UNIT = re.compile(r"(?<![a-z])([kmg]?hz)(?![a-z])")
# A number with this many decimals that lost some more is still right to a part in 1e11.
_ENOUGH_DECIMALS = 12


@dataclass(frozen=True)
class Rows:
    """A table's values, and the line on which each row stands."""

    values: NDArray[np.float64]
    lines: Sequence[int]

    def complex_at(self, column: int) -> NDArray[np.complex128]:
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
        return max(widths[::-1], key=widths.count, default=0)

    def column(self, index: int) -> list[float]:
        """Return one column of the rows of the commonest width."""
        width = self.width
        return [row[index] for row in self.rows if len(row) == width]


def fields(text: str) -> list[str]:
    """Split a row at white space, commas or semicolons. Decimal commas become points."""
    if not _PUNCTUATION.search(text):
        return text.split()
    text = _QUOTED_DECIMAL.sub(r"\1.\2", text).strip(" \t,")
    separated = ";" in text or "|" in text or len(text.split()) > 1
    if separated and not _POINT.search(text) and not _SEPARATING_COMMA.search(text):
        text = text.replace(",", ".")
    return _PUNCTUATION.sub(" ", text).split()


def uncommented(text: str) -> str:
    """Return a line up to its comment."""
    found = _COMMENT.search(text)
    return text[: found.start()] if found else text


def number(text: str) -> float | None:
    """Return the finite number that a cell holds, with a point or a decimal comma, or None."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text and text.isascii() else None


def ungrouped(cell: str, row: Sequence[str]) -> str:
    """Return a cell without separators of thousands, where it or its row shows that they are."""
    found = _GROUPED.fullmatch(cell)
    if found is None:
        return cell
    mark = found[1]
    # 17,181 is ambiguous by itself, but not beside 0.0255.
    other = re.compile(rf"[-+]?\d+{'[.]' if mark == ',' else ','}(\d\d?|\d{{4,}})")
    is_clear = found[2] or mark in " '" or cell.count(mark) > 1 or any(map(other.fullmatch, row))
    return cell.replace(mark, "") if is_clear else cell


def glimpse(source: Source) -> Glimpse:
    """Return what the start of a file shows of a table of numbers."""
    return _glimpse(head_lines(source))


def read_rows(
    source: Source,
    rows: Iterable[Line],
    widths: Collection[int] | None,
    problems: Problems,
    *,
    finite: bool = True,
) -> Rows:
    """Read rows of one width, below any title. Comments are skipped; anything else is refused."""
    values, numbers, width = array("d"), array("q"), 0
    ends: deque[str] = deque(maxlen=400)
    for line in rows:
        tokens = fields(uncommented(line.text))
        if not tokens:
            continue
        row = _floats(tokens, finite)
        if row is None and not width and _is_title(tokens):
            continue
        broken = row is None or len(row) < width
        if width and not line.ended and (broken or is_cut(line, tokens[-1], ends, problems)):
            problems.add(line.number, CUT_ROW)
            break
        if row is None:
            bad = next(token for token in tokens if _floats([token], finite) is None)
            raise source.refuse(f"{shown(bad)} is not a number", line.number)
        allowed = [width] if width else widths
        if allowed and len(row) not in allowed:
            expected = " or ".join(map(str, allowed))
            raise source.refuse(f"a row of {len(row)} numbers, not {expected}", line.number)
        if not width and not line.ended:
            raise source.refuse("the file ends inside its first row", line.number)
        if len(values) > MAX_VALUES:
            raise source.refuse(f"the table is over {MAX_VALUES} values", line.number)
        width = len(row)
        values.extend(row)
        numbers.append(line.number)
        ends.append(tokens[-1])
    if not width:
        raise source.refuse("there is no row of numbers")
    return Rows(np.frombuffer(values).reshape(-1, width), numbers)


def is_cut(line: Line, last: str, above: Sequence[str], problems: Problems) -> bool:
    """Judge a number that ends a file without a line end, by the numbers above it.

    One that is cut short still parses. Where its column does not show whether it was, the
    number is kept and the doubt is noted.
    """
    if not line.text.endswith(last[-1]) or _COMMENT.search(line.text):
        return False
    shape, shapes = _shape(last), [_shape(token) for token in above]
    if set(shapes) == {shape}:
        return False
    if _is_stump(last, above):
        return True
    decimals, exponent = shape
    if exponent or decimals < _ENOUGH_DECIMALS or _could_be_mantissa(last):
        problems.add(line.number, f"there is no line end, so {shown(last)} may be cut short")
    return False


def frequencies_mhz(
    source: Source, rows: Rows, unit: str | None = None
) -> tuple[NDArray[np.float64], dict[str, str]]:
    """Return the first column in MHz, and the option that set its unit if one did."""
    freq = rows.values[:, 0]
    require_increasing(source, freq, rows.lines)
    if unit := unit or evident_unit(rows):
        return in_mhz(freq, unit), {}
    if unit := source.options.frequency_unit:
        return in_mhz(freq, unit), {"frequency_unit": unit}
    raise source.refuse(
        f"frequencies from {freq[0]:g} to {freq[-1]:g} could be in Hz, kHz, MHz or GHz; "
        "say which with --frequency-unit",
        rows.lines[0],
    )


def evident_unit(rows: Rows) -> str | None:
    """Return Hz or MHz, if the size of the first column's numbers leaves no doubt."""
    first, last = rows.values[[0, -1], 0]
    if first <= 5000 and 5 <= last <= 50_000:
        return "MHz"
    return "Hz" if first > 1e5 and last >= 5e6 else None


def in_mhz(freq: NDArray[np.float64], unit: str) -> NDArray[np.float64]:
    """Convert frequencies. Dividing by a whole number keeps 50250000 Hz at exactly 50.25 MHz."""
    scale = MHZ_PER[unit.lower()]
    return freq / round(1 / scale) if scale < 1 else freq * scale


def unit_in(text: str) -> str | None:
    """Return the unit of frequency that a header names, if it names just one."""
    units = set(_UNIT.findall(text.lower()))
    return units.pop() if len(units) == 1 else None


def require_increasing(source: Source, freq: NDArray[np.float64], lines: Sequence[int]) -> None:
    """Refuse frequencies that are out of range, repeat or fall."""
    require(source, (freq >= 0) & (freq < 1e15), lines, "the frequency is out of range")
    falls = np.flatnonzero(np.diff(freq) <= 0)
    if len(falls):
        at = falls[0] + 1
        cause = f"frequencies do not increase: {freq[at]:.10g} follows {freq[at - 1]:.10g}"
        raise source.refuse(cause, lines[at])


def require(source: Source, good: NDArray[np.bool_], lines: Sequence[int], cause: str) -> None:
    """Refuse a file at the first row that is not good."""
    if not good.all():
        raise source.refuse(cause, lines[int(np.argmin(good.reshape(len(good), -1).all(axis=1)))])


def _floats(tokens: list[str], finite: bool) -> list[float] | None:
    try:
        row = list(map(float, tokens))
    except ValueError:
        return None
    # float() also takes "1_0", other scripts' digits, "nan" and "inf".
    joined = "".join(tokens)
    if "_" in joined or not joined.isascii() or (finite and not math.isfinite(sum(row))):
        return None
    return row


def _is_title(tokens: list[str]) -> bool:
    """Tell a title from a first row that is damaged, which must not be passed over."""
    numbers = [token for token in tokens if number(token) is not None]
    if 2 * len(numbers) == len(tokens):
        return not any("." in token for token in numbers) and number(tokens[0]) is None
    return 2 * len(numbers) < len(tokens)


def _is_stump(last: str, above: Sequence[str]) -> bool:
    """Say whether a number is spelt as none above it is, in a way that a cut would explain."""
    (decimals, exponent), shapes = _shape(last), [_shape(token) for token in above]
    if not shapes:
        return False
    if exponent:
        return exponent < min((length for _, length in shapes if length), default=0)
    if all(length for _, length in shapes) or (last[-1] in ".," and above[-1][-1] not in ".,"):
        return True
    small = shapes[-1][1] or all(abs(number(token) or 0) < 0.1 for token in above)
    if small and _could_be_mantissa(last):
        return True
    fewest = min(count for count, length in shapes if not length)
    is_habit = len(shapes) >= (3 if len(set(shapes)) == 1 else 10) or fewest >= 4
    return decimals < fewest and is_habit


def _could_be_mantissa(token: str) -> bool:
    return 1 <= abs(number(token) or 0) < 10


def _shape(token: str) -> tuple[int, int]:
    """Return how many decimals a number has, and how long its exponent is."""
    found = _NUMBER.fullmatch(token.replace(",", "."))
    return (len(found[2] or ""), len(found[3] or "")) if found else (0, 0)


@functools.lru_cache(maxsize=2)
def _glimpse(lines: tuple[Line, ...]) -> Glimpse:
    preamble: list[str] = []
    rows: list[tuple[float, ...]] = []
    for line in lines:
        row = _floats(fields(uncommented(line.text)), finite=False)
        if row and len(row) > 1:
            rows.append(tuple(row))
        elif not rows:
            preamble.append(line.text.lower())
        if len(rows) == 12:
            break
    return Glimpse("\n".join(preamble), tuple(rows))

"""Numbers in a line of text: separators, decimal commas, and a last number that was cut short."""

import math
import re
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from edges_archive.ingest._text.lines import Line, ProblemLog, shown

CUT_ROW = "the file ends inside this row, which was dropped; if the row is whole, add a line end"

_COMMENT = re.compile(r"[#!%]|//")
_PUNCTUATION = re.compile(r"""[,;|"'=]""")
_QUOTED_DECIMAL = re.compile(r'"\s*([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)\s*"')
_POINT = re.compile(r"\d\.\d")
_SEPARATING_COMMA = re.compile(r",(?!\d)|(?<!\d),")
_NUMBER = re.compile(r"[-+]?\d*(?:\.(?P<decimals>\d*))?(?:[eE](?P<exponent>[-+]?\d+))?", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[,. '])\d{3}(?:(?P=mark)\d{3})*(?P<fraction>(?!(?P=mark))[.,]\d+)?"
)
# A number with this many decimals that lost some more is still right to a part in 1e11.
_ENOUGH_DECIMALS = 12


def fields(text: str) -> list[str]:
    """Split a row at white space, commas or semicolons. Decimal commas become points."""
    if not _PUNCTUATION.search(text):
        return text.split()
    text = _QUOTED_DECIMAL.sub(r"\1.\2", text).strip(" \t,")
    has_other_separator = ";" in text or "|" in text or len(text.split()) > 1
    if has_other_separator and not _POINT.search(text) and not _SEPARATING_COMMA.search(text):
        text = text.replace(",", ".")
    return _PUNCTUATION.sub(" ", text).split()


def uncommented(text: str) -> str:
    """Return a line up to its comment."""
    if comment := _COMMENT.search(text):
        return text[: comment.start()]
    return text


def number(text: str) -> float | None:
    """Return the finite number that a cell holds, with a point or a decimal comma, or None."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    # float() also takes "1_0", other scripts' digits, "nan" and "inf".
    if not math.isfinite(value) or "_" in text or not text.isascii():
        return None
    return value


def floats(tokens: Sequence[str], *, finite: bool) -> list[float] | None:
    """Return the numbers of a row, or None if any of its fields is not one."""
    try:
        row = list(map(float, tokens))
    except ValueError:
        return None
    joined = "".join(tokens)
    if "_" in joined or not joined.isascii():
        return None
    if finite and not math.isfinite(sum(row)):
        return None
    return row


def ungrouped(cell: str, row: Sequence[str]) -> str:
    """Return a cell without separators of thousands, where it or its row shows that they are."""
    found = _GROUPED.fullmatch(cell)
    if found is None:
        return cell
    mark = found["mark"]
    if found["fraction"] or mark in " '" or cell.count(mark) > 1:
        return cell.replace(mark, "")
    # 17,181 is ambiguous by itself, but not beside 0.0255.
    decimal_mark = {",": "[.]", ".": ","}[mark]
    clearly_decimal = re.compile(rf"[-+]?\d+{decimal_mark}(\d\d?|\d{{4,}})")
    if any(map(clearly_decimal.fullmatch, row)):
        return cell.replace(mark, "")
    return cell


class _Spelling(NamedTuple):
    """How a number is written."""

    decimals: int
    exponent_characters: int


class LastColumn:
    """The latest numbers of a table's last column, which show whether the final one is whole.

    A number that is cut short still parses, so only its spelling can give it away.
    """

    def __init__(self) -> None:
        self._above: deque[str] = deque(maxlen=400)

    def add(self, token: str) -> None:
        """Note the last field of a whole row."""
        self._above.append(token)

    def is_cut(self, line: Line, last: str, problems: ProblemLog) -> bool:
        """Judge the field that ends a file. A doubtful one is noted, and is not called cut."""
        if number(last) is None or not line.text.endswith(last[-1]) or _COMMENT.search(line.text):
            return False
        spelling = _spelling(last)
        if {_spelling(token) for token in self._above} == {spelling}:
            return False
        if self._above and self._lost_digits(last):
            return True
        is_precise = spelling.decimals >= _ENOUGH_DECIMALS and not spelling.exponent_characters
        if not is_precise or _could_be_mantissa(last):
            problems.add(line.number, f"there is no line end, so {shown(last)} may be cut short")
        return False

    def _lost_digits(self, last: str) -> bool:
        """Say whether a number is spelt as none above it is, in a way that a cut would explain."""
        spelling = _spelling(last)
        above = [_spelling(token) for token in self._above]
        exponents = [one.exponent_characters for one in above if one.exponent_characters]
        if spelling.exponent_characters:
            return spelling.exponent_characters < min(exponents, default=0)
        if len(exponents) == len(above):
            return True
        if last[-1] in ".," and self._above[-1][-1] not in ".,":
            return True
        # Among small numbers, one between 1 and 10 has lost its exponent.
        all_small = all(abs(number(token) or 0) < 0.1 for token in self._above)
        if (all_small or above[-1].exponent_characters) and _could_be_mantissa(last):
            return True
        fewest = min(one.decimals for one in above if not one.exponent_characters)
        all_alike = len(above) >= 3 and len(set(above)) == 1
        is_a_habit = all_alike or len(above) >= 10 or fewest >= 4
        return is_a_habit and spelling.decimals < fewest


def _could_be_mantissa(token: str) -> bool:
    return 1 <= abs(number(token) or 0) < 10


def _spelling(token: str) -> _Spelling:
    found = _NUMBER.fullmatch(token.replace(",", "."))
    if found is None:
        return _Spelling(0, 0)
    return _Spelling(len(found["decimals"] or ""), len(found["exponent"] or ""))

"""The lines around a sweep's numbers: Touchstone's options and keywords, and BEGIN and END."""

import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    CUT_ROW,
    MHZ_PER,
    Line,
    ProblemLog,
    fields,
    floats,
    number,
    read_lines,
    shown,
    uncommented,
)

NOTATIONS = ("db", "ma", "ri")
USUAL_REFERENCE_OHM = 50.0

_SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)$", re.IGNORECASE)
_KEYWORD = re.compile(r"\s*\[([^]]*)\](.*)")
_PORT_IMPEDANCE = re.compile(r"\s*!\s*port impedance(.*)", re.IGNORECASE)
_NOISE_ROW_WIDTH = 5


class OptionLine(NamedTuple):
    """What an option line says. Touchstone's defaults for what it omits are GHz and MA."""

    unit: str | None = None
    parameter: str = "s"
    notation: str | None = None
    reference_ohm: tuple[float, ...] = (USUAL_REFERENCE_OHM,)


class _DataLine(NamedTuple):
    line: Line
    words: list[str]


def has_touchstone_suffix(source: Source) -> bool:
    """Say whether a file is named as Touchstone of version 1."""
    found = _SUFFIX.search(source.name)
    return bool(found and found[1])


def words_of(text: str) -> list[str]:
    """Return a line's fields in lower case, without its comment. A ``#`` is a field of its own."""
    return fields(text.partition("!")[0].lower().replace("#", "# ", 1))


def is_begin(words: list[str]) -> bool:
    """Say whether a line opens the rows, as ``BEGIN`` and ``BEGIN CH1_DATA`` do."""
    return words[:1] == ["begin"] and len(words) <= 2


def option_line_of(words: list[str]) -> OptionLine | None:
    """Read the words after a ``#``, in any order. Return None if they are some other comment."""
    options = OptionLine()
    references: list[float] = []
    expects_reference = False
    for word in words:
        if expects_reference and (ohm := number(word)) is not None:
            # There may be one reference for each port.
            references.append(ohm)
        elif word in MHZ_PER:
            options = options._replace(unit=word)
        elif word in NOTATIONS:
            options = options._replace(notation=word)
        elif word in ("s", "y", "z", "g", "h"):
            options = options._replace(parameter=word)
        elif word == "r":
            expects_reference = True
        elif word[0] == "r" and (ohm := number(word[1:])) is not None:
            references.append(ohm)
        else:
            return None
    if (expects_reference and not references) or min(references, default=1) <= 0:
        return None
    if references:
        return options._replace(reference_ohm=tuple(references))
    return options


class SweepScan:
    """One pass over a sweep. Its attributes are complete once `rows` has been read to the end."""

    def __init__(self, source: Source, problems: ProblemLog) -> None:
        self._source = source
        self._problems = problems
        self._hash_lines: list[Line] = []
        self._width = 0
        self._last_freq = 0.0
        self.keywords: dict[str, list[str]] = {}
        self.framed_notation: str | None = None
        self.has_begin = False
        self.has_end = False
        # HFSS gives each port's impedance after each row, as a real and an imaginary part.
        self.port_impedances_ohm = array("d")

    @property
    def ports(self) -> int | None:
        """The number of ports, if a keyword or the file's suffix gives it."""
        suffix = _SUFFIX.search(self._source.name)
        for text in (*self.keywords.get("number of ports", ()), suffix and suffix[1]):
            if text and text.isdecimal():
                return int(text[:9])
        return None

    @property
    def is_triangular(self) -> bool:
        """Whether a two-port's rows give S21 and S12 once, as being equal."""
        return self.keywords.get("matrix format") in (["lower"], ["upper"])

    def option_line(self) -> OptionLine | None:
        """Return the option line: the first that names a notation, or else the first valid one."""
        candidates = [(line, words_of(line.text)[1:]) for line in self._hash_lines]
        valid = [found for _, words in candidates if (found := option_line_of(words))]
        for found in valid:
            if found.notation:
                return found
        for line, words in candidates:
            known_words = set(words) & {*NOTATIONS, *MHZ_PER, "s", "r"}
            if len(words) <= 6 and len(known_words) > 1:
                if option_line_of(words) is None:
                    cause = f"the option line {shown('# ' + ' '.join(words))} cannot be read"
                    raise self._source.refuse(cause, line.number)
                return option_line_of(words)
        # Anywhere but in plain Touchstone, a bare # is an empty comment.
        is_plain = (has_touchstone_suffix(self._source) or self.keywords) and not self.has_begin
        if not (valid and is_plain):
            return None
        return next((found for found in valid if found != OptionLine()), OptionLine())

    def rows(self) -> Iterator[Line]:
        """Yield the lines that should be rows, each with all the numbers of one frequency."""
        # The start of a row that goes on in the next line.
        pending: _DataLine | None = None
        full_width = self._row_width()
        for line, words in self._data_lines():
            if not self._width:
                # Keywords above the first row may have said more.
                full_width = self._row_width()
            if pending and self._continues(pending, words, full_width):
                text = f"{uncommented(pending.line.text)} {line.text}"
                line = Line(pending.line.number, text, line.ended)
                words = pending.words + words
            elif pending:
                yield pending.line
            elif line.ended and self._starts_noise_data(words):
                return
            pending = None
            freq = number(words[0])
            if freq is not None and len(words) < full_width:
                pending = _DataLine(line, words)
                continue
            if freq is not None:
                self._width = self._width or len(words)
                self._last_freq = freq
            yield line
        if pending:
            yield pending.line

    def _row_width(self) -> int:
        """Return the number of values at one frequency; 0 if the ports are not known."""
        if self.ports is None:
            return 0
        if self.ports not in (1, 2):
            raise self._source.refuse("only sweeps of one or two ports can be read")
        if self.ports == 2 and self.is_triangular:
            return 7
        return 1 + 2 * self.ports**2

    def _continues(self, start: _DataLine, words: list[str], full_width: int) -> bool:
        # Version 1 breaks a row only between complex numbers.
        may_break_here = len(words) % 2 == 0 or "version" in self.keywords
        return may_break_here and len(start.words) + len(words) <= full_width

    def _starts_noise_data(self, words: list[str]) -> bool:
        """Say whether a two-port's noise parameters begin. They start again at a low frequency."""
        if self._width != 9 or len(words) != _NOISE_ROW_WIDTH:
            return False
        freq = number(words[0])
        return freq is not None and freq <= self._last_freq

    def _data_lines(self) -> Iterator[_DataLine]:
        """Yield the lines that hold data, and take note of the others."""
        keyword = ""
        has_data = False
        for line in read_lines(self._source):
            words = words_of(line.text)
            if not words:
                self._note_comment(line)
            elif found := _KEYWORD.match(uncommented(line.text).lower()):
                keyword = " ".join(found[1].split())
                if keyword in ("noise data", "end"):
                    return
                self.keywords[keyword] = fields(found[2])
            elif keyword == "begin information":
                continue
            elif words[0] == "#":
                if not has_data:
                    self._hash_lines.append(line)
            elif keyword == "reference" and len(self.keywords[keyword]) < (self.ports or 1):
                self.keywords[keyword] += words
            elif self.has_end:
                if number(words[0]) is not None or is_begin(words):
                    cause = "a second sweep follows END; give each its own file"
                    raise self._source.refuse(cause, line.number)
            elif is_begin(words) and not has_data:
                self.has_begin = True
            elif words == ["end"]:
                self.has_end = True
            elif len(words) == 1 and words[0] in (*NOTATIONS, "imp") and not has_data:
                self.framed_notation = words[0]
            elif self.has_begin and not line.ended:
                self._problems.add(line.number, CUT_ROW)
            else:
                has_data = has_data or number(words[0]) is not None
                yield _DataLine(line, words)

    def _note_comment(self, line: Line) -> None:
        if found := _PORT_IMPEDANCE.match(line.text):
            self.port_impedances_ohm.extend(floats(fields(found[1]), finite=True) or [])

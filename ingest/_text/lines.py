"""Lines of text, however an instrument, an editor or a spreadsheet saved them."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from edges_archive.ingest._reader import HEAD_BYTES, Source
from edges_archive.store._support import PLAIN_SPACES

MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES = 50_000_000
_MAX_PROBLEMS = 1000
_MAX_HEAD_LINES = 400

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of spaces, minus signs and quotes.
_PLAIN = PLAIN_SPACES | str.maketrans("\u2212\u2013\u201c\u201d\u2018\u2019", "--\"\"''")
_DOS_END_OF_FILE = "\x1a"
_PADDING = ' \t\f\v,;|"' + _DOS_END_OF_FILE
_SEPARATOR_HINT = re.compile(r"sep=.?", re.IGNORECASE)
_FORMULA_ERROR = re.compile(r"#(DIV/0|N/A|VALUE|REF|NUM|NAME|NULL)\b[!?]?")
_LATIN1_FALLBACK = "edges_archive.latin1"


class Line(NamedTuple):
    """A line that is not blank. Only a file's last line can lack its end."""

    number: int
    text: str
    ended: bool = True


class ProblemLog:
    """What was lost from one file. A file that is all damage cannot fill the memory."""

    def __init__(self) -> None:
        self._kept: list[tuple[int | None, str]] = []
        self._count = 0

    def add(self, line: int | None, message: str) -> None:
        """Note a loss or a doubt."""
        self._count += 1
        if self._count <= _MAX_PROBLEMS:
            self._kept.append((line, message))

    def listed(self) -> list[tuple[int | None, str]]:
        """Return the first problems as (line, message), and a count of the others."""
        more = self._count - len(self._kept)
        if more:
            return [*self._kept, (None, f"{more} more problems are not listed")]
        return list(self._kept)

    def refusal(self, source: Source, cause: str) -> Exception:
        """Return the refusal of a file that gave nothing, with its first problem as the reason."""
        if not self._kept:
            return source.refuse(cause)
        line, message = self._kept[0]
        return source.refuse(f"{cause}: {message}", line)


def encoding_of(head: bytes) -> str:
    """Return the codec for a file that starts with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Plain text in UTF-16 has a zero in every other byte.
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return "utf-8"


def read_lines(source: Source) -> Iterator[Line]:
    """Yield a file's lines, without the blank ones, in bounded memory."""
    encoding = encoding_of(source.head)
    with source.path.open(encoding=encoding, errors=_error_handler(encoding)) as stream:
        for number in range(1, MAX_LINES + 2):
            raw = stream.readline(MAX_LINE_CHARACTERS + 1)
            if len(raw) > MAX_LINE_CHARACTERS:
                raise source.refuse(f"a line is over {MAX_LINE_CHARACTERS} characters", number)
            if not raw:
                return
            if line := _cleaned_line(number, raw):
                yield line
    raise source.refuse(f"the file is over {MAX_LINES} lines")


def head_lines(source: Source) -> tuple[Line, ...]:
    """Return the first lines, from which a format is recognised."""
    return _head_lines(source.head)


def decoded(data: bytes) -> str:
    """Return the whole of a small file as text, with LF line ends."""
    encoding = encoding_of(data)
    text = data.decode(encoding, _error_handler(encoding))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.translate(_PLAIN).rstrip(_DOS_END_OF_FILE)


def delimiter_of(text: str) -> str:
    """Return what separates the cells of a header line."""
    for mark in "\t;|":
        if mark in text.strip():
            return mark
    return ","


def cells(text: str, delimiter: str) -> list[str]:
    """Return a row's cells, unquoted and trimmed, without empty ones at the end."""
    row = text.split(delimiter)
    if '"' in text:
        try:
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [text]
        # A spreadsheet that took the whole row for one cell quotes all of it.
        if len(row) == 1 and delimiter in row[0]:
            row = row[0].split(delimiter)
    row = [cell.strip().removeprefix("'") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def shown(text: str) -> str:
    """Return a piece of a file, short and printable enough for a one-line message."""
    if len(text) > 40:
        text = text[:37] + "..."
    return repr(text)


@functools.lru_cache(maxsize=2)
def _head_lines(head: bytes) -> tuple[Line, ...]:
    raw_lines = io.StringIO(decoded(head)).readlines()
    if len(head) >= HEAD_BYTES and len(raw_lines) > 1:
        # The head ends somewhere inside its last line.
        raw_lines.pop()
    lines = []
    for number, raw in enumerate(raw_lines[:_MAX_HEAD_LINES], 1):
        if line := _cleaned_line(number, raw):
            lines.append(line)
    return tuple(lines)


def _cleaned_line(number: int, text: str) -> Line | None:
    """Return a line in plain characters, or None if it is blank."""
    if not text.isascii():
        text = text.translate(_PLAIN)
    ended = text.endswith(("\n", _DOS_END_OF_FILE))
    text = text.rstrip("\n" + _DOS_END_OF_FILE)
    if not text.strip(_PADDING) or (number == 1 and _SEPARATOR_HINT.fullmatch(text)):
        return None
    if "#" in text:
        # A spreadsheet's error value must not pass for a comment, which would hide its row.
        text = _FORMULA_ERROR.sub(r"error:\1", text)
    return Line(number, text, ended)


def _error_handler(encoding: str) -> str:
    if encoding == "utf-8":
        return _LATIN1_FALLBACK
    return "replace"


def _as_latin1(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Windows' Latin-1, so that one file may hold both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LATIN1_FALLBACK, _as_latin1)

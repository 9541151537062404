"""Lines of text, however an instrument, an editor or a spreadsheet saved them."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from edges_archive.ingest._reader import HEAD_BYTES, Source

MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES = 50_000_000
_MAX_PROBLEMS = 1000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of spaces, minus signs and quotes.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\u200e", "")
)
_PADDING = ' \t\f\v,;|"\x1a'
_SEPARATOR_HINT = re.compile(r"sep=.?", re.IGNORECASE)
_FORMULA_ERROR = re.compile(r"#(DIV/0|N/A|VALUE|REF|NUM|NAME|NULL)\b[!?]?")
_LEGACY_BYTES = "edges_archive.latin1"

Problem = tuple[int | None, str]


class Line(NamedTuple):
    """A line that is not blank. Only a file's last line can lack its end."""

    number: int
    text: str
    ended: bool = True


class Problems:
    """What was lost from one file. A file that is all damage cannot fill the memory."""

    def __init__(self) -> None:
        self._kept: list[Problem] = []
        self._count = 0

    def add(self, line: int | None, message: str) -> None:
        """Note a loss or a doubt."""
        self._count += 1
        if self._count <= _MAX_PROBLEMS:
            self._kept.append((line, message))

    def listed(self) -> list[Problem]:
        """Return the first problems, and a count of the others."""
        more = self._count - len(self._kept)
        return self._kept + ([(None, f"{more} more problems are not listed")] if more else [])


def encoding_of(head: bytes) -> str:
    """Return the codec for a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return "utf-8"


def read_lines(source: Source) -> Iterator[Line]:
    """Yield a file's lines, without the blank ones, in bounded memory."""
    encoding = encoding_of(source.head)
    with source.path.open(encoding=encoding, errors=_errors(encoding)) as stream:
        for number in range(1, MAX_LINES + 2):
            raw = stream.readline(MAX_LINE_CHARACTERS + 1)
            if len(raw) > MAX_LINE_CHARACTERS:
                raise source.refuse(f"a line is over {MAX_LINE_CHARACTERS} characters", number)
            if not raw:
                return
            if line := _line(number, raw):
                yield line
    raise source.refuse(f"the file is over {MAX_LINES} lines")


def head_lines(source: Source) -> tuple[Line, ...]:
    """Return the first lines, from which a format is recognised."""
    return _head_lines(source.head)


def decoded(data: bytes) -> str:
    """Return the whole of a small file as text, with LF line ends."""
    encoding = encoding_of(data)
    text = data.decode(encoding, _errors(encoding))
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN).rstrip("\x1a")


def delimiter_of(text: str) -> str:
    """Return what separates the cells of a header line."""
    return next((mark for mark in "\t;|" if mark in text.strip()), ",")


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
    return repr(text if len(text) <= 40 else text[:37] + "...")


@functools.lru_cache(maxsize=2)
def _head_lines(head: bytes) -> tuple[Line, ...]:
    raws = io.StringIO(decoded(head)).readlines()
    if len(head) >= HEAD_BYTES and len(raws) > 1:
        raws.pop()
    found = (_line(number, raw) for number, raw in enumerate(raws[:400], 1))
    return tuple(line for line in found if line)


def _line(number: int, raw: str) -> Line | None:
    text = raw if raw.isascii() else raw.translate(_PLAIN)
    # Anything after the last value shows that the value is whole.
    ended = text[-1:] in ("\n", "\x1a")
    text = text.rstrip("\n\x1a")
    if not text.strip(_PADDING) or (number == 1 and _SEPARATOR_HINT.fullmatch(text)):
        return None
    if "#" in text:
        # A spreadsheet's error value must not pass for a comment, which would hide its row.
        text = _FORMULA_ERROR.sub(r"error:\1", text)
    return Line(number, text, ended)


def _errors(encoding: str) -> str:
    return _LEGACY_BYTES if encoding == "utf-8" else "replace"


def _as_latin1(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Windows' Latin-1, so that one file may hold both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY_BYTES, _as_latin1)

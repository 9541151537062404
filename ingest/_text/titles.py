"""Tables of numbers against frequency, read by the titles of their columns."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text.frequencies import MHZ_PER
from edges_archive.ingest._text.lines import (
    Line,
    ProblemLog,
    cells,
    delimiter_of,
    head_lines,
    read_lines,
    shown,
)
from edges_archive.ingest._text.numbers import CUT_ROW, fields, number, uncommented
from edges_archive.ingest._text.rows import NumberRows, is_title, read_rows

_FREQUENCY_WORDS = {"f", "fr", "frq", "nu", "stimulus", *MHZ_PER}
_UNIT_WORDS = {*MHZ_PER, "k", "mk", "db", "deg", "degrees", "rad", "radians", "%", "ohm", "v", "mv"}
# These make a line such as "FREQ UNIT Hz" a remark, though it has a word for each column.
_PROSE_WORDS = {"unit", "units", "in", "of", "is", "the", "and", "vs"}
_KELVIN_PER = {"mk": 1e-3, "uk": 1e-6}

# What stands before the first title: a comment's mark, or a word that announces the titles.
_LEAD_IN = re.compile(r"^[\s#!%/]*(?:(?:columns?|cols)\s*:|data\s+(?=freq))?[ ]*")
# HFSS writes S11 as S(1,1).
_PORT_PAIR = re.compile(r"st?[(\[]\s*(\d)\s*[,;]\s*(\d)\s*[)\]]")
# A word, with any brackets that follow it, as in "tloss [(1 - loss)*Tant]".
_SPACED_TITLE = re.compile(r"(?:\w:\s*)?[^\s,;\[(]+(?:\s*\[[^\]]*\]|\s*\([^)]*\)+)*")
_WORD = re.compile(r"[a-z]+\d*|\d+|[%°]")
_JOINED_WORDS = re.compile(r"(?<=[a-z\d])(?=s[12][12])|(?<=^f)(?=[kmg]?hz)|(?<=freq)(?=[kmg]?hz)")


@dataclass(frozen=True)
class Title:
    """The title of one column, in lower case. Its position counts from 0."""

    position: int
    text: str

    @functools.cached_property
    def words(self) -> tuple[str, ...]:
        """Its words and units, as ("freq", "mhz") for "Freq (MHz)"."""
        return tuple(_WORD.findall(_JOINED_WORDS.sub(" ", self.text)))

    @property
    def name(self) -> str:
        """Its words that are not units, joined by underscores."""
        return "_".join(word for word in self.words if word not in _UNIT_WORDS)

    def has(self, *words: str) -> bool:
        """Say whether it has any of these words."""
        return any(word in self.words for word in words)

    @property
    def is_frequency(self) -> bool:
        """Whether the column holds frequencies."""
        if not self.words:
            return False
        return self.words[0] in _FREQUENCY_WORDS or self.words[0].startswith("freq")

    @property
    def frequency_unit(self) -> str | None:
        """The unit of frequency that it names, if any."""
        return next((word for word in self.words if word in MHZ_PER), None)

    @property
    def kelvin_per_unit(self) -> float:
        """What turns the column's temperatures into K."""
        return next((_KELVIN_PER[word] for word in self.words if word in _KELVIN_PER), 1.0)


@dataclass(frozen=True)
class TableHeader:
    """The titles of a table that has a column of frequencies.

    ``delimiter`` is None where white space separates the cells of a row.
    """

    line: int
    first_row_line: int
    frequency: Title
    others: tuple[Title, ...]
    delimiter: str | None

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.others) + 1

    def having(self, *words: str) -> list[Title]:
        """Return the titles, other than the frequency's, that have any of these words."""
        return [title for title in self.others if title.has(*words)]


def header_of(source: Source) -> TableHeader | None:
    """Return the nearest line above the rows that names each column, a frequency among them."""
    return _header_of(head_lines(source))


def only_column(source: Source, titles: Sequence[Title], meaning: str, line: int) -> Title:
    """Return the one title that could have this meaning. Refuse none, and refuse several."""
    if not titles:
        raise source.refuse(f"no column's title names {meaning}", line)
    if len(titles) > 1:
        first, second = (shown(title.text) for title in titles[:2])
        raise source.refuse(f"both {first} and {second} could be {meaning}; keep one", line)
    return titles[0]


def read_columns(
    source: Source,
    header: TableHeader,
    titles: Sequence[Title],
    problems: ProblemLog,
    *,
    lines: Iterable[Line] | None = None,
    finite: bool = True,
) -> NumberRows:
    """Return the frequencies and then these columns. The other columns may hold anything."""
    positions = [title.position for title in (header.frequency, *titles)]
    in_file_order = sorted(set(positions))
    if lines is None:
        lines = read_lines(source)
    narrowed = _narrowed_rows(source, header, in_file_order, lines, problems)
    rows = read_rows(source, narrowed, (len(in_file_order),), problems, finite=finite)
    values = rows.values[:, np.searchsorted(in_file_order, positions)]
    return NumberRows(values, rows.lines, header.frequency.frequency_unit)


def title_splittings(text: str) -> list[list[str]]:
    """Return the ways in which a header line could divide into titles, the likeliest first."""
    text = _PORT_PAIR.sub(r"s\1\2", _LEAD_IN.sub("", text[:4000].lower()))
    unquoted = text.replace('"', " ").strip()
    spaced = _SPACED_TITLE.findall(unquoted)
    return [
        cells(text, delimiter_of(text)),
        re.findall(r'"([^"]*)"', text),
        re.split(r"\s{2,}", unquoted),
        spaced,
        _with_units_attached(spaced),
    ]


def _with_units_attached(words: list[str]) -> list[str]:
    """Join each bare unit to the word before it, as in "freq MHz loss dB"."""
    titles: list[str] = []
    for word in words:
        if titles and word in _UNIT_WORDS:
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles


@functools.lru_cache(maxsize=2)
def _header_of(lines: tuple[Line, ...]) -> TableHeader | None:
    first_row_at = next((at for at, line in enumerate(lines) if _is_row(line)), None)
    if first_row_at is None:
        return None
    # More than one, so that a damaged first row does not hide the header.
    first_rows = lines[first_row_at : first_row_at + 3]
    # A line of units may stand between the titles and the rows.
    units: list[str] = []
    header = None
    for line in reversed(lines[:first_row_at]):
        for texts in title_splittings(line.text):
            if len(units) == len(texts):
                texts = [f"{text} {unit}" for text, unit in zip(texts, units, strict=True)]
            found = _header_if_it_fits(line, texts, first_rows)
            if found is None:
                continue
            if found.frequency.name or header:
                return found
            header, units = found, texts
            break
    return header


def _is_row(line: Line) -> bool:
    tokens = fields(uncommented(line.text))
    count = sum(number(token) is not None for token in tokens)
    return count > 1 and (number(tokens[0]) is not None or not is_title(tokens))


def _header_if_it_fits(
    line: Line, texts: list[str], first_rows: Sequence[Line]
) -> TableHeader | None:
    """Return a header, if there is a title for each cell of one of the first rows."""
    titles = [Title(position, text) for position, text in enumerate(texts)]
    frequency = next((title for title in titles if title.is_frequency), None)
    if frequency is None or len(titles) < 2 or any(number(text) is not None for text in texts):
        return None
    if any(title.name in _PROSE_WORDS for title in titles):
        return None
    others = tuple(title for title in titles if title is not frequency)
    for row in first_rows:
        for delimiter in (delimiter_of(line.text), delimiter_of(row.text), None):
            row_cells = _row_cells(row, delimiter, len(titles))
            if len(row_cells) == len(titles) and number(row_cells[frequency.position]) is not None:
                return TableHeader(line.number, first_rows[0].number, frequency, others, delimiter)
    return None


def _row_cells(line: Line, delimiter: str | None, width: int) -> list[str]:
    """Return a row's cells. Empty ones at its end count, as far as the header has titles."""
    if delimiter is None:
        return fields(uncommented(line.text))
    text = uncommented(line.text)
    row = cells(text, delimiter)
    first_words = "".join(row[:1]).split()
    if len(first_words) > 1 and number(first_words[0]) is not None:
        # Spaces separate the numbers, so the commas are decimal commas.
        return []
    if row and len(row) < width <= text.count(delimiter) + 1:
        row += [""] * (width - len(row))
    return row


def _is_more_header(line: Line) -> bool:
    """Tell a line of units or dashes below the titles from a first row that is damaged."""
    tokens = fields(uncommented(line.text))
    return not tokens or (is_title(tokens) and number(tokens[0]) is None)


def _narrowed_rows(
    source: Source,
    header: TableHeader,
    positions: list[int],
    lines: Iterable[Line],
    problems: ProblemLog,
) -> Iterator[Line]:
    """Yield each row with only the cells at these positions."""
    for line in lines:
        if line.number <= header.line or not uncommented(line.text).strip(' \t"'):
            continue
        if line.number < header.first_row_line and _is_more_header(line):
            continue
        row = _row_cells(line, header.delimiter, header.width)
        if len(row) != header.width and header.delimiter:
            row = _row_cells(line, None, header.width)
        if len(row) < header.width and not line.ended:
            problems.add(line.number, CUT_ROW)
            return
        if len(row) != header.width:
            cause = f"a row of {len(row)} cells, where the header names {header.width}"
            raise source.refuse(cause, line.number)
        wanted = [row[position].replace(",", ".") for position in positions]
        if "" in wanted:
            raise source.refuse("a cell is empty", line.number)
        if line.number <= header.first_row_line and is_title(wanted):
            raise source.refuse(f"{shown(' '.join(wanted))} is not a row of numbers", line.number)
        # A cell that has another after it is whole, even if the line has no end.
        is_whole = line.ended or positions[-1] < header.width - 1
        yield Line(line.number, " ".join(wanted), is_whole)

"""Complex quantities that a table gives as two titled columns each."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    Line,
    NumberRows,
    ProblemLog,
    TableHeader,
    Title,
    read_columns,
    require,
    shown,
)

_ComplexPart = Literal["phase", "real", "imaginary", "db", "magnitude"]

_DEGREE_WORDS = ("deg", "degree", "degrees", "°")
_RADIAN_WORDS = ("rad", "radian", "radians")
# The first that fits is taken, so "magnitude (dB)" is in dB.
_PART_WORDS: dict[_ComplexPart, tuple[str, ...]] = {
    "phase": ("phase", "pha", "ph", "ang", "angle", "arg", *_DEGREE_WORDS, *_RADIAN_WORDS),
    "real": ("re", "real"),
    "imaginary": ("im", "imag", "imaginary"),
    "db": ("db", "logmag", "log"),
    "magnitude": ("mag", "magnitude", "abs", "amp", "amplitude", "lin", "linear", "linmag"),
}
_NOT_IN_A_NAME = {word for words in _PART_WORDS.values() for word in words} | {"part", "of", "u"}
_PAIRS: tuple[tuple[_ComplexPart, _ComplexPart], ...] = (
    ("real", "imaginary"),
    ("db", "phase"),
    ("magnitude", "phase"),
)
_S_PARAMETER = re.compile(r"s\d\d")


@dataclass
class ComplexColumns:
    """The columns of one quantity. Its name is the words that their titles share."""

    name: tuple[str, ...]
    parts: dict[_ComplexPart, Title] = field(default_factory=dict)

    @property
    def pair(self) -> tuple[_ComplexPart, _ComplexPart] | None:
        """The two parts from which its values can be made, if it has them."""
        return next((pair for pair in _PAIRS if set(pair) <= self.parts.keys()), None)

    @property
    def first_title(self) -> Title:
        """The title of its first column."""
        return next(iter(self.parts.values()))

    @property
    def s_parameters(self) -> tuple[str, ...]:
        """The S-parameters in its name: one, or two for a product such as S12 S21."""
        return tuple(word for word in self.name if _S_PARAMETER.fullmatch(word))


class ComplexTable(NamedTuple):
    """The rows that were read, and the values of each quantity."""

    rows: NumberRows
    values: dict[str, Complexes]


def complex_columns(header: TableHeader) -> list[ComplexColumns]:
    """Group a table's columns by the quantity that they are parts of."""
    found: list[ComplexColumns] = []
    for title in header.others:
        name = tuple(word for word in title.words if word not in _NOT_IN_A_NAME)
        part = _part_of(title)
        if part is None:
            continue
        incomplete = [one for one in found if part not in one.parts]
        same_name = [one for one in incomplete if one.name == name]
        # "Phase" by itself belongs to its neighbour, as in "S11 (dB), Phase (deg)".
        neighbour = found[-1:]
        if same_name:
            same_name[0].parts[part] = title
        elif neighbour and _completes(neighbour[0], name, part):
            neighbour[0].parts[part] = title
            neighbour[0].name = neighbour[0].name or name
        else:
            found.append(ComplexColumns(name, {part: title}))
    return found


def read_complex_columns(
    source: Source,
    header: TableHeader,
    quantities: Mapping[str, ComplexColumns],
    problems: ProblemLog,
    lines: Iterable[Line] | None = None,
) -> ComplexTable:
    """Read these quantities. One that lacks its phase or its other part is refused."""
    pairs = {name: _pair_of(source, header, one) for name, one in quantities.items()}
    titles = [quantities[name].parts[part] for name, pair in pairs.items() for part in pair]
    rows = read_columns(source, header, titles, problems, lines=lines)
    values = {}
    for index, (name, pair) in enumerate(pairs.items()):
        column = 1 + 2 * index
        if pair == ("real", "imaginary"):
            values[name] = rows.complex_at(column)
            continue
        parts = quantities[name].parts
        magnitude = _magnitude(source, parts[pair[0]], rows.values[:, column], rows)
        phase_rad = _phase_rad(source, header, parts["phase"], rows.values[:, column + 1])
        values[name] = magnitude * np.exp(1j * phase_rad)
    return ComplexTable(rows, values)


def _part_of(title: Title) -> _ComplexPart | None:
    for part, words in _PART_WORDS.items():
        if title.has(*words):
            return part
    if "|" in title.text or any(map(_S_PARAMETER.fullmatch, title.words)):
        return "magnitude"
    return None


def _completes(columns: ComplexColumns, name: tuple[str, ...], part: _ComplexPart) -> bool:
    if columns.pair or (name and columns.name):
        return False
    return any({part, other} == set(pair) for other in columns.parts for pair in _PAIRS)


def _pair_of(
    source: Source, header: TableHeader, columns: ComplexColumns
) -> tuple[_ComplexPart, _ComplexPart]:
    if columns.pair:
        return columns.pair
    raise source.refuse(
        f"the sweep has no phase: {shown(columns.first_title.text)} is only one part of a complex "
        "number; save real and imaginary parts, or magnitude and phase",
        header.line,
    )


def _magnitude(source: Source, title: Title, values: Floats, rows: NumberRows) -> Floats:
    if _part_of(title) == "magnitude":
        cause = f"{shown(title.text)} is negative; if it is in dB, say so in its title"
        require(source, values >= 0, rows.lines, cause)
        return values
    if title.has("return", "rl") and np.median(values) > 0:
        # A return loss is a reflection in dB with the other sign.
        values = -values
    return 10 ** (values.clip(max=999) / 20)


def _phase_rad(source: Source, header: TableHeader, title: Title, values: Floats) -> Floats:
    if title.has(*_RADIAN_WORDS):
        return values
    could_be_radians = values.any() and np.abs(values).max() < 2 * np.pi + 0.01
    if could_be_radians and not title.has(*_DEGREE_WORDS):
        raise source.refuse(
            f"{shown(title.text)} could be in degrees or in radians; "
            "put [deg] or [rad] in its title",
            header.line,
        )
    return np.deg2rad(values)

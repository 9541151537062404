"""The legacy pipeline's rows of labels and numbers, such as ``freq 50.01 tantenna 4858.5 K``.

Its programs write more or fewer labels according to their options, so a value is found by the label
before it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    CUT_ROW,
    MHZ_PER,
    ProblemLog,
    fields,
    head_lines,
    read_lines,
    shown,
    uncommented,
)

_UNITS = {"k", "mk", *MHZ_PER}


@dataclass(frozen=True)
class RowFormat:
    """A kind of labelled row.

    ``counts`` gives the number of values after each label, and ``aliases`` other spellings of them.
    """

    counts: Mapping[str, int]
    aliases: Mapping[str, str]


class LabelledRow(NamedTuple):
    """One row. ``numbers`` are in the order of ``labels``, and ``rest`` is what follows them."""

    line: int
    labels: tuple[str, ...]
    units: tuple[str, ...]
    numbers: list[str]
    rest: list[str]

    def unit_of(self, label: str) -> str:
        """Return the unit written after a label's value; empty if there is none."""
        return self.units[self.labels.index(label)]


def first_labels(source: Source, row_format: RowFormat) -> set[str]:
    """Return the labels of the first labelled rows, which always start with the frequency."""
    labels: set[str] = set()
    for line in head_lines(source)[:20]:
        tokens = fields(line.text.lower())
        if tokens[:1] == ["freq"] and _has_values(tokens) and tokens[1][0].isdigit():
            labels.update(_split(line.number, tokens, row_format).labels)
    return labels


def labelled_rows(
    source: Source, row_format: RowFormat, required: tuple[str, ...], problems: ProblemLog
) -> Iterator[LabelledRow]:
    """Yield each row. One that lacks a ``required`` label is refused."""
    previous: list[str] = []
    for line in read_lines(source):
        tokens = fields(uncommented(line.text).lower())
        if not tokens:
            continue
        is_shorter = len(tokens) != len(previous) or len(tokens[-1]) < len(previous[-1])
        if not line.ended and is_shorter:
            problems.add(line.number, CUT_ROW)
            return
        row = _split(line.number, tokens, row_format)
        if not previous and not (row.labels and _has_values(tokens)):
            continue
        if missing := [label for label in required if label not in row.labels]:
            cause = f"{shown(line.text.strip())} has no value labelled {missing[0]}"
            raise source.refuse(cause, line.number)
        previous = tokens
        yield row


def _has_values(tokens: list[str]) -> bool:
    """Tell a row, even a damaged one, from a title or a header."""
    return sum(token.lstrip("+-")[:1].isdigit() for token in tokens) > 1


def _split(line: int, tokens: list[str], row_format: RowFormat) -> LabelledRow:
    labels: list[str] = []
    units: list[str] = []
    numbers: list[str] = []
    at = end = 0
    while at < len(tokens):
        label = row_format.aliases.get(tokens[at], tokens[at])
        count = row_format.counts.get(label, 0)
        at += 1
        if not count or label in labels or at + count > len(tokens):
            continue
        labels.append(label)
        numbers += tokens[at : at + count]
        at += count
        if at < len(tokens) and tokens[at] in _UNITS:
            units.append(tokens[at])
            at += 1
        else:
            units.append("")
        end = at
    return LabelledRow(line, tuple(labels), tuple(units), numbers, tokens[end:])

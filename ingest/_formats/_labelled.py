"""The legacy pipeline's rows of labels and numbers, such as ``freq 50.01 tantenna 4858.5 K``."""

from collections.abc import Iterator

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    CUT_ROW,
    Line,
    Problems,
    fields,
    head_lines,
    read_lines,
    shown,
    uncommented,
)


def starts_like(source: Source, pattern: str) -> bool:
    """Say whether one of the first lines has the first two labels of this pattern."""
    labels = pattern.split()[0:3:2]
    return any(fields(line.text.lower())[0:3:2] == labels for line in head_lines(source)[:20])


def labelled_rows(
    source: Source, pattern: str, problems: Problems
) -> Iterator[tuple[Line, list[str]]]:
    """Yield each row's values, which stand where the pattern has ``_``."""
    expected = pattern.split()
    labels = [(index, word) for index, word in enumerate(expected) if word != "_"]
    places = [index for index, word in enumerate(expected) if word == "_"]
    started = False
    for line in read_lines(source):
        tokens = fields(uncommented(line.text).lower())
        if len(tokens) == len(expected) and all(tokens[at] == word for at, word in labels):
            started = True
            yield line, [tokens[at] for at in places]
        elif not tokens or not (started or _resembles(tokens, expected)):
            continue
        elif started and not line.ended:
            problems.add(line.number, CUT_ROW)
        else:
            cause = f"{shown(line.text.strip())} is not a row of the form '{pattern}'"
            raise source.refuse(cause, line.number)


def _resembles(tokens: list[str], expected: list[str]) -> bool:
    """Tell a damaged first row from a title or a header."""
    return any(word in expected for word in tokens) and sum("." in word for word in tokens) > 1

"""Loss tables. Those of ground and antenna give the fraction lost; legacy results, the rest."""

import re

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    NumberRows,
    ProblemLog,
    TableHeader,
    Title,
    glimpse,
    header_of,
    only_column,
    read_columns,
    read_frequencies,
    read_lines,
    read_rows,
    require,
    shown,
)

_LOSS_WORDS = ("loss", "losses", "lost", "attenuation")
_GAIN_WORDS = ("gain", "efficiency", "transmission", "transmitted")
# The legacy program also tabulates the temperature that the loss adds.
_TEMPERATURE_WORDS = ("tloss", "temp", "temperature", "t", "k", "mk")
_ERROR_WORDS = ("err", "error", "sigma", "std", "uncertainty")
_PERCENT_WORDS = ("%", "percent", "pct", "cent")
_UNTITLED = Title(1, "")


def _recognises(source: Source) -> bool:
    header = header_of(source)
    if header and _candidates(header, _LOSS_WORDS):
        return True
    seen = glimpse(source)
    name = source.name.lower()
    if re.search(r"(?<![a-z])loss|loss(?![a-z])", f"{name} {seen.preamble}"):
        return 0 < seen.width <= 4 or bool(header and _candidates(header, _GAIN_WORDS))
    if seen.width != 2 or not all(0 <= value < 0.1 for value in seen.column(1)):
        return False
    if "loss" in (part.lower() for part in source.parts[-3:-1]):
        return True
    # A header that names the columns and says nothing of a loss is of something else.
    is_untitled = not re.search("freq|hz", seen.preamble) or "ground" in name
    freq = seen.column(0)
    return is_untitled and 10 <= freq[0] < freq[-1] < 500


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    header = header_of(source)
    if header:
        title = _value_column(source, header)
        rows = read_columns(source, header, [title], problems)
        has_more_columns = header.width > 2
    else:
        title = _UNTITLED
        rows = read_rows(source, read_lines(source), (2, 3, 4), problems)
        has_more_columns = rows.values.shape[1] > 2
    frequencies = read_frequencies(source, rows, problems)
    value = rows.values[:, 1]
    is_near_one = 0.5 < _typical(value) < 1.5
    is_hot_load = bool(re.search(r"hot|cable", source.name.lower()))
    # The legacy program's columns are called "loss", but hold the fraction transmitted.
    is_bare_fraction = not title.has("db", *_PERCENT_WORDS)
    if is_bare_fraction and has_more_columns and is_near_one and _may_be_legacy(header):
        kind, gain = "legacy_antenna_loss", value
    elif has_more_columns and header is None:
        cause = f"a row of {rows.values.shape[1]} numbers, not 2: MHz and the loss"
        raise source.refuse(cause, rows.lines[0])
    elif is_bare_fraction and is_near_one and (is_hot_load or _has_legacy_header(source)):
        kind, gain = "legacy_hot_load_loss", value
    else:
        kind, gain = "loss_table", _gain(source, title, rows)
    tables = {"losses": {"freq_mhz": frequencies.mhz, "gain": gain}}
    return Parsed(kind, tables, problems=problems.listed(), options=frequencies.options)


def _value_column(source: Source, header: TableHeader) -> Title:
    titles = _candidates(header, _LOSS_WORDS) or _candidates(header, _GAIN_WORDS)
    if not titles and header.width == 2 and not header.having(*_TEMPERATURE_WORDS):
        return header.others[0]
    # One loss may be given both as a fraction and in dB.
    if len({title.name for title in titles}) == 1:
        return titles[0]
    return only_column(source, titles, "the loss", header.line)


def _candidates(header: TableHeader, words: tuple[str, ...]) -> list[Title]:
    other_meanings = (*_TEMPERATURE_WORDS, *_ERROR_WORDS, "return", "deg", "phase")
    return [title for title in header.having(*words) if not title.has(*other_meanings)]


def _may_be_legacy(header: TableHeader | None) -> bool:
    return header is None or bool(_candidates(header, _LOSS_WORDS))


def _has_legacy_header(source: Source) -> bool:
    return "# freq, loss" in glimpse(source).preamble


def _typical(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])


def _gain(source: Source, title: Title, rows: NumberRows) -> Floats:
    """Return the fraction transmitted, from a column in the unit that its title gives."""
    value = rows.values[:, 1]
    is_gain = title.has(*_GAIN_WORDS) and not title.has(*_LOSS_WORDS)
    if title.has("db"):
        # A loss in dB is written with either sign.
        if not is_gain and _typical(value) > 0:
            value = -value
        gain = 10 ** (value.clip(-999, 999) / 10)
        require(source, gain < 1.05, rows.lines, f"{shown(title.text)} gives a gain, not a loss")
        return gain
    if title.has(*_PERCENT_WORDS):
        value = value / 100
    if is_gain:
        cause = f"{shown(title.text)} is not a fraction from 0 to 1; put its unit in its title"
        require(source, (value > 0) & (value < 1.05), rows.lines, cause)
        return value
    cause = (
        "a loss table gives the fraction lost, below 0.5; for anything else, title the column "
        "'gain', 'loss [dB]' or 'loss [%]'"
    )
    require(source, (value > -0.05) & (value < 0.5), rows.lines, cause)
    return 1 - value


READER = Reader("loss_table", "2", _recognises, _read)

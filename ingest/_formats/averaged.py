"""A lab spectrum that the legacy pipeline, or edges-analysis, averaged."""

import re
from collections.abc import Iterator

import numpy as np

from edges_archive.ingest._formats._columns import dicke_option
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    NumberRows,
    ProblemLog,
    fields,
    glimpse,
    head_lines,
    header_of,
    number,
    only_column,
    read_columns,
    read_frequencies,
    read_lines,
    read_rows,
    require,
    stamp_of,
)

_NAME = re.compile(r"sp(e_|_)?(load|amb|hot|open|short|ant|sim)", re.IGNORECASE)
_STAMP = re.compile(r"\d{4}(:\d+){4}")
_TEMPERATURE_WORDS = ("t", "temp", "temperature", "tant", "spectrum", "spectra", "spec", "k", "mk")
_WEIGHT_WORDS = ("w", "wt", "weight", "weights")


def _recognises(source: Source) -> bool:
    if any(_has_count(line) and "//" in line.text for line in head_lines(source)[:20]):
        return True
    return bool(_NAME.match(source.name) and glimpse(source).rows)


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    first_row = _row_with_count(source)
    rows = _read_rows(source, first_row, problems)
    frequencies = read_frequencies(source, rows, problems)
    temperature_k = rows.values[:, 1].copy()
    if rows.values.shape[1] == 3:
        weight = rows.values[:, 2].copy()
    else:
        weight = np.ones(len(temperature_k))
        problems.add(None, "the file has no weights, so every channel was given a weight of 1")
    require(source, (weight >= 0) & (weight < np.inf), rows.lines, "the weight is not 0 or more")
    blank = ~np.isfinite(temperature_k)
    for row in np.flatnonzero(blank & (weight > 0)):
        cause = "the temperature is not a number, so its weight is now 0"
        problems.add(rows.lines[int(row)], cause)
    temperature_k[blank] = np.nan
    weight[blank] = 0
    table = {"freq_mhz": frequencies.mhz, "temperature_k": temperature_k, "weight": weight}
    return Parsed(
        kind="averaged_spectrum",
        tables={"averaged_spectra": table},
        problems=problems.listed(),
        metadata=_metadata(first_row),
        options=frequencies.options | dicke_option(source),
    )


def _read_rows(source: Source, first_row: Line | None, problems: ProblemLog) -> NumberRows:
    """Return the frequency, the temperature in K, and the weight if there is one."""
    header = header_of(source)
    if first_row or header is None or not header.having(*_TEMPERATURE_WORDS, *_WEIGHT_WORDS):
        widths = (3,)
        if glimpse(source).width == 2 and first_row is None:
            widths = (2,)
        return read_rows(source, _without_count(source, first_row), widths, problems, finite=False)
    weights = header.having(*_WEIGHT_WORDS)
    temperatures = [title for title in header.others if title not in weights]
    if len(temperatures) > 1:
        temperatures = [title for title in temperatures if title.has(*_TEMPERATURE_WORDS)]
    temperature = only_column(source, temperatures, "the temperature", header.line)
    if temperature.has("q"):
        raise source.refuse("the column holds Q; an averaged spectrum is in K", header.line)
    rows = read_columns(source, header, [temperature, *weights[:1]], problems, finite=False)
    rows.values[:, 1] *= temperature.kelvin_per_unit
    return rows


def _row_with_count(source: Source) -> Line | None:
    """Return the first row, if it goes on with the number of cycles and, usually, ``// name``."""
    for line in head_lines(source)[:20]:
        if _has_count(line) and ("//" in line.text or glimpse(source).width == 3):
            return line
    return None


def _has_count(line: Line) -> bool:
    tokens = _numbers_of(line)
    if len(tokens) != 4 or number(tokens[0]) is None or number(tokens[2]) is None:
        return False
    return tokens[3].isdecimal() and len(tokens[3]) < 10


def _numbers_of(line: Line) -> list[str]:
    return fields(line.text.partition("//")[0])


def _without_count(source: Source, first_row: Line | None) -> Iterator[Line]:
    for line in read_lines(source):
        if first_row and line.number == first_row.number:
            yield line._replace(text=" ".join(_numbers_of(line)[:3]))
        else:
            yield line


def _metadata(first_row: Line | None) -> dict[str, object]:
    if first_row is None:
        return {}
    metadata: dict[str, object] = {"n_integrations": int(_numbers_of(first_row)[3])}
    found = _STAMP.search(first_row.text)
    if found and (stamp := stamp_of(found[0])) and stamp.mdy:
        metadata["time_utc"] = stamp.mdy.isoformat()
    return metadata


READER = Reader("averaged_spectrum", "2", _recognises, _read)

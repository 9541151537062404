"""A lab spectrum that the legacy pipeline, or edges-analysis, averaged."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    Problems,
    fields,
    frequencies_mhz,
    glimpse,
    head_lines,
    number,
    read_lines,
    read_rows,
    require,
    stamp_of,
)

_NAME = re.compile(r"sp(e_|_)?(load|amb|hot|open|short|ant|sim)", re.IGNORECASE)


def _first_row(text: str) -> list[str] | None:
    """Return the four numbers of a row that goes on with ``N // name``."""
    numbers, mark, _ = text.partition("//")
    tokens = fields(numbers)
    whole = mark and len(tokens) == 4 and all(number(token) is not None for token in tokens[::2])
    return tokens if whole and tokens[3].isdecimal() and len(tokens[3]) < 10 else None


def _recognises(source: Source) -> bool:
    if any(_first_row(line.text) for line in head_lines(source)[:20]):
        return True
    return bool(_NAME.match(source.name) and glimpse(source).rows)


def _read(source: Source) -> Parsed:
    problems = Problems()
    metadata: dict[str, Any] = {}
    rows = read_rows(source, _rows(source, metadata), (3,), problems, finite=False)
    freq_mhz, options = frequencies_mhz(source, rows)
    temperature_k, weight = rows.values[:, 1].copy(), rows.values[:, 2].copy()
    require(source, (weight >= 0) & (weight < np.inf), rows.lines, "the weight is not 0 or more")
    blank = ~np.isfinite(temperature_k)
    for row in np.flatnonzero(blank & (weight > 0)):
        problems.add(
            rows.lines[int(row)], "the temperature is not a number, so its weight is now 0"
        )
    temperature_k[blank], weight[blank] = np.nan, 0
    table = {"freq_mhz": freq_mhz, "temperature_k": temperature_k, "weight": weight}
    return Parsed(
        kind="averaged_spectrum",
        tables={"averaged_spectra": table},
        problems=problems.listed(),
        metadata=metadata,
        options=options,
    )


def _rows(source: Source, metadata: dict[str, Any]) -> Iterator[Line]:
    for line in read_lines(source):
        tokens = None if metadata else _first_row(line.text)
        if tokens is None:
            yield line
            continue
        metadata["n_integrations"] = int(tokens[3])
        found = re.search(r"\d{4}(:\d+){4}", line.text)
        if found and (stamp := stamp_of(found[0])) and stamp.mdy:
            metadata["time_utc"] = stamp.mdy.isoformat()
        yield line._replace(text=" ".join(tokens[:3]))


READER = Reader("averaged_spectrum", "1", _recognises, _read)

"""Loss tables. Those of ground and antenna give the fraction lost; legacy results, the rest."""

import re

import numpy as np

from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Problems,
    frequencies_mhz,
    glimpse,
    read_lines,
    read_rows,
    require,
)


def _recognises(source: Source) -> bool:
    seen = glimpse(source)
    if not seen.rows:
        return False
    if re.search(r"(?<![a-z])loss|loss(?![a-z])", f"{source.name.lower()} {seen.preamble}"):
        return seen.width <= 4
    if seen.width != 2:
        return False
    freq = seen.column(0)
    small = all(0 <= value < 0.1 for value in seen.column(1))
    in_folder = "loss" in (part.lower() for part in source.parts[-3:-1])
    # A header that names the columns and says nothing of a loss is of something else.
    unnamed = not re.search("freq|hz", seen.preamble) or "ground" in source.name.lower()
    return small and (in_folder or (unnamed and 10 <= freq[0] < freq[-1] < 500))


def _read(source: Source) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (2, 3), problems)
    freq_mhz, options = frequencies_mhz(source, rows)
    value = rows.values[:, 1]
    named = re.search(r"hot|cable", source.name.lower())
    typical = np.sort(value)[len(value) // 2]
    if rows.values.shape[1] == 3:
        if not 0.5 < typical < 1.5:
            raise source.refuse("a row of 3 numbers, not 2: MHz and the loss", rows.lines[0])
        kind, gain = "legacy_antenna_loss", value
    elif typical > 0.5 and (named or "# freq, loss" in glimpse(source).preamble):
        kind, gain = "legacy_hot_load_loss", value
    else:
        cause = "a loss table gives the fraction lost, below 0.5: not a gain, dB or per cent"
        require(source, (value > -0.05) & (value < 0.5), rows.lines, cause)
        kind, gain = "loss_table", 1 - value
    tables = {"losses": {"freq_mhz": freq_mhz, "gain": gain}}
    return Parsed(kind, tables, problems=problems.listed(), options=options)


READER = Reader("loss_table", "1", _recognises, _read)

"""A table's column of frequencies, and its unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text.lines import ProblemLog
from edges_archive.ingest._text.rows import NumberRows, glimpse, require

MHZ_PER = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}

_UNIT = re.compile(r"(?<![a-z])([kmg]?hz)(?![a-z])")
# As in "frequency [MHz]", "frequencies in Hz" and "FREQ UNIT Hz".
_STATED_UNIT = re.compile(r"freq[a-z]*(?:[\W_]+(?:in|units?))?[\W_]+([kmg]?hz)(?![a-z])")
_HIGHEST_RADIO_MHZ = 2e6


class Frequencies(NamedTuple):
    """Frequencies in MHz, and the option that gave their unit if one did."""

    mhz: Floats
    options: dict[str, str]


def read_frequencies(source: Source, rows: NumberRows, problems: ProblemLog) -> Frequencies:
    """Return a table's first column in MHz.

    The unit is the one that the file states, else the one that the numbers make evident, else the
    user's.
    """
    freq = rows.values[:, 0]
    require_increasing(source, freq, rows.lines)
    stated = rows.frequency_unit or unit_above_rows(source)
    evident = evident_unit(freq)
    if stated and evident and in_mhz(freq, stated)[0] > _HIGHEST_RADIO_MHZ:
        cause = f"{freq[0]:g} cannot be in the unit that the header gives; it was read as {evident}"
        problems.add(rows.lines[0], cause)
        stated = None
    if unit := stated or evident:
        return Frequencies(in_mhz(freq, unit), {})
    if unit := source.options.frequency_unit:
        return Frequencies(in_mhz(freq, unit), {"frequency_unit": unit})
    raise unit_refusal(source, freq, rows.lines[0])


def unit_refusal(source: Source, freq: Floats, line: int) -> Exception:
    """Return the refusal for frequencies whose unit nothing gives."""
    return source.refuse(
        f"frequencies from {freq.min():g} to {freq.max():g} could be in Hz, kHz, MHz or GHz; "
        "say which with --frequency-unit",
        line,
    )


def evident_unit(freq: Floats) -> str | None:
    """Return Hz or MHz, if the size of the frequencies leaves no doubt."""
    lowest, highest = freq.min(), freq.max()
    if lowest <= 5000 and 5 <= highest <= 50_000:
        return "MHz"
    if lowest > 1e5 and highest >= 5e6:
        return "Hz"
    return None


def in_mhz(freq: Floats, unit: str) -> Floats:
    """Convert frequencies to MHz."""
    scale = MHZ_PER[unit.lower()]
    if scale < 1:
        # Dividing by a whole number keeps 50250000 Hz at exactly 50.25 MHz.
        return freq / round(1 / scale)
    return freq * scale


def unit_in(text: str) -> str | None:
    """Return the unit of frequency that a text names, if it names just one."""
    return _only(set(_UNIT.findall(text.lower())))


def unit_above_rows(source: Source) -> str | None:
    """Return the unit that the text above a table gives to its frequencies, if it gives one."""
    return _only(set(_STATED_UNIT.findall(glimpse(source).preamble)))


def require_increasing(source: Source, freq: Floats, lines: Sequence[int]) -> None:
    """Refuse frequencies that are out of range, repeat or fall."""
    require(source, (freq >= 0) & (freq < 1e15), lines, "the frequency is out of range")
    falls = np.flatnonzero(np.diff(freq) <= 0)
    if len(falls):
        at = falls[0] + 1
        cause = f"frequencies do not increase: {freq[at]:.10g} follows {freq[at - 1]:.10g}"
        raise source.refuse(cause, lines[at])


def _only(units: set[str]) -> str | None:
    if len(units) == 1:
        return units.pop()
    return None

"""The voltage across the field switch's thermistor, a row for each sweep of a series."""

import numpy as np

from edges_archive.ingest._formats.thermistor import steinhart_hart_k
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    ProblemLog,
    Title,
    glimpse,
    read_lines,
    read_rows,
    title_splittings,
)

# The thermistor is an Omega ON-930-44006, in a divider with this resistor and supply.
_COEFFICIENTS = (1.296751267466723e-3, 1.9737361897609893e-4, 3.0403175473012516e-7)
_DIVIDER_OHM = 36000.0
_SUPPLY_V = 5.0
_USUAL_COLUMN = Title(2, "voltage")


def _recognises(source: Source) -> bool:
    return source.name.lower().startswith("voltage") and glimpse(source).width >= 3


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    rows = read_rows(source, read_lines(source), (glimpse(source).width,), problems)
    column = _voltage_column(source)
    volts = rows.values[:, column.position]
    if column.has("mv"):
        volts = volts / 1000
    possible = (volts > 0.001) & (volts < _SUPPLY_V)
    for row in np.flatnonzero(~possible):
        cause = f"{volts[row]:g} V is not between 0 and 5 V: no temperature"
        problems.add(rows.lines[int(row)], cause)
    usable = np.where(possible, volts, np.nan)
    ohm = _DIVIDER_OHM * usable / (_SUPPLY_V - usable)
    table = {
        "sweep_number": np.arange(len(volts), dtype=np.int32),
        "voltage_v": volts,
        "resistance_ohm": ohm,
        "temperature_k": steinhart_hart_k(ohm, _COEFFICIENTS),
    }
    return Parsed("switch_voltage", {"sweep_temperatures": table}, problems=problems.listed())


def _voltage_column(source: Source) -> Title:
    """Return the one column that a header calls a voltage, or else the third."""
    seen = glimpse(source)
    for texts in title_splittings(seen.preamble.rpartition("\n")[2]):
        titles = [Title(position, text) for position, text in enumerate(texts)]
        voltages = [title for title in titles if title.has("voltage", "volts", "v", "mv")]
        if len(titles) == seen.width and len(voltages) == 1:
            return voltages[0]
    return _USUAL_COLUMN


READER = Reader("switch_voltage", "2", _recognises, _read)

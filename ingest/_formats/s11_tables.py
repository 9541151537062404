"""Tables of several reflections: B18's calibrated S11, the hot-load cable, and fitted models."""

import re

import numpy as np

from edges_archive.ingest._formats._columns import s_parameters
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Problems,
    Rows,
    frequencies_mhz,
    glimpse,
    read_lines,
    read_rows,
    require,
)

_CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
_LOADS = ("ambient", "hot_load", "open", "short")
_CALIBRATED = ("receiver", *_LOADS, *_CABLE, "simulator1", "simulator2")
_MODELLED = (*_LOADS, "receiver", *_CABLE)


def _is_modelled(source: Source) -> bool:
    seen = glimpse(source)
    named = "amb_real" in seen.preamble or "s11_modelled" in source.name.lower()
    return named and bool(seen.rows)


def _is_calibrated(source: Source) -> bool:
    seen = glimpse(source)
    if "s11_calibration" in source.name.lower():
        return bool(seen.rows)
    # A table that lost or gained a column or two is recognised, so that it is refused.
    reflections = all(abs(value) < 1.5 for row in seen.rows[:2] for value in row[1:])
    return 19 <= seen.width <= 23 and seen.rows[0][0] > 1.5 and reflections


def _is_cable(source: Source) -> bool:
    seen = glimpse(source)
    name = source.name.lower()
    if re.search(r"semi.?rigid", name):
        return seen.width > 3
    # The internal switch is described by the same seven columns.
    if seen.width not in (6, 7) or "switch" in name + seen.preamble:
        return False
    row = [seen.column(index)[0] for index in range(seen.width)]
    transmitted = abs(complex(row[3], row[4] if seen.width == 7 else 0))
    return 0.8 < transmitted < 1.01 and all(abs(value) < 0.2 for value in (*row[1:3], *row[-2:]))


def _read_modelled(source: Source) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (11, 17), problems)
    return _parsed(source, "legacy_s11_models", rows, _MODELLED, problems)


def _read_calibrated(source: Source) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (21,), problems)
    _require_passive(source, rows)
    return _parsed(source, "s11_table", rows, _CALIBRATED, problems)


def _read_cable(source: Source) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (6, 7), problems)
    _require_passive(source, rows)
    width = rows.values.shape[1]
    if width == 6:
        values = np.insert(rows.values, 4, 0.0, axis=1)
        values[:, 3] **= 2
        rows = Rows(values, rows.lines)
        problems.add(None, "the table gives only |S21|, so cable_s12s21 is |S21|^2 with no phase")
    return _parsed(source, "cable_table", rows, _CABLE, problems, columns=width)


def _require_passive(source: Source, rows: Rows) -> None:
    cause = "a value is too large to be part of a reflection"
    require(source, np.abs(rows.values[:, 1:]) < 1.5, rows.lines, cause)


def _parsed(
    source: Source, kind: str, rows: Rows, names: tuple[str, ...], problems: Problems, **notes: int
) -> Parsed:
    freq_mhz, options = frequencies_mhz(source, rows)
    columns = range(1, rows.values.shape[1], 2)
    values = {name: rows.complex_at(at) for name, at in zip(names, columns, strict=False)}
    tables = {"s_parameters": s_parameters(freq_mhz, values)}
    return Parsed(kind, tables, problems=problems.listed(), metadata=notes, options=options)


MODELLED = Reader("legacy_s11_models", "1", _is_modelled, _read_modelled)
CALIBRATED = Reader("s11_table", "1", _is_calibrated, _read_calibrated)
CABLE = Reader("cable_table", "1", _is_cable, _read_cable)

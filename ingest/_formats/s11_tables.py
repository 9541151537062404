"""Tables of several reflections: B18's calibrated S11, the hot-load cable, and fitted models."""

import re

import numpy as np

from edges_archive.ingest._discovery import source_named
from edges_archive.ingest._formats._columns import s_parameters
from edges_archive.ingest._formats._complex_columns import (
    ComplexColumns,
    ComplexTable,
    complex_columns,
    read_complex_columns,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    NumberRows,
    ProblemLog,
    glimpse,
    header_of,
    read_frequencies,
    read_lines,
    read_rows,
    require,
    shown,
)

# The quantities of each table, in the order of its columns where it has no titles.
_CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
_LOADS = ("ambient", "hot_load", "open", "short")
_CALIBRATED = ("receiver", *_LOADS, *_CABLE, "simulator1", "simulator2")
_MODELLED = (*_LOADS, "receiver", *_CABLE)

_CABLE_WORDS = {"rig", "sr", "semi", "rigid", "semirigid", "cable"}
_CABLE_PARAMETERS = {
    ("s11",): "cable_s11",
    ("s22",): "cable_s22",
    ("s12", "s21"): "cable_s12s21",
    ("s21", "s12"): "cable_s12s21",
}
_LARGEST_PART = 1.5


def titled_quantities(source: Source) -> dict[str, ComplexColumns]:
    """Return the loads and cable parameters that a table's titles name, in the order of storage."""
    header = header_of(source)
    if header is None:
        return {}
    found: dict[str, ComplexColumns] = {}
    for columns in complex_columns(header):
        quantity = _quantity_named(columns)
        if quantity is None or not columns.pair:
            continue
        if quantity in found:
            return {}
        found[quantity] = columns
    return found


def _quantity_named(columns: ComplexColumns) -> str | None:
    words = [word for word in columns.name if word not in columns.s_parameters]
    if columns.s_parameters and set(words) <= _CABLE_WORDS:
        # The legacy program calls the product S12 S21 of the cable plainly rig_s12.
        if words and columns.s_parameters == ("s12",):
            return "cable_s12s21"
        return _CABLE_PARAMETERS.get(columns.s_parameters)
    return source_named("".join(words))


def _is_modelled(source: Source) -> bool:
    seen = glimpse(source)
    if "s11_calibration" in source.name.lower() or _has_simulators(source):
        return False
    is_named = "amb_real" in seen.preamble or "s11_modelled" in source.name.lower()
    return is_named and bool(seen.rows)


def _has_simulators(source: Source) -> bool:
    return any(name.startswith("simulator") for name in titled_quantities(source))


def _is_calibrated(source: Source) -> bool:
    seen = glimpse(source)
    if "s11_calibration" in source.name.lower():
        return bool(seen.rows)
    # A table that lost or gained a column or two is recognised, so that it is refused.
    are_reflections = all(abs(value) < _LARGEST_PART for row in seen.rows[:2] for value in row[1:])
    return 19 <= seen.width <= 23 and seen.rows[0][0] > _LARGEST_PART and are_reflections


def _is_cable(source: Source) -> bool:
    seen = glimpse(source)
    name = source.name.lower()
    if re.search(r"semi.?rigid", name):
        return seen.width > 3
    # The internal switch is described by the same seven columns.
    if "switch" in name + seen.preamble:
        return False
    if "cable_s12s21" in titled_quantities(source):
        return True
    if seen.width not in (6, 7):
        return False
    row = [seen.column(index)[0] for index in range(seen.width)]
    transmitted = abs(complex(*row[3:-2]))
    reflected = max(abs(value) for value in (*row[1:3], *row[-2:]))
    return 0.8 < transmitted < 1.01 and reflected < 0.2


def _read_modelled(source: Source) -> Parsed:
    problems = ProblemLog()
    table = _read_by_title(source, problems)
    if table is None:
        table = _by_position(read_rows(source, read_lines(source), (11, 17), problems), _MODELLED)
    return _parsed(source, "legacy_s11_models", table, problems, metadata={})


def _read_calibrated(source: Source) -> Parsed:
    problems = ProblemLog()
    table = _read_by_title(source, problems)
    if table is None:
        table = _by_position(read_rows(source, read_lines(source), (21,), problems), _CALIBRATED)
    _require_passive(source, table)
    return _parsed(source, "s11_table", table, problems, metadata={})


def _read_cable(source: Source) -> Parsed:
    problems = ProblemLog()
    width = glimpse(source).width
    table = None
    if "cable_s12s21" in titled_quantities(source):
        table = _read_by_title(source, problems)
    if table is None:
        _require_usual_cable_titles(source)
        rows = read_rows(source, read_lines(source), (6, 7), problems)
        width = rows.values.shape[1]
        if width == 6:
            values = np.insert(rows.values, 4, 0.0, axis=1)
            values[:, 3] **= 2
            rows = NumberRows(values, rows.lines)
            cause = "the table gives only |S21|, so cable_s12s21 is |S21|^2 with no phase"
            problems.add(None, cause)
        table = _by_position(rows, _CABLE)
    _require_passive(source, table)
    return _parsed(source, "cable_table", table, problems, metadata={"columns": width})


def _require_usual_cable_titles(source: Source) -> None:
    """Refuse titles that contradict the order and the parts in which the columns would be read."""
    header = header_of(source)
    if header is None:
        return
    found = complex_columns(header)
    names = [columns.s_parameters for columns in found if columns.s_parameters]
    is_in_order = not names or (names[0], names[-1]) == (("s11",), ("s22",))
    is_polar = any({"db", "phase"} & columns.parts.keys() for columns in found)
    gives_s21_alone = header.width == 7 and ("s21",) in names
    if header.frequency.position or is_polar or gives_s21_alone or not is_in_order:
        titles = ", ".join(title.text for title in header.others)
        raise source.refuse(
            f"the titles {shown(titles)} are not those of a cable table, which gives S11, "
            "the product S12S21, and S22",
            header.line,
        )


def _read_by_title(source: Source, problems: ProblemLog) -> ComplexTable | None:
    """Read the quantities that the titles name; None if they name fewer than two."""
    header = header_of(source)
    quantities = titled_quantities(source)
    if header is None or len(quantities) < 2:
        return None
    for columns in complex_columns(header):
        if columns not in quantities.values():
            cause = f"the column {shown(columns.first_title.text)} names no load; it was left out"
            problems.add(header.line, cause)
    return read_complex_columns(source, header, quantities, problems)


def _by_position(rows: NumberRows, names: tuple[str, ...]) -> ComplexTable:
    real_columns = range(1, rows.values.shape[1], 2)
    values = {name: rows.complex_at(at) for name, at in zip(names, real_columns, strict=False)}
    return ComplexTable(rows, values)


def _require_passive(source: Source, table: ComplexTable) -> None:
    parts = np.column_stack(list(table.values.values())).view(float)
    cause = "a value is too large to be part of a reflection"
    require(source, np.abs(parts) < _LARGEST_PART, table.rows.lines, cause)


def _parsed(
    source: Source, kind: str, table: ComplexTable, problems: ProblemLog, metadata: dict[str, int]
) -> Parsed:
    frequencies = read_frequencies(source, table.rows, problems)
    return Parsed(
        kind=kind,
        tables={"s_parameters": s_parameters(frequencies.mhz, table.values)},
        problems=problems.listed(),
        metadata=metadata,
        options=frequencies.options,
    )


MODELLED = Reader("legacy_s11_models", "2", _is_modelled, _read_modelled)
CALIBRATED = Reader("s11_table", "2", _is_calibrated, _read_calibrated)
CABLE = Reader("cable_table", "2", _is_cable, _read_cable)

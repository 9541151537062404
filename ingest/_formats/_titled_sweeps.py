"""Sweeps whose header names their columns, as analysers' CSV files and plain tables do."""

import dataclasses
import re
from collections.abc import Iterable

from edges_archive.ingest._discovery import source_named
from edges_archive.ingest._formats._complex_columns import (
    ComplexColumns,
    ComplexTable,
    complex_columns,
    read_complex_columns,
)
from edges_archive.ingest._formats.s11_tables import titled_quantities
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import (
    Line,
    ProblemLog,
    TableHeader,
    Title,
    fields,
    glimpse,
    header_of,
    shown,
)

TWO_PORT = ("s11", "s21", "s12", "s22")

_REFLECTION_WORDS = {"s11", "gamma", "rho", "refl", "reflection", "return", "rl", "trace"}
_STORED_TRACE_WORDS = {"mem", "memory"}
# A FieldFox gives the unit of its traces on a line of its own.
_DATA_UNIT = re.compile(r"^[\W_]*data unit(.*)$", re.MULTILINE)


def is_titled_sweep(source: Source) -> bool:
    """Say whether a table's titles are those of one reflection, or of one two-port."""
    header = header_of(source)
    if header is None:
        return False
    several = titled_quantities(source)
    if "cable_s12s21" in several or len([one for one in several if "cable" not in one]) > 1:
        return False
    if re.search(r"semi.?rigid|s11_modelled|s11_calibration", source.name.lower()):
        return header.width == 3
    found = complex_columns(header)
    # S11, S22 and one more quantity describe a cable or a switch.
    if len(found) == 3 and any(columns.s_parameters == ("s22",) for columns in found):
        return False
    says_s11 = "s11" in source.name.lower()
    for columns in _reflections(found):
        if columns.pair or _REFLECTION_WORDS & set(columns.name) or says_s11:
            return True
    return bool(header.having("vswr", "swr"))


def sweep_header(source: Source) -> TableHeader | None:
    """Return a sweep's titles, if they say anything of the form of its numbers."""
    header = header_of(source)
    if header is None:
        return None
    units = traces_units(source)
    if len(units) == 1:
        units *= len(header.others)
    if len(units) == len(header.others):
        pairs = zip(header.others, units, strict=True)
        titles = tuple(_with_unit(title, unit) for title, unit in pairs)
        header = dataclasses.replace(header, others=titles)
    if complex_columns(header) or header.having("vswr", "swr"):
        return header
    return None


def traces_units(source: Source) -> list[str]:
    """Return the units that a FieldFox gives for its traces; none for any other file."""
    found = _DATA_UNIT.search(glimpse(source).preamble)
    if found is None:
        return []
    return fields(found[1])


def read_titled_sweep(
    source: Source, header: TableHeader, lines: Iterable[Line], problems: ProblemLog
) -> ComplexTable:
    """Read S11, or all four parameters of a two-port."""
    found = [one for one in complex_columns(header) if not _STORED_TRACE_WORDS & set(one.name)]
    by_parameter = {one.s_parameters: one for one in found if one.pair}
    if all((name,) in by_parameter for name in TWO_PORT):
        quantities = {name: by_parameter[name,] for name in TWO_PORT}
    else:
        quantities = {"s11": _the_reflection(source, header, _reflections(found))}
    return read_complex_columns(source, header, quantities, problems, lines)


def _with_unit(title: Title, unit: str) -> Title:
    if title.has("deg", "rad") or (unit == "db" and title.has("lin", "linear")):
        return title
    return Title(title.position, f"{title.text} [{unit}]")


def _reflections(found: list[ComplexColumns]) -> list[ComplexColumns]:
    """Return the quantities that could be the reflection at port 1."""
    return [
        columns
        for columns in found
        if columns.s_parameters in ((), ("s11",))
        and (
            not columns.name
            or _REFLECTION_WORDS & set(columns.name)
            or source_named("".join(columns.name))
        )
    ]


def _the_reflection(
    source: Source, header: TableHeader, candidates: list[ComplexColumns]
) -> ComplexColumns:
    if not candidates:
        titles = ", ".join(title.text for title in header.others)
        raise source.refuse(
            f"no column of {shown(titles)} is S11 with its phase; "
            "save its real and imaginary parts, or its magnitude and phase",
            header.line,
        )
    complete = [columns for columns in candidates if columns.pair]
    named = [columns for columns in complete if columns.name]
    if len(named) > 1 or (not named and len(complete) > 1):
        first, second = (shown(columns.first_title.text) for columns in complete[:2])
        cause = f"both {first} and {second} could be the reflection; give each its own file"
        raise source.refuse(cause, header.line)
    return (named or complete or candidates)[0]

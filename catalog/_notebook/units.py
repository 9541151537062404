"""The unit and meaning of a result's column, from the archive's dictionary or from its name."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from edges_archive.catalog._views import dictionary
from edges_archive.store._tables import Column

if TYPE_CHECKING:
    import pyarrow as pa

_ENDINGS = {
    "k": "K",
    "mk": "mK",
    "hz": "Hz",
    "khz": "kHz",
    "mhz": "MHz",
    "ghz": "GHz",
    "hours": "h",
    "deg": "deg",
    "sr": "sr",
    "ohm": "ohm",
    "percent": "%",
}


def unit_of(column: str) -> str:
    """Return a column's unit, or "" if it has none or none is known."""
    if column in _declared_units():
        return _declared_units()[column]
    start, _, ending = column.lower().rpartition("_")
    # In a name such as slope_k_per_mhz, the ending is only part of the unit.
    if not start or start.rpartition("_")[2] == "per":
        return ""
    return _ENDINGS.get(ending, "")


@functools.cache
def _declared_units() -> dict[str, str]:
    """Return the units of the names that have the same one in every view."""
    units: dict[str, set[str]] = {}
    for relation in dictionary():
        for column in relation.columns:
            units.setdefault(column.name, set()).add(column.unit)
    return {name: found.pop() for name, found in units.items() if len(found) == 1}


def described_schema(schema: "pa.Schema", known: Sequence[Column]) -> "pa.Schema":
    """Return a schema whose fields have a ``unit`` and a ``meaning``, as stored tables do.

    ``known`` are the columns of the views that were queried. If two of them share a name and
    not a meaning, the result's column could be either, and it gets none.
    """
    import pyarrow as pa

    fields = []
    for field in schema:
        namesakes = [column for column in known if column.name == field.name]
        unit = _only({column.unit for column in namesakes}) or unit_of(field.name)
        holds_numbers = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        if not any(test(field.type) for test in (*holds_numbers, pa.types.is_list)):
            unit = ""
        meaning = _only({column.meaning for column in namesakes})
        fields.append(field.with_metadata({"unit": unit, "meaning": meaning}))
    return pa.schema(fields)


def field_note(field: "pa.Field", key: str) -> str:
    """Return the ``unit`` or the ``meaning`` that a field was given."""
    return str((field.metadata or {}).get(key.encode(), b"").decode())


def distinct_names(names: Iterable[str]) -> list[str]:
    """Return column names with _1, _2, ... added to repeats, as a join of two views has."""
    given = list(names)
    distinct: list[str] = []
    for name in given:
        candidate, number = name, 0
        while candidate in distinct or (number and candidate in given):
            number += 1
            candidate = f"{name}_{number}"
        distinct.append(candidate)
    return distinct


def _only(values: set[str]) -> str:
    return values.pop() if len(values) == 1 else ""

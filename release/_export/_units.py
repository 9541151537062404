"""The unit of a column, from the archive's dictionary or from the end of its name."""

import functools

from edges_archive.catalog import dictionary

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
    start, _, ending = column.lower().rpartition("_")
    # In a name such as slope_k_per_mhz, the ending is only part of the unit.
    is_whole = start and start.rpartition("_")[2] != "per"
    return _declared().get(column, _ENDINGS.get(ending, "") if is_whole else "")


@functools.cache
def _declared() -> dict[str, str]:
    """Return the units of the names that mean the same in every view."""
    units: dict[str, set[str]] = {}
    for relation in dictionary():
        for column in relation.columns:
            units.setdefault(column.name, set()).add(column.unit)
    return {name: found.pop() for name, found in units.items() if len(found) == 1}

"""Which columns of a simulator's export hold the beam, from their titles."""

import re
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats._beam_grid import from_db
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import NumberRows, ProblemLog, require, shown

# The two polarisations of each basis. Their powers add up to the total.
_BASES = (("theta", "phi"), ("left", "right"), ("co", "cross"), ("horizontal", "vertical"))
_POLARISATIONS = {
    "theta": "theta",
    "phi": "phi",
    "lhcp": "left",
    "lhc": "left",
    "left": "left",
    "rhcp": "right",
    "rhc": "right",
    "right": "right",
    "copolar": "co",
    "copol": "co",
    "l3x": "co",
    "cross": "cross",
    "l3y": "cross",
    "horiz": "horizontal",
    "verti": "vertical",
    "total": "total",
}
# Titles are matched without their spaces and punctuation, as "gaintheta" or "retotal".
_POWERS = r"(?:reali[sz]ed|total|linear)?(?:gain|directivity|dir|power|pattern|beam)|grlz|rlzd"
_QUANTITY = re.compile(
    rf"(?:(?P<power>{_POWERS})|(?P<field>re|efield|field|e))?"
    rf"(?P<polarisation>{'|'.join(_POLARISATIONS)})?(?:dbi?|lin|linear)?"
)
# What is taken of the quantity, as in "dB(GainTotal)" and "Re(Etheta)".
_FUNCTION = re.compile(
    r"(?P<name>abs|mag|re|im|db(?:10|20)?(?:normalize)?|normalize)\s*\((?P<argument>.*)\)"
)
_UNIT = re.compile(r"\[([^]]*)\]|\(\s*(dbi?|linear|[mu]?v(?:/m)?)\s*\)$")
_VOLTS_PER = {"v": 1.0, "mv": 1e-3, "uv": 1e-6}
_POWER_UNITS = re.compile(r"|db.*|lin(ear)?|1|[mu]?w.*")


@dataclass(frozen=True)
class GainColumn:
    """A column of gain, or of field strength. ``part`` is "re" or "im" for a complex field."""

    position: int
    title: str
    quantity: str
    polarisation: str
    part: str | None
    is_field: bool
    db_per_decade: float | None
    volts_per_unit: float


def gain_column(position: int, title: str) -> GainColumn | None:
    """Return what a title says of its column, or None if that is no gain or field."""
    # HFSS adds the frequency and the design's variables after a dash.
    text = re.split(r" - |\w+\s*=", title)[0].strip()
    unit = ""
    if found := _UNIT.search(text):
        unit = (found[1] or found[2] or "").strip()
        text = text[: found.start()].strip()
    function = ""
    if found := _FUNCTION.fullmatch(text):
        function, text = found["name"], found["argument"]
    letters = re.sub(r"[^a-z0-9]", "", re.sub(r"^(abs|mag)\s*\(", "", text))
    found = _QUANTITY.fullmatch(letters)
    is_db = "db" in function or unit.startswith("db") or letters.endswith(("db", "dbi"))
    volts = unit.removesuffix("/m")
    if found is None or not (letters or is_db):
        return None
    if volts not in _VOLTS_PER and not _POWER_UNITS.fullmatch(unit):
        return None
    is_field = bool(found["field"]) or volts in _VOLTS_PER
    part = None
    if function in ("re", "im") and is_field:
        part = function
    return GainColumn(
        position=position,
        title=title,
        quantity=found["power"] or found["field"] or "",
        polarisation=_POLARISATIONS[found["polarisation"] or "total"],
        part=part,
        is_field=is_field,
        db_per_decade=_db_per_decade(function, is_db=is_db, is_field=is_field),
        volts_per_unit=_VOLTS_PER.get(volts, 1.0),
    )


def total_gain(source: Source, titles: list[str], rows: NumberRows, problems: ProblemLog) -> Floats:
    """Return the linear gain in each row: the total if there is one, else the sum of the parts.

    Give an empty title for a column that is known to be something else.
    """
    columns = [found for at, title in enumerate(titles) if (found := gain_column(at, title))]
    if not columns:
        named = shown(", ".join(filter(None, titles)))
        raise source.refuse(f"no column's title names a gain, a directivity or a field: {named}")
    chosen = _columns_to_add(source, columns, problems)
    total = np.zeros(len(rows.lines))
    for column in chosen:
        total += _power(source, column, rows, chosen[0].volts_per_unit)
    return total


def _db_per_decade(function: str, *, is_db: bool, is_field: bool) -> float | None:
    """Return how many dB a factor of ten in power is, or None if the column is not in dB."""
    if not is_db:
        return None
    if function.startswith("db20") and not is_field:
        return 20.0
    if function.startswith("db10") and is_field:
        return 5.0
    return 10.0


def _columns_to_add(
    source: Source, columns: list[GainColumn], problems: ProblemLog
) -> list[GainColumn]:
    by_quantity: dict[str, dict[str, list[GainColumn]]] = {}
    for column in columns:
        polarisations = by_quantity.setdefault(column.quantity, {})
        polarisations.setdefault(column.polarisation, []).append(column)
    for polarisations in by_quantity.values():
        if "total" in polarisations:
            return _whole_power(source, polarisations["total"])
    # A gain is preferred to a field, whose scale is arbitrary.
    for quantity in sorted(by_quantity, key=lambda name: name in ("re", "e", "efield", "field")):
        polarisations = by_quantity[quantity]
        for first, second in _BASES:
            if first in polarisations and second in polarisations:
                chosen = _whole_power(source, polarisations[first])
                chosen += _whole_power(source, polarisations[second])
                if any("normalize" in column.title for column in chosen):
                    raise source.refuse("polarisations normalised apart cannot be added up")
                return chosen
    if len({column.polarisation for column in columns}) > 1:
        named = shown(", ".join(column.title for column in columns))
        raise source.refuse(f"the polarisations {named} do not add up to a total; export the total")
    only = by_quantity[columns[0].quantity][columns[0].polarisation]
    problems.add(
        None,
        f"{shown(only[0].title)} is one polarisation, and was taken for the whole beam; "
        "export the total gain unless the other is zero",
    )
    return _whole_power(source, only)


def _whole_power(source: Source, columns: list[GainColumn]) -> list[GainColumn]:
    """Return the columns that give one polarisation's power: one, or a field's two parts."""
    variations = {column.title.partition(" - ")[2] for column in columns}
    if len(variations) > 1:
        first, second = (shown(text) for text in sorted(variations)[:2])
        cause = f"the columns are of several designs ({first}, {second}); export one to each file"
        raise source.refuse(cause)
    for column in columns:
        if column.part is None:
            return [column]
    if sorted(str(column.part) for column in columns) != ["im", "re"]:
        raise source.refuse(f"{shown(columns[0].title)} is only one part of a complex field")
    return list(columns)


def _power(source: Source, column: GainColumn, rows: NumberRows, volts_per_unit: float) -> Floats:
    values = rows.values[:, column.position]
    if column.db_per_decade:
        return from_db(source, values * (10 / column.db_per_decade), rows)
    is_possible = (np.abs(values) < 1e100) & ((values >= 0) | (column.part is not None))
    cause = "the gain is negative or huge, and the header does not say dB"
    require(source, is_possible, rows.lines, cause)
    if column.is_field:
        return (values * (column.volts_per_unit / volts_per_unit)) ** 2
    return values

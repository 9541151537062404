"""Every table that an archive can hold, by name."""

from edges_archive.store._tables import (
    averaging,
    calibration,
    cycles,
    inputs,
    results,
    scrutiny,
    sky,
)
from edges_archive.store._tables.schema import Table

TABLES: dict[str, Table] = {
    table.name: table
    for module in (cycles, inputs, results, averaging, calibration, sky, scrutiny)
    for table in module.TABLES
}

"""Every table that an archive can hold, by name."""

from edges_archive.store._schema import Table
from edges_archive.store._tables import (
    averaging,
    calibration,
    cycles,
    inputs,
    results,
    scrutiny,
    sky,
)

TABLES: dict[str, Table] = {
    table.name: table
    for module in (cycles, inputs, results, averaging, calibration, sky, scrutiny)
    for table in module.TABLES
}

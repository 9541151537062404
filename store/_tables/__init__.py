"""Every table that an archive can hold, by name."""

from edges_archive.store._schema import Table
from edges_archive.store._tables import calibration, cycles, inputs, results, sky

TABLES: dict[str, Table] = {
    table.name: table
    for module in (cycles, inputs, results, calibration, sky)
    for table in module.TABLES
}

"""Shapes of table that several formats fill."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.ingest._reader import Source

ZERO_CELSIUS_K = 273.15
# A longer table is stored in parts, since its text columns take far more memory than its numbers.
ROWS_PER_PART = 500_000


def s_parameters(freq_mhz: Floats, columns: Mapping[str, Complexes]) -> dict[str, object]:
    """Return the table ``s_parameters`` for these complex columns."""
    values = np.concatenate(list(columns.values()))
    return _quantity_labels(freq_mhz, list(columns)) | {"re": values.real, "im": values.imag}


def imported_results(freq_mhz: Floats, columns: Mapping[str, Floats]) -> dict[str, object]:
    """Return the table ``imported_results`` for these columns."""
    values = np.concatenate(list(columns.values()))
    return _quantity_labels(freq_mhz, list(columns)) | {"value": values}


def in_parts(
    count: int, table_of: Callable[[slice], dict[str, object]], step: int = ROWS_PER_PART
) -> dict[str, object] | Iterator[dict[str, object]]:
    """Return the table of ``count`` items: whole if it is short, else ``step`` items at a time."""
    if count <= step:
        return table_of(slice(0, count))
    return (table_of(slice(start, start + step)) for start in range(0, count, step))


def dicke_option(source: Source) -> dict[str, object]:
    """Return the user's Dicke constants as an option to keep with the data, if they gave any."""
    if source.options.dicke_scale is None:
        return {}
    return {"dicke_scale": list(source.options.dicke_scale)}


def _quantity_labels(freq_mhz: Floats, quantities: list[str]) -> dict[str, object]:
    return {
        "quantity": np.repeat(np.array(quantities, object), len(freq_mhz)),
        "freq_mhz": np.tile(freq_mhz, len(quantities)),
    }

"""Converting one step's spectra after another to tables, without converting any column twice.

A night's spectra have about forty columns, and a step changes two or three. Converting them all
took longer than most steps do.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline import _results
from edges_archive.store._files import Columns, to_arrow, to_columns


@dataclass(frozen=True)
class _EncodedColumn:
    """A column as it was given, as Arrow, and as it would be read from a file."""

    given: object
    arrow: pa.Array
    as_read: NDArray[np.generic]


class SpectraEncoder:
    """Remembers the columns of the spectra that it last converted."""

    def __init__(self) -> None:
        self._columns: dict[str, _EncodedColumn] = {}

    def encode(self, spectra: Spectra) -> tuple[pa.Table, Columns]:
        """Return the table ``float_spectra``, and the arrays that reading it back would give."""
        given = _results.encode(spectra)
        unchanged = {
            name: column
            for name, column in self._columns.items()
            if name in given
            and len(column.arrow) == len(spectra)
            and _is_same(given[name], column.given)
        }
        ready = {name: column.arrow for name, column in unchanged.items()}
        table = to_arrow("float_spectra", given | ready)
        names = table.column_names
        as_read = to_columns(table.select([name for name in names if name not in unchanged]))
        self._columns = {
            name: unchanged.get(name)
            or _EncodedColumn(given.get(name), table[name].chunk(0), as_read[name])
            for name in names
        }
        return table, {name: column.as_read for name, column in self._columns.items()}


def _is_same(first: object, second: object) -> bool:
    if not isinstance(first, np.ndarray) or not isinstance(second, np.ndarray):
        return type(first) is type(second) and first == second
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if first.dtype == object:
        return bool(first.tolist() == second.tolist())
    return first.tobytes() == second.tobytes()

"""Arrow tables as CSV files."""

import io
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from edges_archive.release._export._tables import Rows, as_text, batches, is_plain
from edges_archive.release._export._text import as_spreadsheet_text, write_csv_rows


def write_csv(path: Path, rows: Rows, *, for_spreadsheet: bool = True) -> None:
    """Write a header and rows in UTF-8. Floats read back exactly, and null is an empty field.

    ``for_spreadsheet`` keeps text from being taken for a formula.
    """
    header = io.StringIO()
    write_csv_rows(header, rows.schema.names, [], for_spreadsheet=for_spreadsheet)
    options = pyarrow.csv.WriteOptions(include_header=False)
    with path.open("wb") as stream:
        stream.write(header.getvalue().encode())
        for batch in batches(rows):
            arrays = [_writable(array, for_spreadsheet) for array in batch.columns]
            pyarrow.csv.write_csv(pa.record_batch(arrays, rows.schema.names), stream, options)


def _writable(array: pa.Array, for_spreadsheet: bool) -> pa.Array:
    if not is_plain(array.type):
        array = as_text(array)
    if not for_spreadsheet or not pa.types.is_string(array.type):
        return array
    # Long columns have few distinct values, and nearly always none that needs a change.
    distinct = pc.unique(array).drop_null().to_pylist()
    if all(as_spreadsheet_text(text) == text for text in distinct):
        return array
    return pa.array([text and as_spreadsheet_text(text) for text in array.to_pylist()], pa.string())

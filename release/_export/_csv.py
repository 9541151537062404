"""Tables as CSV."""

import csv
import io
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from edges_archive.release._export._tables import Rows, as_text, batches, is_plain


def write_csv(path: Path, rows: Rows) -> None:
    """Write a header and rows in UTF-8. Floats read back exactly, and null is an empty field."""
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(rows.schema.names)
    options = pyarrow.csv.WriteOptions(include_header=False)
    with path.open("wb") as stream:
        stream.write(header.getvalue().encode())
        for batch in batches(rows):
            arrays = [array if is_plain(array.type) else as_text(array) for array in batch.columns]
            pyarrow.csv.write_csv(pa.record_batch(arrays, rows.schema.names), stream, options)

"""Tables as ECSV and VOTable, which keep each column's unit and description."""

import csv
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from edges_archive.catalog import astropy_column, distinct_names, field_note, unit_of
from edges_archive.release._export._tables import Rows, as_simple, batches

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_ecsv(path: Path, rows: Rows, *, header: Mapping[str, str] | None = None) -> None:
    """Write rows as ECSV, a batch at a time. ``header`` becomes the table's ``meta``."""
    outline = _astropy_table(rows.schema.empty_table(), header)
    opening = io.StringIO()
    outline.write(opening, format="ascii.ecsv", delimiter=",")
    comments = [line for line in opening.getvalue().splitlines() if line.startswith("# ")]
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.writelines(f"{line}\n" for line in comments)
        # All text is quoted, or a row that starts with # would be read as a comment.
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(outline.colnames)
        for batch in batches(rows):
            columns = [as_simple(array).to_pylist() for array in batch.columns]
            writer.writerows(zip(*columns, strict=True))


def write_votable(
    path: Path, rows: Rows, *, name: str = "data", header: Mapping[str, str] | None = None
) -> None:
    """Write rows as a VOTable, all of which is held in memory. ``header`` gives INFO elements."""
    from astropy.io.votable import from_table, tree

    whole = batches(rows).read_all()
    table = _astropy_table(whole, None, for_xml=True)
    with warnings.catch_warnings():
        # astropy warns that it has to make an XML id of a name such as count(*).
        warnings.simplefilter("ignore")
        document = from_table(table)
        element = document.get_first_table()
        element.name = name
        for field, described in zip(whole.schema, element.fields, strict=True):
            if pa.types.is_timestamp(field.type) or pa.types.is_date(field.type):
                described.xtype = "timestamp"
        for key, value in (header or {}).items():
            document.resources[0].infos.append(tree.Info(name=key, value=_for_xml(value)))
        with path.open("wb") as stream:
            document.to_xml(stream)


def _astropy_table(
    rows: pa.Table, header: Mapping[str, str] | None, *, for_xml: bool = False
) -> Any:
    from astropy.table import Table

    table = Table(meta=dict(header or {}))
    names = distinct_names(" ".join(_for_xml(name).split()) for name in rows.column_names)
    for name, field, column in zip(names, rows.schema, rows.columns, strict=True):
        values = as_simple(column.combine_chunks())
        if for_xml and pa.types.is_string(values.type):
            values = pa.array([text and _for_xml(text) for text in values.to_pylist()], pa.string())
        unit = field_note(field, "unit") if field.metadata else unit_of(field.name)
        table[name] = astropy_column(values, unit)
        table[name].description = field_note(field, "meaning") or None
    return table


def _for_xml(text: str) -> str:
    return _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], text)

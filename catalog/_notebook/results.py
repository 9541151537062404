"""A query's result as an Arrow, astropy or pandas table."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from edges_archive.catalog._catalog import Catalog
from edges_archive.catalog._notebook.arguments import arrow_of, plain_parameters
from edges_archive.catalog._notebook.units import described_schema, distinct_names, field_note
from edges_archive.catalog._query import Parameters
from edges_archive.store._support import ArchiveError

if TYPE_CHECKING:
    import pandas as pd
    from astropy.table import QTable

_log = logging.getLogger("edges_archive")


def sql_to_arrow(
    catalog: Catalog,
    query: str,
    parameters: Parameters | None = None,
    tables: Mapping[str, object] | None = None,
) -> pa.Table:
    """Run a user's query, and return its rows with each column's unit and meaning."""
    with catalog.session() as session:
        for name, table in (tables or {}).items():
            session.add_table(name, arrow_of(table, name))
        result = session.execute(query, plain_parameters(parameters))
        rows = result.to_arrow_table()
        if not rows.num_rows:
            # A program may well ask a run for a table that it lacks, so that is not remarked on.
            for hint in session.why_empty(only_surprises=True):
                _log.warning("%s", hint)
    schema = described_schema(rows.schema, result.known_columns)
    return pa.Table.from_arrays(rows.columns, schema=schema)


def to_pandas(rows: pa.Table) -> "pd.DataFrame":
    """Return rows as a DataFrame. Dates become datetime64, so that they compare with strings."""
    try:
        import pandas  # noqa: F401
    except ImportError:
        raise ArchiveError("a DataFrame needs pandas: pip install pandas") from None
    columns = [_without_decimals(column) for column in rows.columns]
    names = distinct_names(rows.column_names)
    frame = pa.Table.from_arrays(columns, names).to_pandas(date_as_object=False)
    units = {
        name: field_note(field, "unit") for name, field in zip(names, rows.schema, strict=True)
    }
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame


def to_qtable(rows: pa.Table) -> "QTable":
    """Return rows as an astropy table, with units and descriptions.

    Times become ``Time`` in UTC, and dates ISO text. A null is NaN among floats, and is masked
    elsewhere.
    """
    from astropy.table import QTable

    table = QTable()
    names = distinct_names(rows.column_names)
    for name, field, column in zip(names, rows.schema, rows.columns, strict=True):
        values = _without_decimals(column).combine_chunks()
        if pa.types.is_timestamp(values.type):
            table[name] = _times(values)
        else:
            table[name] = astropy_column(values, field_note(field, "unit"))
        table[name].info.description = field_note(field, "meaning") or None
    return table


def astropy_column(values: pa.Array, unit: str) -> Any:
    """Return an astropy column of anything but times."""
    from astropy.table import Column, MaskedColumn

    kind = values.type
    is_null = values.is_null().to_numpy(zero_copy_only=False)
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and unit and is_null.any()):
        return Column(values.to_numpy(zero_copy_only=False), unit=unit or None)
    if pa.types.is_integer(kind):
        data = values.fill_null(0).to_numpy()
    elif pa.types.is_boolean(kind):
        data = values.fill_null(False).to_numpy(zero_copy_only=False)
    elif pa.types.is_string(kind) or pa.types.is_date(kind) or pa.types.is_dictionary(kind):
        data = np.array(values.cast(pa.string()).fill_null("").to_pylist(), str)
    else:
        data = _lists_or_objects(values)
    if data.dtype.kind not in "iuf":
        unit = ""
    if is_null.any():
        return MaskedColumn(data, mask=is_null, unit=unit or None)
    return Column(data, unit=unit or None)


def _lists_or_objects(values: pa.Array) -> Any:
    """Return lists of floats of one length as a 2-D array, and anything else as objects."""
    items = values.to_pylist()
    is_floats = pa.types.is_list(values.type) and pa.types.is_floating(values.type.value_type)
    if is_floats and not values.null_count and len({len(item) for item in items}) == 1:
        return np.array(items, float)
    objects = np.empty(len(items), object)
    for position, item in enumerate(items):
        objects[position] = item
    return objects


def _times(values: pa.Array) -> Any:
    from astropy.time import Time

    stamps = values.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)
    is_null = np.isnat(stamps)
    text = np.datetime_as_string(np.where(is_null, np.datetime64("2000-01-01", "us"), stamps))
    if is_null.any():
        text = np.ma.masked_array(text, is_null)
    return Time(text, format="isot", scale="utc", precision=6)


def _without_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """SQL makes decimals of sums of integers, and of literals such as 0.5."""
    if not pa.types.is_decimal(column.type):
        return column
    if column.type.scale == 0:
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            pass  # too large, so it is a float
    return column.cast(pa.string()).cast(pa.float64())

"""A user's parameters and tables, in the forms that DuckDB takes."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from edges_archive.catalog._notebook.units import unit_of
from edges_archive.catalog._query import Parameters
from edges_archive.store._support import QueryError, one_line


def plain_parameters(parameters: Parameters | None) -> Parameters | None:
    """Return parameters with numpy and astropy values made plain, and times in UTC."""
    if parameters is None:
        return None
    if isinstance(parameters, Mapping):
        return {name: _plain(value, name) for name, value in parameters.items()}
    if isinstance(parameters, str | bytes) or not isinstance(parameters, Sequence | np.ndarray):
        raise QueryError(f"give parameters as a list or a dict, such as [{parameters!r}]")
    return [_plain(value, f"parameter {n}") for n, value in enumerate(parameters, start=1)]


def _plain(value: Any, name: str) -> object:
    if _is_quantity(value):
        if not unit_of(name):
            raise QueryError(
                f"{name} is a quantity, and SQL has no units; give a number, or a named parameter "
                "that ends in its unit, such as $low_mhz"
            )
        value = _in_named_unit(value, name)
    elif _is_astropy_time(value):
        value = _utc_of(value)
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "M" and value.dtype != np.dtype("datetime64[D]"):
            value = value.astype("datetime64[us]")
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, name) for item in value]
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value


def arrow_of(table: Any, name: str) -> pa.Table:
    """Return a DataFrame, an astropy table, a dict of columns or any Arrow data as a table."""
    try:
        if hasattr(table, "colnames"):
            table = {key: table[key] for key in table.colnames}
        if isinstance(table, Mapping):
            return pa.table({key: _arrow_column(column, key) for key, column in table.items()})
        if type(table).__module__.partition(".")[0] == "pandas" and hasattr(table, "columns"):
            # An index is a column only if it has a name.
            has_named_index = any(level is not None for level in table.index.names)
            return pa.Table.from_pandas(table, preserve_index=has_named_index)
        if isinstance(table, np.ndarray) and table.dtype.names:
            return arrow_of({key: table[key] for key in table.dtype.names}, name)
        if hasattr(table, "__arrow_c_stream__"):
            return pa.table(table)
    except QueryError:
        raise
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise QueryError(f"the table {name!r} cannot be read: {one_line(error)}") from None
    raise QueryError(
        f"the table {name!r} is a {type(table).__name__}; give a DataFrame, an Arrow table, an "
        "astropy table or a dict of columns"
    )


def _arrow_column(column: Any, name: str) -> pa.Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if isinstance(column, list | tuple):
        return pa.array(column)
    mask = getattr(column, "mask", None)
    if not isinstance(mask, np.ndarray) or mask.shape != np.shape(column):
        mask = np.zeros(np.shape(column), bool)
    column = getattr(column, "unmasked", column)
    if _is_astropy_time(column):
        values = _utc_of(column)
    elif getattr(column, "unit", None) is not None and unit_of(name):
        values = _in_named_unit(np.asarray(column) * column.unit, name)
    else:
        values = np.asarray(column)

    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    # FITS files are big-endian, which Arrow is not.
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.ndim > 1:
        return pa.array(np.ma.masked_array(values, mask).tolist())
    return pa.array(values, mask=mask)


def _is_quantity(value: object) -> bool:
    return hasattr(value, "to_value") and hasattr(value, "unit")


def _is_astropy_time(value: object) -> bool:
    return hasattr(value, "jd1") and hasattr(value, "utc")


def _utc_of(time: Any) -> Any:
    from astropy.utils import iers

    # Changing the scale would otherwise look for new leap seconds on the network.
    with iers.conf.set_temp("auto_download", False):
        nanoseconds = np.asarray(time.utc.datetime64)
    return (nanoseconds + np.timedelta64(500, "ns")).astype("datetime64[us]")


def _in_named_unit(quantity: Any, name: str) -> Any:
    """Return a quantity's numbers in the unit that its name ends in."""
    unit = unit_of(name)
    if unit == "h" and quantity.unit.is_equivalent("deg"):
        unit = "hourangle"
    if not quantity.unit.is_equivalent(unit):
        raise QueryError(f"{name} is in {quantity.unit or 'no unit'}, but its name says {unit}")
    return np.asarray(quantity.to_value(unit))

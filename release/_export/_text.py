"""Rows of Python values as CSV or JSON. Arrow is not imported, so a small query stays quick."""

import csv
import datetime
import decimal
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import IO

from edges_archive.catalog import distinct_names

# How a cell starts if a spreadsheet would take it for a formula. Some trim spaces first, and
# some take the full-width signs too.
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r" *[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def as_spreadsheet_text(text: str) -> str:
    """Return text with an apostrophe in front, if a spreadsheet would otherwise evaluate it."""
    if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text):
        return f"'{text}"
    return text


class _NewlineEndings:
    """Ends CSV rows with a bare newline.

    Python quotes a carriage return only if rows end with one, so it writes them with both.
    """

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def write(self, row: str) -> None:
        self._stream.write(row.removesuffix("\r\n") + "\n")


def write_csv_rows(
    stream: IO[str],
    names: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    for_spreadsheet: bool,
) -> None:
    """Write a header and rows. ``for_spreadsheet`` keeps text from being taken for a formula."""
    writer = csv.writer(_NewlineEndings(stream), lineterminator="\r\n")
    writer.writerow([_cell(name, for_spreadsheet) for name in names])
    for row in rows:
        writer.writerow([_cell(value, for_spreadsheet) for value in row])


def _cell(value: object, for_spreadsheet: bool) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if for_spreadsheet and isinstance(value, str | datetime.timedelta):
        return as_spreadsheet_text(str(value))
    return value


def write_json_rows(
    stream: IO[str], names: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Write a list with an object for each row. NaN and infinity become null."""
    keys = distinct_names(names)
    is_first = True
    stream.write("[")
    for row in rows:
        record = {key: _jsonable(value) for key, value in zip(keys, row, strict=True)}
        stream.write(("\n" if is_first else ",\n") + json.dumps(record))
        is_first = False
    stream.write("]\n" if is_first else "\n]\n")


def _jsonable(value: object) -> object:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, float | decimal.Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value)

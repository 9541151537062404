"""Tables of flags: nights, cycles, spans of time, channels and bands that are not to be used."""

import sys
from array import array

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats._cell_table import CellHeader, CellTable, find_cell_header
from edges_archive.ingest._formats._columns import in_parts
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Title,
    evident_unit,
    has_clock,
    in_mhz,
    require,
    shown,
    unit_refusal,
)

# Each stored column, and the titles that it may have. Units are left out of these titles.
_TITLES = {
    "night": ("night", "nights"),
    "time_utc": ("time_utc",),
    "start_utc": ("start_utc", "start", "from", "from_utc", "start_time"),
    "end_utc": ("end_utc", "end", "to", "to_utc", "end_time", "stop", "stop_utc"),
    "freq_mhz": ("freq", "frequency"),
    "low_mhz": ("low", "band_low", "freq_low"),
    "high_mhz": ("high", "band_high", "freq_high"),
    "flagged": ("flagged",),
    "instrument": ("instrument",),
    "reason": ("reason",),
    "author": ("author", "by"),
}
_COLUMN_TITLED = {title: column for column, titles in _TITLES.items() for title in titles}
_TIMES = ("night", "time_utc", "start_utc", "end_utc")
_FREQUENCIES = ("freq_mhz", "low_mhz", "high_mhz")
_TEXTS = ("instrument", "reason", "author")
_BOOLEANS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
# With a unit of frequency, these titles are the ends of a band.
_BAND_ENDS = {"start_utc": "low_mhz", "end_utc": "high_mhz"}
# The columns that format 1 has.
_PLAIN_COLUMNS = {"night", "time_utc", "freq_mhz", "flagged"}


def _column_of(title: Title) -> str | None:
    column = _COLUMN_TITLED.get(title.name)
    if column and title.frequency_unit:
        return _BAND_ENDS.get(column, column)
    return column


def _are_titles_of_flags(titles: list[Title]) -> bool:
    columns = {_column_of(title) for title in titles}
    says_where = bool(columns & {*_TIMES, *_FREQUENCIES}) or any(t.name == "where" for t in titles)
    if "flagged" in columns or ("reason" in columns and not any(t.name == "kept" for t in titles)):
        return says_where
    is_a_range = {"low_mhz", "high_mhz"} <= columns or {"start_utc", "end_utc"} <= columns
    return is_a_range and None not in columns


def _recognises(source: Source) -> bool:
    return find_cell_header(source, _are_titles_of_flags) is not None


def _read(source: Source) -> Parsed:
    header = find_cell_header(source, _are_titles_of_flags)
    assert header is not None
    table = CellTable(source, header)
    titles = _titles_by_column(source, header, table)
    flagged = array("b")
    ends_on_a_date = array("b")
    texts: dict[str, list[str | None]] = {name: [] for name in _TEXTS if name in titles}
    for row in table.rows(last_is_measured=_column_of(header.titles[-1]) in _FREQUENCIES):
        for name, title in titles.items():
            cell = row[title.position]
            if name in _FREQUENCIES:
                table.add_number(name, cell)
            elif name in _TEXTS:
                texts[name].append(sys.intern(cell) or None)
            elif name == "flagged" and cell.lower() in _BOOLEANS:
                flagged.append(_BOOLEANS[cell.lower()])
            elif name == "flagged":
                raise table.bad_cell(name, cell, "0, 1, true or false")
            elif name == "time_utc" and cell and not has_clock(cell):
                raise table.bad_cell(name, cell, "a date and a time")
            else:
                table.add_time(name, cell)
            if name == "end_utc":
                ends_on_a_date.append(_is_bare_date(cell))

    columns: dict[str, NDArray[np.generic]] = {"flagged": np.ones(len(table.lines), bool)}
    if "flagged" in titles:
        columns["flagged"] = np.frombuffer(flagged, bool)
    columns |= {name: np.array(values, object) for name, values in texts.items()}
    columns |= {name: table.times(name) for name in _TIMES if name in titles}
    if "end_utc" in titles:
        # An end is exclusive, and a bare date includes the whole of its day.
        days = np.frombuffer(ends_on_a_date, np.int8).astype("timedelta64[D]")
        columns["end_utc"] = table.times("end_utc") + days
    options = table.date_option()
    for name in _FREQUENCIES:
        if name in titles:
            columns[name] = _in_mhz(source, table, titles[name], table.numbers(name), options)
    _require_ranges(source, table, columns)
    metadata = {}
    if other_fields := sorted(titles.keys() - _PLAIN_COLUMNS):
        metadata["flag_fields"] = other_fields
    parts = in_parts(len(table.lines), lambda rows: {k: v[rows] for k, v in columns.items()})
    return Parsed(
        kind="flag_table",
        tables={"imported_flags": parts},
        problems=table.problems.listed(),
        metadata=metadata,
        options=options,
    )


def _titles_by_column(source: Source, header: CellHeader, table: CellTable) -> dict[str, Title]:
    titles: dict[str, Title] = {}
    for title in header.titles:
        column = _column_of(title)
        if title.name == "where":
            cause = "a table cannot hold a SQL condition; record it with 'flag --where'"
            raise source.refuse(cause, header.line)
        if column in titles:
            raise source.refuse(f"two columns are called {column}", header.line)
        if column:
            titles[column] = title
        elif title.text:
            table.problems.add(
                header.line,
                f"the column {shown(title.text)} is not used, so it does not narrow any flag; "
                f"a table of flags can have {', '.join(_TITLES)}",
            )
    if ("low_mhz" in titles) != ("high_mhz" in titles):
        raise source.refuse("a band needs both low_mhz and high_mhz", header.line)
    return titles


def _is_bare_date(cell: str) -> bool:
    # A spreadsheet's serial number is a bare date if it is whole.
    return cell.isdecimal() or not has_clock(cell)


def _in_mhz(
    source: Source, table: CellTable, title: Title, freq: Floats, options: dict[str, object]
) -> Floats:
    given = freq[~np.isnan(freq)]
    if not len(given):
        return freq
    unit = title.frequency_unit or evident_unit(given)
    if unit is None:
        unit = source.options.frequency_unit
        options["frequency_unit"] = unit
    if unit is None:
        raise unit_refusal(source, given, table.lines[0])
    freq_mhz = in_mhz(freq, unit)
    cause = f"{shown(title.text)} is not a frequency from 0 to 50,000 MHz"
    require(source, ~((freq_mhz < 0) | (freq_mhz > 50_000)), table.lines, cause)
    return freq_mhz


def _require_ranges(
    source: Source, table: CellTable, columns: dict[str, NDArray[np.generic]]
) -> None:
    if "low_mhz" in columns:
        low, high = columns["low_mhz"].astype(float), columns["high_mhz"].astype(float)
        is_band = (low <= high) | (np.isnan(low) & np.isnan(high))
        require(source, is_band, table.lines, "a band needs both ends, with low_mhz the lower")
    if "start_utc" in columns and "end_utc" in columns:
        is_backward = np.greater_equal(columns["start_utc"], columns["end_utc"])
        require(source, ~is_backward, table.lines, "the span of time ends before it starts")


READER = Reader("flag_table", "2", _recognises, _read)

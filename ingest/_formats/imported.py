"""CSV tables of flags and of beam factors that another pipeline made."""

import re
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    CUT_ROW,
    Problems,
    ambiguous,
    cells,
    delimiter_of,
    has_clock,
    head_lines,
    is_cut,
    number,
    read_lines,
    require,
    require_increasing,
    settle_order,
    shown,
    stamp_of,
)

MAX_ROWS = 5_000_000

_BOOLEANS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_Parser = tuple[Callable[[str], Any], str]
_PARSERS: dict[str, _Parser] = {
    "night": (stamp_of, "a date"),
    "time_utc": (lambda cell: stamp_of(cell) if has_clock(cell) else None, "a date and a time"),
    "freq_mhz": (number, "a number"),
    "factor": (number, "a number"),
    "flagged": (lambda cell: _BOOLEANS.get(cell.lower()), "0, 1, true or false"),
}
_FLAG_COLUMNS = ("night", "time_utc", "freq_mhz", "flagged")
_FACTOR_COLUMNS = ("night", "freq_mhz", "factor")
# Rows that differ in these would be taken for repeats, so such a table is something else.
_OTHER_AXES = {"lst_h", "lst_hours", "lst_bin_hours", "channel", "cycle", "temperature_k"}


def _header(source: Source, last: str) -> tuple[int, str, list[str]] | None:
    """Return the line, the delimiter and the names of a header that has this column."""
    for line in head_lines(source)[:20]:
        delimiter = delimiter_of(line.text)
        row = cells(line.text.lstrip("# "), delimiter)
        names = [re.sub(r"[^a-z0-9]+", "_", cell.lower()).strip("_") for cell in row]
        if last in names and {"night", "time_utc", "freq_mhz"} & set(names):
            return None if _OTHER_AXES & set(names) else (line.number, delimiter, names)
    return None


def _columns(
    source: Source, wanted: tuple[str, ...], problems: Problems
) -> tuple[dict[str, Any], list[int], dict[str, str]]:
    """Return the wanted columns, with None for an empty cell; the rows' lines; the options."""
    start, delimiter, names = _header(source, wanted[-1]) or (0, ",", [])
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise source.refuse(f"two columns are called {twice[0]}", start)
    columns: dict[str, Any] = {name: [] for name in wanted if name in names}
    numbers: list[int] = []
    ends: deque[str] = deque(maxlen=400)
    for line in read_lines(source):
        row = cells(line.text, delimiter)
        if line.number <= start or not row or row[0].startswith("#"):
            continue
        short = line.text.count(delimiter) < len(names) - 1
        numeric = names[-1] != "flagged" and number(row[-1]) is not None
        if not line.ended and (short or (numeric and is_cut(line, row[-1], ends, problems))):
            problems.add(line.number, CUT_ROW)
            break
        if short or len(row) > len(names):
            raise source.refuse(f"a row of {len(row)} cells, not {len(names)}", line.number)
        if len(numbers) == MAX_ROWS:
            raise source.refuse(f"the table is over {MAX_ROWS} rows", line.number)
        by_name = dict(zip(names, row, strict=False))
        for name, column in columns.items():
            column.append(_value(source, line.number, name, by_name.get(name, "")))
        numbers.append(line.number)
        ends.append(row[-1])
    if not numbers:
        raise source.refuse("there is no whole row below the header")
    return columns, numbers, _resolve_dates(source, columns, numbers)


def _value(source: Source, line: int, name: str, cell: str) -> Any:
    parse, expected = _PARSERS[name]
    value = parse(cell) if cell else None
    if value is None and (cell or name in ("flagged", "factor")):
        raise source.refuse(f"{name} is {shown(cell)}, not {expected}", line)
    return (cell, value) if value and name in ("night", "time_utc") else value


def _resolve_dates(source: Source, columns: dict[str, Any], numbers: list[int]) -> dict[str, str]:
    dated = {"night": "datetime64[D]", "time_utc": "datetime64[us]"}
    stamps = [
        (line, item[0], item[1])
        for name in dated.keys() & columns.keys()
        for line, item in zip(numbers, columns[name], strict=True)
        if item
    ]
    order = settle_order(source, sorted(stamps, key=lambda stamp: stamp[:2]))
    if order is None:
        raise ambiguous(source, stamps)
    for name in dated.keys() & columns.keys():
        times = [item and getattr(item[1], order) for item in columns[name]]
        columns[name] = np.array(times, "datetime64[us]").astype(dated[name])
    return {"date_order": order} if any(s.mdy != s.dmy for _, _, s in stamps) else {}


def _parsed(
    kind: str, table: str, columns: Mapping[str, Any], problems: Problems, options: dict[str, str]
) -> Parsed:
    return Parsed(kind, {table: columns}, problems=problems.listed(), options=options)


def _read_flags(source: Source) -> Parsed:
    problems = Problems()
    columns, _, options = _columns(source, _FLAG_COLUMNS, problems)
    return _parsed("flag_table", "imported_flags", columns, problems, options)


def _read_factors(source: Source) -> Parsed:
    problems = Problems()
    columns, numbers, options = _columns(source, _FACTOR_COLUMNS, problems)
    if "freq_mhz" not in columns:
        raise source.refuse("a table of beam factors needs the column freq_mhz")
    require(source, np.array(columns["factor"]) > 0, numbers, "the factor is not above 0")
    freq_mhz = np.array(columns["freq_mhz"], float)
    nights = columns["night"].astype(np.int64) if "night" in columns else np.zeros(len(numbers))
    order = np.argsort(nights, kind="stable")
    for rows in np.split(order, np.unique(nights[order], return_index=True)[1][1:]):
        require_increasing(source, freq_mhz[rows], [numbers[row] for row in rows])
    return _parsed("beam_factors", "imported_beam_factors", columns, problems, options)


FLAGS = Reader("flag_table", "1", lambda file: bool(_header(file, "flagged")), _read_flags)
FACTORS = Reader("beam_factors", "1", lambda file: bool(_header(file, "factor")), _read_factors)

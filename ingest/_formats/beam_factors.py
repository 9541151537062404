"""Tables of the beam factor, for all nights or for each night."""

import re

import numpy as np

from edges_archive.ingest._formats._cell_table import CellHeader, CellTable, find_cell_header
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    NumberRows,
    ProblemLog,
    TableHeader,
    Title,
    glimpse,
    header_of,
    in_mhz,
    only_column,
    read_columns,
    read_frequencies,
    read_lines,
    read_rows,
    require,
    require_increasing,
)

_FACTOR_TITLES = {"factor", "beam_factor", "beamfactor", "chromaticity"}
_CORRECTION_TITLES = {"bmcorr", "beamcorr", "beam_corr", "beam_correction"}
_NAME = re.compile(r"b(ea)?m[-_ ]?(corr|factor)", re.IGNORECASE)
_NOT_POSITIVE = "the factor is not above 0"
_WHICH_WAY = (
    "the correction was read as the factor that a spectrum is divided by, as Murray et al. 2022 "
    "use it; the legacy program writes the reciprocal under this name, so check which it is"
)


def _factor_titles(titles: list[Title] | tuple[Title, ...]) -> list[Title]:
    return [title for title in titles if title.name in _FACTOR_TITLES | _CORRECTION_TITLES]


def _are_titles_by_night(titles: list[Title]) -> bool:
    return bool(_factor_titles(titles)) and any(title.name == "night" for title in titles)


def _recognises(source: Source) -> bool:
    if find_cell_header(source, _are_titles_by_night):
        return True
    header = header_of(source)
    if header:
        # The legacy loss table has a correction too, and a factor at each LST is another thing.
        is_other = header.having("loss", "lst", "channel", "cycle", "temperature", "night")
        return bool(_factor_titles(header.others)) and not is_other
    seen = glimpse(source)
    is_near_one = seen.width == 2 and all(0.5 < value < 2 for value in seen.column(1))
    return is_near_one and bool(_NAME.search(source.name))


def _read(source: Source) -> Parsed:
    if by_night := find_cell_header(source, _are_titles_by_night):
        return _read_by_night(source, by_night)
    problems = ProblemLog()
    if header := header_of(source):
        rows = _read_by_title(source, header, problems)
    else:
        rows = read_rows(source, read_lines(source), (2,), problems)
        if "corr" in source.name.lower():
            problems.add(None, _WHICH_WAY)
    require(source, rows.values[:, 1] > 0, rows.lines, _NOT_POSITIVE)
    frequencies = read_frequencies(source, rows, problems)
    table = {"freq_mhz": frequencies.mhz, "factor": rows.values[:, 1]}
    return Parsed(
        kind="beam_factors",
        tables={"imported_beam_factors": table},
        problems=problems.listed(),
        options=frequencies.options,
    )


def _read_by_title(source: Source, header: TableHeader, problems: ProblemLog) -> NumberRows:
    title = only_column(source, _factor_titles(header.others), "the beam factor", header.line)
    rows = read_columns(source, header, [title], problems)
    if title.name in _CORRECTION_TITLES and header.having("refskymodel"):
        # The legacy program's own file. It multiplies the spectrum by this column.
        require(source, rows.values[:, 1] > 0, rows.lines, _NOT_POSITIVE)
        rows.values[:, 1] = 1 / rows.values[:, 1]
    elif title.name in _CORRECTION_TITLES:
        problems.add(header.line, _WHICH_WAY)
    return rows


def _read_by_night(source: Source, header: CellHeader) -> Parsed:
    def column(titles: list[Title], meaning: str) -> Title:
        return only_column(source, titles, meaning, header.line)

    night = column([title for title in header.titles if title.name == "night"], "the night")
    frequency = column([title for title in header.titles if title.is_frequency], "the frequency")
    factor = column(_factor_titles(header.titles), "the beam factor")
    if frequency.frequency_unit is None:
        raise source.refuse("put the unit in the frequency's title, as in freq_mhz", header.line)
    table = CellTable(source, header)
    if factor.name in _CORRECTION_TITLES:
        table.problems.add(header.line, _WHICH_WAY)
    for row in table.rows(last_is_measured=header.titles[-1] in (frequency, factor)):
        table.add_time("night", row[night.position])
        table.add_number("freq_mhz", row[frequency.position])
        table.add_number("factor", row[factor.position])
    nights = table.times("night").astype("datetime64[D]")
    freq_mhz = in_mhz(table.numbers("freq_mhz"), frequency.frequency_unit)
    require(source, table.numbers("factor") > 0, table.lines, _NOT_POSITIVE)
    days = nights.view(np.int64)
    order = np.argsort(days, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
        require_increasing(source, freq_mhz[rows], [table.lines[row] for row in rows])
    columns = {"night": nights, "freq_mhz": freq_mhz, "factor": table.numbers("factor")}
    return Parsed(
        kind="beam_factors",
        tables={"imported_beam_factors": columns},
        problems=table.problems.listed(),
        options=table.date_option(),
    )


READER = Reader("beam_factors", "1", _recognises, _read)

"""Results of the legacy pipeline. Their kinds keep them apart from any recipe's inputs."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from edges_archive.ingest._formats._columns import dicke_option, imported_results
from edges_archive.ingest._formats._labelled import (
    LabelledRow,
    RowFormat,
    first_labels,
    labelled_rows,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    NumberRows,
    ProblemLog,
    TableHeader,
    Title,
    glimpse,
    header_of,
    only_column,
    read_columns,
    read_frequencies,
    read_lines,
    read_rows,
)

_SPECAL = RowFormat(
    counts={
        "freq": 1,
        "s11lna": 2,
        "sca": 1,
        "ofs": 1,
        "tlnau": 1,
        "tlnac": 1,
        "tlnas": 1,
        "wtcal": 1,
    },
    aliases={"wt": "wtcal"},
)
_SPECAL_REQUIRED = ("freq", "s11lna", "sca", "ofs", "tlnau", "tlnac", "tlnas")
# The constants with which B18's programs turned Q into kelvin. If the user gives others, they are
# kept in the file's options, and the step that reads the calibration applies them.
_USUAL_T_NS_K = 1000.0
_USUAL_T_LOAD_K = 300.0

# The words in the titles of B18's Figure 1, in their usual order, and the names that they get.
_FIGURE_1 = {
    "weight": "weight",
    "tsky": "t_sky_k",
    "tres1": "t_res1_k",
    "tres2": "t_res2_k",
    "tmodel": "t_model_k",
    "t21": "t_21_k",
}
_FIGURE_2 = {"weight": "weight", "t21": "t_21_k"}
# B18's hardware cases are H1 to H6, and its cases of processing P1 to P18.
_CASE = re.compile(r"[hp]\d+")


def _is_specal(source: Source) -> bool:
    return "s11lna" in first_labels(source, _SPECAL)


def _read_specal(source: Source) -> Parsed:
    problems = ProblemLog()
    labelled = labelled_rows(source, _SPECAL, _SPECAL_REQUIRED, problems)
    first = next(labelled, None)
    if first is None:
        raise source.refuse("there is no whole row")
    lines = _rows_like(source, first, itertools.chain([first], labelled))
    rows = read_rows(source, lines, (len(first.numbers),), problems)
    frequencies = read_frequencies(source, rows, problems)
    names = list(first.labels)
    names.insert(names.index("s11lna") + 1, "s11lna_imaginary")
    column = dict(zip(names, rows.values.T, strict=True))
    table = {
        "freq_mhz": frequencies.mhz,
        "t_ns_k": _USUAL_T_NS_K * column["sca"],
        "t_load_k": _USUAL_T_LOAD_K - column["ofs"],
        "t_unc_k": column["tlnau"],
        "t_cos_k": column["tlnac"],
        "t_sin_k": column["tlnas"],
        "receiver_re": column["s11lna"],
        "receiver_im": column["s11lna_imaginary"],
        "weight": column.get("wtcal", np.ones(len(rows.lines))),
    }
    return Parsed(
        kind="legacy_calibration",
        tables={"imported_calibrations": table},
        problems=problems.listed(),
        options=frequencies.options | dicke_option(source),
    )


def _rows_like(source: Source, first: LabelledRow, rows: Iterable[LabelledRow]) -> Iterator[Line]:
    for row in rows:
        if row.labels != first.labels:
            raise source.refuse(f"the labels are not those of line {first.line}", row.line)
        yield Line(row.line, " ".join(row.numbers))


def _is_figure_1(source: Source) -> bool:
    seen = glimpse(source)
    return bool(seen.rows) and "tsky" in seen.preamble and "tres1" in seen.preamble


def _read_figure_1(source: Source) -> Parsed:
    kind = "legacy_final_spectrum"
    header = header_of(source)
    if header is None or not header.having("tsky"):
        return _read_by_position(source, kind, list(_FIGURE_1.values()))
    titles = {
        name: only_column(source, header.having(word), word, header.line)
        for word, name in _FIGURE_1.items()
        if header.having(word)
    }
    return _read_by_title(source, kind, header, titles)


def _is_figure_2(source: Source) -> bool:
    header = header_of(source)
    return header is not None and any(_case_of(title) for title in header.having("t21"))


def _read_figure_2(source: Source) -> Parsed:
    header = header_of(source)
    assert header is not None
    titles: dict[str, Title] = {}
    for title in header.others:
        name = ""
        if title.has("redshift", "age"):
            name = "_".join(title.words)
        for word, quantity in _FIGURE_2.items():
            if title.has(word) and (case := _case_of(title)):
                name = f"{case}_{quantity}"
        if name in titles:
            raise source.refuse(f"two columns would both be {name}", header.line)
        if name:
            titles[name] = title
    return _read_by_title(source, "legacy_profiles", header, titles)


def _case_of(title: Title) -> str | None:
    return next((word for word in title.words if _CASE.fullmatch(word)), None)


def _is_calibrated_load(source: Source) -> bool:
    seen = glimpse(source)
    is_named = source.name.lower().startswith("calibrated_") and not seen.preamble
    return seen.width == 3 and ("uncal t" in seen.preamble or is_named)


def _read_calibrated_load(source: Source) -> Parsed:
    # The titles say mK, but the program writes K.
    names = ["uncalibrated_k", "calibrated_k"]
    header = header_of(source)
    if header and header.others[-1].has("uncal"):
        names.reverse()
    return _read_by_position(source, "legacy_calibrated_load", names)


def _read_by_position(source: Source, kind: str, names: list[str]) -> Parsed:
    problems = ProblemLog()
    rows = read_rows(source, read_lines(source), (len(names) + 1,), problems)
    return _parsed_results(source, kind, rows, names, problems)


def _read_by_title(
    source: Source, kind: str, header: TableHeader, titles: dict[str, Title]
) -> Parsed:
    problems = ProblemLog()
    rows = read_columns(source, header, list(titles.values()), problems)
    rows.values[:, 1:] *= [title.kelvin_per_unit for title in titles.values()]
    return _parsed_results(source, kind, rows, list(titles), problems)


def _parsed_results(
    source: Source, kind: str, rows: NumberRows, names: list[str], problems: ProblemLog
) -> Parsed:
    frequencies = read_frequencies(source, rows, problems)
    table = imported_results(frequencies.mhz, dict(zip(names, rows.values.T[1:], strict=True)))
    return Parsed(
        kind, {"imported_results": table}, problems=problems.listed(), options=frequencies.options
    )


SPECAL = Reader("legacy_calibration", "2", _is_specal, _read_specal)
FIGURE_1 = Reader("legacy_final_spectrum", "2", _is_figure_1, _read_figure_1)
FIGURE_2 = Reader("legacy_profiles", "1", _is_figure_2, _read_figure_2)
CALIBRATED_LOAD = Reader("legacy_calibrated_load", "2", _is_calibrated_load, _read_calibrated_load)

"""Results of the legacy pipeline. Their kinds keep them apart from any recipe's inputs."""

from edges_archive.ingest._formats._columns import long_form
from edges_archive.ingest._formats._labelled import labelled_rows, starts_like
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Line,
    Problems,
    frequencies_mhz,
    glimpse,
    read_lines,
    read_rows,
)

_SPECAL = "freq _ s11lna _ _ sca _ ofs _ tlnau _ tlnac _ tlnas _ wtcal _ cal_data"
_FIGURE = ("weight", "t_sky_k", "t_res1_k", "t_res2_k", "t_model_k", "t_21_k")
# The nominal temperatures with which the legacy pipeline turns Q into kelvin.
_NOISE_SOURCE_K, _LOAD_K = 1000.0, 300.0


def _read_specal(source: Source) -> Parsed:
    problems = Problems()
    labelled = labelled_rows(source, _SPECAL, problems)
    numbers = (Line(line.number, " ".join(tokens)) for line, tokens in labelled)
    rows = read_rows(source, numbers, (9,), problems)
    freq_mhz, options = frequencies_mhz(source, rows)
    names = ("receiver_re", "receiver_im", "sca", "ofs", "t_unc_k", "t_cos_k", "t_sin_k", "weight")
    table = dict(zip(names, rows.values.T[1:], strict=True))
    table["t_ns_k"] = _NOISE_SOURCE_K * table.pop("sca")
    table["t_load_k"] = _LOAD_K - table.pop("ofs")
    tables = {"imported_calibrations": table | {"freq_mhz": freq_mhz}}
    return Parsed("legacy_calibration", tables, problems=problems.listed(), options=options)


def _is_figure(source: Source) -> bool:
    seen = glimpse(source)
    return bool(seen.rows) and "tsky" in seen.preamble and "tres1" in seen.preamble


def _is_calibrated_load(source: Source) -> bool:
    seen = glimpse(source)
    named = source.name.lower().startswith("calibrated_") and not seen.preamble
    return seen.width == 3 and ("uncal t" in seen.preamble or named)


def _read_columns(source: Source, kind: str, names: tuple[str, ...]) -> Parsed:
    problems = Problems()
    rows = read_rows(source, read_lines(source), (len(names) + 1,), problems)
    freq_mhz, options = frequencies_mhz(source, rows)
    table = long_form(freq_mhz, dict(zip(names, rows.values.T[1:], strict=True)))
    return Parsed(kind, {"imported_results": table}, problems=problems.listed(), options=options)


def _read_figure(source: Source) -> Parsed:
    return _read_columns(source, "legacy_final_spectrum", _FIGURE)


def _read_calibrated_load(source: Source) -> Parsed:
    # The file's header says mK, but the values are in K.
    return _read_columns(source, "legacy_calibrated_load", ("uncalibrated_k", "calibrated_k"))


SPECAL = Reader("legacy_calibration", "1", lambda file: starts_like(file, _SPECAL), _read_specal)
FIGURE = Reader("legacy_final_spectrum", "1", _is_figure, _read_figure)
CALIBRATED_LOAD = Reader("legacy_calibrated_load", "1", _is_calibrated_load, _read_calibrated_load)

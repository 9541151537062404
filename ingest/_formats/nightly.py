"""Calibrated spectra of the legacy pipeline: spe0.txt, and many nights of it joined."""

import hashlib
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._discovery import is_reference
from edges_archive.ingest._formats._columns import imported_results
from edges_archive.ingest._formats._labelled import (
    LabelledRow,
    RowFormat,
    first_labels,
    labelled_rows,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    MHZ_PER,
    Line,
    ProblemLog,
    in_mhz,
    number,
    read_rows,
    require,
    require_increasing,
    shown,
    stamp_of,
)

_FORMAT = RowFormat(
    counts={"freq": 1, "tantenna": 1, "skymodel": 1, "resid": 1, "wt": 1},
    aliases={"tant": "tantenna", "model": "skymodel", "weight": "wt"},
)
_TEMPERATURES = {"tantenna": "temperature_k", "skymodel": "model_k", "resid": "residual_k"}
_STAMP_START = re.compile(r"\d{4}[-:/]")


class _Heading(NamedTuple):
    """What all the rows of one spectrum share."""

    labels: tuple[str, ...]
    units: tuple[str, ...]
    stamp: str | None
    cycles: str | None


@dataclass(frozen=True)
class _LegacySpectrum:
    """One spectrum. ``columns`` has its temperatures and its weight, by their stored names."""

    line: int
    time_utc: datetime | None
    n_integrations: int | None
    freq_mhz: Floats
    columns: dict[str, Floats]

    def column(self, name: str) -> Floats:
        """Return a column, which is NaN if the rows lack it."""
        return self.columns.get(name, np.full(len(self.freq_mhz), np.nan))

    def starts_like(self, other: "_LegacySpectrum") -> bool:
        """Say whether it has the first channels of another spectrum, but not all of them."""
        size = len(self.freq_mhz)
        return size < len(other.freq_mhz) and np.array_equal(self.freq_mhz, other.freq_mhz[:size])

    def fingerprint(self) -> bytes:
        digest = hashlib.sha256(str(self.time_utc).encode())
        for values in (self.freq_mhz, *self.columns.values()):
            digest.update(values.tobytes())
        return digest.digest()


def _recognises(source: Source) -> bool:
    return bool({"tantenna", "resid"} & first_labels(source, _FORMAT))


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    has_temperature = "tantenna" in first_labels(source, _FORMAT)
    required = ("freq", "resid")
    if has_temperature:
        required = ("freq", "tantenna")
    rows = labelled_rows(source, _FORMAT, required, problems)
    spectra = _whole_spectra(source, _spectra(source, rows, problems), problems)
    freq_mhz = np.concatenate([spectrum.freq_mhz for spectrum in spectra])

    def joined(names: Iterable[str]) -> dict[str, Floats]:
        return {name: np.concatenate([one.column(name) for one in spectra]) for name in names}

    if not has_temperature or (is_reference(source) and source.name.lower().startswith("spe0")):
        results = imported_results(freq_mhz, joined(spectra[0].columns))
        return Parsed("legacy_spectrum", {"imported_results": results}, problems=problems.listed())
    if undated := [spectrum.line for spectrum in spectra if spectrum.time_utc is None]:
        problems.add(
            undated[0],
            "the spectrum has no stamp, so it is in imported_spectra but is not a night that a "
            "recipe can select; to make it one, end each row with YYYY:DDD:HH:MM:SS",
        )
    sizes = [len(spectrum.freq_mhz) for spectrum in spectra]
    time_utc = np.repeat(np.array([one.time_utc for one in spectra], "datetime64[us]"), sizes)
    table = {
        "block": np.repeat(np.arange(len(spectra), dtype=np.int32), sizes),
        "night": time_utc.astype("datetime64[D]"),
        "time_utc": time_utc,
        "n_integrations": np.repeat(np.array([one.n_integrations for one in spectra]), sizes),
        "freq_mhz": freq_mhz,
        **joined(["temperature_k", "model_k", "weight"]),
    }
    return Parsed("nightly_spectra", {"imported_spectra": table}, problems=problems.listed())


def _whole_spectra(
    source: Source, spectra: Iterable[_LegacySpectrum], problems: ProblemLog
) -> list[_LegacySpectrum]:
    """Return the spectra, without repeats and without one that the file's end cuts short."""
    kept: list[_LegacySpectrum] = []
    first_lines: dict[bytes, int] = {}
    unfinished = None
    for spectrum in spectra:
        if unfinished:
            raise source.refuse("this spectrum lacks its last rows", unfinished.line)
        if kept and spectrum.starts_like(kept[-1]):
            unfinished = spectrum
            continue
        if kept and spectrum.freq_mhz[0] > kept[-1].freq_mhz[-1]:
            cause = "the stamp or the count changes inside a spectrum, or its labels do"
            raise source.refuse(cause, spectrum.line)
        first_line = first_lines.setdefault(spectrum.fingerprint(), spectrum.line)
        if first_line == spectrum.line:
            kept.append(spectrum)
        else:
            cause = f"this spectrum repeats the one on line {first_line}; it was dropped"
            problems.add(spectrum.line, cause)
    if unfinished:
        problems.add(unfinished.line, "the file ends inside this spectrum, which was dropped")
    if not kept:
        raise source.refuse("there is no whole row")
    return kept


def _spectra(
    source: Source, rows: Iterable[LabelledRow], problems: ProblemLog
) -> Iterator[_LegacySpectrum]:
    """Yield a spectrum wherever the heading changes, or the frequencies start again."""
    first_row: LabelledRow | None = None
    heading: _Heading | None = None

    def first_row_of_spectrum(row: LabelledRow) -> LabelledRow | None:
        nonlocal first_row, heading
        own_heading = _heading(row)
        if first_row is None or own_heading != heading or row.numbers[0] == first_row.numbers[0]:
            first_row = row
            heading = own_heading
        return first_row

    for first, group in itertools.groupby(rows, first_row_of_spectrum):
        assert first is not None
        yield _spectrum(source, first, group, problems)


def _heading(row: LabelledRow) -> _Heading:
    """Find the stamp and the number of cycles, which may follow a row's values."""
    stamp = cycles = None
    for at, token in enumerate(row.rest):
        if _STAMP_START.match(token):
            stamp = token
            cycles = next(iter(row.rest[at + 1 :]), None)
            break
    return _Heading(row.labels, row.units, stamp, cycles)


def _spectrum(
    source: Source, first: LabelledRow, labelled: Iterable[LabelledRow], problems: ProblemLog
) -> _LegacySpectrum:
    heading = _heading(first)
    time_utc = _time_utc(source, heading.stamp, first.line)
    lines = (Line(row.line, " ".join(row.numbers)) for row in labelled)
    rows = read_rows(source, lines, (len(first.labels),), problems, finite=False)
    if rows.lines[0] != first.line:
        raise source.refuse("the row does not hold numbers", first.line)
    by_label = dict(zip(first.labels, rows.values.T, strict=True))
    unit = first.unit_of("freq") or "mhz"
    if unit not in MHZ_PER:
        raise source.refuse(f"the frequency is followed by the unit {shown(unit)}", first.line)
    freq_mhz = in_mhz(by_label["freq"], unit)
    require_increasing(source, freq_mhz, rows.lines)
    weight = by_label.get("wt", np.ones(len(freq_mhz))).copy()
    require(source, (weight >= 0) & (weight < np.inf), rows.lines, "the weight is not 0 or more")
    columns = {}
    for label, name in _TEMPERATURES.items():
        if label in by_label:
            columns[name] = np.where(np.isinf(by_label[label]), np.nan, by_label[label])
            if first.unit_of(label) == "mk":
                columns[name] /= 1000
    blank = np.isnan(list(columns.values())).any(axis=0)
    for row in np.flatnonzero(blank & (weight > 0)):
        problems.add(rows.lines[int(row)], "a temperature is not a number, so its weight is now 0")
    weight[blank] = 0
    return _LegacySpectrum(
        line=first.line,
        time_utc=time_utc,
        n_integrations=_cycle_count(source, heading.cycles, first.line),
        freq_mhz=freq_mhz,
        columns=columns | {"weight": weight},
    )


def _time_utc(source: Source, text: str | None, line: int) -> datetime | None:
    if text is None:
        return None
    stamp = stamp_of(text)
    if stamp is None or stamp.if_clear is None:
        raise source.refuse(f"{shown(text)} is not a time YYYY:DDD:HH:MM:SS", line)
    return stamp.if_clear


def _cycle_count(source: Source, text: str | None, line: int) -> int | None:
    """Read the field after the stamp. A word there is a title, and the count is then unknown."""
    if text is None or number(text) is None:
        return None
    if not text.isdecimal() or len(text) > 9:
        raise source.refuse(f"{shown(text)} is not a number of cycles", line)
    return int(text)


READER = Reader("nightly_spectra", "1", _recognises, _read)

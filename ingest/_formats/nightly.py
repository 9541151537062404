"""Calibrated nightly spectra of the legacy pipeline: spe0.txt, and many of them joined."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._discovery import is_reference
from edges_archive.ingest._formats._columns import long_form
from edges_archive.ingest._formats._labelled import labelled_rows, starts_like
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    CUT_ROW,
    MAX_VALUES,
    Line,
    Problems,
    read_rows,
    require,
    require_increasing,
    shown,
    stamp_of,
)

_ROW = "freq _ tantenna _ k skymodel _ k wt _ _ _"


@dataclass
class _Block:
    """The rows of one spectrum, which share a stamp and a number of cycles."""

    stamp: str
    count: str
    first_freq: str
    rows: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class _Night:
    line: int
    time_utc: datetime
    n_integrations: int
    values: NDArray[np.float64]


def _read(source: Source) -> Parsed:
    problems = Problems()
    nights = _whole_nights(source, problems)
    values = np.concatenate([night.values for night in nights])
    sizes = [len(night.values) for night in nights]
    columns = dict(zip(("temperature_k", "model_k", "weight"), values.T[1:], strict=True))
    if is_reference(source) and source.name.lower().startswith("spe0"):
        results = {"imported_results": long_form(values[:, 0], columns)}
        return Parsed("legacy_spectrum", results, problems=problems.listed())
    times = np.repeat(np.array([night.time_utc for night in nights], "datetime64[us]"), sizes)
    table = {
        "block": np.repeat(np.arange(len(nights), dtype=np.int32), sizes),
        "night": times.astype("datetime64[D]"),
        "time_utc": times,
        "n_integrations": np.repeat([night.n_integrations for night in nights], sizes),
        "freq_mhz": values[:, 0],
    }
    return Parsed("nightly_spectra", {"imported_spectra": table | columns}, None, problems.listed())


def _whole_nights(source: Source, problems: Problems) -> list[_Night]:
    """Return the spectra, without repeats and without one that the file's end cuts short."""
    nights: list[_Night] = []
    seen: dict[tuple[datetime, bytes], int] = {}
    blocks = _blocks(source, problems)
    for block in blocks:
        night = _night(source, block, problems)
        if nights and _is_start_of(night, nights[-1]):
            if block is not blocks[-1]:
                raise source.refuse("this spectrum lacks its last rows", night.line)
            problems.add(night.line, "the file ends inside this spectrum, which was dropped")
            continue
        if nights and night.values[0, 0] > nights[-1].values[-1, 0]:
            raise source.refuse("the stamp or the count changes inside a spectrum", night.line)
        first = seen.setdefault((night.time_utc, night.values.tobytes()), night.line)
        if first == night.line:
            nights.append(night)
        else:
            problems.add(
                night.line, f"this spectrum repeats the one on line {first}; it was dropped"
            )
    if not nights:
        raise source.refuse("there is no whole row")
    return nights


def _blocks(source: Source, problems: Problems) -> list[_Block]:
    blocks: list[_Block] = []
    for index, (line, tokens) in enumerate(labelled_rows(source, _ROW, problems)):
        if index > MAX_VALUES // 12:
            raise source.refuse(f"the table is over {MAX_VALUES} values", line.number)
        freq, stamp, count = tokens[0], tokens[4], tokens[5]
        last = blocks[-1] if blocks else None
        same = last and (last.stamp, last.count) == (stamp, count) and freq != last.first_freq
        if not same and not line.ended:
            problems.add(line.number, CUT_ROW)
            break
        if not same:
            blocks.append(_Block(stamp, count, freq))
        blocks[-1].rows.append(Line(line.number, " ".join(tokens[:4])))
    return blocks


def _night(source: Source, block: _Block, problems: Problems) -> _Night:
    line = block.rows[0].number
    stamp = stamp_of(block.stamp)
    if stamp is None or stamp.mdy is None or stamp.mdy != stamp.dmy or ":" not in block.stamp:
        raise source.refuse(f"{shown(block.stamp)} is not a time YYYY:DDD:HH:MM:SS", line)
    if not block.count.isdecimal() or len(block.count) > 9:
        raise source.refuse(f"{shown(block.count)} is not a number of cycles", line)
    rows = read_rows(source, block.rows, (4,), problems, finite=False)
    if len(rows.lines) < len(block.rows):
        raise source.refuse("the row does not hold numbers", line)
    values = rows.values.copy()
    require_increasing(source, values[:, 0], rows.lines)
    weight = values[:, 3]
    require(source, (weight >= 0) & (weight < np.inf), rows.lines, "the weight is not 0 or more")
    blank = ~np.isfinite(values[:, 1:3]).all(axis=1)
    for row in np.flatnonzero(blank & (weight > 0)):
        problems.add(rows.lines[int(row)], "a temperature is not a number, so its weight is now 0")
    weight[blank] = 0
    values[np.isinf(values)] = np.nan
    return _Night(line, stamp.mdy, int(block.count), values)


def _is_start_of(night: _Night, other: _Night) -> bool:
    size = len(night.values)
    return size < len(other.values) and np.array_equal(night.values[:, 0], other.values[:size, 0])


READER = Reader("nightly_spectra", "1", lambda source: starts_like(source, _ROW), _read)

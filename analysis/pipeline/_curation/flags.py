"""Recording a manual flag."""

import getpass
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from edges_archive.analysis._basics import plain
from edges_archive.analysis.pipeline._curation.messages import (
    new_id,
    required_reason,
    runs_changed_by,
    with_outdated,
)
from edges_archive.analysis.pipeline._curation.time_ranges import (
    DateOrTime,
    TimeLimits,
    date_or_time,
    is_date,
    time_limits,
)
from edges_archive.analysis.pipeline._definition import SELECT
from edges_archive.analysis.pipeline._planning import FlagMatcher, SelectedData, widened
from edges_archive.analysis.pipeline.steps._flagging import SAME_STAMP, FlagMark, mark_of
from edges_archive.catalog import Catalog, Selector, literal, unpack_rows
from edges_archive.store import Store
from edges_archive.store._journal import Bindings, BoundFlag, ManualFlag, State
from edges_archive.store._support import QueryError, SelectionError, counted

_VIEWS = ("integrations", "imported_nights")
# No instrument of this kind observes so high, so the band was given in kHz or Hz.
_HIGHEST_MHZ = 10_000.0
_CHANNEL_RANGE = """
    SELECT min(low_mhz), max(high_mhz)
    FROM (
        SELECT first_mhz AS low_mhz,
               coalesce(first_mhz + n_channels * channel_width_mhz, 'inf') AS high_mhz
        FROM internal.cycles
        UNION ALL
        SELECT freq_mhz, freq_mhz FROM imported_spectra
    )
"""

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class FlagRequest:
    """A flag as a user gave it. ``Archive.flag`` describes the fields."""

    reason: str
    nights: DateOrTime | Iterable[DateOrTime] = ()
    start: DateOrTime | None = None
    end: DateOrTime | None = None
    where: str | None = None
    band_mhz: Sequence[float] | None = None
    instrument: str | None = None
    by: str | None = None


@dataclass(frozen=True)
class Flagged:
    """A manual flag that is in force. Printing it gives what the command shows.

    Attributes
    ----------
    flag_id : str
        Its id in the view ``manual_flags``, which `Archive.unflag` takes.
    is_new : bool
        False if the very same flag was in force already, so that nothing was stored.
    nights : tuple of str
        The dates of the data that it matches today.
    n_cycles, n_spectra : int
        The raw cycles and the imported nightly spectra that it matches today.
    outdated : tuple of str
        The runs, as ``name@version``, that were made without it and have nights that it may touch.
    """

    flag_id: str
    is_new: bool
    nights: tuple[str, ...]
    n_cycles: int
    n_spectra: int
    outdated: tuple[str, ...]

    def __str__(self) -> str:
        counts = []
        if self.n_cycles:
            counts.append(counted(self.n_cycles, "cycle"))
        if self.n_spectra:
            counts.append(counted(self.n_spectra, "imported spectrum", "imported spectra"))
        matches = "nothing yet"
        if counts:
            matches = f"{' and '.join(counts)} in {counted(len(self.nights), 'night')}"
        state = "is recorded" if self.is_new else "was already in force"
        return with_outdated(f"Flag {self.flag_id} {state}; it matches {matches}", self.outdated)

    __repr__ = __str__


def flag(store: Store, request: FlagRequest) -> Flagged:
    """Commit a flag, unless the same one is in force. The caller holds the writer lock."""
    state = store.state()
    entry = _entry_of(request)
    catalog = Catalog(store.root, state)
    with Selector(lambda: catalog, state) as selector:
        _check_sql(selector, entry.where)
        same = [
            one for one in state.flags.values() if msgspec.structs.replace(one, flag_id="") == entry
        ]
        flag_id = same[0].flag_id if same else new_id("f", state, entry)
        entry = msgspec.structs.replace(entry, flag_id=flag_id)
        found = _match_in_archive(store.root, state, selector, entry)
    match, warnings = found.match, found.warnings
    if match.nights and (outside := _why_band_is_outside(catalog, entry)):
        match, warnings = BoundFlag(flag=entry), [outside]
    if not same:
        store.commit("flag", [entry])
    for warning in dict.fromkeys(warnings):
        _log.warning("%s", warning)
    if not match.nights:
        _log.warning(
            "flag %s matches nothing in the archive; it will apply to data that are ingested "
            "later, or 'edges-archive unflag' withdraws it",
            flag_id,
        )
    outdated = runs_changed_by(store.state(), f"flag {flag_id} was added") if match.nights else ()
    return Flagged(
        flag_id=flag_id,
        is_new=not same,
        nights=tuple(match.nights),
        n_cycles=sum(len(unpack_rows(rows.mask)) for rows in match.rows),
        n_spectra=len(match.times_utc),
        outdated=outdated,
    )


def flag_marks(root: Path, state: State) -> list[FlagMark]:
    """Return every flag in force, with the time stamps that it matches in the whole archive."""
    marks = []
    with Selector(lambda: Catalog(root, state), state) as selector:
        for entry in state.flags.values():
            match = _match_in_archive(root, state, selector, entry).match
            data = SelectedData(root, state, Bindings())
            times_utc = [np.array(match.times_utc, "datetime64[us]")]
            times_utc += [data.times_utc(rows) for rows in match.rows]
            marks.append(mark_of(entry, np.concatenate(times_utc)))
    return marks


@dataclass(frozen=True)
class _ArchiveMatch:
    """What a flag matches among all raw cycles and imported nights."""

    match: BoundFlag
    warnings: list[str]


def _match_in_archive(
    root: Path, state: State, selector: Selector, entry: ManualFlag
) -> _ArchiveMatch:
    dates = []
    if entry.nights:
        dates.append(f"night IN ({', '.join(map(literal, entry.nights))})")
    if entry.start_utc:
        dates.append(f"night >= {literal(entry.start_utc[:10])}")
    if entry.end_utc:
        dates.append(f"night <= {literal(entry.end_utc[:10])}")
    matches, warnings = [], []
    for view in _VIEWS:
        data = SelectedData(root, state, Bindings(rows={SELECT: selector.rows(view, dates, "")}))
        matcher = FlagMatcher(data, selector)
        match, doubts = widened(matcher.match(entry), data)
        matches.append(match)
        warnings += [*matcher.warnings, *doubts]
    of_cycles, of_spectra = matches
    nights = sorted({*of_cycles.nights, *of_spectra.nights})
    both = BoundFlag(flag=entry, rows=of_cycles.rows, times_utc=of_spectra.times_utc, nights=nights)
    return _ArchiveMatch(both, warnings)


def _entry_of(request: FlagRequest) -> ManualFlag:
    if isinstance(request.nights, Iterable) and not isinstance(request.nights, str):
        moments = [date_or_time(night) for night in request.nights]
    else:
        moments = [date_or_time(request.nights)]
    limits = time_limits(request.start, request.end)
    if not all(map(is_date, moments)):
        if len(moments) > 1 or limits != TimeLimits():
            raise SelectionError(
                "a night that is named by its time stamp needs a flag of its own, with no other "
                "night or range"
            )
        # A time names one of two spectra that share a date.
        limits = time_limits(moments[0], moments[0] + SAME_STAMP)
        moments = []
    where = (request.where or "").strip() or None
    if not moments and limits == TimeLimits() and where is None and request.band_mhz is None:
        raise SelectionError("say what to flag, with --night, --from, --to, --where or --band-mhz")
    low_mhz, high_mhz = _band_limits(request.band_mhz)
    return ManualFlag(
        flag_id="",
        reason=required_reason(request.reason),
        author=(request.by or "").strip() or _login_name(),
        instrument=request.instrument or None,
        nights=sorted({str(moment) for moment in moments}),
        start_utc=limits.start_utc,
        end_utc=limits.end_utc,
        where=where,
        low_mhz=low_mhz,
        high_mhz=high_mhz,
    )


def _band_limits(band_mhz: Sequence[float] | None) -> tuple[float | None, float | None]:
    if band_mhz is None:
        return None, None
    try:
        low_mhz, high_mhz = (float(plain(edge, "MHz")) for edge in band_mhz)
    except (TypeError, ValueError):
        raise SelectionError(f"a band is two frequencies in MHz, not {band_mhz!r}") from None
    if not 0 <= low_mhz <= high_mhz:
        raise SelectionError(
            f"a band is a lower and then a higher frequency, not {low_mhz:g} and {high_mhz:g}"
        )
    if high_mhz > _HIGHEST_MHZ:
        raise SelectionError(f"a band is given in MHz, and {high_mhz:g} MHz is no EDGES frequency")
    return low_mhz, high_mhz


def _check_sql(selector: Selector, where: str | None) -> None:
    """Refuse a condition that can be tested neither on cycles nor on imported nights."""
    if where is None:
        return
    errors = []
    for view in _VIEWS:
        try:
            selector.rows(view, ["false", where], "--where")
        except QueryError as error:
            errors.append(error)
    if len(errors) == len(_VIEWS):
        raise errors[0]


def _why_band_is_outside(catalog: Catalog, entry: ManualFlag) -> str | None:
    if entry.low_mhz is None or entry.high_mhz is None:
        return None
    ((low_mhz, high_mhz),) = catalog.rows(_CHANNEL_RANGE)
    if entry.high_mhz >= low_mhz and entry.low_mhz <= high_mhz:
        return None
    return (
        f"the band {entry.low_mhz:g}-{entry.high_mhz:g} MHz is outside the data "
        f"({low_mhz:g}-{high_mhz:g} MHz)"
    )


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError, ImportError):
        return "unknown"

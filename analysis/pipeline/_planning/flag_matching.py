"""Finding what each manual flag matches among the data that a recipe selected."""

from collections.abc import Iterable

import msgspec
import numpy as np

from edges_archive.analysis._basics import Bools, Times
from edges_archive.analysis.pipeline._planning.selected_data import (
    SelectedData,
    SelectedPart,
    iso_time,
)
from edges_archive.analysis.pipeline._planning.selection import common_rows
from edges_archive.catalog import Selector, pack_rows, unpack_rows
from edges_archive.store._journal import BoundFlag, BoundNight, BoundRows, ManualFlag
from edges_archive.store._support import QueryError, counted

_ONE_DAY = np.timedelta64(1, "D")


class FlagMatcher:
    """Matches flags against one selection. What may surprise the user goes into ``warnings``."""

    def __init__(self, data: SelectedData, selector: Selector) -> None:
        self._data = data
        self._selector = selector
        self._nights = np.array(list(data.nights), "datetime64[D]")
        self.warnings: list[str] = []

    def match_all(self, flags: Iterable[ManualFlag]) -> list[BoundFlag]:
        """Return the flags that match anything, each with what it matches."""
        matches = [self.match(flag) for flag in flags]
        return [match for match in matches if match.nights]

    def match(self, flag: ManualFlag) -> BoundFlag:
        """Return the cycles and averaged spectra that meet all of a flag's conditions."""
        parts = [part for night in self._nights_near(flag) for part in self._data.nights[night]]
        if parts and self._data.run_nights:
            return self._match_other_runs(flag, [p for p in parts if isinstance(p, BoundNight)])
        candidates = [
            part
            for part in parts
            if isinstance(part, BoundRows) and self._is_of_instrument(flag, part)
        ]
        if candidates and flag.where:
            candidates = common_rows(candidates, self._rows_where(flag, candidates[0]))
        rows: list[BoundRows] = []
        times_utc: list[str] = []
        nights: set[str] = set()
        for part in candidates:
            in_range = self._in_range(flag, part)
            if not in_range.any():
                continue
            nights.add(part.night)
            if self._data.holds_cycles(part):
                mask = pack_rows(unpack_rows(part.mask)[in_range].tolist())
                rows.append(msgspec.structs.replace(part, mask=mask))
            else:
                times_utc += map(iso_time, self._data.times_utc(part)[in_range])
        return BoundFlag(flag=flag, rows=rows, times_utc=times_utc, nights=sorted(nights))

    def _nights_near(self, flag: ManualFlag) -> list[str]:
        """Return the selected nights whose dates the flag can reach, without opening a file."""
        near = np.ones(len(self._nights), bool)
        if flag.nights:
            near &= np.isin(self._nights, np.array(flag.nights, "datetime64[D]"))
        if flag.start_utc:
            near &= self._nights + _ONE_DAY > np.datetime64(flag.start_utc)
        if flag.end_utc:
            near &= self._nights < np.datetime64(flag.end_utc)
        return [str(night) for night in self._nights[near]]

    def _is_of_instrument(self, flag: ManualFlag, part: SelectedPart) -> bool:
        if not flag.instrument:
            return True
        instrument = self._data.instrument(part)
        if instrument is None:
            self._warn(
                flag,
                f"is for the instrument {flag.instrument}, and is not applied to data whose "
                "instrument is unknown; ingest them with --instrument",
            )
        return instrument == flag.instrument

    def _rows_where(self, flag: ManualFlag, sample: BoundRows) -> list[BoundRows]:
        view = "integrations" if self._data.holds_cycles(sample) else "imported_nights"
        try:
            return self._selector.rows(view, [flag.where or ""], "")
        except QueryError as error:
            self._warn(flag, f"is not applied, since its SQL does not fit these data ({error})")
            return []

    def _in_range(self, flag: ManualFlag, part: BoundRows) -> Bools:
        if covers_date(flag.start_utc, flag.end_utc, part.night):
            return np.ones(len(unpack_rows(part.mask)), bool)
        in_range = within(flag.start_utc, flag.end_utc, self._data.times_utc(part))
        if not self._data.holds_cycles(part) and not in_range.all():
            self._warn(
                flag,
                f"covers part of {part.night}, but not the time stamp of that night's average, "
                f"so is not applied to it; to reject it, flag --night {part.night}",
            )
        return in_range

    def _match_other_runs(self, flag: ManualFlag, parts: list[BoundNight]) -> BoundFlag:
        """Match nights of other runs by the data that those runs selected."""
        matches: dict[tuple[str, int], BoundFlag] = {}
        matched = []
        for part in parts:
            key = (part.run, part.version)
            if key not in matches:
                matches[key] = self._match_in_source(flag, part)
            match = matches[key]
            if part.time_utc in match.times_utc or (match.rows and part.night in match.nights):
                matched.append(part)
        return BoundFlag(
            flag=flag,
            times_utc=[part.time_utc for part in matched],
            nights=sorted({part.night for part in matched}),
        )

    def _match_in_source(self, flag: ManualFlag, part: BoundNight) -> BoundFlag:
        source = self._data.source_of(part)
        if any(applied.flag == flag and applied.rows for applied in source.flags):
            # That run took the flagged cycles out before it averaged them.
            return BoundFlag(flag=flag)
        matcher = FlagMatcher(source, self._selector)
        match = matcher.match(flag)
        self.warnings += matcher.warnings
        if match.rows and not set(match.rows) >= set(_rows_of(source, match.nights)):
            self._warn(
                flag,
                f"matches only some cycles, which {part.run}@{part.version} has already averaged, "
                f"so it applies to their whole nights; run {part.run} again to keep the rest",
            )
        return match

    def _warn(self, flag: ManualFlag, message: str) -> None:
        self.warnings.append(f"{describe_flag(flag)} {message}")


def describe_flag(flag: ManualFlag) -> str:
    """Return a flag's name in a message."""
    return f"flag {flag.flag_id} ({flag.reason})"


def widened(match: BoundFlag, data: SelectedData) -> tuple[BoundFlag, list[str]]:
    """Extend a band's flag to every cycle of the nights that it touches, with a warning.

    The sky's level changes through a night. Channels that were averaged over fewer cycles than
    their neighbours would stand out from them as a step.
    """
    if match.flag.low_mhz is None or not match.rows:
        return match, []
    whole_nights = _rows_of(data, match.nights)
    partial = {rows.night for rows in set(whole_nights) - set(match.rows)}
    if not partial:
        return match, []
    warning = (
        f"{describe_flag(match.flag)} matches only some cycles of "
        f"{counted(len(partial), 'night')}; "
        "its band is left out of each whole night, since an average over fewer cycles would "
        "leave a step there. To keep the band, flag those cycles without one"
    )
    return msgspec.structs.replace(match, rows=whole_nights), [warning]


def narrowed(match: BoundFlag, data: SelectedData) -> BoundFlag:
    """Return the part of an earlier match that lies within a narrower selection."""
    rows = common_rows(match.rows, data.rows)
    nights = {one.night for one in rows}
    times_utc: list[str] = []
    if match.times_utc:
        for night in set(match.nights).intersection(data.nights):
            still_selected = set(map(iso_time, data.night_times_utc(night)))
            if found := still_selected.intersection(match.times_utc):
                times_utc += found
                nights.add(night)
    return BoundFlag(flag=match.flag, rows=rows, times_utc=sorted(times_utc), nights=sorted(nights))


def within(start_utc: str | None, end_utc: str | None, times_utc: Times) -> Bools:
    """Return which times are in a range that excludes its end. An absent limit is open."""
    inside = np.ones(len(times_utc), bool)
    if start_utc:
        inside &= times_utc >= np.datetime64(start_utc)
    if end_utc:
        inside &= times_utc < np.datetime64(end_utc)
    return inside


def covers_date(start_utc: str | None, end_utc: str | None, date: str) -> bool:
    """Say whether a range holds the whole of a UTC date."""
    midnight = np.datetime64(date, "D")
    if start_utc and np.datetime64(start_utc) > midnight:
        return False
    return not end_utc or bool(np.datetime64(end_utc) >= midnight + _ONE_DAY)


def _rows_of(data: SelectedData, nights: list[str]) -> list[BoundRows]:
    wanted = set(nights)
    return [rows for rows in data.rows if rows.night in wanted]

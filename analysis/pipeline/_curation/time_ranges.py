"""The range of time that a flag or an assignment covers, from what a user typed."""

import datetime
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import utc_times
from edges_archive.analysis.pipeline._planning import iso_time
from edges_archive.analysis.pipeline.steps._flagging import parse_night
from edges_archive.store._support import SelectionError

DateOrTime = str | datetime.date | np.datetime64


@dataclass(frozen=True)
class TimeLimits:
    """UTC from ``start_utc`` up to, and not including, ``end_utc``. None leaves an end open."""

    start_utc: str | None = None
    end_utc: str | None = None

    def __str__(self) -> str:
        if self.start_utc and self.end_utc:
            return f"from {self.start_utc} up to {self.end_utc} UTC"
        if self.start_utc:
            return f"from {self.start_utc} UTC on"
        if self.end_utc:
            return f"up to {self.end_utc} UTC"
        return "at all times"

    def overlaps(self, other: "TimeLimits") -> bool:
        """Say whether two ranges share a moment. ISO times sort as text."""
        latest_start = max(self.start_utc or "", other.start_utc or "")
        earliest_end = min(self.end_utc or "9999", other.end_utc or "9999")
        return latest_start < earliest_end


def time_limits(start: DateOrTime | None, end: DateOrTime | None) -> TimeLimits:
    """Return a range. An end that is a date counts whole, and one that is a time is excluded."""
    start_utc = end_utc = None
    if start is not None:
        start_utc = iso_time(date_or_time(start))
    if end is not None:
        moment = date_or_time(end)
        if is_date(moment):
            moment += np.timedelta64(1, "D")
        end_utc = iso_time(moment)
    if start_utc and end_utc and start_utc >= end_utc:
        raise SelectionError(f"the range must run forwards, not from {start} to {end}")
    return TimeLimits(start_utc, end_utc)


def date_or_time(value: DateOrTime) -> np.datetime64:
    """Return a date in days, or a UTC time in microseconds. Astropy times are taken too."""
    try:
        if isinstance(value, str):
            return parse_night(value.strip())
        if isinstance(value, datetime.datetime):
            if value.tzinfo is not None:
                value = value.astimezone(datetime.UTC).replace(tzinfo=None)
            return np.datetime64(value, "us")
        if isinstance(value, datetime.date):
            return np.datetime64(value, "D")
        if isinstance(value, np.datetime64) and is_date(value):
            return value
        if isinstance(value, np.datetime64) or hasattr(value, "utc"):
            return utc_times(value)[0]
    except ValueError as error:
        raise SelectionError(str(error)) from None
    raise SelectionError(f"{value!r} is not a night (2016-09-06 or 2016:250) or a UTC time")


def is_date(moment: np.datetime64) -> bool:
    """Say whether a value names a whole date, rather than a time."""
    return moment.dtype == "datetime64[D]"

"""Ranges of frequency, date and sidereal time, as a user gives them."""

import datetime
import logging
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.analysis._basics.units import Band, Bools, Floats, Times, plain, utc_times

# Frequencies in text files are printed to six decimals.
_SAME_CHANNEL_MHZ = 1e-6
_DAY_OF_YEAR = re.compile(r"(\d{4}):(\d{1,3})((?::\d{1,2}){0,3})")
_YEAR_OR_MONTH = re.compile(r"\d{4}(-\d\d)?")
_LONGEST_DATE = len("2016-09-06")

_log = logging.getLogger("edges_archive")


def band_edges(band_mhz: Any) -> Band:
    """Return a band as two plain frequencies in MHz."""
    low, high = _pair("band_mhz", band_mhz)
    return float(plain(low, "MHz")), float(plain(high, "MHz"))


def band_slice(freq_mhz: Floats, band_mhz: Any) -> slice:
    """Return the channels of a band, both ends included; refuse a band that holds none."""
    low, high = band_edges(band_mhz)
    band = slice(int(freq_mhz.searchsorted(low)), int(freq_mhz.searchsorted(high, side="right")))
    if band.start >= band.stop or math.isnan(high):
        held = f"{freq_mhz[0]:g}-{freq_mhz[-1]:g} MHz" if len(freq_mhz) else "no channels"
        raise ValueError(f"the band {low:g}-{high:g} MHz holds no channel of the data ({held})")
    return band


def same_channels(a_mhz: Floats, b_mhz: Floats) -> bool:
    """Say whether two frequency axes are the same, but for printing."""
    return a_mhz.shape == b_mhz.shape and bool((abs(a_mhz - b_mhz) < _SAME_CHANNEL_MHZ).all())


@dataclass(frozen=True)
class LstRange:
    """A range of sidereal time. It excludes its end, and wraps if that is the smaller."""

    start_hours: float
    end_hours: float

    def contains(self, lst_hours: Floats) -> Bools:
        """Return which sidereal times are in the range."""
        length_hours = self.end_hours - self.start_hours
        if length_hours < 24:
            length_hours %= 24
        return (lst_hours - self.start_hours) % 24 < length_hours


def lst_range(lst_hours: Any) -> LstRange:
    """Return a range of sidereal time, refusing one that can only be in degrees."""
    if isinstance(lst_hours, LstRange):
        return lst_hours
    start, end = (float(plain(edge, "h")) for edge in _pair("lst_hours", lst_hours))
    doubt = f"lst_hours = ({start:g}, {end:g}) is not within 0 to 24 h"
    cure = "divide degrees by 15, or give an astropy angle"
    if not (-24 <= start <= 48 and -24 <= end <= 48):
        raise ValueError(f"{doubt}; {cure}")
    if 0 <= start <= 24 and 0 <= end <= 24:
        return LstRange(start, end)
    _log.warning("%s, and is taken to wrap; if it is in degrees, %s", doubt, cure)
    if end - start >= 24:
        return LstRange(0.0, 24.0)
    return LstRange(start % 24, end % 24)


@dataclass(frozen=True)
class TimeRange:
    """UTC from ``start`` up to, and not including, ``stop``. Whole dates have the unit "D"."""

    start: np.datetime64
    stop: np.datetime64

    def contains(self, time_utc: Times) -> Bools:
        """Return which times are in the range."""
        return (time_utc >= self.start) & (time_utc < self.stop)

    @property
    def is_whole_dates(self) -> bool:
        """Whether both ends are midnight."""
        return all(end == end.astype("datetime64[D]") for end in (self.start, self.stop))


def time_range(dates: Any) -> TimeRange:
    """Return the range from one date or time to another. A last date counts whole."""
    if isinstance(dates, TimeRange):
        return dates
    first, last = _pair("dates", dates)
    start, stop = _date_or_time(first), _date_or_time(last)
    if stop.dtype != "datetime64[us]":
        stop += 1
    elif stop == stop.astype("datetime64[D]") and not isinstance(last, str):
        # A datetime or an astropy time cannot say whether it was written as a date.
        stop = stop.astype("datetime64[D]") + 1
        _log.warning("dates ends at midnight, which is taken to mean all of %s", stop - 1)
    if stop <= start:
        raise ValueError(f"dates must run forwards, not from {first} to {last}")
    return TimeRange(start.astype("datetime64[us]"), stop.astype("datetime64[us]"))


def _date_or_time(value: Any) -> np.datetime64:
    """Return a year, month or date in its own unit, and a time in microseconds."""
    try:
        if isinstance(value, str):
            found = _from_text(value.strip())
        elif isinstance(value, datetime.datetime):
            found = _from_datetime(value)
        elif isinstance(value, datetime.date):
            found = np.datetime64(value, "D")
        elif isinstance(value, np.datetime64) and np.datetime_data(value)[0] in ("Y", "M", "D"):
            found = value
        elif isinstance(value, np.datetime64) or hasattr(value, "utc"):
            found = utc_times(value)[0]
        else:
            found = np.datetime64("NaT")
    except (ValueError, OverflowError):
        found = np.datetime64("NaT")
    if np.isnat(found):
        raise ValueError(
            f"{value!r} is not a date (2016-09-06 or 2016:250) or a UTC time (2016-09-06T14:30)"
        )
    return found


def _from_text(text: str) -> np.datetime64:
    if _YEAR_OR_MONTH.fullmatch(text):
        return np.datetime64(text)
    if stamp := _DAY_OF_YEAR.fullmatch(text):
        year, day, clock = stamp.groups()
        moment = datetime.datetime.strptime(text, "%Y:%j" + ":%H:%M:%S"[: 3 * clock.count(":")])
        if moment.year != int(year):
            raise ValueError(f"{year} has no day {day}")
        return np.datetime64(moment, "us" if clock else "D")
    if len(text) <= _LONGEST_DATE:
        return np.datetime64(datetime.date.fromisoformat(text), "D")
    return _from_datetime(datetime.datetime.fromisoformat(text))


def _from_datetime(moment: datetime.datetime) -> np.datetime64:
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    try:
        if not isinstance(value, str):
            first, last = value
            return first, last
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a pair, the first and the last, not {value!r}")

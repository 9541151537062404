"""Dates and times as loggers and spreadsheets spell them."""

import functools
import re
from datetime import datetime, timedelta
from typing import NamedTuple

from edges_archive.ingest._discovery import day_of_year

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[\st,]+)(?P<hour>\d{1,2}):(?P<minute>\d{1,2})(?::(?P<second>\d{1,2}(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|[-+]\d\d:?\d\d)?$",
    re.ASCII,
)
_YDAY = re.compile(
    r"(\d{4})[:_](\d{1,3})(?:[:_](\d{1,2})[:_](\d{1,2})[:_](\d{1,2}(?:\.\d+)?))?", re.ASCII
)
_WEEKDAY_OR_ORDINAL = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|(?<=\d)(st|nd|rd|th)\b")
# A spreadsheet counts days from the end of 1899.
_SERIAL = re.compile(r"[345]\d{4}(?:[.,]\d+)?", re.ASCII)
_SERIAL_EPOCH = datetime(1899, 12, 30)


class WrittenTime(NamedTuple):
    """A time read month first and day first; the two are equal where the spelling is clear."""

    mdy: datetime | None
    dmy: datetime | None
    is_utc: bool = False

    @property
    def if_clear(self) -> datetime | None:
        """The time, if its spelling leaves no doubt which number is the month."""
        if self.mdy == self.dmy:
            return self.mdy
        return None


def stamp_of(text: str) -> WrittenTime | None:
    """Read a date, with or without a time of day. Return None if it is neither."""
    text = text.strip().lower()
    if len(text) > 60:
        return None
    try:
        if found := _YDAY.fullmatch(text):
            year, day, hour, minute, second = (float(part or 0) for part in found.groups())
            time = day_of_year(int(year), int(day), int(hour), int(minute), int(second))
            time += timedelta(seconds=second % 1)
            return WrittenTime(time, time)
        clock = _CLOCK.search(text)
        if clock is None:
            return _date(text)
        date = _date(text[: clock.start()])
        since_midnight = _since_midnight(clock)
    except ValueError:
        return None
    if date is None:
        return None
    return WrittenTime(
        mdy=date.mdy and date.mdy + since_midnight,
        dmy=date.dmy and date.dmy + since_midnight,
        is_utc=bool(clock["zone"]),
    )


def has_clock(text: str) -> bool:
    """Say whether a stamp gives a time of day."""
    return text.count(":") > 1 or bool(_CLOCK.search(text.lower()) or _SERIAL.fullmatch(text))


def _since_midnight(clock: re.Match[str]) -> timedelta:
    """Return a time of day, in UTC if it names its zone."""
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > 23 or (clock["half"] and hour > 12) or minute > 59 or second >= 61:
        raise ValueError("no such time of day")
    if clock["half"]:
        hour %= 12
    if clock["half"] == "p":
        hour += 12
    elapsed = timedelta(hours=hour, minutes=minute, seconds=second)
    if clock["zone"] in (None, "z", "utc"):
        return elapsed
    offset = datetime.strptime(clock["zone"], "%z").utcoffset()
    return elapsed - (offset or timedelta())


@functools.lru_cache(maxsize=16)
def _date(text: str) -> WrittenTime | None:
    """Read a date without a time of day. A log repeats each date many times."""
    if _SERIAL.fullmatch(text):
        seconds = round(float(text.replace(",", ".")) * 86400, 1)
        return _clear(_SERIAL_EPOCH + timedelta(seconds=seconds))
    if re.fullmatch(r"(19|20)\d{6}", text):
        return _clear(_day(year=text[:4], month=text[4:6], day=text[6:]))
    parts = re.split(r"[-/.,\s]+", _WEEKDAY_OR_ORDINAL.sub("", text).strip(" ."))
    if len(parts) != 3:
        return None
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return _clear(_day(year=first, month=second, day=third))
    month_first = _day(year=third, month=first, day=second)
    day_first = _day(year=third, month=second, day=first)
    if first.isalpha():
        return _clear(month_first)
    if second.isalpha():
        return _clear(day_first)
    if month_first or day_first:
        return WrittenTime(month_first, day_first)
    return None


def _clear(time: datetime | None) -> WrittenTime | None:
    if time is None:
        return None
    return WrittenTime(time, time)


def _day(year: str, month: str, day: str) -> datetime | None:
    if month.isalpha() and len(month) >= 3:
        names = enumerate(_MONTHS.split(), 1)
        month = next((str(index) for index, name in names if name.startswith(month)), "")
    if not re.fullmatch(r"((19|20)?\d\d) \d\d? \d\d?", f"{year} {month} {day}", re.ASCII):
        return None
    if len(year) == 2:
        year = "20" + year
    try:
        return datetime(int(year), int(month), int(day))
    except ValueError:
        return None

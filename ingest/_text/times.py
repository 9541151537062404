"""Dates and times as loggers and spreadsheets spell them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

from edges_archive.ingest._discovery import day_of_year, time_in
from edges_archive.ingest._reader import Source

Order = Literal["mdy", "dmy"]

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[\st,]+)(\d{1,2}):(\d{1,2})(?::(\d{1,2}(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|[-+]\d\d:?\d\d)?$",
    re.ASCII,
)
_YDAY = re.compile(
    r"(\d{4})[:_](\d{1,3})(?:[:_](\d{1,2})[:_](\d{1,2})[:_](\d{1,2}(?:\.\d+)?))?", re.ASCII
)
_SERIAL = re.compile(r"[345]\d{4}(?:[.,]\d+)?", re.ASCII)
_SERIAL_EPOCH = datetime(1899, 12, 30)


class Stamp(NamedTuple):
    """A time read month first and day first; the two are equal where the spelling is clear."""

    mdy: datetime | None
    dmy: datetime | None
    is_utc: bool = False


def stamp_of(text: str) -> Stamp | None:
    """Read a date, with or without a time of day. Return None if it is neither."""
    text = text.strip().lower()
    if len(text) > 60:
        return None
    try:
        if found := _YDAY.fullmatch(text):
            year, day, hour, minute, second = (float(part or 0) for part in found.groups())
            time = day_of_year(int(year), int(day), int(hour), int(minute), int(second))
            time += timedelta(seconds=second % 1)
            return Stamp(time, time)
        clock = _CLOCK.search(text)
        days = _days(text[: clock.start()] if clock else text)
        since = _since_midnight(clock) if clock else timedelta()
    except ValueError:
        return None
    mdy, dmy = (day and day + since for day in days)
    return Stamp(mdy, dmy, bool(clock and clock[5])) if mdy or dmy else None


def has_clock(text: str) -> bool:
    """Say whether a stamp gives a time of day."""
    return text.count(":") > 1 or bool(_CLOCK.search(text.lower()) or _SERIAL.fullmatch(text))


def settle_order(source: Source, stamps: Sequence[tuple[int, str, Stamp]]) -> Order | None:
    """Return the order of day and month that the stamps need, else the user's, else None.

    ``stamps`` are (line, text, stamp). A file that needs both orders is refused.
    """
    only: dict[Order, tuple[int, str]] = {}
    for line, text, stamp in stamps:
        if stamp.mdy is None or stamp.dmy is None:
            only.setdefault("mdy" if stamp.mdy else "dmy", (line, text))
    if len(only) == 2:
        raise source.refuse(
            f"{only['dmy'][1]!r} has the day first, but {only['mdy'][1]!r} on line "
            f"{only['mdy'][0]} has the month first",
            only["dmy"][0],
        )
    if only:
        return only.popitem()[0]
    return source.options.date_order or (
        "mdy" if all(stamp.mdy == stamp.dmy for _, _, stamp in stamps) else None
    )


def order_from_context(source: Source, stamps: Sequence[Stamp]) -> Order | None:
    """Return the one order that puts a log on its name's day, or leaves it no month-long gap."""
    readings: dict[Order, list[datetime]] = {
        "mdy": [stamp.mdy for stamp in stamps if stamp.mdy],
        "dmy": [stamp.dmy for stamp in stamps if stamp.dmy],
    }
    if named := time_in(source.name):
        near = [o for o, times in readings.items() if abs(times[0] - named) < timedelta(days=2)]
        if len(near) == 1:
            return near[0]
    short = [o for o, times in readings.items() if max(times) - min(times) < timedelta(days=13)]
    return short[0] if len(short) == 1 else None


def ambiguous(source: Source, stamps: Sequence[tuple[int, str, Stamp]]) -> Exception:
    """Return the refusal for dates that read either way."""
    line, text, stamp = next(item for item in stamps if item[2].mdy != item[2].dmy)
    return source.refuse(
        f"the date in {text!r} is ambiguous: month first it is {stamp.mdy:%Y-%m-%d}, and day "
        f"first {stamp.dmy:%Y-%m-%d}; say which with --date-order mdy or --date-order dmy",
        line,
    )


def _since_midnight(clock: re.Match[str]) -> timedelta:
    hour, minute = int(clock[1]), int(clock[2])
    second = float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 23) or minute > 59 or second >= 61:
        raise ValueError("no such time of day")
    if clock[4]:
        hour = hour % 12 + (12 if clock[4] == "p" else 0)
    zone = UTC if clock[5] in (None, "z", "utc") else datetime.strptime(clock[5], "%z").tzinfo
    offset = zone.utcoffset(None) if zone else None
    return timedelta(hours=hour, minutes=minute, seconds=second) - (offset or timedelta())


def _days(text: str) -> tuple[datetime | None, datetime | None]:
    if _SERIAL.fullmatch(text):
        seconds = round(float(text.replace(",", ".")) * 86400, 1)
        return (_SERIAL_EPOCH + timedelta(seconds=seconds),) * 2
    if re.fullmatch(r"(19|20)\d{6}", text):
        return (_day(text[:4], text[4:6], text[6:]),) * 2
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|(?<=\d)(st|nd|rd|th)\b", "", text)
    parts = re.split(r"[-/.,\s]+", text.strip(" ."))
    if len(parts) != 3:
        raise ValueError("not a date")
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return (_day(first, second, third),) * 2
    if first.isalpha():
        return (_day(third, first, second),) * 2
    if second.isalpha():
        return (_day(third, second, first),) * 2
    return _day(third, first, second), _day(third, second, first)


def _day(year: str, month: str, day: str) -> datetime | None:
    if month.isalpha() and len(month) >= 3:
        names = enumerate(_MONTHS.split(), 1)
        month = next((str(index) for index, name in names if name.startswith(month)), "")
    if not re.fullmatch(r"((19|20)?\d\d) \d\d? \d\d?", f"{year} {month} {day}", re.ASCII):
        return None
    try:
        return datetime(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except ValueError:
        return None

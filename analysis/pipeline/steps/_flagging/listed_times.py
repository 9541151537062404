"""Nights and time stamps as people write them."""

import re
from datetime import UTC, datetime

import numpy as np

# Other pipelines print whole seconds.
SAME_STAMP = np.timedelta64(1, "s")

_YEAR_AND_DAY = re.compile(r"(\d{4}):(\d{1,3})(?:[:T ](\d\d(?::\d\d){0,2}))?")


def parse_night(text: str) -> np.datetime64:
    """Return a night as a date, or a UTC time to the microsecond."""
    try:
        if found := _YEAR_AND_DAY.fullmatch(text):
            return _from_year_and_day(int(found[1]), int(found[2]), found[3])
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{text!r} is not a night (2016-09-06 or 2016:250) or a UTC time"
        ) from None
    if len(text) <= len("2016-09-06"):
        return np.datetime64(moment, "D")
    if moment.tzinfo is not None:
        if moment.utcoffset():
            in_utc = moment.astimezone(UTC).replace(tzinfo=None).isoformat()
            raise ValueError(f"{text!r} is not a night or a UTC time; in UTC it is {in_utc}")
        moment = moment.replace(tzinfo=None)
    return np.datetime64(moment, "us")


def _from_year_and_day(year: int, day: int, clock: str | None) -> np.datetime64:
    date = datetime.strptime(f"{year:04}:{day}", "%Y:%j").date()
    if date.year != year:
        raise ValueError("this year has no day 366")
    if clock is None:
        return np.datetime64(date, "D")
    return np.datetime64(datetime.fromisoformat(f"{date}T{clock}"), "us")

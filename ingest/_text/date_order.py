"""Columns of times, kept compactly until the whole file has shown whether the month is first."""

from array import array
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np

from edges_archive.analysis._basics import Times
from edges_archive.ingest._reader import Source
from edges_archive.ingest._text.times import WrittenTime

DateOrder = Literal["mdy", "dmy"]

_UNIX_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_NO_TIME = np.iinfo(np.int64).min


class _DateExample(NamedTuple):
    line: int
    text: str
    time: WrittenTime


class DateEvidence:
    """The first dates of a file that read only month first, only day first, and either way."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._examples: dict[str, _DateExample] = {}

    def note(self, line: int, text: str, time: WrittenTime) -> None:
        """Take one more date into account."""
        if time.mdy == time.dmy:
            return
        if time.dmy is None:
            reading = "mdy"
        elif time.mdy is None:
            reading = "dmy"
        else:
            reading = "either"
        if reading not in self._examples:
            self._examples[reading] = _DateExample(line, text, time)

    @property
    def order_matters(self) -> bool:
        """Whether the other order would change or refuse any date."""
        return bool(self._examples)

    def order(self) -> DateOrder | None:
        """Return the order that the dates need, else the user's, else None if it is in doubt."""
        month_first, day_first = self._examples.get("mdy"), self._examples.get("dmy")
        if month_first and day_first:
            raise self._source.refuse(
                f"{day_first.text!r} has the day first, but {month_first.text!r} on line "
                f"{month_first.line} has the month first",
                day_first.line,
            )
        if month_first:
            return "mdy"
        if day_first:
            return "dmy"
        if self._source.options.date_order or self.order_matters:
            return self._source.options.date_order
        return "mdy"

    def refusal(self) -> Exception:
        """Return the refusal for dates that read either way."""
        line, text, time = self._examples["either"]
        return self._source.refuse(
            f"the date in {text!r} is ambiguous: month first it is {time.mdy:%Y-%m-%d}, and day "
            f"first {time.dmy:%Y-%m-%d}; say which with --date-order mdy or --date-order dmy",
            line,
        )


class TimeColumn:
    """A column of times, read both ways."""

    def __init__(self) -> None:
        self._microseconds = {"mdy": array("q"), "dmy": array("q")}

    def append(self, time: WrittenTime) -> None:
        """Add a row."""
        self._microseconds["mdy"].append(unix_microseconds(time.mdy))
        self._microseconds["dmy"].append(unix_microseconds(time.dmy))

    def values(self, order: DateOrder) -> Times:
        """Return the times as one order reads them, with NaT where it cannot."""
        return np.frombuffer(self._microseconds[order], "datetime64[us]")


def unix_microseconds(time: datetime | None) -> int:
    """Return the integer that numpy's datetime64[us] holds for a time; NaT's for None."""
    if time is None:
        return _NO_TIME
    return (time - _UNIX_EPOCH) // _MICROSECOND

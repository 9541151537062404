"""The fields of an entry's two lines, and what they mean."""

import calendar
import functools
import math
import re
from decimal import Decimal
from typing import NamedTuple

_NUMBER = rb"[-+]?(?:\d{1,20}(?:\.\d{0,24})?|\.\d{1,24})(?:[eE][-+]?\d{1,2})?"


def _pattern(text: bytes) -> re.Pattern[bytes]:
    """Compile a pattern in which _ is padding, NUM a number, and plain spaces mean nothing."""
    text = re.sub(rb"\s", b"", text).replace(b"_", rb"[ \t]").replace(b"NUM", _NUMBER)
    return re.compile(text)


# Letter case is strict: whatever changed the case of these words also ruined the payloads.
COMMENT = _pattern(
    rb"""[#*] _* swpos _+ (\d)
    (?: _+ (?: (resolution) _* NUM | data\x5fdrops _* (\d{1,15}) ))?
    (?: _+ adcmax _* (NUM | -?nan) _+ adcmin _* (NUM | -?nan) )?
    (?: _+ temp _* NUM _+ C )? (?: _+ nblk _* (\d{1,15}) )? (?: _+ nspec _* (\d{1,15}) )?
    _* (?=[\r\n])"""
)
FRONT = _pattern(
    rb"""(\d{4}:\d{3}) : (\d\d) : (\d\d) : (\d\d) _+ (\d)
    _+ (NUM) _+ (NUM) _+ (NUM) _+ NUM _+ spectrum _+"""
)
_SPANS_MHZ = (200.0, 210.0)


class Comment(NamedTuple):
    """A comment line. Old files lack some fields; ``form`` says which this line has."""

    position: int | None = None
    form: tuple[bool, ...] = ()
    data_drops: int | None = None
    adcmax: float = math.nan
    adcmin: float = math.nan
    n_blocks: int | None = None
    n_channels: int | None = None


class ChannelAxis(NamedTuple):
    """Channel i is at ``first_mhz + i * width_mhz``."""

    n_channels: int
    first_mhz: float
    width_mhz: float


def read_comment(match: re.Match[bytes]) -> Comment:
    """Return the values in a match of ``COMMENT``."""
    position, resolution, drops, high, low, blocks, channels = match.groups()
    return Comment(
        position=int(position),
        form=(not resolution, not drops, not high, not blocks, not channels),
        data_drops=_integer(drops),
        adcmax=float(high or "nan"),
        adcmin=float(low or "nan"),
        n_blocks=_integer(blocks),
        n_channels=_integer(channels),
    )


def _integer(digits: bytes | None) -> int | None:
    if digits is None:
        return None
    return int(digits)


def read_stamp(date: bytes, hours: bytes, minutes: bytes, seconds: bytes) -> int:
    """Return seconds since 1970. A leap second counts as the second after it."""
    hour, minute, second = int(hours), int(minutes), int(seconds)
    midnight = _midnight(date)
    if midnight is None or hour > 23 or minute > 59 or second > 60:
        stamp = b":".join([date, hours, minutes, seconds]).decode()
        raise ValueError(f"the stamp {stamp} is not a time from 1970 to 2199")
    return midnight + 3600 * hour + 60 * minute + second


@functools.lru_cache(maxsize=64)
def _midnight(date: bytes) -> int | None:
    year, day = map(int, date.split(b":"))
    if not (1970 <= year < 2200 and 1 <= day <= 365 + calendar.isleap(year)):
        return None
    return calendar.timegm((year, 1, day, 0, 0, 0))


@functools.lru_cache(maxsize=64)
def read_axis(
    count: int | None, first_text: bytes, width_text: bytes, upper_text: bytes
) -> tuple[ChannelAxis, str]:
    """Return the exact axis behind a data line's three rounded frequencies, and any doubt."""
    first, width, upper = float(first_text), float(width_text), float(upper_text)
    if not 0 <= first < upper or width < 0 or (count is None and not width):
        raise ValueError("the frequencies do not increase")
    if count == 0:
        raise ValueError("nspec is 0")
    channels = count or 1 << max(0, round(math.log2((upper - first) / width)))
    for candidate in _widths(channels, first, width, upper_text):
        if _rounds_to(candidate, width_text):
            return ChannelAxis(channels, first, candidate), ""
    doubt = f"{channels} channels of {width:g} MHz do not span {first:g} to {upper:g} MHz"
    if count is None:
        raise ValueError(doubt)
    return ChannelAxis(count, first, (upper - first) / count), doubt


def _widths(count: int, first: float, width: float, upper_text: bytes) -> list[float]:
    """Return the channel widths that a writer may have meant, the likeliest first.

    A spectrometer's upper frequency is the band's edge, but read-acq's may be the last channel.
    """
    upper = float(upper_text)
    usual = [span / count for span in _SPANS_MHZ if first == 0]
    ending_on_last = [w for w in usual if _rounds_to(w * (count - 1), upper_text)]
    plain = [(upper - first) / steps for steps in (count, count - 1) if steps]
    exact = [w for w in plain if math.isclose(w, width, rel_tol=1e-9)]
    if upper in _SPANS_MHZ:
        return exact + plain + usual
    return ending_on_last + exact + plain


def _rounds_to(value: float, text: bytes) -> bool:
    half_digit = 0.5000001 * 10.0 ** int(Decimal(text.decode()).as_tuple().exponent)
    # A short number such as 200.0 is exact, not rounded; a long one may be in single precision.
    return math.isclose(value, float(text), rel_tol=2e-7, abs_tol=min(half_digit, 5.000001e-4))

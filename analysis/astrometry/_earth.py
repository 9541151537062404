"""The Earth's rotation, and the slowly changing quantities that are interpolated in time."""

import functools
from pathlib import Path

import erfa
import numpy as np

from edges_archive.analysis._basics import Floats, Times

_UNIX_JD = 2440587.5
_UNIX_MJD = 40587
_DAY_S = 86400.0
# Cubics through nodes this far apart follow even the Moon to 0.1 arcsecond.
_NODES_PER_DAY = 4

# The columns of `ephemeris`. Vectors are geocentric and on the axes of date (CIRS).
ORIGINS = 0
SUN_M = slice(1, 4)
MOON_M = slice(4, 7)
VELOCITY_C = slice(7, 10)
ICRS_AXES = slice(10, 19)


def unix_days(time_utc: Times) -> Floats:
    """Return the days since 1970, which are NaN for NaT."""
    return (time_utc - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def rotation_rad(days: Floats) -> Floats:
    """Return the Earth rotation angle."""
    whole = np.floor(days)
    listed, inverse = np.unique(whole.astype(np.int64), return_inverse=True)
    ends = np.array([_ut1_minus_utc_s(int(day)) for day in listed]).reshape(-1, 2)[inverse]
    part = days - whole
    offset_s = ends[:, 0] + part * (ends[:, 1] - ends[:, 0])
    return erfa.era00(_UNIX_JD + whole, part + offset_s / _DAY_S)


def ephemeris(days: Floats, columns: int | slice) -> Floats:
    """Interpolate columns on a grid fixed in time, so that no value depends on its neighbours."""
    position = days * _NODES_PER_DAY
    before = np.floor(position)
    cells, inverse = np.unique(before.astype(np.int64), return_inverse=True)
    nodes = np.array([[_node(int(cell) + k) for k in (-1, 0, 1, 2)] for cell in cells])
    a, b, c, d = nodes.reshape(-1, 4, ICRS_AXES.stop)[:, :, columns][inverse].swapaxes(0, 1)
    x = (position - before).reshape(-1, *[1] * (a.ndim - 1))
    outer = x * (x - 1) * (d * (x + 1) - a * (x - 2)) / 6
    return outer + (x + 1) * (x - 2) * (b * (x - 1) - c * x) / 2


@functools.lru_cache(maxsize=4096)
def _node(index: int) -> Floats:
    days = index / _NODES_PER_DAY
    # The bare ufuncs return a status for far dates, where the wrappers would warn.
    tai_minus_utc_s, _ = erfa.ufunc.dat(*erfa.jd2cal(_UNIX_JD, days))
    tt = days + (tai_minus_utc_s + erfa.TTMTAI) / _DAY_S
    of_date = erfa.pnm06a(_UNIX_JD, tt)
    x, y = erfa.bpn2xy(of_date)
    s = erfa.s06(_UNIX_JD, tt, x, y)
    axes = erfa.c2ixys(x, y, s)
    from_sun, from_barycentre, _ = erfa.ufunc.epv00(_UNIX_JD, tt)
    velocity = from_barycentre["v"] / erfa.DC
    sun = -from_sun["p"] + np.linalg.norm(from_sun["p"]) * velocity
    moon = erfa.moon98(_UNIX_JD, tt)["p"]
    vectors = np.array([sun * erfa.DAU, moon * erfa.DAU, velocity]) @ axes.T
    return np.concatenate([[erfa.eors(of_date, s)], vectors.ravel(), axes.ravel()])


@functools.lru_cache(maxsize=4096)
def _ut1_minus_utc_s(day: int) -> tuple[float, float]:
    """Return UT1 - UTC at the start and end of a day. Beyond the table its ends hold."""
    records, first_day = _iers_table()
    start, end = (
        _offset_s(records[min(max(day + k - first_day, 0), len(records) - 1)]) for k in (0, 1)
    )
    # A leap second comes only once the day is over.
    return start, end - round(end - start)


def _offset_s(record: np.ndarray) -> float:
    line = record.tobytes()
    return float(line[154:165].strip() or line[58:68])  # final if there is one, else predicted


@functools.cache
def _iers_table() -> tuple[np.ndarray, int]:
    """Map the daily IERS table that astropy installs; astropy takes a second to parse it."""
    from astropy_iers_data import IERS_A_FILE

    with Path(IERS_A_FILE).open("rb") as file:
        first = file.readline()
    records = np.memmap(IERS_A_FILE, np.uint8, "r").reshape(-1, len(first))
    filled = len(records)
    while records[filled - 1, 57] == ord(" "):
        filled -= 1
    return records[:filled], int(float(first[7:15])) - _UNIX_MJD

"""The sidereal times over which a night's beam factor is averaged."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain, utc_times
from edges_archive.analysis.astrometry import legacy_gha_hours, legacy_lst_hours

_LONGEST_CELL_S = 1800
# B18's beam stage has the Galactic centre at this right ascension, 0.16 s from its day stage's.
_BEAM_STAGE_CENTRE_HOURS = 17.7611222


def lst_grid(lst_hours: ArrayLike) -> Floats:
    """Return the sidereal times at which to evaluate a night's beam factor.

    They are the midpoints of equal cells, each at most half an hour long. Together the cells are
    as long as the cycles' range, and are centred on the cycles' mean. The range is the shortest
    that holds them all, so it may cross 24 h.

    Parameters
    ----------
    lst_hours : array_like
        The LST of each kept cycle, in hours.

    Returns
    -------
    ndarray
        The grid's LSTs, in hours.

    Raises
    ------
    ValueError
        If there is no cycle, or an LST is not finite.

    Examples
    --------
    >>> lst_grid([2.0, 2.4, 2.8]).round(3).tolist()
    [2.2, 2.6]
    """
    hours = _unwrapped(np.asarray(plain(lst_hours, "h"), float).ravel())
    return (hours.mean() + _midpoints_s(3600 * np.ptp(hours)) / 3600) % 24


def legacy_lst_grid(time_utc: Any) -> Floats:
    """Return the sidereal times at which B18 evaluated a night's beam factor.

    This is `lst_grid` with B18's sidereal time and roundings. For a night in two pieces they miss
    the mean by about two minutes. B18's rule fails for cycles on both sides of the Galactic
    centre's transit, so those get `lst_grid` itself.

    Parameters
    ----------
    time_utc : array_like
        The time of each kept cycle's last switch position.

    Returns
    -------
    ndarray
        The grid's LSTs, in hours.

    Raises
    ------
    ValueError
        If there is no cycle, or a time is missing.
    """
    times = utc_times(time_utc)
    gha = legacy_gha_hours(times)
    if np.ptp(_unwrapped(gha)) < np.ptp(gha) - 1e-9:
        return lst_grid(legacy_lst_hours(times))
    epoch = np.datetime64(0, "s")
    mean_s = ((times - epoch) / np.timedelta64(1, "s")).mean()
    gha_then = legacy_lst_hours(epoch + _duration(mean_s))[0] - _BEAM_STAGE_CENTRE_HOURS
    shift_s = (3600 * (gha.mean() - gha_then) + 43200) % 86400 - 43200
    span_s = np.floor(3600 * (gha.max().round(3) - gha.min().round(3)))
    return legacy_lst_hours(epoch + _duration(np.floor(mean_s + shift_s) + _midpoints_s(span_s)))


def _duration(seconds: Any) -> Any:
    return np.rint(seconds * 1e6).astype("timedelta64[us]")


def _midpoints_s(span_s: float) -> Floats:
    count = int(span_s // _LONGEST_CELL_S) + 1
    return span_s * ((np.arange(count) + 0.5) / count - 0.5)


def _unwrapped(hours: Floats) -> Floats:
    """Return hours counted on from the end of the widest gap between them."""
    if not len(hours) or not np.isfinite(hours).all():
        raise ValueError("an LST grid needs at least one cycle, and a time for each")
    ordered = np.sort(hours % 24)
    first = ordered[np.diff(ordered, prepend=ordered[-1] - 24).argmax()]
    return first + (ordered - first) % 24

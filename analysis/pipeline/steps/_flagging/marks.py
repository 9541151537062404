"""A manual flag as the steps take it: what it says, and the time stamps that it matches."""

from dataclasses import dataclass

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Times
from edges_archive.store._journal import ManualFlag


@dataclass(frozen=True, eq=False)
class FlagMark:
    """A manual flag, with the cycles or averaged spectra that it matches.

    Attributes
    ----------
    reason : str
        Why the data were flagged, and by whom.
    times_utc : numpy.ndarray of datetime64, shape (n,)
        The time stamp of each cycle or spectrum that it matches.
    band_mhz : tuple of float or None
        The band that it flags, ends included, in MHz. None if it rejects whole spectra.
    """

    reason: str
    times_utc: Times
    band_mhz: tuple[float, float] | None = None


def mark_of(flag: ManualFlag, times_utc: Times) -> FlagMark:
    """Return the mark for a flag that matches these time stamps."""
    band_mhz = None
    if flag.low_mhz is not None and flag.high_mhz is not None:
        band_mhz = (flag.low_mhz, flag.high_mhz)
    return FlagMark(reason_text(flag.reason, flag.author, band_mhz), times_utc, band_mhz)


def marked_rows(mark: FlagMark, spectra: Spectra) -> Bools:
    """Return which rows a mark matches."""
    return np.isin(spectra.time_utc, mark.times_utc)


def reason_text(reason: str, author: str | None, band_mhz: tuple[float, float] | None) -> str:
    """Return a flag's reason as ``run_nights`` shows it."""
    details = []
    if band_mhz:
        details.append(f"{band_mhz[0]:g}-{band_mhz[1]:g} MHz")
    if author:
        details.append(f"by {author}")
    return f"{reason} ({', '.join(details)})" if details else reason

"""Bins of sidereal time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats, plain

# Forgives the rounding of steps such as 0.1 h, and is well under a millisecond.
_SLACK_HOURS = 1e-9


@dataclass(frozen=True)
class LstBins:
    """Equal bins of sidereal time. Each includes its lower edge only.

    Parameters
    ----------
    width_hours : float or Quantity
        The width of a bin, in hours.
    first_hours, last_hours : float or Quantity
        Where the bins start and end, in hours. They may lie across 24 h. A last, incomplete bin
        is dropped.

    Raises
    ------
    ValueError
        If an end is not from 0 to 24 h, or no whole bin fits.

    Examples
    --------
    >>> LstBins(2, first_hours=22, last_hours=4).index([23.5, 3.0, 12.0])
    array([ 0,  2, -1])
    """

    width_hours: float
    first_hours: float = 0.0
    last_hours: float = 24.0

    def __post_init__(self) -> None:
        for name in ("width_hours", "first_hours", "last_hours"):
            object.__setattr__(self, name, float(plain(getattr(self, name), "h")))
        if not (0 <= self.first_hours <= 24 and 0 <= self.last_hours <= 24):
            raise ValueError("first_hours and last_hours must be from 0 to 24")
        if not self.width_hours > 0 or not len(self):
            raise ValueError(
                f"width_hours = {self.width_hours:g} gives no whole bin from LST "
                f"{self.first_hours:g} to {self.last_hours:g} h"
            )

    def __len__(self) -> int:
        span = (self.last_hours - self.first_hours) % 24 or 24
        return math.floor((span + _SLACK_HOURS) / self.width_hours)

    @property
    def centres_hours(self) -> Floats:
        """The bins' centres, from 0 to 24, rounded so that SQL can name them."""
        centres = self.first_hours + (np.arange(len(self)) + 0.5) * self.width_hours
        return (centres % 24).round(9)

    def index(self, lst_hours: ArrayLike) -> NDArray[np.int64]:
        """Return the bin that each sidereal time falls in.

        Parameters
        ----------
        lst_hours : array_like
            Sidereal times, in hours.

        Returns
        -------
        ndarray of int
            Each one's bin, counted from 0, or -1 if it is in none.
        """
        past_first = np.asarray(plain(lst_hours, "h"), float) - self.first_hours + _SLACK_HOURS
        position = np.floor(past_first % 24 / self.width_hours)
        return np.where(position < len(self), position, -1).astype(np.int64)

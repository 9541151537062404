"""A tabulated beam, and the three ways of sampling it between its grid points."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats, plain
from edges_archive.analysis.beam._nearest import NearestCells

Sampling = Literal["nearest", "bilinear", "spline"]

# Rows added below the horizon and beyond the zenith, for the spline's reach.
_BELOW, _BEYOND = 1, 2


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Beam:
    """An antenna's gain above the horizon.

    Parameters
    ----------
    freq_mhz : array_like, shape (frequencies,)
        Increasing frequencies, in MHz.
    gain : array_like, shape (frequencies, azimuths, elevations)
        Linear gain, not dB. Azimuths are in the antenna's frame, and go round from 0 in equal
        steps without repeating 360. Elevations go in equal steps from the horizon to the zenith,
        both included.

    Raises
    ------
    ValueError
        If the shapes do not agree, or a gain is negative or not finite.
    """

    freq_mhz: Floats
    gain: Floats

    def __init__(self, freq_mhz: ArrayLike, gain: ArrayLike) -> None:
        freq, values = np.array(plain(freq_mhz, "MHz"), float), np.array(gain, float)
        if freq.ndim != 1 or not len(freq) or not (np.diff(freq, prepend=0) > 0).all():
            raise ValueError("a beam's frequencies must be positive and increasing")
        if values.ndim != 3 or len(values) != len(freq) or min(values.shape[1:]) < 2:
            raise ValueError(
                f"gain has shape {values.shape}, not ({len(freq)}, azimuths, elevations)"
            )
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("gain must be linear, finite and not negative; convert it from dB")
        freq.flags.writeable = values.flags.writeable = False
        self.__dict__.update(freq_mhz=freq, gain=values)

    def __repr__(self) -> str:
        band = f"{self.freq_mhz[0]:g}-{self.freq_mhz[-1]:g} MHz"
        return f"<Beam: {' x '.join(map(str, self.gain.shape))}, {band}>"


class Sampler:
    """A beam as ``table``, by frequency and cell; the gain anywhere is a sum over a few cells.

    So a sum over the sky can be gathered into the cells once, for all frequencies.
    """

    def __init__(self, gain: Floats, sampling: Sampling) -> None:
        self._sampling = sampling
        _, self._azimuths, self._elevations = gain.shape
        if sampling == "spline":
            padded = _spline_coefficients(gain)
        else:
            padded = np.pad(gain, ((0, 0), (0, 0), (_BELOW, _BEYOND)))
        self._stride = padded.shape[2]
        self.table = padded.reshape(len(gain), -1)

    def nearest_cells(self) -> NearestCells:
        """Return the quick way of finding the cells that "nearest" sampling gives."""
        return NearestCells(self._azimuths, self._elevations, self._stride, first_row=_BELOW)

    def cells(
        self, azimuth_rad: Floats, elevation_rad: Floats
    ) -> Iterator[tuple[NDArray[np.intp], Floats | None]]:
        """Yield a cell for each direction with its share of the gain, or None for all of it."""
        across = azimuth_rad * (self._azimuths / (2 * np.pi))
        up = elevation_rad * ((self._elevations - 1) / (np.pi / 2))
        rows = list(self._taps(up))
        for column, column_share in self._taps(across):
            start = column % self._azimuths * self._stride + _BELOW
            for row, row_share in rows:
                if row_share is None or column_share is None:
                    yield start + row, None
                else:
                    yield start + row, row_share * column_share

    def _taps(self, position: Floats) -> Iterator[tuple[NDArray[np.intp], Floats | None]]:
        if self._sampling == "nearest":
            yield np.rint(position).astype(np.intp), None
            return
        before = np.floor(position)
        index, t = before.astype(np.intp), position - before
        u = 1 - t
        if self._sampling == "bilinear":
            yield from ((index, u), (index + 1, t))
            return
        yield index - 1, u * u * u / 6
        yield index, 2 / 3 - t * t * (1 - t / 2)
        yield index + 1, 2 / 3 - u * u * (1 - u / 2)
        yield index + 2, t * t * t / 6


def _spline_coefficients(gain: Floats) -> Floats:
    """Return bicubic B-spline coefficients, periodic in azimuth and smooth through the zenith."""
    from scipy.ndimage import spline_filter1d

    _, azimuths, elevations = gain.shape
    if azimuths % 2 or elevations < 4:
        raise ValueError("spline sampling needs an even number of azimuths and 4 elevations")
    far_side = np.roll(gain, azimuths // 2, axis=1)[:, :, -2::-1]
    meridians = spline_filter1d(np.concatenate([gain, far_side], axis=2), axis=2, mode="mirror")
    rows = abs(np.arange(-_BELOW, elevations + _BEYOND))
    return spline_filter1d(meridians[:, :, rows], axis=1, mode="grid-wrap")

"""Gains on the grid of azimuth and elevation that every beam format fills."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats._columns import in_parts
from edges_archive.ingest._reader import Parsed, Source
from edges_archive.ingest._text import NumberRows, ProblemLog, require, require_increasing

_HIGHEST_DB = 100
_GAINS_PER_PART = 5_000_000


class GainGrid(NamedTuple):
    """Linear gain with a row per azimuth, from the horizon to the zenith."""

    azimuth_deg: Floats
    gain: Floats


class BeamPlane(NamedTuple):
    """The beam at one frequency, and the line on which it starts."""

    line: int
    freq_mhz: float
    grid: GainGrid


class IncompleteError(Exception):
    """A plane lacks some of its rows."""


def on_grid(source: Source, theta: Floats, phi: Floats, gain: Floats) -> GainGrid:
    """Arrange gains at zenith angles and azimuths, in any order, as azimuth by elevation."""
    if np.abs(theta).max() > 360.001 or np.abs(phi).max() > 720:
        raise source.refuse("an angle is out of range")
    theta, phi = theta.round(4), phi.round(4)
    if theta.min() < 0:
        # Cuts through the zenith: a negative theta is on the opposite side.
        zenith = theta == 0
        phi = np.concatenate([np.where(theta < 0, phi + 180, phi), phi[zenith] + 180])
        theta = np.abs(np.append(theta, theta[zenith]))
        gain = np.append(gain, gain[zenith])
    # 360 repeats 0, which a beam that is split over several files has in another.
    spare = (phi == 360) & (np.ptp(phi) < 180)
    kept = (theta <= 90) & ~spare
    zenith_deg, column = np.unique(theta[kept], return_inverse=True)
    azimuth_deg, row = np.unique(phi[kept] % 360, return_inverse=True)
    steps = len(zenith_deg)
    if steps < 2 or not np.allclose(zenith_deg, np.linspace(0, 90, steps), atol=1e-3):
        raise IncompleteError("theta does not cover 0 to 90 degrees in equal steps")
    cells, first = np.unique(row * steps + column, return_index=True)
    if len(cells) != len(azimuth_deg) * steps:
        raise IncompleteError("some pairs of theta and phi are missing")
    gaps = np.diff(azimuth_deg)
    if len(gaps) and np.ptp(gaps) > 1e-3:
        raise source.refuse("phi does not rise in equal steps")
    return GainGrid(azimuth_deg, gain[kept][first].reshape(-1, steps)[:, ::-1])


def is_full_circle(azimuth_deg: Floats) -> bool:
    """Say whether evenly spaced azimuths go all the way round."""
    count = len(azimuth_deg)
    return count > 2 and abs(float(azimuth_deg[1] - azimuth_deg[0]) * count - 360) < 0.1


def from_db(source: Source, gain_db: Floats, rows: NumberRows) -> Floats:
    """Return linear gain, refusing one that no antenna has."""
    require(source, gain_db < _HIGHEST_DB, rows.lines, f"a gain is over {_HIGHEST_DB} dB")
    return 10 ** (gain_db / 10)


def parsed_beam(
    source: Source, planes: list[BeamPlane], problems: ProblemLog, options: Mapping[str, object]
) -> Parsed:
    """Return a beam whose frequencies rise and share one grid."""
    freq_mhz = np.array([plane.freq_mhz for plane in planes])
    require_increasing(source, freq_mhz, [plane.line for plane in planes])
    for before, plane in itertools.pairwise(planes):
        same_shape = before.grid.gain.shape == plane.grid.gain.shape
        if not (same_shape and np.array_equal(before.grid.azimuth_deg, plane.grid.azimuth_deg)):
            raise source.refuse("this frequency has other angles than the one before", plane.line)
    azimuth_deg, first_gain = planes[0].grid

    def table_of(part: slice) -> dict[str, object]:
        return {
            "freq_mhz": np.repeat(freq_mhz[part], len(azimuth_deg)),
            "azimuth_deg": np.tile(azimuth_deg, len(planes[part])),
            "gain": np.concatenate([plane.grid.gain for plane in planes[part]]),
        }

    table = in_parts(len(planes), table_of, max(1, _GAINS_PER_PART // first_gain.size))
    return Parsed("beam", {"beams": table}, problems=problems.listed(), options=options)

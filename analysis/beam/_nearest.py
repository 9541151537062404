"""Summing the sky into a beam's nearest cells, without trigonometry.

An arctangent and an arcsine for each pixel would be most of a beam factor's cost. So a pixel's
direction is compared with the edges between cells, in quantities that rise with the angles and
are cheap to find: the sine of the elevation, and a stand-in for the azimuth.
"""

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.store._compiled import kernel

Indices = NDArray[np.uint32]

# Entries in each table that says where to start looking among the edges.
_STARTS = 4096


class NearestCells:
    """The cells of a beam's table, which has ``stride`` of them for each azimuth."""

    def __init__(self, azimuths: int, elevations: int, stride: int, first_row: int) -> None:
        around = (np.arange(azimuths) + 0.5) * 2 * np.pi / azimuths
        up = (np.arange(elevations - 1) + 0.5) * (np.pi / 2) / (elevations - 1)
        x, y = np.cos(around), np.sin(around)
        quarter = 0.25 * (1 - x / (abs(x) + abs(y)))
        self._azimuth_edges = np.append(np.where(y >= 0, quarter, 1 - quarter), np.inf)
        self._elevation_edges = np.append(np.sin(up), np.inf)
        fractions = np.arange(_STARTS + 1) / _STARTS
        self._azimuth_starts = self._azimuth_edges.searchsorted(fractions).astype(np.uint32)
        self._elevation_starts = self._elevation_edges.searchsorted(fractions).astype(np.uint32)
        # Past the last edge, the azimuth has come round to the first column.
        self._first_cells = np.arange(azimuths + 1, dtype=np.uint32) % azimuths * stride + first_row

    def add(self, sums: Floats, matrix: Floats, directions: Floats, maps: Floats) -> None:
        """Add each map's pixels above the horizon to ``sums``, by map and cell.

        ``matrix`` turns the pixels' ``directions`` into the antenna's frame.
        """
        vectors = matrix @ directions
        _find_azimuths(vectors[0], vectors[1])
        _add_pixels(
            sums,
            vectors[0],
            vectors[2],
            maps,
            self._azimuth_edges,
            self._azimuth_starts,
            self._elevation_edges,
            self._elevation_starts,
            self._first_cells,
        )


@kernel(error_model="numpy")
def _find_azimuths(x: Floats, y: Floats) -> None:
    """Replace x by a number that rises from 0 to 1 as the azimuth goes round."""
    for pixel in range(len(x)):
        # The tiny term is for the zenith, where both are 0.
        quarter = 0.25 * (1 - x[pixel] / (abs(x[pixel]) + abs(y[pixel]) + 1e-300))
        x[pixel] = quarter if y[pixel] >= 0 else 1 - quarter


@kernel(error_model="numpy")
def _add_pixels(
    sums: Floats,
    around: Floats,
    up: Floats,
    maps: Floats,
    azimuth_edges: Floats,
    azimuth_starts: Indices,
    elevation_edges: Floats,
    elevation_starts: Indices,
    first_cells: Indices,
) -> None:
    # Indices are unsigned, which spares a test for negative ones at every look-up.
    one = np.uint32(1)
    for pixel in range(len(up)):
        if not up[pixel] > 0:
            continue
        column = azimuth_starts[np.uint32(around[pixel] * _STARTS)]
        while around[pixel] > azimuth_edges[column]:
            column = np.uint32(column + one)
        row = elevation_starts[np.uint32(up[pixel] * _STARTS)]
        while up[pixel] > elevation_edges[row]:
            row = np.uint32(row + one)
        cell = np.uint32(first_cells[column] + row)
        for number in range(len(maps)):
            sums[number, cell] += maps[number, pixel]

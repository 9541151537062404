"""A sky survey, and the spectral index that takes it to other frequencies."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats, plain, plain_by_name

CMB_K = 2.725
_FINE_PIXELS = 1_000_000
_INDICES = {"constant": (2.5, 2.5, 1.0), "gaussian": (2.4, 2.65, 8.5), "step": (2.5, 2.6, 10.0)}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SkyMap:
    """A sky survey at one frequency, as pixels in any order.

    Parameters
    ----------
    freq_mhz : float
        The survey's frequency, in MHz.
    l_deg, b_deg : array_like, shape (pixels,)
        Galactic longitude and latitude, in degrees.
    temperature_k : array_like, shape (pixels,)
        Brightness temperature, in K. A pixel that is not finite is left out of every sum, the
        beam's own included.
    area_sr : array_like, optional
        Each pixel's area, in steradians. By default all are equal.

    Raises
    ------
    ValueError
        If the shapes do not agree, or every pixel is blank.
    """

    freq_mhz: float
    directions: Floats
    temperature_k: Floats
    area_sr: Floats

    def __init__(
        self,
        freq_mhz: float,
        l_deg: ArrayLike,
        b_deg: ArrayLike,
        temperature_k: ArrayLike,
        area_sr: ArrayLike | None = None,
    ) -> None:
        freq = float(plain(freq_mhz, "MHz"))
        if not 0 < freq < math.inf:
            raise ValueError(f"a survey's frequency must be positive, not {freq:g}")
        values = in_map_precision(plain(temperature_k, "K"))
        lon, lat = (in_map_precision(plain(angle, "deg")) for angle in (l_deg, b_deg))
        if area_sr is None:
            area_sr = 4 * np.pi / values.size
        area = np.asarray(plain(area_sr, "sr"))
        if not lon.shape == lat.shape == values.shape or area.shape not in ((), values.shape):
            raise ValueError("a sky map needs a position and an area for every temperature")
        if not (np.isfinite(lon).all() and (abs(lat) <= 90).all() and (area >= 0).all()):
            raise ValueError("a sky map needs latitudes within 90 degrees and areas of at least 0")
        known = np.isfinite(values)
        if not known.any():
            raise ValueError("every pixel of the sky map is blank")
        area = _areas_of(area, known)
        self.__dict__.update(
            freq_mhz=freq,
            directions=_unit_vectors(lon[known], lat[known]),
            temperature_k=values[known],
            area_sr=area,
        )

    def __repr__(self) -> str:
        return f"<SkyMap: {len(self.temperature_k)} pixels at {self.freq_mhz:g} MHz>"


@dataclass(frozen=True)
class SpectralIndex:
    """The index s in T - 2.725 K ~ f^-s, as a function of Galactic latitude.

    Parameters
    ----------
    model : {"constant", "gaussian", "step"}
        How the index goes from the plane to the poles.
    plane : float, optional
        The index in the Galactic plane. By default 2.5, or 2.4 for "gaussian".
    pole : float, optional
        The index far from the plane. By default 2.65 for "gaussian" and 2.6 for "step".
    width_deg : float, optional
        The Gaussian's standard deviation (8.5) or the step's latitude (10), in degrees.

    Raises
    ------
    ValueError
        If an index is not from 0 to 5, or "constant" is given a pole or a width.
    """

    model: Literal["constant", "gaussian", "step"] = "constant"
    plane: float | None = None
    pole: float | None = None
    width_deg: float | None = None

    def __post_init__(self) -> None:
        if self.model not in _INDICES:
            raise ValueError(f"an index model is one of {', '.join(_INDICES)}, not {self.model!r}")
        if self.model == "constant" and (self.pole, self.width_deg) != (None, None):
            raise ValueError("a constant index takes only `plane`")
        object.__setattr__(self, "width_deg", plain_by_name("width_deg", self.width_deg))
        plane, pole, width_deg = self._values()
        if not (0 <= plane <= 5 and 0 <= pole <= 5):
            raise ValueError("a spectral index is s in f^-s, from 0 to 5, such as 2.5")
        if not 0 < width_deg <= 90:
            raise ValueError(f"width_deg must be above 0 and at most 90, not {width_deg:g}")

    def evaluate(self, b_deg: ArrayLike) -> Floats:
        """Return the index at Galactic latitudes.

        Parameters
        ----------
        b_deg : array_like
            Galactic latitudes, in degrees.

        Returns
        -------
        ndarray
            The index at each.
        """
        b = np.asarray(plain(b_deg, "deg"), float)
        plane, pole, width_deg = self._values()
        if self.model == "gaussian":
            return pole - (pole - plane) * np.exp(-((b / width_deg) ** 2) / 2)
        if self.model == "step":
            return np.where(abs(b) <= width_deg + 1e-12, plane, pole)
        return np.full(b.shape, plane)

    def _values(self) -> tuple[float, ...]:
        pairs = zip((self.plane, self.pole, self.width_deg), _INDICES[self.model], strict=True)
        return tuple(default if given is None else given for given, default in pairs)


def in_map_precision(values: ArrayLike) -> Floats:
    """Return a value per pixel. A fine map's are in single precision, which halves its memory."""
    return np.asarray(values, np.float32 if np.size(values) > _FINE_PIXELS else np.float64)


def _areas_of(area_sr: Floats, known: Bools) -> Floats:
    """Return the known pixels' areas. Equal areas take no memory."""
    if np.ptp(area_sr):
        return area_sr[known]
    return np.broadcast_to(area_sr.flat[0], known.sum())


def _unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Convert degrees, overwriting them: a fine map's temporaries would be large."""
    np.radians(lon, out=lon)
    np.radians(lat, out=lat)
    vectors = np.empty((3, len(lon)), lon.dtype)
    np.cos(lon, out=vectors[0])
    np.sin(lon, out=vectors[1])
    np.sin(lat, out=vectors[2])
    vectors[:2] *= np.cos(lat, out=lat)
    return vectors

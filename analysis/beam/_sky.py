"""A sky survey, and the spectral index that takes it to other frequencies."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain, plain_by_name

CMB_K = 2.725
_FINE_PIXELS = 1_000_000
_INDICES = {"constant": (2.5, 2.5, 1.0), "gaussian": (2.4, 2.65, 8.5), "step": (2.5, 2.6, 10.0)}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SkyMap:
    """A survey at one frequency, as pixels in Galactic coordinates and in any order.

    Pixels that are blank (not finite) are left out of every sum, the beam's own included. Areas
    are equal unless given.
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
        area = np.asarray(4 * np.pi / values.size if area_sr is None else plain(area_sr, "sr"))
        if not lon.shape == lat.shape == values.shape or area.shape not in ((), values.shape):
            raise ValueError("a sky map needs a position and an area for every temperature")
        if not (np.isfinite(lon).all() and (abs(lat) <= 90).all() and (area >= 0).all()):
            raise ValueError("a sky map needs latitudes within 90 degrees and areas of at least 0")
        known = np.isfinite(values)
        if not known.any():
            raise ValueError("every pixel of the sky map is blank")
        self.__dict__.update(
            freq_mhz=freq,
            directions=_unit_vectors(lon[known], lat[known]),
            temperature_k=values[known],
            area_sr=area[known] if np.ptp(area) else np.broadcast_to(area.flat[0], known.sum()),
        )

    def __repr__(self) -> str:
        return f"<SkyMap: {len(self.temperature_k)} pixels at {self.freq_mhz:g} MHz>"


@dataclass(frozen=True)
class SpectralIndex:
    """The index s in T - 2.725 K ~ f^-s, against Galactic latitude b.

    - ``constant``: ``plane`` everywhere (2.5).
    - ``gaussian``: ``plane`` (2.4) at b = 0, going to ``pole`` (2.65) as a Gaussian whose
      standard deviation is ``width_deg`` (8.5).
    - ``step``: ``plane`` (2.5) within ``width_deg`` (10) of the plane, and ``pole`` (2.6) beyond.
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
        """Return the index at Galactic latitudes."""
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

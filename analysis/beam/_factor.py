"""A beam under a sky: its weighted temperatures at each LST, and their average over a night."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, band_slice, plain
from edges_archive.analysis.astrometry import LEGACY_SITE
from edges_archive.analysis.beam import _frames
from edges_archive.analysis.beam._beam import Beam, Sampler, Sampling
from edges_archive.analysis.beam._sky import CMB_K, SkyMap, SpectralIndex
from edges_archive.analysis.beam._terms import (
    Averaging,
    BeamTerms,
    ClockTable,
    checked_step,
    clock_hours,
)
from edges_archive.analysis.models import LinearModel

Definition = Literal["sky_at_each_frequency", "sky_at_reference"]
Coordinates = Literal["legacy", "astropy"]

CONSTANT_INDEX = SpectralIndex()
_PIXELS_AT_ONCE = 1 << 17
# The beam's table is read once for this many sidereal times.
_TIMES_AT_ONCE = 8


class BeamSky:
    """A beam and a sky, set up once for any number of nights. The defaults are B18's.

    Parameters
    ----------
    beam : Beam
        The antenna's beam.
    sky : SkyMap
        The survey.
    definition : {"sky_at_each_frequency", "sky_at_reference"}
        Whether the sky is scaled to each frequency, or held at the reference frequency.
    index : SpectralIndex
        The sky's spectral index.
    sampling : {"nearest", "bilinear", "spline"}
        How the beam is read between its grid points.
    coordinates : {"legacy", "astropy"}
        "legacy" has no precession. "astropy" gives apparent places at ``time_utc``.
    time_utc : datetime64, str or Time
        The date of the observation, for "astropy" coordinates.
    latitude_deg : float
        The site's latitude, in degrees.
    azimuth_deg : float
        Where the beam's azimuth 0 points, in degrees from north through east.
    reference_mhz : float
        Where the factor is 1, in MHz. The reference beam is the tabulated one nearest to it, the
        lower on a tie.
    band_mhz : (float, float), optional
        Limits on the beam's frequencies, in MHz. Those used are in the attribute ``freq_mhz``.

    Raises
    ------
    ValueError
        If the beam does not cover ``reference_mhz``, or a choice is unknown.

    Examples
    --------
    >>> from edges_archive.analysis.simulation import dipole_beam, model_galaxy
    >>> l_deg, b_deg = np.meshgrid(np.arange(0, 360, 10), np.arange(-85, 90, 10))
    >>> sky = SkyMap(408, l_deg, b_deg, model_galaxy(l_deg, b_deg), np.cos(np.radians(b_deg)))
    >>> pair = BeamSky(dipole_beam(np.arange(40, 101, 2)), sky)
    >>> pair.factor([75.0], lst_hours=[2, 4, 6]).round(9).tolist()
    [1.0]
    """

    def __init__(
        self,
        beam: Beam,
        sky: SkyMap,
        *,
        definition: Definition = "sky_at_each_frequency",
        index: SpectralIndex = CONSTANT_INDEX,
        sampling: Sampling = "nearest",
        coordinates: Coordinates = "legacy",
        time_utc: Any = "NaT",
        latitude_deg: float = LEGACY_SITE.latitude_deg,
        azimuth_deg: float = 354.0,
        reference_mhz: float = 75.0,
        band_mhz: tuple[float, float] | None = None,
    ) -> None:
        _check_choice("definition", definition, Definition)
        _check_choice("sampling", sampling, Sampling)
        _check_choice("coordinates", coordinates, Coordinates)
        band = slice(None) if band_mhz is None else band_slice(beam.freq_mhz, band_mhz)
        self.freq_mhz = beam.freq_mhz[band]
        self._reference_mhz = float(plain(reference_mhz, "MHz"))
        self._check_covers("reference_mhz", np.array([self._reference_mhz]))
        self._reference = int(abs(self.freq_mhz - self._reference_mhz).argmin())
        self._pointing = (float(plain(latitude_deg, "deg")), float(plain(azimuth_deg, "deg")))
        if not (abs(self._pointing[0]) <= 90 and math.isfinite(self._pointing[1])):
            raise ValueError("latitude_deg must be within 90 degrees, and azimuth_deg finite")
        self._sky, self._sampler = sky, Sampler(beam.gain[band], sampling)
        self._nearest = None
        if coordinates == "legacy":
            self._frame = _frames.legacy_equatorial()
            if sampling == "nearest":
                self._nearest = self._sampler.nearest_cells()
        else:
            self._frame = _frames.apparent_equatorial(time_utc)
        self._scale_sky(index, definition)
        self._fine_grid = functools.lru_cache(maxsize=2)(self._tabulate)

    def temperatures_k(
        self, lst_hours: ArrayLike, *, lst_step_hours: float | None = None
    ) -> tuple[Floats, Floats]:
        """Return the beam factor's numerator and denominator.

        Parameters
        ----------
        lst_hours : array_like, shape (times,)
            Sidereal times, in hours.
        lst_step_hours : float, optional
            With this step in hours, both are tabulated round the clock once, and interpolated.

        Returns
        -------
        numerator, denominator : ndarray, shape (times, frequencies)
            The sky's temperature in K through each frequency's beam, and through the reference
            beam.

        Raises
        ------
        ValueError
            If a time is not finite, or the beam sees no pixel of the map.
        """
        hours = np.atleast_1d(np.asarray(plain(lst_hours, "h"), float))
        if hours.ndim != 1 or not len(hours) or not np.isfinite(hours).all():
            raise ValueError("lst_hours must be a row of one or more finite times")
        if lst_step_hours is None:
            both = self._at(hours)
        else:
            both = self._fine_grid(checked_step(lst_step_hours)).at(hours)
        return both[:, 0], both[:, 1]

    def factor(
        self,
        freq_mhz: ArrayLike,
        lst_hours: ArrayLike,
        *,
        averaging: Averaging = "ratio_of_means",
        lst_step_hours: float | None = None,
        model: LinearModel | None = None,
    ) -> Floats:
        """Return the beam factor averaged over some sidereal times.

        Parameters
        ----------
        freq_mhz : array_like, shape (channels,)
            The data's frequencies, in MHz.
        lst_hours : array_like
            Sidereal times, in hours.
        averaging : {"ratio_of_means", "mean_of_ratios"}
            How the times are combined.
        lst_step_hours : float, optional
            As for `temperatures_k`.
        model : LinearModel, optional
            Takes the factor from the beam's frequencies to the data's. By default a Fourier
            series with a term for each of them (at most 31), and a period of 1.2 times their band.

        Returns
        -------
        ndarray, shape (channels,)
            The factor, which is 1 at ``reference_mhz``.

        Raises
        ------
        ValueError
            If the beam does not cover the data's frequencies.
        """
        _check_choice("averaging", averaging, Averaging)
        freq = np.atleast_1d(np.asarray(plain(freq_mhz, "MHz"), float))
        self._check_covers("the data", freq)
        numerator, denominator = self.temperatures_k(lst_hours, lst_step_hours=lst_step_hours)
        terms = BeamTerms(self.freq_mhz, numerator, denominator, self._reference_mhz)
        return terms.factor(freq, averaging, model)

    def _check_covers(self, what: str, freq: Floats) -> None:
        low, high = self.freq_mhz[[0, -1]]
        if (outside := ~((freq >= low) & (freq <= high))).any():
            raise ValueError(
                f"the beam covers {low:g}-{high:g} MHz, but not {what} at {freq[outside][0]:g} MHz"
            )

    def _scale_sky(self, index: SpectralIndex, definition: Definition) -> None:
        """Write the sky as a short sum of maps times spectra: a series in the index's spread."""
        reference_mhz = self.freq_mhz[self._reference]
        logs = np.log(self.freq_mhz / reference_mhz) * (definition == "sky_at_each_frequency")
        plane, pole = index.evaluate([0, 90])
        middle, sky = (plane + pole) / 2, self._sky
        self._brightness = np.empty_like(sky.temperature_k)
        self._spread = None if plane == pole else np.empty_like(self._brightness)
        for part in self._parts():
            indices = index.evaluate(np.degrees(np.arcsin(sky.directions[2, part])))
            scale = (reference_mhz / sky.freq_mhz) ** -indices * sky.area_sr[part]
            self._brightness[part] = scale * (sky.temperature_k[part] - CMB_K)
            if self._spread is not None:
                self._spread[part] = middle - indices
        spectra, reach = [np.exp(-middle * logs)], abs(plane - pole) / 2 * abs(logs).max()
        while reach ** len(spectra) / math.factorial(len(spectra)) > 1e-12:
            spectra.append(spectra[-1] * logs / len(spectra))
        self._spectra = np.array(spectra)

    def _parts(self) -> Iterator[slice]:
        starts = range(0, len(self._brightness), _PIXELS_AT_ONCE)
        return (slice(start, start + _PIXELS_AT_ONCE) for start in starts)

    def _at(self, lst_hours: Floats) -> Floats:
        """Return the numerator and denominator, with axes of time, those two, and frequency."""
        starts = range(0, len(lst_hours), _TIMES_AT_ONCE)
        through = np.concatenate([self._through(lst_hours[i : i + _TIMES_AT_ONCE]) for i in starts])
        if (blind := ~(through[:, 0] > 0).all(axis=1)).any():
            raise ValueError(
                f"the beam sees no pixel of the sky map at LST {lst_hours[blind][0]:g} h"
            )
        means = through[:, 1:] / through[:, :1]
        beams = (means, means[..., self._reference, None])
        return CMB_K + np.stack([(self._spectra * seen).sum(axis=1) for seen in beams], axis=1)

    def _through(self, lst_hours: Floats) -> Floats:
        """Return each map summed through the beam, with axes of time, map and frequency."""
        table = self._sampler.table
        sums = np.zeros((len(lst_hours), 1 + len(self._spectra), table.shape[1]))
        turns = [_frames.to_antenna(lst, *self._pointing) for lst in lst_hours]
        rotation, velocity = self._frame
        for part in self._parts():
            directions = np.ascontiguousarray(self._sky.directions[:, part], float)
            maps = self._maps(part)
            for total, turn in zip(sums, turns, strict=True):
                if self._nearest:
                    self._nearest.add(total, turn @ rotation, directions, maps)
                else:
                    self._add_sampled(total, turn @ rotation @ directions, turn @ velocity, maps)
        return (sums.reshape(-1, table.shape[1]) @ table.T).reshape(*sums.shape[:2], -1)

    def _maps(self, part: slice) -> Floats:
        """Return the pixels' areas, and then each map of the sky's series."""
        maps = [self._sky.area_sr[part], self._brightness[part]]
        if self._spread is not None:
            for _ in self._spectra[1:]:
                maps.append(maps[-1] * self._spread[part])
        return np.array(maps, float)

    def _add_sampled(self, sums: Floats, vectors: Floats, velocity: Floats, maps: Floats) -> None:
        """Add the pixels above the horizon to the beam's cells, allowing for aberration."""
        up = np.flatnonzero(vectors[2] > -velocity[2])
        x, y, z = (axis[up] + shift for axis, shift in zip(vectors, velocity, strict=True))
        if velocity.any():
            z /= np.sqrt(x * x + y * y + z * z)
        visible = [one[up] for one in maps]
        for cell, share in self._sampler.cells(np.arctan2(y, x), np.arcsin(np.minimum(z, 1))):
            for total, values in zip(sums, visible, strict=True):
                if share is not None:
                    values = values * share
                total += np.bincount(cell, values, len(total))

    def _tabulate(self, step_hours: float) -> ClockTable:
        return ClockTable(self._at(clock_hours(step_hours)))


def _check_choice(name: str, value: str, choices: Any) -> None:
    if value not in get_args(choices):
        raise ValueError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}")

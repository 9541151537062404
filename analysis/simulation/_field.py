"""What the receiver sees in the field: the sky through the antenna, RFI, and bad cycles."""

from dataclasses import dataclass

import numpy as np

from edges_archive.analysis import EDGES_SITE
from edges_archive.analysis._basics import Floats, Times
from edges_archive.analysis.astrometry import lst_hours
from edges_archive.analysis.beam import Beam, BeamSky, SkyMap
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.networks import add_loss, balun_gain
from edges_archive.analysis.simulation._instrument import antenna_reflection, held, model_receiver
from edges_archive.analysis.simulation._lab import ROOM_K

# Each is named for the filter that is meant to catch it.
FAULTS = ("adc", "power_percent", "orbcomm", "fm", "rms")
FM_STATIONS_MHZ = (89.3, 92.9, 96.1, 97.7, 101.7, 105.3)


@dataclass(frozen=True)
class Field:
    """An antenna under a sky, with its receiver, on the spectrometer's channels."""

    freq_mhz: Floats
    beam: Beam
    sky: SkyMap
    signal: Signal

    def sky_k(self, time_utc: Times) -> Floats:
        """Return the antenna temperature at each time, with the signal in it."""
        from scipy.interpolate import CubicSpline

        pair = BeamSky(
            self.beam,
            self.sky,
            sampling="bilinear",
            coordinates="astropy",
            time_utc=time_utc[0],
            latitude_deg=EDGES_SITE.latitude_deg,
        )
        known_mhz, freq = pair.freq_mhz, held(self.freq_mhz)
        flattened = pair.temperatures_k(lst_hours(time_utc))[0] * known_mhz**2.5
        spline = CubicSpline(known_mhz, flattened, axis=1)
        return spline(freq.clip(*known_mhz[[0, -1]])) * freq**-2.5 + self.signal.evaluate(freq)

    def q(self, sky_k: Floats) -> Floats:
        """Return the receiver's Q for these antenna temperatures."""
        reflection = antenna_reflection(self.freq_mhz)
        delivered_k = add_loss(sky_k, balun_gain(held(self.freq_mhz), reflection), ROOM_K)
        return model_receiver(self.freq_mhz).q(delivered_k, reflection)

    def interference_k(self, faults: list[str], generator: np.random.Generator) -> Floats:
        """Return faint FM stations in every cycle, and the fault of each cycle that has one."""
        added = np.zeros((len(faults), len(self.freq_mhz)))
        stations = self.freq_mhz.searchsorted(FM_STATIONS_MHZ)
        added[:, stations] = generator.uniform(5, 60, (len(faults), len(stations)))
        for row, fault in zip(added, faults, strict=True):
            row += self._fault_k(fault)
        return added

    def damp_k(self) -> Floats:
        """Return the ripple that water on the antenna leaves in a whole night."""
        return 0.9 * np.sin(2 * np.pi * self.freq_mhz / 9.0)

    def _fault_k(self, fault: str) -> Floats:
        freq = self.freq_mhz
        added = np.zeros(len(freq))
        if fault == "power_percent":  # broadband noise above the band, as from electronics
            added += 1e4 * ((freq - 102) / 10).clip(0, 1)
        elif fault == "orbcomm":  # a satellite passing overhead
            added[freq.searchsorted(137.6)] = 2e7
        elif fault == "fm":  # a distant station, reflected from a meteor's trail
            added[freq.searchsorted(FM_STATIONS_MHZ[1])] = 3e3
        elif fault == "rms":  # a solar burst
            added += 2500 * np.exp(-(((freq - 73) / 3) ** 2))
        return added

"""An invented EDGES-3: loads and a VNA inside the antenna, and a receiver that drifts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.networks import Coax, add_loss, calkit, coax
from edges_archive.analysis.receiver import Calibration
from edges_archive.analysis.simulation._instrument import held, model_receiver, reflection_of
from edges_archive.analysis.simulation._lab import analyser_errors, sweep_noise

_HOT_LINE = coax("ut141c_sp")
_LONG_CABLE = Coax(3.3, 7.2e-3, 2.7e-3, 3.5e7, permittivity=1.42, loss_tangent=2e-4)
_RECEIVER_LINE = _HOT_LINE.adjusted(
    length_m=0.108204, conductivity_factor=0.085, permittivity_factor=0.9876
)
_TERMINATIONS_OHM = {"ambient": 50.2 + 0.1j, "hot_load": 50.6 + 0.2j, "open": 1e9, "short": 0.0}
_SWEEP_LABELS = {"ambient": "amb", "hot_load": "hot", "open": "open", "short": "short"}


@dataclass(frozen=True)
class Edges3:
    """The instrument after some steps of drift, under a smooth sky with no beam chromaticity.

    One step of either drift spoils a calibrated sky by far more than a dip's depth.
    """

    receiver_drift: float = 0.0
    antenna_drift: float = 0.0

    @property
    def ambient_k(self) -> float:
        """The temperature of the ambient load and the cables."""
        return 303.0 + 1.5 * np.sin(self.receiver_drift)

    @property
    def hot_k(self) -> float:
        """The temperature of the hot load."""
        return 393.0 - 2.0 * np.sin(self.receiver_drift)

    def receiver(self, freq_mhz: Floats) -> Calibration:
        """Return the receiver's true calibration."""
        start, drift = model_receiver(freq_mhz), np.sin(0.7 * self.receiver_drift)
        return dataclasses.replace(
            start,
            t_ns_k=(1900 - 500 * np.sqrt(held(freq_mhz) / 75)) * (1 + 0.02 * drift),
            t_load_k=start.t_load_k + 2 * drift,
            t_cos_k=start.t_cos_k * (1 + 0.3 * drift),
            t_sin_k=start.t_sin_k * (1 + 0.3 * drift),
            reflection=start.reflection * (1 + 0.2j * drift),
        )

    def antenna(self, freq_mhz: Floats) -> Complexes:
        """Return the antenna's reflection."""
        x = held(freq_mhz) / (74 + 0.3 * np.sin(self.antenna_drift))
        return reflection_of(56 * x**0.4 + 42j * (x - 1 / x))

    def load_q(self, freq_mhz: Floats, source: str) -> Floats:
        """Return the Q of one of the four loads."""
        reflection = _load_reflection(freq_mhz, source)
        temperature_k: Floats | float = self.ambient_k
        if source == "hot_load":
            gain = _HOT_LINE.network(held(freq_mhz)).gain(reflection)
            temperature_k = add_loss(self.hot_k, gain, self.ambient_k)
        return self.receiver(freq_mhz).q(temperature_k, reflection)

    def sky_q(self, freq_mhz: Floats, signal: Signal) -> Floats:
        """Return the Q of the antenna, with the signal in its sky."""
        freq = held(freq_mhz)
        sky_k = 1750 * (freq / 75) ** -2.55 + signal.evaluate(freq)
        return self.receiver(freq_mhz).q(sky_k, self.antenna(freq_mhz))

    def sweeps(self, freq_mhz: Floats, generator: np.random.Generator) -> dict[str, Complexes]:
        """Return the VNA's raw readings, by the label that ends each file's name."""
        standards = dict(zip("OSL", calkit("edges3").reflections(freq_mhz), strict=True))
        at_input = {**standards, "ant": self.antenna(freq_mhz)}
        for source, label in _SWEEP_LABELS.items():
            at_input[label] = _load_reflection(freq_mhz, source)
        at_receiver = {f"lna_{label}": reflection for label, reflection in standards.items()}
        line = _RECEIVER_LINE.network(freq_mhz)
        at_receiver["lna"] = line.deembed(self.receiver(freq_mhz).reflection)
        readings = {}
        for reflections in (at_input, at_receiver):
            errors = analyser_errors(freq_mhz, generator)
            for label, reflection in reflections.items():
                readings[label] = errors.embed(reflection) + sweep_noise(len(freq_mhz), generator)
        return readings


def _load_reflection(freq_mhz: Floats, source: str) -> Complexes:
    line = _LONG_CABLE if source in ("open", "short") else _HOT_LINE
    return line.network(held(freq_mhz)).embed(reflection_of(_TERMINATIONS_OHM[source]))

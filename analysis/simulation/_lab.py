"""The calibration bench: four loads, a network analyser and the receiver's internal switch."""

from dataclasses import dataclass

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.networks import Coax, TwoPort, add_loss, calkit, cascade, coax
from edges_archive.analysis.simulation._instrument import held, model_receiver, reflection_of

KIT = "85033e"
RECEIVER_MATCH_OHM, SWITCH_MATCH_OHM = 50.03, 49.94
ROOM_K = 296.0

_LONG_CABLE = Coax(7.5, 7.2e-3, 2.7e-3, 3.5e7, permittivity=1.42, loss_tangent=2e-4)
_SWITCH_LINE = coax("ut141c_sp").adjusted(length_m=0.08)
_WARM_UP_HOURS = 0.15


@dataclass(frozen=True)
class LabLoad:
    """A source for the receiver: a termination at a temperature, behind a line in the room."""

    termination_ohm: complex
    settled_k: float
    line: Coax

    def reflection(self, freq_mhz: Floats) -> Complexes:
        return self.line.network(held(freq_mhz)).embed(reflection_of(self.termination_ohm))

    def physical_k(self, hours: Floats) -> Floats:
        """Return the termination's temperature, some hours after it was connected."""
        return self.settled_k + (ROOM_K - self.settled_k) * np.exp(-hours / _WARM_UP_HOURS)

    def delivered_k(self, freq_mhz: Floats, hours: Floats) -> Floats:
        """Return the temperature at the receiver, by time and frequency."""
        gain = self.line.network(held(freq_mhz)).gain(self.reflection(freq_mhz))
        return add_loss(self.physical_k(hours)[:, None], gain, ROOM_K)


HOT_LOAD_CABLE = coax("ut141c_sp").adjusted(length_m=0.2)
LOADS = {
    "ambient": LabLoad(50.2 + 0.1j, ROOM_K, HOT_LOAD_CABLE),
    "hot_load": LabLoad(50.6 + 0.2j, 399.0, HOT_LOAD_CABLE),
    "open": LabLoad(1e9, ROOM_K, _LONG_CABLE),
    "short": LabLoad(0.0, ROOM_K, _LONG_CABLE),
}


def sweeps(freq_mhz: Floats, generator: np.random.Generator) -> dict[str, dict[str, Complexes]]:
    """Return the analyser's raw readings, by source and sweep.

    Its errors drift from one set to the next, so each set needs its own standards.
    """
    switch = _SWITCH_LINE.network(freq_mhz)
    internal = {"open": 1.0, "short": -1.0, "match": 0.0}

    def kit(match_ohm: float) -> dict[str, Complexes]:
        reflections = calkit(KIT, resistance_ohm=match_ohm).reflections(freq_mhz)
        return dict(zip(internal, reflections, strict=True))

    external = {f"external_{key}": switch.embed(g) for key, g in kit(SWITCH_MATCH_OHM).items()}
    true: dict[str, dict] = {
        "receiver": {**kit(RECEIVER_MATCH_OHM), "device": model_receiver(freq_mhz).reflection},
        "switch": {**internal, **external},
    }
    for source, load in LOADS.items():
        true[source] = {**internal, "device": switch.embed(load.reflection(freq_mhz))}
    readings = {}
    for source, reflections in true.items():
        errors = analyser_errors(freq_mhz, generator)
        readings[source] = {
            sweep: errors.embed(reflection) + sweep_noise(len(freq_mhz), generator)
            for sweep, reflection in reflections.items()
        }
    return readings


def sweep_noise(points: int, generator: np.random.Generator) -> Complexes:
    """Return the noise left in a well-averaged sweep."""
    return np.array([2e-6, 2e-6j]) @ generator.standard_normal((2, points))


def analyser_errors(freq_mhz: Floats, generator: np.random.Generator) -> TwoPort:
    """Return the network between a VNA's receivers and its port, as it is for one set of sweeps."""
    directivity, tracking, match = generator.normal([0.003, 0.99, 0.005], 3e-4)
    port = TwoPort(*np.outer([directivity, tracking, match], np.ones(len(freq_mhz))))
    return cascade(port, _SWITCH_LINE.adjusted(length_m=0.7).network(freq_mhz))

"""Noticing a calibration setting that was given in the wrong unit."""

from dataclasses import dataclass

from edges_archive.analysis.networks import Coax, coax
from edges_archive.analysis.pipeline import warn


@dataclass(frozen=True)
class PlausibleSize:
    """The sizes that a kind of setting has in practice, and those that it can have at all."""

    unit: str
    usual: tuple[float, float]
    possible: tuple[float, float]

    def check(self, name: str, value: float | None) -> None:
        """Refuse an impossible size, and warn of an unusual one. Zero and None pass."""
        if not value:
            return
        low, high = self.usual
        doubt = f"{name} = {value:g} is outside the usual {low:g} to {high:g} {self.unit}"
        if not self.possible[0] <= abs(value) <= self.possible[1]:
            raise ValueError(f"{doubt}; give it in {self.unit}")
        if not low <= abs(value) <= high:
            warn(f"{doubt}; check that it is in {self.unit}")


# A load in liquid nitrogen, or a noise source, is unusual but can be meant.
ROOM_TEMPERATURE = PlausibleSize("K", usual=(200, 350), possible=(1e-3, 1e4))
HOT_TEMPERATURE = PlausibleSize("K", usual=(250, 600), possible=(1e-3, 1e6))
MATCH_RESISTANCE = PlausibleSize("ohm", usual=(45, 55), possible=(1, 1000))
STANDARD_DELAY = PlausibleSize("ps", usual=(1, 500), possible=(1e-3, 1e4))
REFLECTION_DELAY = PlausibleSize("ns", usual=(1e-3, 500), possible=(1e-5, 1e4))
CABLE_LENGTH = PlausibleSize("m", usual=(1e-3, 2), possible=(0, 100))

_LINE_LENGTH = PlausibleSize("m", usual=(1e-3, 30), possible=(0, 1e4))
_DIAMETER = PlausibleSize("m", usual=(1e-4, 0.1), possible=(0, 1))
_CONDUCTIVITY = PlausibleSize("S/m", usual=(1e4, float("inf")), possible=(0, float("inf")))


def check_line(name: str, line: str | Coax) -> None:
    """Refuse a line that is unknown, and doubt one whose sizes are not in SI units."""
    found = coax(line)
    _LINE_LENGTH.check(f"{name}.length_m", found.length_m)
    _DIAMETER.check(f"{name}.outer_diameter_m", found.outer_diameter_m)
    _CONDUCTIVITY.check(f"{name}.outer_conductivity", found.outer_conductivity)
    _CONDUCTIVITY.check(f"{name}.inner_conductivity", found.inner_conductivity)

"""Models of calibration standards: a termination behind a lossy offset line."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, plain
from edges_archive.analysis.networks._two_port import REFERENCE_OHM


@dataclass(frozen=True)
class Standard:
    """One calibration standard, as a kit's data sheet gives it.

    A standard is a termination behind a short, lossy line. With a capacitance the termination is
    an open. Otherwise it is a resistance in series with an inductance.

    Parameters
    ----------
    delay_ps : float
        One-way delay of the line, in ps.
    loss_gohm_per_s : float
        Loss of the line at 1 GHz, in Gohm/s.
    resistance_ohm : float
        Resistance of the termination, in ohm.
    capacitance_f : tuple of float
        Capacitance in F, as a polynomial in frequency (Hz) with the constant first.
    inductance_h : tuple of float
        Inductance in H, in the same form.
    offset_ohm : float
        Impedance of the line, in ohm.

    Raises
    ------
    ValueError
        If a value is negative, or an open also has a resistance or an inductance.
    """

    delay_ps: float = 0.0
    loss_gohm_per_s: float = 0.0
    resistance_ohm: float = 0.0
    capacitance_f: tuple[float, ...] = ()
    inductance_h: tuple[float, ...] = ()
    offset_ohm: float = REFERENCE_OHM

    def __post_init__(self) -> None:
        for name in ("delay_ps", "loss_gohm_per_s", "resistance_ohm", "offset_ohm"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"a standard's {name} must be finite and not negative")
        if self.capacitance_f and (self.inductance_h or self.resistance_ohm):
            raise ValueError("a standard with a capacitance has no resistance or inductance")

    def reflection(self, freq_mhz: ArrayLike) -> Complexes:
        """Return the reflection coefficient at the standard's connector.

        Parameters
        ----------
        freq_mhz : array_like
            Frequencies in MHz, above 0.

        Returns
        -------
        ndarray of complex
            The reflection at each frequency.
        """
        freq_hz = 1e6 * positive_frequencies(freq_mhz)
        omega, delay_s = 2 * np.pi * freq_hz, self.delay_ps * 1e-12
        loss = self.loss_gohm_per_s * 1e9 * np.sqrt(freq_hz / 1e9)
        step = _reflection(self.offset_ohm + (1 - 1j) * loss / (2 * omega))
        travel = np.exp(-2j * omega * delay_s - (1 + 1j) * loss * delay_s / self.offset_ohm)
        end = self._termination(freq_hz)
        reflected = step * (1 - travel - step * end) + travel * end
        return reflected / (1 - step * (travel * step + end * (1 - travel)))

    def _termination(self, freq_hz: Floats) -> Complexes:
        omega = 2 * np.pi * freq_hz
        if self.capacitance_f:
            admittance: Any = 1j * omega * polyval(freq_hz, self.capacitance_f) * REFERENCE_OHM
            return (1 - admittance) / (1 + admittance)
        reactance = omega * polyval(freq_hz, self.inductance_h or (0.0,))
        return _reflection(self.resistance_ohm + 1j * reactance)


@dataclass(frozen=True)
class Calkit:
    """The three standards of a calibration kit.

    Parameters
    ----------
    open, short, match : Standard
        The open circuit, the short circuit and the matched load.
    """

    open: Standard
    short: Standard
    match: Standard

    def reflections(self, freq_mhz: ArrayLike) -> tuple[Complexes, ...]:
        """Return the true reflections of the three standards.

        Parameters
        ----------
        freq_mhz : array_like
            Frequencies in MHz, above 0.

        Returns
        -------
        tuple of ndarray
            The open's, the short's and the match's complex reflection at each frequency.
        """
        return tuple(part.reflection(freq_mhz) for part in (self.open, self.short, self.match))


_KITS = {
    "85033e": Calkit(
        Standard(29.243, 2.2, capacitance_f=(49.43e-15, -310.1e-27, 23.17e-36, -0.1597e-45)),
        Standard(31.785, 2.36, inductance_h=(2.077e-12, -108.5e-24, 2.171e-33, -0.01e-42)),
        Standard(30.0, 2.3, 50.0),
    ),
    "edges3": Calkit(Standard(33.0, 2.3, 1e9), Standard(33.0, 2.3), Standard(33.0, 2.3, 49.8)),
    "ideal": Calkit(Standard(capacitance_f=(0.0,)), Standard(), Standard(resistance_ohm=50.0)),
}


def calkit(
    kit: str | Calkit, *, resistance_ohm: float | None = None, match_delay_ps: float | None = None
) -> Calkit:
    """Return a calibration kit, with its match as measured.

    Parameters
    ----------
    kit : str or Calkit
        "85033e", "edges3", "ideal" or your own.
    resistance_ohm : float, optional
        Measured resistance of the match, in ohm. By default the kit's nominal value.
    match_delay_ps : float, optional
        Delay of the match, in ps. The 85033E's is 30 ps, as in B18; edges-analysis uses 38 ps.

    Returns
    -------
    Calkit
        The kit.

    Raises
    ------
    ValueError
        If there is no kit of that name.

    Examples
    --------
    >>> calkit("85033e", resistance_ohm=50.12).match.resistance_ohm
    50.12
    """
    if isinstance(kit, str):
        key = kit.lower().removeprefix("agilent_").removeprefix("keysight_")
        if key not in _KITS:
            raise ValueError(f"no calkit {kit!r}; choose from {', '.join(_KITS)}")
        kit = _KITS[key]
    changes = {
        "resistance_ohm": plain(resistance_ohm, "ohm"),
        "delay_ps": plain(match_delay_ps, "ps"),
    }
    given = {name: value for name, value in changes.items() if value is not None}
    return dataclasses.replace(kit, match=dataclasses.replace(kit.match, **given))


def positive_frequencies(freq_mhz: ArrayLike) -> Floats:
    """Return frequencies in MHz, refusing those at which a skin-effect model means nothing."""
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    if not (freq > 0).all():
        raise ValueError("frequencies must be above 0 MHz")
    return freq


def _reflection(impedance_ohm: Any) -> Complexes:
    return (impedance_ohm - REFERENCE_OHM) / (impedance_ohm + REFERENCE_OHM)

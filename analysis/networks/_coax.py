"""Coaxial lines from their dimensions and materials."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import plain
from edges_archive.analysis.networks._calkits import positive_frequencies
from edges_archive.analysis.networks._two_port import REFERENCE_OHM, TwoPort

_MU_0 = 4e-7 * math.pi
# Rounded as in B18. The exact value moves the balun's gain by 8e-8.
_EPSILON_0 = 8.854e-12
_INCH_M = 0.0254
_COPPER = 5.96e7


@dataclass(frozen=True)
class Coax:
    """A uniform coaxial line, with skin-effect and dielectric loss.

    Parameters
    ----------
    length_m : float
        Length in m. A negative length gives the network that undoes the line.
    outer_diameter_m, inner_diameter_m : float
        Diameters of the two conductors, in m.
    outer_conductivity, inner_conductivity : float
        Their conductivities, in S/m. The default is copper's.
    permittivity : float
        Relative permittivity of the dielectric.
    loss_tangent : float
        Loss tangent of the dielectric.

    Raises
    ------
    ValueError
        If no line can have these dimensions or materials.
    """

    length_m: float
    outer_diameter_m: float
    inner_diameter_m: float
    outer_conductivity: float = _COPPER
    inner_conductivity: float = _COPPER
    permittivity: float = 1.0
    loss_tangent: float = 0.0

    def __post_init__(self) -> None:
        for name in ("length_m", "outer_diameter_m", "inner_diameter_m"):
            object.__setattr__(self, name, float(plain(getattr(self, name), "m")))
        if not all(map(math.isfinite, dataclasses.astuple(self))):
            raise ValueError("a line's dimensions and materials must be finite")
        if not 0 < self.inner_diameter_m < self.outer_diameter_m:
            raise ValueError("inner_diameter_m must be above 0 and below outer_diameter_m")
        if min(self.outer_conductivity, self.inner_conductivity, self.permittivity) <= 0:
            raise ValueError("a line's conductivities and permittivity must be positive")
        if self.loss_tangent < 0:
            raise ValueError("loss_tangent must not be negative")

    def adjusted(
        self,
        *,
        length_m: float | None = None,
        conductivity_factor: float = 1.0,
        permittivity_factor: float = 1.0,
    ) -> "Coax":
        """Return the line at another length, or with its materials scaled to fit a measurement.

        Parameters
        ----------
        length_m : float, optional
            The new length, in m.
        conductivity_factor : float
            Multiplies both conductivities.
        permittivity_factor : float
            Multiplies the permittivity.

        Returns
        -------
        Coax
            The changed line.
        """
        if length_m is None:
            length_m = self.length_m
        return dataclasses.replace(
            self,
            length_m=length_m,
            outer_conductivity=self.outer_conductivity * conductivity_factor,
            inner_conductivity=self.inner_conductivity * conductivity_factor,
            permittivity=self.permittivity * permittivity_factor,
        )

    def network(self, freq_mhz: ArrayLike) -> TwoPort:
        """Return the line's S-parameters.

        Parameters
        ----------
        freq_mhz : array_like
            Frequencies in MHz, above 0.

        Returns
        -------
        TwoPort
            The S-parameters at each frequency.
        """
        omega = 2e6 * np.pi * positive_frequencies(freq_mhz)
        walls = 1 / (self.inner_diameter_m * math.sqrt(self.inner_conductivity))
        walls += 1 / (self.outer_diameter_m * math.sqrt(self.outer_conductivity))
        resistance = np.sqrt(omega * _MU_0 / 2) * walls / np.pi
        shape = math.log(self.outer_diameter_m / self.inner_diameter_m) / (2 * np.pi)
        impedance = (1 + 1j) * resistance + 1j * omega * _MU_0 * shape
        admittance = omega * _EPSILON_0 * self.permittivity / shape * (self.loss_tangent + 1j)
        ratio = np.sqrt(impedance / admittance) / REFERENCE_OHM
        path = np.sqrt(impedance * admittance) * self.length_m
        denominator = (ratio**2 + 1) * np.sinh(path) + 2 * ratio * np.cosh(path)
        reflected = (ratio**2 - 1) * np.sinh(path) / denominator
        through = 2 * ratio / denominator
        return TwoPort(reflected, through**2, reflected, through)


_LINES = {
    "low_balun": Coax(
        43.6 * _INCH_M, 0.75 * _INCH_M, 0.3125 * _INCH_M, 0.29 * _COPPER, _COPPER, 1.07
    ),
    "sc3792": Coax(
        0.03, 0.161 * _INCH_M, 0.05 * _INCH_M, 0.024 * _COPPER, 0.24 * _COPPER, 2.05, 2e-4
    ),
    "ut141c_sp": Coax(
        4 * _INCH_M, 0.1175 * _INCH_M, 0.0362 * _INCH_M, 0.8 * _COPPER, _COPPER, 2.05, 2e-4
    ),
}


def coax(line: str | Coax) -> Coax:
    """Return a built-in line by name.

    Parameters
    ----------
    line : str or Coax
        "low_balun" and "sc3792" are the low-band antenna's balun and connector. "ut141c_sp" is
        the 4 inches of semi-rigid cable before EDGES-3's hot load. A `Coax` is returned as it is.

    Returns
    -------
    Coax
        The line.

    Raises
    ------
    ValueError
        If there is no line of that name.
    """
    if isinstance(line, Coax):
        return line
    if line not in _LINES:
        raise ValueError(f"no line {line!r}; choose from {', '.join(_LINES)}, or give its sizes")
    return _LINES[line]

"""Two-ports, and the three ways to join them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, plain

REFERENCE_OHM = 50.0
_IDENTITY = np.eye(2)


@dataclass(frozen=True, eq=False)
class TwoPort:
    """S-parameters at each frequency. Port 1 faces the VNA or receiver.

    Parameters
    ----------
    s11 : array_like
        The complex reflection at port 1.
    s12s21 : array_like
        The product of the two transmissions, which is all that one-port measurements give.
    s22 : array_like
        The complex reflection at port 2.
    s21 : array_like, optional
        The transmission from port 1 to port 2. Only the matrices `s` and `t`, and the series and
        parallel joins, need it.

    Examples
    --------
    >>> attenuator = TwoPort(0, 0.25, 0)
    >>> float(attenuator.embed(1.0).real)
    0.25
    """

    s11: Complexes
    s12s21: Complexes
    s22: Complexes
    s21: Complexes | None = None

    def __post_init__(self) -> None:
        names = ["s11", "s12s21", "s22"]
        if self.s21 is not None:
            names.append("s21")
        arrays = np.broadcast_arrays(*(np.asarray(getattr(self, n), complex) for n in names))
        for name, array in zip(names, arrays, strict=True):
            object.__setattr__(self, name, array)

    @classmethod
    def from_s(cls, matrix: ArrayLike) -> "TwoPort":
        """Make a two-port from scattering matrices.

        Parameters
        ----------
        matrix : array_like, shape (..., 2, 2)
            A matrix for each frequency.

        Returns
        -------
        TwoPort
            The network.
        """
        s11, s12, s21, s22 = _elements(matrix)
        return cls(s11, s12 * s21, s22, s21)

    @classmethod
    def from_t(cls, matrix: ArrayLike) -> "TwoPort":
        """Make a two-port from transfer matrices.

        Parameters
        ----------
        matrix : array_like, shape (..., 2, 2)
            A matrix for each frequency, as `t` gives them.

        Returns
        -------
        TwoPort
            The network.
        """
        t11, t12, t21, t22 = _elements(matrix)
        return cls(t12 / t22, (t11 * t22 - t12 * t21) / t22**2, -t21 / t22, 1 / t22)

    @property
    def s(self) -> Complexes:
        """The scattering matrices."""
        s21 = self._known_s21()
        s12 = np.divide(self.s12s21, s21, out=np.zeros_like(s21), where=s21 != 0)
        return _matrix(self.s11, s12, s21, self.s22)

    @property
    def t(self) -> Complexes:
        """The transfer matrices, with (b1, a1) = T (a2, b2), so that a cascade is their product."""
        s21 = self._known_s21()
        if (s21 == 0).any():
            raise ValueError("a two-port that transmits nothing has no transfer matrix")
        corner = self.s12s21 - self.s11 * self.s22
        return _matrix(corner / s21, self.s11 / s21, -self.s22 / s21, 1 / s21)

    def reciprocal(self, freq_mhz: ArrayLike) -> "TwoPort":
        """Split the product S12 S21 into two equal transmissions.

        Of the two square roots, this takes the one whose phase runs back to zero at 0 Hz.

        Parameters
        ----------
        freq_mhz : array_like
            The network's frequencies, in MHz.

        Returns
        -------
        TwoPort
            The network, with ``s21`` known.
        """
        phase = np.unwrap(np.angle(self.s12s21))
        at_zero = np.polyfit(np.asarray(plain(freq_mhz, "MHz"), float), phase, 1)[1]
        phase -= 2 * np.pi * np.round(at_zero / (2 * np.pi))
        root = np.sqrt(abs(self.s12s21)) * np.exp(0.5j * phase)
        return TwoPort(self.s11, self.s12s21, self.s22, root)

    def embed(self, reflection: ArrayLike) -> Complexes:
        """Return what port 1 reflects when a device is connected to port 2.

        Parameters
        ----------
        reflection : array_like
            The device's complex reflection.

        Returns
        -------
        ndarray of complex
            The reflection at port 1.
        """
        behind = np.asarray(reflection, complex)
        return self.s11 + self.s12s21 * behind / (1 - self.s22 * behind)

    def deembed(self, reflection: ArrayLike) -> Complexes:
        """Return the reflection of the device on port 2.

        Parameters
        ----------
        reflection : array_like
            The complex reflection seen at port 1.

        Returns
        -------
        ndarray of complex
            The device's own reflection.
        """
        excess = np.asarray(reflection, complex) - self.s11
        return excess / (self.s12s21 + self.s22 * excess)

    def gain(self, reflection: ArrayLike) -> Floats:
        """Return the available gain, 1 - loss, for a source on port 2.

        Parameters
        ----------
        reflection : array_like
            The source's complex reflection, as seen at port 1.

        Returns
        -------
        ndarray
            The gain at each frequency.

        Raises
        ------
        ValueError
            If the reflection is 1 or more in magnitude.
        """
        outer = np.asarray(reflection, complex)
        if (abs(outer) >= 1).any():
            raise ValueError("a source that reflects everything delivers no power, so has no gain")
        inner = self.deembed(outer)
        delivered = abs(self.s12s21) * (1 - abs(inner) ** 2)
        return delivered / ((1 - abs(outer) ** 2) * abs(1 - self.s22 * inner) ** 2)

    def _known_s21(self) -> Complexes:
        if self.s21 is None:
            raise ValueError("only the product S12 S21 is known; use reciprocal() to split it")
        return self.s21


def cascade(first: TwoPort, *others: TwoPort) -> TwoPort:
    """Join two-ports end to end.

    Parameters
    ----------
    first : TwoPort
        The one nearest the VNA or receiver.
    *others : TwoPort
        The rest, in order outwards.

    Returns
    -------
    TwoPort
        The whole chain.
    """
    return functools.reduce(_cascade_pair, others, first)


def series(first: TwoPort, *others: TwoPort) -> TwoPort:
    """Join two-ports in series at both ports, so that their impedance matrices add.

    Parameters
    ----------
    first : TwoPort
        One network, with ``s21`` known.
    *others : TwoPort
        The rest.

    Returns
    -------
    TwoPort
        The joined network.

    Raises
    ------
    ValueError
        If a network lacks ``s21``, or has no impedance matrix.
    """
    total = sum(_cayley(-part.s, "impedance") for part in (first, *others))
    return TwoPort.from_s(-_cayley(total, "scattering"))


def parallel(first: TwoPort, *others: TwoPort) -> TwoPort:
    """Join two-ports in parallel at both ports, so that their admittance matrices add.

    Parameters
    ----------
    first : TwoPort
        One network, with ``s21`` known.
    *others : TwoPort
        The rest.

    Returns
    -------
    TwoPort
        The joined network.

    Raises
    ------
    ValueError
        If a network lacks ``s21``, or has no admittance matrix.
    """
    total = sum(_cayley(part.s, "admittance") for part in (first, *others))
    return TwoPort.from_s(_cayley(total, "scattering"))


def renormalised(matrix: Complexes, reference_ohm: Sequence[float]) -> Complexes:
    """Return scattering matrices against 50 ohm, given each port's present reference."""
    ohm = np.asarray(reference_ohm, float)
    mismatch = np.diag((REFERENCE_OHM - ohm) / (REFERENCE_OHM + ohm))
    scale = (REFERENCE_OHM + ohm) / np.sqrt(ohm)
    moved = (matrix - mismatch) @ np.linalg.inv(np.eye(len(ohm)) - mismatch @ matrix)
    return moved * scale[:, None] / scale


def _cascade_pair(near: TwoPort, far: TwoPort) -> TwoPort:
    echo = 1 - near.s22 * far.s11
    s21 = None
    if near.s21 is not None and far.s21 is not None:
        s21 = near.s21 * far.s21 / echo
    return TwoPort(
        s11=near.embed(far.s11),
        s12s21=near.s12s21 * far.s12s21 / echo**2,
        s22=far.s22 + far.s12s21 * near.s22 / echo,
        s21=s21,
    )


def _cayley(matrix: Any, wanted: str) -> Any:
    """Return (1 + M)^-1 (1 - M), which turns S into normalised admittance and back."""
    if not (np.linalg.cond(_IDENTITY + matrix) < 1e14).all():
        raise ValueError(f"this join is singular: a part has no {wanted} matrix")
    return np.linalg.solve(_IDENTITY + matrix, _IDENTITY - matrix)


def _elements(matrix: ArrayLike) -> tuple[Complexes, ...]:
    array = np.asarray(matrix, complex)
    if array.shape[-2:] != (2, 2):
        raise ValueError(f"two-port matrices have shape (..., 2, 2), not {array.shape}")
    return array[..., 0, 0], array[..., 0, 1], array[..., 1, 0], array[..., 1, 1]


def _matrix(*elements: Complexes) -> Complexes:
    return np.stack(elements, axis=-1).reshape(*elements[0].shape, 2, 2)

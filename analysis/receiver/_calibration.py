"""The noise-wave equation: T_NS Q + T_L = Ka T + Ku T_unc + Kc T_cos + Ks T_sin."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, plain
from edges_archive.analysis.networks import interpolate

TEMPERATURES = ("t_ns_k", "t_load_k", "t_unc_k", "t_cos_k", "t_sin_k")
# The legacy convention for an uncalibrated temperature, 1000 Q + 300.
GUESS_NS_K, GUESS_LOAD_K = 1000.0, 300.0


def noise_wave_factors(source: ArrayLike, receiver: ArrayLike) -> tuple[Floats, ...]:
    """Return the four factors of the noise-wave equation.

    The equation is T_NS Q + T_L = Ka T + Ku T_unc + Kc T_cos + Ks T_sin.

    Parameters
    ----------
    source : array_like
        The source's complex reflection at each frequency.
    receiver : array_like
        The receiver's complex reflection at each frequency.

    Returns
    -------
    tuple of ndarray
        Ka, Ku, Kc and Ks, which have no unit.

    Raises
    ------
    ValueError
        If the receiver's reflection is 1 or more in magnitude.

    Examples
    --------
    >>> [round(float(k), 2) for k in noise_wave_factors(0.2j, 0)]
    [0.96, 0.04, 0.0, 0.2]
    """
    gamma, back = np.asarray(source, complex), np.asarray(receiver, complex)
    if (abs(back) >= 1).any():
        raise ValueError("the receiver's reflection must be below 1 in magnitude")
    with np.errstate(invalid="ignore"):  # NaN marks channels outside a model's range
        echo = 1 - gamma * back
        wave = gamma / (echo * np.sqrt(1 - abs(back) ** 2))
    power, returned = abs(gamma) ** 2, abs(echo) ** 2
    return (1 - power) / returned, power / returned, wave.real, wave.imag


def reach_coefficients(q: ArrayLike, source: ArrayLike, receiver: ArrayLike) -> dict[str, Floats]:
    """Return the noise-wave equation in the notation of the REACH pipeline.

    A source's temperature is the sum of each coefficient times the receiver's temperature of the
    same name.

    Parameters
    ----------
    q : array_like
        The source's Q at each frequency.
    source, receiver : array_like
        The complex reflections of the source and the receiver.

    Returns
    -------
    dict of str to ndarray
        The coefficients x_ns, x_load, x_unc, x_cos and x_sin.
    """
    ka, ku, kc, ks = noise_wave_factors(source, receiver)
    terms = {"x_ns": q, "x_load": 1.0, "x_unc": -ku, "x_cos": -kc, "x_sin": -ks}
    return {name: np.asarray(term) / ka for name, term in terms.items()}


@dataclass(frozen=True, eq=False)
class Calibration:
    """A receiver's five temperatures and its reflection, at each frequency.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Frequencies in MHz. Each other argument has this shape, or is one number.
    t_ns_k : array_like
        Excess temperature of the internal noise source, in K.
    t_load_k : array_like
        Temperature of the internal load, in K.
    t_unc_k, t_cos_k, t_sin_k : array_like
        The uncorrelated, cosine and sine noise waves, in K.
    reflection : array_like
        The receiver's complex reflection.

    Raises
    ------
    ValueError
        If an argument has another shape.

    Examples
    --------
    >>> matched = Calibration([75.0], 1000, 300, 0, 0, 0, reflection=0)
    >>> matched.temperature_k(q=1.5, source=0).tolist()
    [1800.0]
    """

    freq_mhz: Floats
    t_ns_k: Floats
    t_load_k: Floats
    t_unc_k: Floats
    t_cos_k: Floats
    t_sin_k: Floats
    reflection: Complexes

    def __post_init__(self) -> None:
        freq = np.atleast_1d(np.asarray(plain(self.freq_mhz, "MHz"), float))
        values = {name: np.asarray(plain(getattr(self, name), "K"), float) for name in TEMPERATURES}
        object.__setattr__(self, "freq_mhz", freq)
        for name, value in (*values.items(), ("reflection", np.asarray(self.reflection, complex))):
            if value.shape not in ((), freq.shape):
                raise ValueError(f"{name} has shape {value.shape}, for {len(freq)} channels")
            object.__setattr__(self, name, np.broadcast_to(value, freq.shape))

    def at(self, freq_mhz: ArrayLike) -> "Calibration":
        """Return the calibration on other channels.

        Parameters
        ----------
        freq_mhz : array_like
            The new frequencies, in MHz.

        Returns
        -------
        Calibration
            The interpolated calibration, which is NaN outside this one's band.
        """
        table = [getattr(self, name) for name in TEMPERATURES]
        table += [self.reflection.real, self.reflection.imag]
        ns, load, unc, cos, sin, re, im = interpolate(self.freq_mhz, table, freq_mhz)
        return Calibration(plain(freq_mhz, "MHz"), ns, load, unc, cos, sin, re + 1j * im)

    def temperature_k(self, q: ArrayLike, source: ArrayLike) -> Floats:
        """Turn Q into the source's temperature at the receiver's input.

        Parameters
        ----------
        q : array_like, shape (..., channels)
            The source's Q.
        source : array_like, shape (channels,)
            The source's complex reflection.

        Returns
        -------
        ndarray, shape (..., channels)
            The temperature, in K.
        """
        ka, waves_k = self._response(source)
        return (self.t_ns_k * np.asarray(q) + self.t_load_k - waves_k) / ka

    def q(self, temperature_k: ArrayLike, source: ArrayLike) -> Floats:
        """Return the Q that a source gives. This undoes `temperature_k`.

        Parameters
        ----------
        temperature_k : array_like, shape (..., channels)
            The source's temperature at the receiver's input, in K.
        source : array_like, shape (channels,)
            The source's complex reflection.

        Returns
        -------
        ndarray, shape (..., channels)
            Q, which has no unit.
        """
        ka, waves_k = self._response(source)
        return (ka * np.asarray(plain(temperature_k, "K")) + waves_k - self.t_load_k) / self.t_ns_k

    def _response(self, source: ArrayLike) -> tuple[Floats, Floats]:
        ka, ku, kc, ks = noise_wave_factors(source, self.reflection)
        return ka, ku * self.t_unc_k + kc * self.t_cos_k + ks * self.t_sin_k

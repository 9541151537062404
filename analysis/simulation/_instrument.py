"""The receiver, the antenna and the spectrometer. Each is defined from 0 to 200 MHz."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, plain
from edges_archive.analysis.networks import LOW_BAND_LINES, TwoPort, cascade, coax
from edges_archive.analysis.receiver import Calibration

# Below this the band-pass leaves nothing, and power laws are held level.
_LOWEST_MHZ = 20.0
_BACKEND_K = 120.0
_POWER_PER_K = 2e-12
_DIGITISER_K = 9.0


def held(freq_mhz: ArrayLike) -> Floats:
    """Return the frequencies at which to evaluate the models."""
    return np.maximum(np.asarray(plain(freq_mhz, "MHz"), float), _LOWEST_MHZ)


def model_receiver(freq_mhz: ArrayLike) -> Calibration:
    """Return the simulated receiver's true calibration.

    Parameters
    ----------
    freq_mhz : array_like
        Frequencies from 0 to 200 MHz.

    Returns
    -------
    Calibration
        Its five temperatures and its reflection.
    """
    x = held(freq_mhz) / 75
    # The amplifier's own noise comes back from 3 ns inside the receiver.
    wave_k = (-4 - 15j) * (0.7 + 0.3 * x) * np.exp(2j * np.pi * 75 * x * 3e-3)
    return Calibration(
        plain(freq_mhz, "MHz"),
        t_ns_k=1450 * x**-0.35,
        t_load_k=301 + 0.4 * x,
        t_unc_k=196 - 18 * x + 4 * x**2,
        t_cos_k=wave_k.real,
        t_sin_k=wave_k.imag,
        reflection=0.02 * (1.3 - 0.4 * x) * np.exp(1j * (2.2 - 0.6 * x)),
    )


def antenna_reflection(freq_mhz: ArrayLike) -> Complexes:
    """Return the simulated antenna's reflection: a broad resonance behind the low-band balun.

    Parameters
    ----------
    freq_mhz : array_like
        Frequencies from 0 to 200 MHz.

    Returns
    -------
    ndarray of complex
        The reflection at the receiver's input.
    """
    freq = held(freq_mhz)
    x = freq / 74
    return through_lines(freq).embed(reflection_of(56 * x**0.4 + 42j * (x - 1 / x)))


def through_lines(freq_mhz: Floats) -> TwoPort:
    """Return the connector and balun between the receiver and the antenna's terminals."""
    return cascade(*(coax(line).network(freq_mhz) for line in LOW_BAND_LINES))


def reflection_of(impedance_ohm: ArrayLike) -> Complexes:
    impedance = np.asarray(impedance_ohm, complex)
    return (impedance - 50) / (impedance + 50)


def switch_powers(
    receiver: Calibration,
    q: ArrayLike,
    n_blocks: float,
    generator: np.random.Generator,
    *,
    top_mhz: float = 93.0,
) -> Floats:
    """Simulate the powers on the source, the load, and the load plus noise source.

    Each cycle has a gain of its own, and each power has radiometer noise.

    Parameters
    ----------
    receiver : Calibration
        The receiver, on the spectrometer's channels.
    q : array_like, shape (cycles, channels)
        The true Q of each cycle.
    n_blocks : float
        The number of spectra summed in each power, which sets the noise.
    generator : numpy.random.Generator
        The source of the noise.
    top_mhz : float
        Where the band-pass has fallen to a half, in MHz.

    Returns
    -------
    ndarray, shape (cycles, 3, channels)
        The powers, in the spectrometer's own unit.
    """
    ratios = np.atleast_2d(np.asarray(q, float))
    freq = np.maximum(receiver.freq_mhz, 1.0)
    passed = 1 / ((1 + (41 / freq) ** 16) * (1 + (freq / top_mhz) ** 18)) + 4e-3 * (freq > 30)
    shares = np.stack([ratios, np.zeros_like(ratios), np.ones_like(ratios)], axis=1)
    system_k = (shares * receiver.t_ns_k + receiver.t_load_k + _BACKEND_K) * passed + _DIGITISER_K
    gain = _POWER_PER_K * generator.uniform(0.98, 1.02, (len(ratios), 1, 1))
    return gain * system_k * (1 + generator.standard_normal(system_k.shape) / np.sqrt(n_blocks))

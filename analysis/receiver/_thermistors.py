"""The Steinhart-Hart law of EDGES' thermistors: 1/T = a + b ln R + c (ln R)^3."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain

ThermistorLaw = str | tuple[float, float, float]

_SENSORS = {
    "tr136_170": (1.03514e-3, 2.33825e-4, 7.92467e-8),
    "on_930_44006": (1.296751267466723e-3, 1.9737361897609893e-4, 3.0403175473012516e-7),
}


def thermistor_k(resistance_ohm: ArrayLike, sensor: ThermistorLaw = "tr136_170") -> Floats:
    """Turn a thermistor's resistance into its temperature.

    Parameters
    ----------
    resistance_ohm : array_like
        The resistance, in ohm.
    sensor : str or (float, float, float)
        "tr136_170" (on the loads), "on_930_44006" (on the switch), or the Steinhart-Hart
        constants a, b and c.

    Returns
    -------
    ndarray
        The temperature in K. It is NaN where the resistance is not positive.

    Raises
    ------
    ValueError
        If there is no sensor of that name.

    Examples
    --------
    >>> round(float(thermistor_k(thermistor_ohm(296.0))), 6)
    296.0
    """
    a, b, c = _coefficients(sensor)
    resistance = np.asarray(plain(resistance_ohm, "ohm"), float)
    log = np.log(np.where(resistance > 0, resistance, np.nan))
    return 1 / (a + b * log + c * log**3)


def thermistor_ohm(temperature_k: ArrayLike, sensor: ThermistorLaw = "tr136_170") -> Floats:
    """Return a thermistor's resistance at a temperature. This undoes `thermistor_k`.

    Parameters
    ----------
    temperature_k : array_like
        The temperature, in K.
    sensor : str or (float, float, float)
        As for `thermistor_k`.

    Returns
    -------
    ndarray
        The resistance, in ohm.

    Raises
    ------
    ValueError
        If there is no sensor of that name.
    """
    a, b, c = _coefficients(sensor)
    excess = 1 / np.asarray(plain(temperature_k, "K"), float) - a
    if c == 0:
        return np.exp(excess / b)
    half = excess / (2 * c)
    root = np.sqrt((b / (3 * c)) ** 3 + half**2)
    return np.exp(np.cbrt(root + half) - np.cbrt(root - half))


def _coefficients(sensor: ThermistorLaw) -> tuple[float, float, float]:
    if not isinstance(sensor, str):
        return sensor
    if sensor not in _SENSORS:
        raise ValueError(f"no sensor {sensor!r}; choose from {', '.join(_SENSORS)}, or (a, b, c)")
    return _SENSORS[sensor]

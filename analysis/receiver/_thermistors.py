"""The Steinhart-Hart law of EDGES' thermistors: 1/T = a + b ln R + c (ln R)^3."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain

Sensor = str | tuple[float, float, float]

_SENSORS = {
    "tr136_170": (1.03514e-3, 2.33825e-4, 7.92467e-8),
    "on_930_44006": (1.296751267466723e-3, 1.9737361897609893e-4, 3.0403175473012516e-7),
}


def thermistor_k(resistance_ohm: ArrayLike, sensor: Sensor = "tr136_170") -> Floats:
    """Return a thermistor's temperature; NaN where its resistance is not positive.

    ``sensor`` is "tr136_170" (on the loads), "on_930_44006" (on the switch), or (a, b, c).
    """
    a, b, c = _coefficients(sensor)
    resistance = np.asarray(plain(resistance_ohm, "ohm"), float)
    log = np.log(np.where(resistance > 0, resistance, np.nan))
    return 1 / (a + b * log + c * log**3)


def thermistor_ohm(temperature_k: ArrayLike, sensor: Sensor = "tr136_170") -> Floats:
    """Return the resistance that ``thermistor_k`` turns into this temperature."""
    a, b, c = _coefficients(sensor)
    excess = 1 / np.asarray(plain(temperature_k, "K"), float) - a
    if c == 0:
        return np.exp(excess / b)
    half = excess / (2 * c)
    root = np.sqrt((b / (3 * c)) ** 3 + half**2)
    return np.exp(np.cbrt(root + half) - np.cbrt(root - half))


def _coefficients(sensor: Sensor) -> tuple[float, float, float]:
    if not isinstance(sensor, str):
        return sensor
    if sensor not in _SENSORS:
        raise ValueError(f"no sensor {sensor!r}; choose from {', '.join(_SENSORS)}, or (a, b, c)")
    return _SENSORS[sensor]

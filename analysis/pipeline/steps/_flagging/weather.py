"""Readings from weather and temperature logs, matched to spectra by time."""

import functools
from typing import Annotated

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Floats, Times
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline._definition import File

_LOGS = "kind IN ('weather', 'thermal_log', 'temperature_log')"
_SUFFIXES = {"K": "_k", "%": "_percent", "percent": "_percent", "V": "_v", "A": "_a"}


def _check(settings: Settings) -> None:
    if not settings["max_gap_s"] >= 0:
        raise ValueError("max_gap_s must not be negative")


def _warn_if_averaged(facts: Facts, _: Settings) -> Facts:
    if facts.rows == "average":
        warn(
            "it gives each average the readings at its one time stamp, though its cycles may span "
            "many hours; for their mean, put it before the average"
        )
    return facts


@step(version="1", elementwise=True, check=_check, changes=_warn_if_averaged)
def weather(
    spectra: Spectra, logs: Annotated[list[File] | None, _LOGS], *, max_gap_s: float = 900.0
) -> Spectra:
    """Give each spectrum the nearest reading of every logged sensor, as an auxiliary reading.

    A reading is named after its sensor and unit, such as ambient_temperature_k.

    Parameters
    ----------
    spectra : Spectra
        Cycles, as a rule. An average then takes the mean of its cycles' readings.
    logs : list of File or None
        The weather and temperature logs. With none, nothing is added.
    max_gap_s : float
        How far from a spectrum its reading may be, in seconds. Beyond that the value is NaN.

    Returns
    -------
    Spectra
        The input, with the readings in ``aux``.
    """
    readings = {
        name: _nearest(times, values, spectra.time_utc, max_gap_s)
        for name, (times, values) in _series(tuple(logs or ())).items()
    }
    return spectra.replace(aux={**spectra.aux, **readings})


@functools.lru_cache(maxsize=1)
def _series(logs: tuple[File, ...]) -> dict[str, tuple[Times, Floats]]:
    """Return each sensor's readings from all logs, in time order."""
    parts: dict[str, list[tuple[Times, Floats]]] = {}
    for log in logs:
        table = log.table("sensors")
        known = np.isfinite(table["value"]) & ~np.isnat(table["time_utc"])
        for sensor in sorted(set(table["sensor"][known])):
            rows = known & (table["sensor"] == sensor)
            suffix = _SUFFIXES.get(table["unit"][rows][0], "")
            name = sensor.removesuffix(suffix) + suffix
            parts.setdefault(name, []).append((table["time_utc"][rows], table["value"][rows]))
    series = {}
    for name, pieces in parts.items():
        times, values = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(times, kind="stable")
        series[name] = times[order], values[order]
    return series


def _nearest(times: Times, values: Floats, wanted: Times, max_gap_s: float) -> Floats:
    after = times.searchsorted(wanted).clip(max=len(times) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(abs(times[before] - wanted) <= abs(times[after] - wanted), before, after)
    gap_s = abs(times[nearest] - wanted) / np.timedelta64(1, "s")
    return np.where(gap_s <= max_gap_s, values[nearest], np.nan)

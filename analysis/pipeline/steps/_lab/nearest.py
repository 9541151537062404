"""Giving each EDGES-3 night the nearest complete calibration and antenna sweep."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from edges_archive.analysis._basics import Times
from edges_archive.analysis.networks import calkit
from edges_archive.analysis.pipeline import File, Settings, step
from edges_archive.analysis.pipeline._planning import Choice, NightInputs, SelectedNight
from edges_archive.analysis.pipeline.steps._lab.edges3_sweeps import (
    EDGES3_SWEEPS,
    by_stamp,
    calibrated_sweep,
    missing_sweeps,
)
from edges_archive.analysis.pipeline.steps._lab.files import RECEIVER_AND_SOURCES, grouped
from edges_archive.analysis.pipeline.steps._lab.loads import observation_of
from edges_archive.analysis.pipeline.steps._lab.temperatures import (
    AMBIENT_SENSOR,
    EDGES3_K,
    NEAR_READING,
    SENSOR_OF,
    SETTING_OF,
    are_of_2022_316,
    file_readings,
)
from edges_archive.analysis.receiver import SOURCES
from edges_archive.catalog import literal

_SPECTRA = """
kind IN ('acq', 'gsh5', 'averaged_spectrum') AND source <> 'antenna'
AND (instrument = 'edges3' OR (kind = 'averaged_spectrum' AND instrument IS NULL))
"""
_DAY = np.timedelta64(1, "D")
_NO_TIME: np.datetime64 = np.datetime64("NaT", "us")


@dataclass(frozen=True)
class _Candidate:
    """A calibration day or a stamp of sweeps, with the settings that use it or its fault."""

    name: str
    time_utc: np.datetime64
    settings: Mapping[str, object]
    fault: str = ""

    def days_from(self, time_utc: np.datetime64) -> float:
        return float(abs(self.time_utc - time_utc) / _DAY)


def _check(settings: Settings) -> None:
    for name in ("max_days", "max_antenna_days"):
        if settings[name] is not None and not 0 < settings[name] <= 3660:
            raise ValueError(f"{name} must be a number of days, above 0 and at most 3660")


def _measured_later(later: Sequence[Mapping[str, object]]) -> dict[str, object]:
    """Return the sources whose temperatures a later step must find in the log."""
    tables = [table for table in later if table["step"] == "temperatures"]
    measured = [
        source
        for source, key in SETTING_OF.items()
        for table in tables[:1]
        if table.get(key) == "measured" and not table.get("assume_missing")
    ]
    return {"measured": measured}


@step(version="1", provides="night_inputs", check=_check, looks_ahead=_measured_later)
def nearest_calibration(
    nights: list[SelectedNight] | None,
    spectra: Annotated[list[File] | None, _SPECTRA],
    sweeps: Annotated[list[File] | None, EDGES3_SWEEPS],
    logs: Annotated[list[File] | None, "kind = 'temperature_log'"],
    *,
    max_days: float = 7.0,
    max_antenna_days: float | None = None,
    measured: tuple[str, ...] = (),
) -> NightInputs:
    """Give each EDGES-3 night the nearest complete calibration day and antenna sweep.

    A calibration day is complete if it has spectra of all four loads, a whole set of sweeps near
    them, and the temperature readings that the recipe needs. Each set that is passed over gives a
    warning that says why.

    Parameters
    ----------
    nights : list of SelectedNight
        The selected nights, which the recipe supplies.
    spectra : list of File, or None
        The spectra of the loads.
    sweeps : list of File, or None
        The raw sweeps of the loads, the receiver and the antenna.
    logs : list of File, or None
        The temperature logs.
    max_days : float
        The most days between a night and its calibration, or a calibration and its sweeps.
    max_antenna_days : float or None
        The most days between a night and its antenna sweep; by default `max_days`.
    measured : tuple of str
        The loads that need a temperature reading; a recipe works these out for itself.

    Returns
    -------
    NightInputs
        Each night's choices, or the reason why it has none.
    """
    stamps = by_stamp(sweeps or [])
    lab_sweeps = _sweep_sets(stamps, RECEIVER_AND_SOURCES, "sweeps")
    days = _CalibrationDays(lab_sweeps, stamps, logs or [], measured, max_days)
    calibrations = [days.candidate(name, files) for name, files in _by_day(spectra or []).items()]
    antenna_sweeps = _sweep_sets(stamps, ("antenna",), "antenna_s11")
    antenna_days = max_antenna_days or max_days
    receivers, antennas = {}, {}
    for night in nights or []:
        receivers[night.night] = _choice(calibrations, night, max_days, "calibration", "max_days")
        antennas[night.night] = _choice(
            antenna_sweeps, night, antenna_days, "antenna sweep", "max_antenna_days"
        )
    night_times = [night.time_utc for night in nights or []]
    warnings = [
        *_passed_over("the calibration of", calibrations, night_times, max_days),
        *_passed_over("the lab sweeps of", lab_sweeps, night_times, 2 * max_days),
        *_passed_over("the antenna sweep of", antenna_sweeps, night_times, antenna_days),
    ]
    return NightInputs({"receiver": receivers, "antenna_s11": antennas}, warnings)


def _sweep_sets(
    stamps: Mapping[str, list[File]], sources: Sequence[str], step_name: str
) -> list[_Candidate]:
    """Return the stamps at which any of these sources was swept."""
    return [
        _Candidate(
            name,
            np.datetime64(files[0].time_utc),
            {f"{step_name}.observation": name},
            _fault_of_sweeps(files, sources),
        )
        for name, files in stamps.items()
        if any(file.source in sources for file in files)
    ]


def _fault_of_sweeps(files: list[File], sources: Sequence[str]) -> str:
    if missing := missing_sweeps(files, sources):
        return f"no sweep of {', '.join(missing)}"
    try:
        for source in sources:
            calibrated_sweep(files, source, calkit("edges3"))
    except ValueError as error:
        return str(error)
    return ""


def _by_day(files: list[File]) -> dict[str, list[File]]:
    """Group spectra by day, joining two days if one calibration ran over midnight."""
    days: dict[str, list[File]] = {}
    earlier_name = ""
    for name, own in sorted(grouped(files, observation_of).items()):
        earlier = days.get(earlier_name, [])
        if earlier and _completes(earlier, own):
            days[f"{earlier_name}+{name}"] = days.pop(earlier_name) + own
        else:
            days[name] = own
        earlier_name = name
    return days


def _completes(earlier: list[File], later: list[File]) -> bool:
    first, second = ({file.source for file in files} & set(SOURCES) for files in (earlier, later))
    if len(SOURCES) in (len(first), len(second)) or first | second != set(SOURCES):
        return False
    times = np.array([file.time_utc for file in earlier + later], "datetime64[s]")
    return bool(times.max() - times.min() < _DAY)


class _CalibrationDays:
    """Finds what each day of load spectra needs to be a calibration."""

    def __init__(
        self,
        lab_sweeps: list[_Candidate],
        stamps: Mapping[str, list[File]],
        logs: list[File],
        measured: Sequence[str],
        max_days: float,
    ) -> None:
        self._lab_sweeps, self._stamps = lab_sweeps, stamps
        self._logs, self._measured, self._max_days = logs, measured, max_days
        self._reading_times = functools.cache(self._read_times)

    def candidate(self, name: str, files: list[File]) -> _Candidate:
        is_averaged = any(file.kind == "averaged_spectrum" for file in files)
        cycle_times = {source: _cycle_times(files, source) for source in SOURCES}
        present = {source for source in SOURCES if len(cycle_times[source])}
        time_utc = _NO_TIME
        if is_averaged:
            present = {str(file.source) for file in files}
            time_utc = self._time_of_sweeps_beside(files[0])
        elif present:
            time_utc = _middle(np.concatenate(list(cycle_times.values())))
        if missing := [source for source in SOURCES if source not in present]:
            return _Candidate(name, time_utc, {}, f"no spectra of {', '.join(missing)}")
        if np.isnat(time_utc):
            fault = "averaged spectra have no date, unless one stamp's sweeps are in their folder"
            return _Candidate(name, time_utc, {}, fault)
        sweeps = _nearest(self._lab_sweeps, time_utc)
        if sweeps is None or sweeps.days_from(time_utc) > self._max_days:
            fault = f"no complete set of sweeps within {self._max_days:g} days"
            return _Candidate(name, time_utc, {}, fault)
        settings = {**_load_settings(name, files), **sweeps.settings}
        unread = [one for one in self._measured if not self._has_reading(one, cycle_times[one])]
        if is_averaged and are_of_2022_316(np.array([time_utc])):
            # That day's public spectra come without their log, and its temperatures are known.
            for key in (SETTING_OF[source] for source in unread):
                settings[f"temperatures.{key}"] = EDGES3_K[key]
        elif unread:
            fault = (
                f"no temperature reading of {', '.join(unread)} from the time of its spectra; "
                f"ingest temperature.log, or --set temperatures.{SETTING_OF[unread[0]]}=KELVIN"
            )
            return _Candidate(name, time_utc, {}, fault)
        return _Candidate(name, time_utc, settings)

    def _time_of_sweeps_beside(self, file: File) -> np.datetime64:
        folder = file.path.rpartition("/")[0]
        beside = [
            one
            for one in self._lab_sweeps
            if self._stamps[one.name][0].path.rpartition("/")[0] == folder
        ]
        if len(beside) != 1:
            return _NO_TIME
        return beside[0].time_utc

    def _has_reading(self, source: str, cycle_times: Times) -> bool:
        if not len(cycle_times):
            return False
        times = self._reading_times(SENSOR_OF.get(source, AMBIENT_SENSOR))
        first, last = cycle_times.min() - NEAR_READING, cycle_times.max() + NEAR_READING
        return bool(((times >= first) & (times <= last)).any())

    def _read_times(self, sensor: str) -> Times:
        times = [file_readings(file, None, sensor)[0] for file in self._logs]
        return np.concatenate([np.empty(0, "datetime64[us]"), *times])


def _cycle_times(files: list[File], source: str) -> Times:
    times = [np.empty(0, "datetime64[us]")]
    for file in files:
        if file.source == source and file.kind != "averaged_spectrum":
            # A file that was cut short before its first whole cycle has no table.
            with contextlib.suppress(ValueError):
                times.append(file.table("cycles", ["time_utc"])["time_utc"])
    return np.concatenate(times)


def _middle(times: Times) -> np.datetime64:
    return times.min() + (times.max() - times.min()) / 2


def _load_settings(name: str, files: list[File]) -> dict[str, object]:
    if len({observation_of(file) for file in files}) == 1:
        return {"loads.observation": name}
    chosen = f"file_id IN ({', '.join(literal(file.file_id) for file in files)})"
    return {"loads.files": chosen, "loads.cycles": chosen, "loads.join_observations": True}


def _nearest(candidates: list[_Candidate], time_utc: np.datetime64) -> _Candidate | None:
    """Return the nearest complete one; on a tie, the earlier."""
    complete = (one for one in candidates if not one.fault)
    return min(complete, key=lambda one: (one.days_from(time_utc), one.time_utc), default=None)


def _choice(
    candidates: list[_Candidate], night: SelectedNight, max_days: float, what: str, setting: str
) -> Choice:
    found = _nearest(candidates, night.time_utc)
    if found is None:
        reason = f"there is no complete {what}"
        if candidates:
            reason += f" ({candidates[-1].name}: {candidates[-1].fault})"
        return Choice(reason=reason)
    days = found.days_from(night.time_utc)
    if days > max_days:
        return Choice(
            reason=f"no complete {what} within {max_days:g} days; the nearest, {found.name}, is "
            f"{days:.1f} days away (--set nearest.{setting}=DAYS)"
        )
    return Choice(label=found.name, settings=found.settings)


def _passed_over(
    what: str, candidates: list[_Candidate], night_times: list[np.datetime64], max_days: float
) -> list[str]:
    """Return a line for each incomplete set that is near enough to have mattered, or undated."""
    return [
        f"passed over {what} {one.name}: {one.fault}"
        for one in candidates
        if one.fault and any(not one.days_from(time) > max_days for time in night_times)
    ]

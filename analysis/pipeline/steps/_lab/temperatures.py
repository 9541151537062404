"""The physical temperatures of the lab sources, assumed or measured."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from edges_archive.analysis._basics import Bools, Floats, Times
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._lab.files import distinct, listed
from edges_archive.analysis.pipeline.steps._lab.plausible import HOT_TEMPERATURE, ROOM_TEMPERATURE
from edges_archive.analysis.receiver import ColumnBlock, ThermistorLaw, stack, thermistor_k

Kelvin = float | Literal["measured"]

SETTING_OF = {"ambient": "ambient_k", "hot_load": "hot_k", "open": "cable_k", "short": "cable_k"}
AMBIENT_SENSOR = "ambient_load_temperature"
# The sensors of an EDGES-3 log. The long cables have none of their own.
SENSOR_OF = {"ambient": AMBIENT_SENSOR, "hot_load": "hot_load_temperature"}
# EDGES-3 logs every five minutes, so a short run can fall between two readings.
NEAR_READING = np.timedelta64(10, "m")

_B18_K = {"ambient_k": 296.0, "hot_k": 399.0, "cable_k": 296.0}
# B18's assumed temperatures are within 1 K of its thermistors.
_DOUBTFUL_K = 2.0
# The numbers in the recipe edges3-receiver were read on one day, and its sweeps are 3 days later.
EDGES3_K = {"ambient_k": 306.5, "hot_k": 393.22, "cable_k": 306.5}
_EDGES3_DAY, _EDGES3_SPAN = np.datetime64("2022-11-12"), np.timedelta64(4, "D")


@dataclass(frozen=True)
class _LabSource:
    """One row of the table ``loads``. Averaged spectra have no times."""

    source: str
    observation: str | None
    run_number: float | None
    start_utc: np.datetime64
    first_utc: np.datetime64
    last_utc: np.datetime64


@dataclass(frozen=True)
class _TemperatureSeries:
    """A source's temperature readings, and which of them are averaged."""

    time_utc: Times
    temperature_k: Floats
    kept: Bools

    @property
    def mean_k(self) -> float:
        if not self.kept.any():
            return np.nan
        return self.temperature_k[self.kept].mean()

    @property
    def scatter_k(self) -> float:
        if not self.kept.any():
            return np.nan
        return self.temperature_k[self.kept].std()

    def near(self, load: _LabSource, margin_s: float) -> "_TemperatureSeries":
        """Return the kept readings, and the others that are close to a source's spectra."""
        before_s = (load.start_utc - self.time_utc) / np.timedelta64(1, "s")
        after_s = (self.time_utc - load.last_utc) / np.timedelta64(1, "s")
        rows = self.kept | ((before_s <= margin_s) & (after_s <= margin_s))
        return _TemperatureSeries(self.time_utc[rows], self.temperature_k[rows], self.kept[rows])


def _check(settings: Settings) -> None:
    given = {key: settings[key] for key in _B18_K if settings[key] != "measured"}
    for key, value in given.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{key} must be above 0 K, or 'measured'")
    if given.get("hot_k", np.inf) <= given.get("ambient_k", 0):
        raise ValueError("hot_k must be above ambient_k")
    ROOM_TEMPERATURE.check("ambient_k", given.get("ambient_k"))
    ROOM_TEMPERATURE.check("cable_k", given.get("cable_k"))
    HOT_TEMPERATURE.check("hot_k", given.get("hot_k"))
    if (settings["store_within_s"] or 0) < 0:
        raise ValueError("store_within_s must not be negative")
    if settings["sensor"]:
        thermistor_k(1.0, settings["sensor"])


def _unused(settings: Settings) -> dict[str, str]:
    reasons = {}
    if settings["cable_k"] != "measured":
        reasons["cable_sensor"] = "on the calibration unless cable_k is 'measured'"
    if all(settings[key] != "measured" for key in _B18_K):
        for name in ("window", "assume_missing", "sensor"):
            reasons[name] = "on the calibration unless a temperature is 'measured'"
    return reasons


@step(version="1", provides="temperatures", check=_check, unused=_unused, added=("store_within_s",))
def temperatures(
    loads: Tables,
    readings: Annotated[list[File] | None, "kind = 'thermistor'"],
    *,
    ambient_k: Kelvin = 296.0,
    hot_k: Kelvin = 399.0,
    cable_k: Kelvin = 296.0,
    window: Literal["spectra", "all"] = "spectra",
    assume_missing: bool = False,
    sensor: ThermistorLaw | None = None,
    cable_sensor: str = AMBIENT_SENSOR,
    store_within_s: float | None = None,
) -> Output:
    """Set each lab source's physical temperature, to a number or to the mean of its readings.

    An antenna simulator is measured if it can be. Otherwise it takes the ambient load's value.

    Parameters
    ----------
    loads : Tables
        The lab spectra, which say what the sources are and when they were measured.
    readings : list of File, or None
        Thermistor files, or EDGES-3's temperature logs.
    ambient_k : float or "measured"
        The ambient load's temperature, in K.
    hot_k : float or "measured"
        The hot load's temperature, in K.
    cable_k : float or "measured"
        The temperature of the open and the shorted cable, in K.
    window : {"spectra", "all"}
        Whether to average the readings taken during the kept spectra, or all of them.
    assume_missing : bool
        Whether a "measured" source with no reading takes B18's value, with a warning.
    sensor : str or (float, float, float) or None
        Converts the resistances anew: "tr136_170", "on_930_44006" or Steinhart-Hart constants.
    cable_sensor : str
        The sensor in an EDGES-3 log that stands for the long cables.
    store_within_s : float or None
        Unused readings further than this many seconds from the spectra are not stored.

    Returns
    -------
    Output
        The table ``load_temperatures``, and ``load_readings`` if there are any.
    """
    files = readings or []
    _warn_of_absent_sensors(files, sensor, cable_sensor)
    given = {"ambient_k": ambient_k, "hot_k": hot_k, "cable_k": cable_k}
    used_k: dict[str, float] = {}
    rows: list[ColumnBlock] = []
    series_rows: list[ColumnBlock] = []
    of_another_day: dict[str, Kelvin] = {}
    for load in _lab_sources(loads):
        series = _series(load, files, sensor, SENSOR_OF.get(load.source, cable_sensor), window)
        key = SETTING_OF.get(load.source)
        value: Kelvin
        if key:
            value = _checked_against(series, load.source, key, given[key], assume_missing)
            if value == EDGES3_K[key] and not series.kept.any() and not _of_2022_316(load, series):
                of_another_day[key] = value
        elif series.kept.any():
            value = "measured"
        else:
            value = used_k["ambient"]
        used_k[load.source] = series.mean_k if value == "measured" else value
        rows.append(
            {
                "source": load.source,
                "temperature_k": used_k[load.source],
                "measured": value == "measured",
                "reading_k": series.mean_k,
                "scatter_k": series.scatter_k,
            }
        )
        if store_within_s is not None:
            series = series.near(load, store_within_s)
        if len(series.time_utc):
            series_rows.append(_series_columns(load, series))
    if of_another_day:
        values = ", ".join(f"{key} = {value:g}" for key, value in of_another_day.items())
        warn(
            f"nothing shows that these spectra are of 2022:316, but that day's {values} stand in; "
            f"change each with --set temperatures.{next(iter(of_another_day))}=KELVIN, or =measured"
        )
    tables = {"load_temperatures": stack(rows)}
    if series_rows:
        tables["load_readings"] = stack(series_rows)
    notes = {f"{source}_k": round(float(kelvin), 3) for source, kelvin in used_k.items()}
    return Output(tables=tables, notes=notes)


def _warn_of_absent_sensors(
    files: list[File], sensor: ThermistorLaw | None, cable_sensor: str
) -> None:
    kinds = {file.kind for file in files}
    if sensor and "thermistor" not in kinds:
        warn("sensor has no effect without thermistor files; leave it out")
    if cable_sensor != AMBIENT_SENSOR and kinds <= {"thermistor"}:
        warn("cable_sensor has no effect without an EDGES-3 temperature log; leave it out")


def _lab_sources(loads: Tables) -> list[_LabSource]:
    table = loads["loads"]
    return [
        _LabSource(
            source=str(source),
            observation=table["observation"][row],
            run_number=table["run_number"][row],
            start_utc=table["start_utc"][row],
            first_utc=table["first_utc"][row],
            last_utc=table["last_utc"][row],
        )
        for row, source in enumerate(table["source"])
    ]


def _checked_against(
    series: _TemperatureSeries, source: str, key: str, value: Kelvin, assume_missing: bool
) -> Kelvin:
    """Return a source's setting, or B18's value if it is to be measured and cannot be."""
    if value != "measured":
        if abs(series.mean_k - value) > _DOUBTFUL_K:
            warn(
                f"{source} is taken to be at {value:g} K, but its readings average "
                f"{series.mean_k:.2f} K; --set temperatures.{key}=measured uses them"
            )
        return value
    if series.kept.any():
        return value
    if not assume_missing:
        raise ValueError(_why_none(source, key, len(series.kept)))
    warn(f"{source} has no temperature reading, so {_B18_K[key]:g} K is assumed")
    return _B18_K[key]


def _of_2022_316(load: _LabSource, series: _TemperatureSeries) -> bool:
    """Say whether spectra are of that day. Averaged ones have no time, so their log must do."""
    times = np.array([load.first_utc])
    if np.isnat(load.first_utc):
        times = series.time_utc
    return are_of_2022_316(times)


def are_of_2022_316(times: Times) -> bool:
    """Say whether there are times, and all are from that day's spectra to its sweeps."""
    since = times - _EDGES3_DAY
    return bool(len(times) and ((since >= np.timedelta64(0)) & (since < _EDGES3_SPAN)).all())


def _why_none(source: str, key: str, n_outside: int) -> str:
    assume = f"--set temperatures.{key}=KELVIN"
    if not n_outside:
        return f"{source} has no temperature reading; ingest its log, or assume one with {assume}"
    return (
        f"none of the {n_outside} temperature readings of {source} is known to be from the time "
        f"of its spectra; use them with --set temperatures.window=all, or assume one with {assume}"
    )


def _series(
    load: _LabSource, files: list[File], sensor: ThermistorLaw | None, logged: str, window: str
) -> _TemperatureSeries:
    """Return a source's readings in time order, each once, though logs can overlap."""
    own = distinct(file for file in files if _belongs(file, load))
    times, values, owners = [np.empty(0, "datetime64[us]")], [np.empty(0)], [np.empty(0, int)]
    for number, file in enumerate(own):
        time, value = file_readings(file, sensor, logged)
        times.append(time)
        values.append(value)
        owners.append(np.full(len(time), number))
    time, value, owner = np.concatenate(times), np.concatenate(values), np.concatenate(owners)
    pairs = np.rec.fromarrays([time.view(np.int64), value])
    once = np.unique(pairs, return_index=True)[1]
    time, value, owner = time[once], value[once], owner[once]
    kept = (time >= load.first_utc) & (time <= load.last_utc) | (window == "all")
    if not kept.any():
        kept = (time >= load.first_utc - NEAR_READING) & (time <= load.last_utc + NEAR_READING)
    disputed = np.flatnonzero((time[1:] == time[:-1]) & (owner[1:] != owner[:-1]) & kept[1:])
    if len(disputed):
        row = disputed[0]
        raise ValueError(
            f"{listed(own[number].path for number in owner[row : row + 2])} give {load.source} "
            f"different temperatures at {time[row].astype('datetime64[s]')}; if one corrects the "
            "other, ingest it with --supersede or retract the old one"
        )
    return _TemperatureSeries(time, value, kept)


def file_readings(file: File, sensor: ThermistorLaw | None, logged: str) -> tuple[Times, Floats]:
    """Return the times and temperatures of a thermistor file, or of one sensor in a log."""
    if file.kind == "thermistor":
        table = file.table("thermistor")
        time, value = table["time_utc"], table["temperature_k"]
        if sensor:
            value = thermistor_k(table["resistance_ohm"], sensor)
    else:
        table = file.table("sensors")
        rows = table["sensor"] == logged
        time, value = table["time_utc"][rows], table["value"][rows]
    usable = np.isfinite(value)
    return time[usable], value[usable]


def _series_columns(load: _LabSource, series: _TemperatureSeries) -> ColumnBlock:
    return {
        "source": load.source,
        "time_utc": series.time_utc,
        "elapsed_s": (series.time_utc - load.start_utc) / np.timedelta64(1, "s"),
        "temperature_k": series.temperature_k,
        "kept": series.kept,
    }


def _belongs(file: File, load: _LabSource) -> bool:
    if file.kind != "thermistor":
        return True
    run = load.run_number
    same_run = run is None or np.isnan(run) or file.run_number in (None, run)
    same_observation = load.observation in (None, file.observation) or not file.observation
    return bool(file.source == load.source and same_run and same_observation)

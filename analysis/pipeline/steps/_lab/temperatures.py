"""The physical temperatures of the lab sources, assumed or measured."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np

from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output, Tables
from edges_archive.analysis.pipeline.steps._lab.files import distinct
from edges_archive.analysis.receiver import Sensor, groups, stack, thermistor_k

Kelvin = float | Literal["measured"]
Row = Mapping[str, Any]

_B18_K = {"ambient_k": 296.0, "hot_k": 399.0, "cable_k": 296.0}
_SETTINGS = {"ambient": "ambient_k", "hot_load": "hot_k", "open": "cable_k", "short": "cable_k"}
_LOGGED = {"ambient": "ambient_load_temperature", "hot_load": "hot_load_temperature"}
# B18's assumed temperatures are within 1 K of its thermistors.
_DOUBTFUL_K = 2.0
# EDGES-3 logs every five minutes, so a short run can fall between two readings.
_NEAR = np.timedelta64(10, "m")
# The numbers in the recipe edges3-receiver were read on one day, and its sweeps are 3 days later.
_EDGES3_K = {"ambient_k": 306.5, "hot_k": 393.22, "cable_k": 306.5}
_EDGES3_DAY, _EDGES3_SPAN = np.datetime64("2022-11-12"), np.timedelta64(4, "D")


def _check(settings: Mapping[str, Any]) -> None:
    given = {key: settings[key] for key in _B18_K if settings[key] != "measured"}
    for key, value in given.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{key} must be above 0 K, or 'measured'")
    if given.get("hot_k", np.inf) <= given.get("ambient_k", 0):
        raise ValueError("hot_k must be above ambient_k")
    if settings["sensor"]:
        thermistor_k(1.0, settings["sensor"])


@step(version="1", provides="temperatures", check=_check)
def temperatures(
    loads: Tables,
    readings: Annotated[list[File] | None, "kind = 'thermistor'"],
    *,
    ambient_k: Kelvin = 296.0,
    hot_k: Kelvin = 399.0,
    cable_k: Kelvin = 296.0,
    window: Literal["spectra", "all"] = "spectra",
    assume_missing: bool = False,
    sensor: Sensor | None = None,
    cable_sensor: str = "ambient_load_temperature",
) -> Output:
    """Set each source's physical temperature, to a number or to "measured".

    A measured one is the mean of the source's readings while its kept spectra were taken, or of
    all of them if `window` is "all". If there are none, `assume_missing` takes B18's value with a
    warning. `sensor` converts the resistances anew: "tr136_170", "on_930_44006" or three
    Steinhart-Hart constants. In an EDGES-3 log, `cable_sensor` stands for the long cables. A
    simulator is measured if it can be, and otherwise takes the ambient load's temperature.
    """
    given = {"ambient_k": ambient_k, "hot_k": hot_k, "cable_k": cable_k}
    rows: dict[str, Row] = {}
    series, warnings, borrowed = [], [], {}
    for source, columns in groups(loads["loads"], "source").items():
        load = {name: column[0] for name, column in columns.items()}
        found = _readings(load, readings or [], sensor, _LOGGED.get(source, cable_sensor), window)
        kept = found["temperature_k"][found["kept"]]
        mean_k, scatter_k = (kept.mean(), kept.std()) if len(kept) else (np.nan, np.nan)
        key = _SETTINGS.get(source)
        value = given[key] if key else "measured" if len(kept) else rows["ambient"]["temperature_k"]
        if value == "measured" and key and not len(kept):
            why = _why_none(source, key, len(found["kept"]))
            if not assume_missing:
                raise ValueError(why)
            value = _B18_K[key]
            warnings.append(f"{source} has no temperature reading, so {value:g} K is assumed")
        elif value != "measured" and abs(mean_k - value) > _DOUBTFUL_K:
            warnings.append(
                f"{source} is taken to be at {value:g} K, but its readings average {mean_k:.2f} K; "
                f"--set temperatures.{key}=measured uses them"
            )
        elif key and not len(kept) and value == _EDGES3_K[key] and not _of_2022_316(load, found):
            borrowed[key] = f"{key} = {value:g}"
        rows[source] = {
            "source": source,
            "temperature_k": mean_k if value == "measured" else value,
            "measured": value == "measured",
            "reading_k": mean_k,
            "scatter_k": scatter_k,
        }
        series += [found] if len(found["kept"]) else []
    if borrowed:
        warnings.append(
            "nothing shows that these spectra are of 2022:316, but that day's "
            f"{', '.join(borrowed.values())} stand in; change each with --set "
            f"temperatures.{next(iter(borrowed))}=KELVIN, or =measured"
        )
    tables = {"load_temperatures": stack(rows.values())}
    tables |= {"load_readings": stack(series)} if series else {}
    notes = {f"{source}_k": round(float(row["temperature_k"]), 3) for source, row in rows.items()}
    return Output(tables=tables, notes=notes, warnings=warnings)


def _of_2022_316(load: Row, readings: Row) -> bool:
    """Say whether spectra are of that day. Averaged ones have no time, so their log must do."""
    times = readings["time_utc"] if np.isnat(load["first_utc"]) else np.array([load["first_utc"]])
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


def _readings(
    load: Row, files: list[File], sensor: Sensor | None, logged: str, window: str
) -> dict[str, Any]:
    """Return a source's rows of ``load_readings``."""
    times, values = [np.empty(0, "datetime64[us]")], [np.empty(0)]
    for file in distinct(file for file in files if _belongs(file, load)):
        if file.kind == "thermistor":
            table = file.table("thermistor")
            ohm = table["resistance_ohm"]
            values.append(thermistor_k(ohm, sensor) if sensor else table["temperature_k"])
            times.append(table["time_utc"])
        else:
            table = file.table("sensors")
            values.append(table["value"][table["sensor"] == logged])
            times.append(table["time_utc"][table["sensor"] == logged])
    time, value = np.concatenate(times), np.concatenate(values)
    usable = np.isfinite(value)
    # Logs can be overlapping copies of one another.
    unique = np.unique(np.rec.fromarrays([time[usable].view(np.int64), value[usable]]))
    time, value = unique["f0"].astype("datetime64[us]"), unique["f1"]
    kept = (time >= load["first_utc"]) & (time <= load["last_utc"]) | (window == "all")
    if not kept.any():
        kept = (time >= load["first_utc"] - _NEAR) & (time <= load["last_utc"] + _NEAR)
    elapsed_s = (time - load["start_utc"]) / np.timedelta64(1, "s")
    columns = {"time_utc": time, "elapsed_s": elapsed_s, "temperature_k": value, "kept": kept}
    return {"source": load["source"], **columns}


def _belongs(file: File, load: Row) -> bool:
    if file.kind != "thermistor":
        return True
    run = load["run_number"]
    same_run = run is None or np.isnan(run) or file.run_number in (None, run)
    same_observation = load["observation"] in (None, file.observation) or not file.observation
    return bool(file.source == load["source"] and same_run and same_observation)

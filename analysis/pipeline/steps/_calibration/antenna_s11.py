"""The antenna's reflection: from a calibrated sweep, a table, or a series of raw sweeps."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from edges_archive.analysis._basics import Bools, Complexes, Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import PRINTED_MHZ, Calkit, calibrate_sweep
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output, Tables
from edges_archive.analysis.pipeline.steps._calibration.s11 import (
    Band,
    check_fit_range,
    fit_columns,
    fitted,
)
from edges_archive.analysis.pipeline.steps._lab import (
    LAB_SWEEPS,
    STANDARDS,
    SWITCH_MODEL,
    Kits,
    Switch,
    check_kit,
    choose,
    grouped,
    mean_columns,
    read_sweeps,
)
from edges_archive.analysis.receiver import curve_columns, curves, stack

_ANTENNA = "kind = 'vna' AND source = 'antenna'"
_MODEL = LinearModel("poly", 10, axis="ln")
# A spline through this many points follows the model to rounding.
_GRID_POINTS = 2001


@step(version="1", provides="antenna_s11", check=check_fit_range)
def antenna_s11(
    sweep: Annotated[File, f"{_ANTENNA} AND sweep IS NULL"],
    *,
    model: LinearModel = _MODEL,
    fit_range_mhz: Band = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Fit a calibrated sweep of the antenna with a delay and a linear model.

    Without `delay_ns`, the best from -1 to 100 ns is used. The fit holds only in `fit_range_mhz`.
    """
    freq, (values,) = read_sweeps([sweep])
    return _modelled(freq, values, model, fit_range_mhz, delay_ns)


@step(version="1", provides="antenna_s11")
def table_antenna_s11(table: Annotated[File, "kind = 'reflection_table'"]) -> Tables:
    """Take the antenna's reflection from a smooth table, as it stands."""
    freq, (values,) = read_sweeps([table])
    return {"modelled_reflections": stack([curve_columns("antenna", freq, values)])}


@step(version="1", provides="antenna_s11", check=check_fit_range)
def swept_antenna_s11(
    sweeps: Tables,
    *,
    model: LinearModel = _MODEL,
    fit_range_mhz: Band = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Fit the antenna's sweep that was calibrated with the lab's, as EDGES-3's is."""
    measured = curves(sweeps["measured_reflections"])
    if "antenna" not in measured:
        raise ValueError(f"there is no sweep of the antenna, only of {', '.join(measured)}")
    return _modelled(*measured["antenna"], model, fit_range_mhz, delay_ns)


def _check_series(settings: Mapping[str, Any]) -> None:
    check_fit_range(settings)
    check_kit(settings)
    first, last = settings["sweep_range"] or (0, 0)
    if not 0 <= first <= last:
        raise ValueError("sweep_range must be a first and a last sweep, counted from 0")


@step(version="1", provides="antenna_s11", check=_check_series)
def series_antenna_s11(
    series: Annotated[list[File], f"{_ANTENNA} AND sweep IS NOT NULL AND layout <> 'edges3'"],
    thermistor: Annotated[File | None, "kind = 'switch_voltage'"],
    switch: Annotated[list[File], f"{LAB_SWEEPS} AND coalesce(source, 'switch') = 'switch'"],
    *,
    observation: str | None = None,
    switch_observation: str | None = None,
    sweep_range: tuple[int, int] | None = None,
    kit: str | Calkit | None = None,
    match_delay_ps: float | None = None,
    switch_match_ohm: float | None = None,
    switch_model: LinearModel | None = SWITCH_MODEL,
    switch_k: float | None = None,
    extrapolate: bool = False,
    model: LinearModel = _MODEL,
    fit_range_mhz: Band = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Calibrate each raw field sweep with the switch at its own temperature, then average and fit.

    Sweeps pair up by sorted name, and with the thermistor's rows in order. `sweep_range` gives the
    first and last to average, from 0: B18 used [1000, 1749]. `switch_k` replaces the thermistor.
    The other settings are those of `edges2_sweeps` and `antenna_s11`.
    """
    found = grouped(series, lambda file: file.observation or ".")
    name = choose(list(found), observation, "antenna sweeps", "antenna_s11.observation")
    freq, readings = _read_series(found[name])
    switches = grouped((file for file in switch if file.sweep), lambda f: f.observation or ".")
    wanted = switch_observation or (name if name in switches else None)
    lab = choose(list(switches) or ["."], wanted, "switches", "antenna_s11.switch_observation")
    kits = Kits(switch, kit, match_delay_ps)
    measured = Switch.measured(switches.get(lab, []), kits, switch_match_ohm, switch_model)
    # A field sweep can run past the lab's, where the switch is not known.
    low, high = measured.freq_mhz[[0, -1]]
    shared = (freq >= low - PRINTED_MHZ) & (freq <= high + PRINTED_MHZ)
    if not shared.any():
        raise ValueError(f"the switch ({low:g}-{high:g} MHz) shares no point with the antenna")
    freq, (*standards, device) = freq[shared], readings[..., shared]
    measured = measured.on(freq, found[name][0].path, switch_model)
    kelvin = _series_k(thermistor, switch_k, len(device))
    kept = _kept(len(device), sweep_range, kelvin)
    if kelvin is None:
        path = measured.at(None, extrapolate)
    else:
        measured.at(kelvin[kept], extrapolate)  # only the sweeps that are averaged must be covered
        path = measured.at(np.where(np.isfinite(kelvin), kelvin, kelvin[kept][0]), True)
    each = calibrate_sweep(device, standards, switch=path)
    mean = each[kept].mean(axis=0)
    done = _modelled(freq, mean, model, fit_range_mhz, delay_ns)
    inside = np.isin(freq, done.tables["reflection_fits"]["freq_mhz"])
    tables = {
        "measured_reflections": stack([mean_columns("antenna", freq, each[kept])]),
        "antenna_sweeps": {
            "sweep_number": np.arange(len(each)),
            "switch_k": np.full(len(each), np.nan) if kelvin is None else kelvin,
            "deviation": np.sqrt(np.mean(abs(each - mean)[:, inside] ** 2, axis=1)),
            "kept": kept,
        },
    }
    notes = {**done.notes, "sweeps": int(kept.sum()), **kits.notes}
    return Output(tables={**done.tables, **tables}, notes=notes, warnings=kits.warnings)


def _read_series(files: list[File]) -> tuple[Floats, Complexes]:
    """Return readings by sweep (open, short, match, antenna), position in the series and point."""
    once = {(file.sweep_set or "", file.name, file.file_id): file for file in files}
    found = grouped((once[key] for key in sorted(once)), lambda file: file.sweep)
    columns = [found.get(sweep, []) for sweep in (*STANDARDS, "device")]
    if len(set(map(len, columns))) > 1:
        opens, shorts, matches, antennas = map(len, columns)
        raise ValueError(
            f"the sweeps beside {files[0].path} do not pair up: {opens} open, {shorts} short, "
            f"{matches} match and {antennas} antenna"
        )
    freq, readings = read_sweeps([file for column in columns for file in column])
    return freq, readings.reshape(4, -1, len(freq))


def _series_k(thermistor: File | None, switch_k: float | None, count: int) -> Floats | None:
    if switch_k is not None:
        return np.full(count, switch_k)
    if thermistor is None:
        return None
    kelvin = thermistor.table("sweep_temperatures")["temperature_k"]
    if len(kelvin) != count:
        raise ValueError(f"{thermistor.path} has {len(kelvin)} rows, for {count} sweeps")
    return kelvin


def _kept(count: int, sweep_range: tuple[int, int] | None, kelvin: Floats | None) -> Bools:
    first, last = sweep_range or (0, count - 1)
    if last >= count:
        raise ValueError(f"sweep_range ends at {last}, but the sweeps run from 0 to {count - 1}")
    kept = (np.arange(count) >= first) & (np.arange(count) <= last)
    if kelvin is not None:
        kept &= np.isfinite(kelvin)
    if not kept.any():
        raise ValueError("no sweep in sweep_range has a temperature; set switch_k")
    return kept


def _modelled(
    freq_mhz: Floats, values: Complexes, model: LinearModel, band_mhz: Band, delay_ns: float | None
) -> Output:
    fit = fitted("antenna", freq_mhz, values, model, band_mhz, delay_ns)
    # The range's edges can fall between two VNA points.
    reach = np.diff(fit.freq_mhz).max(initial=0)
    low, high = band_mhz
    first = low if fit.freq_mhz[0] - low < reach else fit.freq_mhz[0]
    last = high if high - fit.freq_mhz[-1] < reach else fit.freq_mhz[-1]
    grid = np.linspace(first, last, _GRID_POINTS)
    tables = {
        "modelled_reflections": stack([curve_columns("antenna", grid, fit.evaluate(grid))]),
        "reflection_fits": stack([fit_columns("antenna", fit)]),
    }
    return Output(tables=tables, notes={"delay_ns": fit.delay_ns, "rms": float(f"{fit.rms:.3g}")})

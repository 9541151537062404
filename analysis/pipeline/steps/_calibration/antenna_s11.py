"""The antenna's reflection: from a calibrated sweep, a table, or a series of raw sweeps."""

from typing import Annotated

import numpy as np

from edges_archive.analysis._basics import Bools, Complexes, Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import PRINTED_MHZ, Calkit, calibrate_sweep, calkit
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._calibration.s11 import (
    check_fit_range,
    fit_columns,
    fitted,
)
from edges_archive.analysis.pipeline.steps._lab import (
    EDGES3_SWEEPS,
    LAB_SWEEPS,
    STANDARDS,
    SWITCH_MODEL,
    Kits,
    Switch,
    by_stamp,
    calibrated_sweep,
    check_kit,
    choose,
    grouped,
    mean_columns,
    read_sweeps,
)
from edges_archive.analysis.receiver import ComplexCurve, curve_columns, curves, stack

_ANTENNA = "kind = 'vna' AND source = 'antenna'"
_MODEL = LinearModel("poly", 10, axis="ln")
# A spline through this many points follows the model to rounding.
_GRID_POINTS = 2001


@step(version="1", provides="antenna_s11", check=check_fit_range)
def antenna_s11(
    sweep: Annotated[File, f"{_ANTENNA} AND sweep IS NULL"],
    *,
    model: LinearModel = _MODEL,
    fit_range_mhz: tuple[float, float] = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Fit a calibrated sweep of the antenna with a delay and a linear model.

    Parameters
    ----------
    sweep : File
        The calibrated sweep.
    model : LinearModel
        The model of the reflection, once its delay is taken out.
    fit_range_mhz : (float, float)
        The band to fit, in MHz; the model holds only there.
    delay_ns : float or None
        The delay in ns; by default the best from -1 to 100 ns.

    Returns
    -------
    Output
        The tables ``modelled_reflections`` and ``reflection_fits``.
    """
    freq, (values,) = read_sweeps([sweep])
    return _modelled(ComplexCurve(freq, values), model, fit_range_mhz, delay_ns)


@step(version="1", provides="antenna_s11")
def table_antenna_s11(table: Annotated[File, "kind = 'reflection_table'"]) -> Tables:
    """Take the antenna's reflection from a smooth table, as it stands.

    Parameters
    ----------
    table : File
        The table of the reflection.

    Returns
    -------
    Tables
        The table ``modelled_reflections``.
    """
    freq, (values,) = read_sweeps([table])
    return {"modelled_reflections": stack([curve_columns("antenna", freq, values)])}


@step(version="1", provides="antenna_s11", check=check_fit_range)
def swept_antenna_s11(
    sweeps: Tables,
    *,
    model: LinearModel = _MODEL,
    fit_range_mhz: tuple[float, float] = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Fit the antenna's sweep that was calibrated with the lab's, as EDGES-3's is.

    Parameters
    ----------
    sweeps : Tables
        The calibrated reflections, with the antenna's among them.
    model : LinearModel
        The model of the reflection, once its delay is taken out.
    fit_range_mhz : (float, float)
        The band to fit, in MHz; the model holds only there.
    delay_ns : float or None
        The delay in ns; by default the best from -1 to 100 ns.

    Returns
    -------
    Output
        The tables ``modelled_reflections`` and ``reflection_fits``.
    """
    measured = curves(sweeps["measured_reflections"])
    if "antenna" not in measured:
        raise ValueError(f"there is no sweep of the antenna, only of {', '.join(measured)}")
    return _modelled(measured["antenna"], model, fit_range_mhz, delay_ns)


def _check_sweep_fit(settings: Settings) -> None:
    check_fit_range(settings)
    check_kit(settings)


@step(version="1", provides="antenna_s11", check=_check_sweep_fit)
def edges3_antenna_s11(
    files: Annotated[list[File], EDGES3_SWEEPS],
    *,
    observation: str | None = None,
    kit: str | Calkit = "edges3",
    match_ohm: float | None = None,
    model: LinearModel = _MODEL,
    fit_range_mhz: tuple[float, float] = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Calibrate and fit one raw EDGES-3 sweep of the antenna, which needs only its standards.

    Parameters
    ----------
    files : list of File
        The raw sweeps.
    observation : str or None
        A stamp such as 2022_319_14, needed if there are several.
    kit : str or Calkit
        The calibration kit: "edges3", "85033e", "ideal" or a table of its standards.
    match_ohm : float or None
        The resistance of the kit's match in ohm; by default its nominal value.
    model : LinearModel
        The model of the reflection, once its delay is taken out.
    fit_range_mhz : (float, float)
        The band to fit, in MHz; the model holds only there.
    delay_ns : float or None
        The delay in ns; by default the best from -1 to 100 ns.

    Returns
    -------
    Output
        The tables ``measured_reflections``, ``modelled_reflections`` and ``reflection_fits``.
    """
    found = by_stamp(files)
    names = [name for name, own in found.items() if any(f.source == "antenna" for f in own)]
    if not names:
        raise ValueError("there is no EDGES-3 sweep of the antenna, YYYY_DDD_HH_ant.s1p")
    name = choose(names, observation, "antenna sweeps", "antenna_s11.observation")
    measured = calibrated_sweep(found[name], "antenna", calkit(kit, resistance_ohm=match_ohm))
    done = _modelled(measured, model, fit_range_mhz, delay_ns)
    tables = {**done.tables, "measured_reflections": stack([mean_columns("antenna", *measured)])}
    return Output(tables=tables, notes={"observation": name, **done.notes})


def _check_series(settings: Settings) -> None:
    _check_sweep_fit(settings)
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
    fit_range_mhz: tuple[float, float] = (50.0, 100.0),
    delay_ns: float | None = None,
) -> Output:
    """Calibrate each raw field sweep with the switch at its own temperature, then average and fit.

    Parameters
    ----------
    series : list of File
        The raw sweeps, which pair up with their standards by sorted name.
    thermistor : File or None
        The switch's temperatures, a row for each sweep in order.
    switch : list of File
        The lab's sweeps of the internal switch, and their metadata.
    observation : str or None
        The name of the series' folder, needed if there are several.
    switch_observation : str or None
        The lab folder to take the switch from, needed if there are several.
    sweep_range : (int, int) or None
        The first and last sweep to average, counted from 0; B18 used [1000, 1749].
    kit : str or Calkit or None
        The kit that the switch was measured with; by default the one in metadata.yaml.
    match_delay_ps : float or None
        The delay of that kit's match in ps; by default the kit's own.
    switch_match_ohm : float or None
        The resistance of that match in ohm; by default from metadata.yaml, then definition.yaml.
    switch_model : LinearModel or None
        The model that smooths the internal switch, or "none".
    switch_k : float or None
        One temperature of the switch in K, in place of the thermistor's.
    extrapolate : bool
        Whether the switch may be used outside the temperatures at which it was measured.
    model : LinearModel
        The model of the mean reflection, once its delay is taken out.
    fit_range_mhz : (float, float)
        The band to fit, in MHz; the model holds only there.
    delay_ns : float or None
        The delay in ns; by default the best from -1 to 100 ns.

    Returns
    -------
    Output
        The tables of `antenna_s11`, with ``measured_reflections`` and ``antenna_sweeps``.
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
        if extrapolate:
            warn("extrapolate has no effect without a thermistor or switch_k; leave it out")
        path = measured.at(None, extrapolate)
    else:
        measured.at(kelvin[kept], extrapolate)  # only the sweeps that are averaged must be covered
        path = measured.at(np.where(np.isfinite(kelvin), kelvin, kelvin[kept][0]), True)
    each = calibrate_sweep(device, standards, switch=path)
    mean = each[kept].mean(axis=0)
    done = _modelled(ComplexCurve(freq, mean), model, fit_range_mhz, delay_ns)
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
    measured: ComplexCurve,
    model: LinearModel,
    band_mhz: tuple[float, float],
    delay_ns: float | None,
) -> Output:
    fit = fitted("antenna", measured, model, band_mhz, delay_ns)
    # The range's edges can fall between two VNA points.
    reach = np.diff(fit.freq_mhz).max(initial=0)
    first, last = band_mhz
    if fit.freq_mhz[0] - first >= reach:
        first = fit.freq_mhz[0]
    if last - fit.freq_mhz[-1] >= reach:
        last = fit.freq_mhz[-1]
    grid = np.linspace(first, last, _GRID_POINTS)
    tables = {
        "modelled_reflections": stack([curve_columns("antenna", grid, fit.evaluate(grid))]),
        "reflection_fits": stack([fit_columns("antenna", fit)]),
    }
    return Output(tables=tables, notes={"delay_ns": fit.delay_ns, "rms": float(f"{fit.rms:.3g}")})

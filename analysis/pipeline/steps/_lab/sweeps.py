"""Calibrated reflections of the lab sources, the receiver and the hot load's cable."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    Calkit,
    Coax,
    TwoPort,
    calibrate_sweep,
    calkit,
    coax,
    solve_osl,
)
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output, Tables
from edges_archive.analysis.pipeline.steps._lab.files import (
    STANDARDS,
    choose,
    complete_sets,
    grouped,
    in_order,
    listed,
    mean_columns,
    read_sweeps,
)
from edges_archive.analysis.pipeline.steps._lab.kits import SWITCH_MODEL, Kits, Switch, check_kit
from edges_archive.analysis.receiver import CABLE, SOURCES, curves, stack

LAB_SWEEPS = "kind IN ('vna', 'metadata') AND layout IN ('standard', 'release2015')"
_ONE_PORT = (*STANDARDS, "device")
_NEEDED = ("receiver", *SOURCES)
_FAR_DAYS = 30


@step(version="1", provides="sweeps")
def table_sweeps(table: Annotated[File, "kind = 's11_table'"]) -> Tables:
    """Take the reflections from a table that is already calibrated, such as B18's."""
    found = curves(table.table("s_parameters"))
    parts = (mean_columns(name, *curve) for name, curve in found.items() if name not in CABLE)
    return {"measured_reflections": stack(parts)}


@step(version="1", provides="sweeps", check=check_kit)
def edges2_sweeps(
    loads: Tables | None,
    files: Annotated[list[File], f"{LAB_SWEEPS} AND coalesce(source, '') <> 'antenna'"],
    *,
    observation: str | None = None,
    switch_observation: str | None = None,
    runs: dict[str, int] | None = None,
    repeat: int | None = None,
    kit: str | Calkit | None = None,
    match_delay_ps: float | None = None,
    receiver_match_ohm: float | None = None,
    switch_match_ohm: float | None = None,
    switch_model: LinearModel | None = SWITCH_MODEL,
    switch_k: float | None = None,
    extrapolate: bool = False,
) -> Output:
    """Calibrate a lab folder's raw sweeps, each with its own standards, and average the repeats.

    `observation` defaults to the spectra's, and `switch_observation` to that. A source's run
    defaults to its spectra's; otherwise all runs are averaged, unless `runs` maps the source,
    "receiver" or "switch" to one. The `kit` and the match resistances default to the folder's
    metadata.yaml, then its definition.yaml. The internal switch is smoothed with `switch_model`,
    and interpolated to `switch_k` if it was measured at several temperatures.
    """
    by_observation = grouped(files, lambda file: file.observation or ".")
    names = [name for name, own in by_observation.items() if any(f.sweep for f in own)] or ["."]
    wanted = observation or (loads["loads"]["observation"][0] if loads else None)
    name = choose(names, wanted, "sweeps", "sweeps.observation")
    other = choose(names, switch_observation or name, "sweeps", "sweeps.switch_observation")
    members = [file for file in by_observation.get(name, []) if file.source != "switch"]
    members += [file for file in by_observation.get(other, []) if file.source == "switch"]
    chosen = _chosen_runs(members, loads, runs or {}, repeat)
    kits = Kits(files, kit, match_delay_ps)
    switch = Switch.measured(chosen.pop("switch", []), kits, switch_match_ohm, switch_model)
    parts = _two_port_columns("switch", switch.freq_mhz, [switch.at(switch_k, extrapolate)])
    for source in dict.fromkeys([*_NEEDED, *chosen]):
        sets = complete_sets(chosen.get(source, []), _ONE_PORT, kits.warnings)
        if not sets:
            if source in _NEEDED:
                raise ValueError(
                    "; ".join([f"{source} has no whole set in {name}", *kits.warnings])
                )
            continue
        freq, readings = read_sweeps([file for own in sets for file in own])
        repeats = []
        for own, (*standards, device) in zip(sets, np.split(readings, len(sets)), strict=True):
            if source == "receiver":
                true = kits.standards(own[0], freq, receiver_match_ohm, "receiver_match_ohm")
                repeats.append(calibrate_sweep(device, standards, true))
            else:
                path = switch.on(freq, own[0].path, switch_model).at(switch_k, extrapolate)
                repeats.append(calibrate_sweep(device, standards, switch=path))
        parts.append(mean_columns(source, freq, repeats))
    return _measured(parts, {"observation": name} | kits.notes, kits.warnings)


def _chosen_runs(
    files: list[File], loads: Tables | None, runs: Mapping[str, int], repeat: int | None
) -> dict[str, list[File]]:
    sweeps = [file for file in files if file.sweep and file.source not in (None, "cable")]
    found = grouped(sweeps, lambda file: str(file.source))
    if unknown := [source for source in runs if source not in found]:
        raise ValueError(f"runs names {listed(unknown)}, but there are sweeps of {listed(found)}")
    table = loads["loads"] if loads else {"source": (), "run_number": ()}
    of_spectra = dict(zip(table["source"], table["run_number"], strict=True))
    for source, own in found.items():
        by_run = grouped(own, lambda file: file.run_number)
        if source in runs and runs[source] not in by_run:
            raise ValueError(f"{source} has sweeps of runs {listed(by_run)}, not {runs[source]}")
        own = by_run.get(runs.get(source, of_spectra.get(source, -1)), own)
        found[source] = [file for file in own if repeat in (None, file.repeat_number)]
    return found


def _check_edges3(settings: Mapping[str, Any]) -> None:
    check_kit(settings)
    _receiver_line(settings["line"], *(settings[key] for key in _LINE_SETTINGS))


_LINE_SETTINGS = ("line_length_m", "line_conductivity_factor", "line_permittivity_factor")


def _receiver_line(line: str | Coax, length_m: float, metal: float, dielectric: float) -> Coax:
    return coax(line).adjusted(
        length_m=length_m, conductivity_factor=metal, permittivity_factor=dielectric
    )


@step(version="1", provides="sweeps", check=_check_edges3)
def edges3_sweeps(
    loads: Tables | None,
    files: Annotated[list[File], "kind = 'vna' AND layout = 'edges3'"],
    *,
    observation: str | None = None,
    kit: str | Calkit = "edges3",
    match_ohm: float | None = None,
    line: str | Coax = "ut141c_sp",
    line_length_m: float = 0.108204,
    line_conductivity_factor: float = 0.085,
    line_permittivity_factor: float = 0.9876,
) -> Output:
    """Calibrate one stamp's EDGES-3 sweeps, and put the receiver behind its input cable.

    `observation` is a stamp such as 2022_319_14, by default the whole set nearest in time to raw
    spectra. The cable is `line` at `line_length_m` (negative to take it away), with its
    conductivities and permittivity scaled by the two factors.
    """
    found = grouped((file for file in files if file.sweep), lambda file: str(file.observation))
    name, warnings = _stamp(found, observation, loads)
    by_source = grouped(found[name], lambda file: file.source)
    if missing := [source for source in _NEEDED if source not in by_source]:
        raise ValueError(f"{name} has no sweep of {listed(missing)}")
    shared = by_source.pop(None, [])
    cable = _receiver_line(line, line_length_m, line_conductivity_factor, line_permittivity_factor)
    parts = []
    for source, own in by_source.items():
        members = own if source == "receiver" else own + shared
        freq, (*standards, device) = read_sweeps(in_order(members, _ONE_PORT))
        true = calkit(kit, resistance_ohm=match_ohm).reflections(freq)
        reflection = calibrate_sweep(device, standards, true)
        if source == "receiver":
            reflection = cable.network(freq).embed(reflection)
        parts.append(mean_columns(str(source), freq, reflection))
    return _measured(parts, {"observation": name}, warnings)


def _stamp(
    found: Mapping[str, list[File]], wanted: str | None, loads: Tables | None
) -> tuple[str, list[str]]:
    needed: set[Any] = {(source, "device") for source in _NEEDED}
    needed |= {(source, sweep) for source in (None, "receiver") for sweep in STANDARDS}
    whole = [name for name, own in found.items() if needed <= {(f.source, f.sweep) for f in own}]
    taken = loads["loads"]["first_utc"][0] if loads else np.datetime64("NaT")
    if not found:
        raise ValueError("none of the files is named as an EDGES-3 sweep, YYYY_DDD_HH_<label>.s1p")
    if wanted or not whole or np.isnat(taken):
        names = whole if whole and not wanted else list(found)
        return choose(names, wanted, "sweeps", "sweeps.observation"), []
    days = {
        name: abs(np.datetime64(found[name][0].time_utc) - taken) / np.timedelta64(1, "D")
        for name in whole
    }
    name = min(days, key=days.__getitem__)
    far = f"the nearest sweeps, {name}, are {days[name]:.0f} days from the spectra"
    return name, [far] if days[name] > _FAR_DAYS else []


@step(version="1", provides="hot_cable")
def table_cable(table: Annotated[File | None, "kind = 's11_table'"]) -> Tables:
    """Take the hot load's cable from B18's table of reflections, or from a cable table."""
    if table is None:
        raise ValueError(
            "no file gives the hot load's cable, which a lab folder does not measure; ingest a "
            "cable table or B18's s11_calibration_*_long.txt (from 'fetch b18'), or take the "
            "cable as lossless with --skip hot_cable"
        )
    found = curves(table.table("s_parameters"))
    if CABLE[0] not in found:
        raise ValueError(f"{table.path} holds no S-parameters of a cable")
    return {"measured_reflections": stack(mean_columns(name, *found[name]) for name in CABLE)}


@step(version="1", provides="hot_cable", check=check_kit)
def swept_cable(
    files: Annotated[list[File], f"{LAB_SWEEPS} AND coalesce(source, 'cable') = 'cable'"],
    *,
    observation: str | None = None,
    kit: str | Calkit | None = None,
    match_delay_ps: float | None = None,
    match_ohm: float | None = None,
) -> Output:
    """Solve for the hot load's cable from sweeps of three standards at its far end.

    The `kit` and `match_ohm` default to the folder's metadata.yaml.
    """
    found = grouped((file for file in files if file.sweep), lambda file: file.observation or ".")
    name = choose(list(found) or ["."], observation, "cable sweeps", "hot_cable.observation")
    kits = Kits(files, kit, match_delay_ps)
    sets = complete_sets(found.get(name, []), STANDARDS, kits.warnings)
    if not sets:
        raise ValueError("; ".join(["the cable has no whole set of sweeps", *kits.warnings]))
    freq, readings = read_sweeps([file for own in sets for file in own])
    repeats = [
        solve_osl(list(rows), kits.standards(own[0], freq, match_ohm, "match_ohm"))
        for own, rows in zip(sets, np.split(readings, len(sets)), strict=True)
    ]
    return _measured(_two_port_columns("cable", freq, repeats), kits.notes, kits.warnings)


def _two_port_columns(part: str, freq: Any, repeats: Sequence[TwoPort]) -> list[dict[str, Any]]:
    return [
        mean_columns(f"{part}_{name}", freq, [getattr(one, name) for one in repeats])
        for name in ("s11", "s12s21", "s22")
    ]


def _measured(parts: list[dict[str, Any]], notes: Mapping[str, Any], warnings: list[str]) -> Output:
    tables = {"measured_reflections": stack(parts)}
    return Output(tables=tables, notes=notes, warnings=list(dict.fromkeys(warnings)))

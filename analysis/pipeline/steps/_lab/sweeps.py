"""Calibrated reflections of the lab sources, the receiver and the hot load's cable."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    Calkit,
    TwoPort,
    calibrate_sweep,
    solve_osl,
)
from edges_archive.analysis.pipeline import File, Output, Tables, step
from edges_archive.analysis.pipeline.steps._lab.files import (
    ONE_PORT,
    RECEIVER_AND_SOURCES,
    STANDARDS,
    choose,
    complete_sets,
    grouped,
    listed,
    mean_columns,
    read_sweeps,
)
from edges_archive.analysis.pipeline.steps._lab.kits import (
    SWITCH_MODEL,
    Kits,
    Switch,
    check_kit,
    unused_switch_settings,
)
from edges_archive.analysis.receiver import CABLE, ColumnBlock, curves, stack

LAB_SWEEPS = "kind IN ('vna', 'metadata') AND layout IN ('standard', 'release2015')"


@step(version="1", provides="sweeps")
def table_sweeps(table: Annotated[File, "kind = 's11_table'"]) -> Tables:
    """Take the reflections from a table that is already calibrated, such as B18's.

    Parameters
    ----------
    table : File
        The table of reflections.

    Returns
    -------
    Tables
        The table ``measured_reflections``.
    """
    found = curves(table.table("s_parameters"))
    parts = (mean_columns(name, *curve) for name, curve in found.items() if name not in CABLE)
    return {"measured_reflections": stack(parts)}


@step(version="1", provides="sweeps", check=check_kit, unused=unused_switch_settings)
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

    Parameters
    ----------
    loads : Tables or None
        The lab spectra, which give the default observation and runs.
    files : list of File
        The raw sweeps and their metadata.
    observation : str or None
        The lab folder's name; by default that of the spectra.
    switch_observation : str or None
        The lab folder to take the internal switch from; by default `observation`.
    runs : dict of str to int, or None
        The run to use for a source, "receiver" or "switch". By default a source takes the run of
        its spectra, and otherwise all runs are averaged.
    repeat : int or None
        The one repeat to use; by default all are averaged.
    kit : str or Calkit or None
        The calibration kit; by default the one in metadata.yaml, or else the 85033E.
    match_delay_ps : float or None
        The delay of the kit's match in ps; by default the kit's own.
    receiver_match_ohm : float or None
        The resistance in ohm of the match used on the receiver; by default from metadata.yaml,
        then definition.yaml.
    switch_match_ohm : float or None
        The same for the match used on the internal switch, in ohm.
    switch_model : LinearModel or None
        The model that smooths the internal switch, or "none".
    switch_k : float or None
        The switch's temperature in K, needed if it was measured at several.
    extrapolate : bool
        Whether `switch_k` may lie outside the measured temperatures.

    Returns
    -------
    Output
        The table ``measured_reflections``.
    """
    by_observation = grouped(files, lambda file: file.observation or ".")
    names = [name for name, own in by_observation.items() if any(f.sweep for f in own)] or ["."]
    wanted = observation
    if loads and not wanted:
        wanted = loads["loads"]["observation"][0]
    name = choose(names, wanted, "sweeps", "sweeps.observation")
    other = choose(names, switch_observation or name, "sweeps", "sweeps.switch_observation")
    members = [file for file in by_observation.get(name, []) if file.source != "switch"]
    members += [file for file in by_observation.get(other, []) if file.source == "switch"]
    chosen = _chosen_runs(members, loads, runs or {}, repeat)
    kits = Kits(files, kit, match_delay_ps)
    kits.warn_if_invalid(name)
    switch = Switch.measured(chosen.pop("switch", []), kits, switch_match_ohm, switch_model)
    parts = _two_port_columns("switch", switch.freq_mhz, [switch.at(switch_k, extrapolate)])
    for source in dict.fromkeys([*RECEIVER_AND_SOURCES, *chosen]):
        sets = complete_sets(chosen.get(source, []), ONE_PORT, kits.warnings)
        if not sets:
            if source in RECEIVER_AND_SOURCES:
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
    of_spectra = {}
    if loads:
        of_spectra = dict(zip(loads["loads"]["source"], loads["loads"]["run_number"], strict=True))
    for source, own in found.items():
        by_run = grouped(own, lambda file: file.run_number)
        if source in runs and runs[source] not in by_run:
            raise ValueError(f"{source} has sweeps of runs {listed(by_run)}, not {runs[source]}")
        own = by_run.get(runs.get(source, of_spectra.get(source, -1)), own)
        found[source] = [file for file in own if repeat in (None, file.repeat_number)]
    return found


@step(version="1", provides="hot_cable")
def table_cable(table: Annotated[File | None, "kind = 's11_table'"]) -> Tables:
    """Take the hot load's cable from B18's table of reflections, or from a cable table.

    Parameters
    ----------
    table : File
        The table.

    Returns
    -------
    Tables
        The table ``measured_reflections``.
    """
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

    Parameters
    ----------
    files : list of File
        The sweeps and their metadata.
    observation : str or None
        The lab folder's name, needed if there are several.
    kit : str or Calkit or None
        The calibration kit; by default the one in metadata.yaml, or else the 85033E.
    match_delay_ps : float or None
        The delay of the kit's match in ps; by default the kit's own.
    match_ohm : float or None
        The resistance of the match in ohm; by default from metadata.yaml, then definition.yaml.

    Returns
    -------
    Output
        The table ``measured_reflections``.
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


def _two_port_columns(part: str, freq: Floats, repeats: Sequence[TwoPort]) -> list[ColumnBlock]:
    return [
        mean_columns(f"{part}_{name}", freq, [getattr(one, name) for one in repeats])
        for name in ("s11", "s12s21", "s22")
    ]


def _measured(parts: list[ColumnBlock], notes: Mapping[str, str], warnings: list[str]) -> Output:
    tables = {"measured_reflections": stack(parts)}
    return Output(tables=tables, notes=notes, warnings=list(dict.fromkeys(warnings)))

"""Calibrated reflections from EDGES-3, whose VNA measures every source against one kit."""

from collections.abc import Iterable, Mapping
from typing import Annotated

import numpy as np

from edges_archive.analysis._basics import Complexes
from edges_archive.analysis.networks import Calkit, Coax, calibrate_sweep, calkit, coax
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._lab.files import (
    ONE_PORT,
    RECEIVER_AND_SOURCES,
    STANDARDS,
    choose,
    grouped,
    in_order,
    listed,
    mean_columns,
    read_sweeps,
)
from edges_archive.analysis.pipeline.steps._lab.kits import check_kit
from edges_archive.analysis.pipeline.steps._lab.plausible import CABLE_LENGTH, check_line
from edges_archive.analysis.receiver import ComplexCurve, stack

EDGES3_SWEEPS = "kind = 'vna' AND layout = 'edges3'"
_FAR_DAYS = 30


def _check(settings: Settings) -> None:
    check_kit(settings)
    line, length_m = settings["line"], settings["line_length_m"]
    check_line("line", line)
    CABLE_LENGTH.check("line_length_m", length_m)
    if isinstance(line, Coax) and line.length_m != length_m:
        warn(f"line.length_m has no effect, as line_length_m = {length_m:g} replaces it; set that")
    coax(line).adjusted(
        length_m=length_m,
        conductivity_factor=settings["line_conductivity_factor"],
        permittivity_factor=settings["line_permittivity_factor"],
    )


def _unused(settings: Settings) -> dict[str, str]:
    if settings["line_length_m"] != 0:
        return {}
    of_line = ("line", "line_conductivity_factor", "line_permittivity_factor")
    return dict.fromkeys(of_line, "with line_length_m = 0")


@step(version="1", provides="sweeps", check=_check, unused=_unused)
def edges3_sweeps(
    loads: Tables | None,
    files: Annotated[list[File], EDGES3_SWEEPS],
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

    Parameters
    ----------
    loads : Tables or None
        The lab spectra, whose time chooses the sweeps.
    files : list of File
        The raw sweeps.
    observation : str or None
        A stamp such as 2022_319_14; by default the whole set nearest in time to raw spectra.
    kit : str or Calkit
        The calibration kit: "edges3", "85033e", "ideal" or a table of its standards.
    match_ohm : float or None
        The resistance of the kit's match in ohm; by default its nominal value.
    line : str or Coax
        The kind of cable before the receiver, by name or as a table of its sizes.
    line_length_m : float
        That cable's length in m; a negative length takes the cable away.
    line_conductivity_factor : float
        Multiplies the cable's conductivities.
    line_permittivity_factor : float
        Multiplies the cable's permittivity.

    Returns
    -------
    Output
        The table ``measured_reflections``.
    """
    found = by_stamp(files)
    name = _chosen_stamp(found, observation, loads)
    sources = dict.fromkeys(file.source for file in found[name] if file.source)
    if missing := [source for source in RECEIVER_AND_SOURCES if source not in sources]:
        raise ValueError(f"{name} has no sweep of {listed(missing)}")
    cable = coax(line).adjusted(
        length_m=line_length_m,
        conductivity_factor=line_conductivity_factor,
        permittivity_factor=line_permittivity_factor,
    )
    parts = []
    for source in sources:
        curve = calibrated_sweep(found[name], source, calkit(kit, resistance_ohm=match_ohm))
        reflection: Complexes = curve.values
        if source == "receiver":
            reflection = cable.network(curve.freq_mhz).embed(reflection)
        parts.append(mean_columns(source, curve.freq_mhz, reflection))
    return Output(tables={"measured_reflections": stack(parts)}, notes={"observation": name})


def by_stamp(files: Iterable[File]) -> dict[str, list[File]]:
    """Return the sweeps of each stamp."""
    return grouped((file for file in files if file.sweep), lambda file: str(file.observation))


def calibrated_sweep(files: list[File], source: str, kit: Calkit) -> ComplexCurve:
    """Return one source's reflection, from the sweeps of one stamp."""
    members = [file for file in files if file.source == source]
    if source != "receiver":
        members += [file for file in files if file.source is None]  # the shared standards
    freq, (*standards, device) = read_sweeps(in_order(members, ONE_PORT))
    return ComplexCurve(freq, calibrate_sweep(device, standards, kit.reflections(freq)))


def missing_sweeps(files: list[File], sources: Iterable[str]) -> list[str]:
    """Return the sweeps that one stamp lacks, to calibrate the reflections of these sources."""
    present = {(file.source, file.sweep) for file in files}
    missing = []
    for source in sources:
        if (source, "device") not in present:
            missing.append(source)
        for standard in STANDARDS:
            if source == "receiver" and (source, standard) not in present:
                missing.append(f"the receiver's {standard} standard")
            if source != "receiver" and (None, standard) not in present:
                missing.append(f"the {standard} standard")
    return list(dict.fromkeys(missing))


def _chosen_stamp(found: Mapping[str, list[File]], wanted: str | None, loads: Tables | None) -> str:
    if not found:
        raise ValueError("none of the files is named as an EDGES-3 sweep, YYYY_DDD_HH_<label>.s1p")
    whole = [name for name, own in found.items() if not missing_sweeps(own, RECEIVER_AND_SOURCES)]
    if wanted or not whole:
        return choose(list(found), wanted, "sweeps", "sweeps.observation")
    if not loads or np.isnat(loads["loads"]["first_utc"][0]):
        return choose(whole, None, "sweeps", "sweeps.observation")
    taken = loads["loads"]["first_utc"][0]
    days = {
        name: abs(np.datetime64(found[name][0].time_utc) - taken) / np.timedelta64(1, "D")
        for name in whole
    }
    name = min(days, key=days.__getitem__)
    if days[name] > _FAR_DAYS:
        warn(f"the nearest sweeps, {name}, are {days[name]:.0f} days from the spectra")
    return name

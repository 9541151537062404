"""Solving for a receiver's calibration, and applying it."""

import dataclasses
from typing import Annotated, Literal

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._calibration.corrections import (
    ORIGINAL_BEAM_FACTOR,
    corrected,
)
from edges_archive.analysis.pipeline.steps._calibration.receiver_roles import (
    antenna_reflection,
    calibration_of,
)
from edges_archive.analysis.pipeline.steps._lab import REFLECTION_DELAY
from edges_archive.analysis.receiver import (
    B18_DELAYS_NS,
    GUESS_LOAD_K,
    GUESS_NS_K,
    SOURCES,
    Calibration,
    ColumnBlock,
    calibration_from,
    ratio,
    reach_coefficients,
    solution_tables,
    solve_iterative,
    solve_one_shot,
    solver_inputs,
    stack,
    trial_delays,
)
from edges_archive.store._support import suggest

# EDGES' receivers have 1,100 to 1,900 K. The wrong Dicke scale moves that by a factor of 2.5.
_PLAUSIBLE_NS_K = (750.0, 2500.0)
_OF_ITERATION = ("iterations", "smooth_in_loop", "hot_loss", "guess_ns_k", "guess_load_k")


def _unused_by_solver(settings: Settings) -> dict[str, str]:
    reasons = {}
    if settings["solver"] == "one_shot":
        reasons = dict.fromkeys(_OF_ITERATION, "with solver = 'one_shot'")
    if settings["load_terms"] == 1:
        reasons["spacing"] = "with load_terms = 1"
    return reasons


def _check_solver(settings: Settings) -> None:
    for key in ("load_terms", "wave_terms", "iterations", "guess_ns_k"):
        if settings[key] <= 0:
            raise ValueError(f"{key} must be positive")
    if settings["spacing"] == 0:
        raise ValueError("a spacing of 0 makes every term the same")
    for delay_ns in trial_delays(settings["delays_ns"]):
        REFLECTION_DELAY.check("delays_ns", delay_ns)
    if settings["solver"] == "iterative" and (
        set(settings["sources"]) != set(SOURCES) or settings["noise"] != "q"
    ):
        raise ValueError("sources and noise can be changed only with solver = 'one_shot'")


@step(version="1", provides="receiver", check=_check_solver, unused=_unused_by_solver)
def receiver(
    loads: Tables,
    temperatures: Tables,
    s11: Tables,
    *,
    solver: Literal["iterative", "one_shot"] = "iterative",
    load_terms: int = 6,
    wave_terms: int = 5,
    spacing: float = 0.5,
    delays_ns: tuple[float, ...] = B18_DELAYS_NS,
    iterations: int = 8,
    smooth_in_loop: bool = False,
    hot_loss: Literal["reverse", "forward"] = "reverse",
    guess_ns_k: float = GUESS_NS_K,
    guess_load_k: float = GUESS_LOAD_K,
    sources: tuple[str, ...] = SOURCES,
    noise: Literal["q", "residuals", "temperature"] = "q",
    weighted: bool = False,
) -> Output:
    """Solve for the receiver's five temperatures, and calibrate every source as a check.

    Parameters
    ----------
    loads : Tables
        The mean Q of each lab source.
    temperatures : Tables
        Their physical temperatures.
    s11 : Tables
        Their reflections and the receiver's.
    solver : {"iterative", "one_shot"}
        B18's solution in turns, or one least-squares fit of all five temperatures.
    load_terms : int
        The number of powers of frequency in T_NS and in T_L.
    wave_terms : int
        The number of powers of frequency in each noise wave.
    spacing : float
        The step between the powers in T_NS and T_L.
    delays_ns : tuple of float
        The delays in ns to try for the noise waves; the best is kept.
    iterations : int
        The number of passes of the iterative solver.
    smooth_in_loop : bool
        Whether the iterative solver fits T_NS and T_L in every pass, or only after the last.
    hot_loss : {"reverse", "forward"}
        Whether the iterative solver takes the hot load's cable loss off its measured temperature,
        or puts it on the true one.
    guess_ns_k : float
        The iterative solver's starting value of T_NS, in K.
    guess_load_k : float
        The iterative solver's starting value of T_L, in K.
    sources : tuple of str
        The sources that the one-shot solver uses.
    noise : {"q", "residuals", "temperature"}
        Whether the one-shot solver assumes equal noise in Q, takes each source's from its
        residuals, or assumes equal noise in temperature.
    weighted : bool
        Whether each value counts by its number of cycles.

    Returns
    -------
    Output
        The tables ``calibrations``, ``calibrated_loads``, ``calibration_parameters`` and
        ``calibration_covariances``.
    """
    freq, available, reflection = solver_inputs(loads, temperatures, s11, weighted=weighted)
    for name in sources:
        if name not in available:
            raise ValueError(f"no spectrum and sweep of {name!r}; {suggest(name, available)}")
    chosen = {name: available[name] for name in sources}
    if solver == "iterative":
        found = solve_iterative(
            freq,
            chosen,
            reflection,
            load_terms=load_terms,
            wave_terms=wave_terms,
            spacing=spacing,
            delays_ns=delays_ns,
            iterations=iterations,
            smooth_in_loop=smooth_in_loop,
            hot_loss=hot_loss,
            guess_ns_k=guess_ns_k,
            guess_load_k=guess_load_k,
        )
    else:
        found = solve_one_shot(
            freq,
            chosen,
            reflection,
            load_terms=load_terms,
            wave_terms=wave_terms,
            spacing=spacing,
            delays_ns=delays_ns,
            noise=noise,
        )
    _warn_if_implausible(found.calibration)
    notes = {"delay_ns": found.delay_ns, "rms_k": found.rms_k}
    notes |= {"condition_number": found.condition_number, "turning_points": found.turning_points}
    for name, load in available.items():
        residuals = load.calibrated_k(found.calibration) - load.temperature_k
        notes[f"{name}_rms_k"] = np.sqrt(np.nanmean(residuals**2))
    return Output(
        tables=solution_tables(found, available, sources),
        notes={key: float(f"{value:.5g}") for key, value in notes.items()},
        warnings=found.warnings,
    )


def _warn_if_implausible(calibration: Calibration) -> None:
    """A wrong Dicke scale leaves perfect residuals, so only the size of T_NS can show it."""
    t_ns_k = float(np.median(calibration.t_ns_k))
    low, high = _PLAUSIBLE_NS_K
    if not low <= t_ns_k <= high:
        warn(
            f"T_NS comes out at {t_ns_k:.0f} K, where {low:g} to {high:g} K is plausible; check "
            "the load temperatures, and if averaged spectra were written as 400 Q + 300, ingest "
            "them again with --dicke-scale 400,300"
        )


@step(version="1", provides="receiver")
def imported_receiver(
    solution: Annotated[File, "kind = 'legacy_calibration'"], *, model: LinearModel | None = None
) -> Output:
    """Take the receiver's calibration from the weighted rows of a legacy specal file.

    Parameters
    ----------
    solution : File
        The specal file.
    model : LinearModel or None
        A model fitted to each column, to smooth away the file's rounding. The legacy program uses
        27 Fourier terms; edges-analysis uses the rows as printed.

    Returns
    -------
    Output
        The table ``calibrations``.
    """
    table = solution.table("imported_calibrations")
    good = table["weight"] > 0
    if not good.any():
        raise ValueError(f"{solution.path} has no row with weight")
    columns = {key: table[key][good] for key in table if key not in ("file_id", "weight")}
    if model:
        freq = columns.pop("freq_mhz")
        columns = {key: model.fit(freq, column).fitted for key, column in columns.items()}
        columns["freq_mhz"] = freq
    calibration = calibration_from(columns)
    if "dicke_scale" in solution.options:
        # The file's sca and ofs are relative to the two constants, and were read with the defaults.
        t_ns_k, t_load_k = solution.options["dicke_scale"]
        calibration = dataclasses.replace(
            calibration,
            t_ns_k=calibration.t_ns_k * t_ns_k / GUESS_NS_K,
            t_load_k=calibration.t_load_k + t_load_k - GUESS_LOAD_K,
        )
    _warn_if_implausible(calibration)
    return Output(tables=solution_tables(calibration))


@step(version="1")
def reach(loads: Tables, temperatures: Tables, s11: Tables) -> Tables:
    """Tabulate every source's equation with the coefficients of the REACH pipeline.

    Parameters
    ----------
    loads : Tables
        The mean Q of each lab source.
    temperatures : Tables
        Their physical temperatures.
    s11 : Tables
        Their reflections and the receiver's.

    Returns
    -------
    Tables
        The table ``reach_coefficients``.
    """
    freq, sources, reflection = solver_inputs(loads, temperatures, s11)
    parts: list[ColumnBlock] = []
    for name, load in sources.items():
        coefficients = reach_coefficients(load.q, load.reflection, reflection)
        parts.append(
            {"source": name, "freq_mhz": freq, "temperature_k": load.input_k, **coefficients}
        )
    return {"reach_coefficients": stack(parts)}


def _to_calibrated(facts: Facts, settings: Settings) -> Facts:
    if facts.level == "calibrated":
        raise ValueError(
            "these spectra are already calibrated; skip this step, or take them back to Q with "
            "decalibrate first, as the recipe b18-recalibrated does"
        )
    if too_early := [name for name in facts.corrections if name != ORIGINAL_BEAM_FACTOR]:
        raise ValueError(
            f"the spectra were corrected for {too_early[0]} before being calibrated; put that "
            "step after this one"
        )
    return facts.replace(level="calibrated")


@step(version="1", gives="spectra", elementwise=True, changes=_to_calibrated)
def calibrate(spectra: Spectra, receiver: Tables, antenna_s11: Tables) -> Output:
    """Turn Q into the antenna's temperature at the receiver's input.

    Parameters
    ----------
    spectra : Spectra
        Powers, Q or approximate temperatures, on any channels. Temperatures of which nothing is
        known are taken to be 1000 Q + 300.
    receiver : Tables
        The receiver's calibration.
    antenna_s11 : Tables
        The antenna's reflection.

    Returns
    -------
    Output
        The calibrated spectra. Channels outside the band of either input are flagged.
    """
    whole = calibration_of(receiver)
    solution = whole.at(spectra.freq_mhz)
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    if (abs(reflection) >= 1).any():
        raise ValueError("the antenna's reflection must be below 1 in magnitude")
    scale_k, offset_k = 1.0, 0.0
    if spectra.unit == "K":
        scale_k, offset_k = spectra.facts.t_ns_k, spectra.facts.t_load_k
    elif spectra.unit == "power":
        q = ratio(spectra)
        spectra = spectra.replace(data=q, unit="q", model=None, p_load=None, p_noise=None)
    return corrected(
        spectra,
        lambda values: solution.temperature_k((values - offset_k) / scale_k, reflection),
        np.isfinite(solution.t_ns_k) & np.isfinite(reflection),
        f"the calibration ({whole.freq_mhz[0]:.5g}-{whole.freq_mhz[-1]:.5g} MHz) with antenna_s11",
    )

"""Solving for a receiver's calibration, and applying it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output, Tables
from edges_archive.analysis.pipeline.steps._calibration.losses import corrected
from edges_archive.analysis.pipeline.steps._calibration.receiver_roles import (
    antenna_reflection,
    calibration_of,
)
from edges_archive.analysis.receiver import (
    B18_DELAYS_NS,
    GUESS_LOAD_K,
    GUESS_NS_K,
    SOURCES,
    calibration_from,
    ratio,
    reach_coefficients,
    solution_tables,
    solve_receiver,
    solver_inputs,
    stack,
    trial_delays,
)
from edges_archive.store._support import suggest


def _check_solver(settings: Mapping[str, Any]) -> None:
    for key in ("load_terms", "wave_terms", "iterations", "guess_ns_k"):
        if settings[key] <= 0:
            raise ValueError(f"{key} must be positive")
    if settings["spacing"] == 0:
        raise ValueError("a spacing of 0 makes every term the same")
    trial_delays(settings["delays_ns"])
    if settings["solver"] == "iterative" and (
        set(settings["sources"]) != set(SOURCES) or settings["noise"] != "q"
    ):
        raise ValueError("sources and noise can be changed only with solver = 'one_shot'")


@step(version="1", provides="receiver", check=_check_solver)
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

    T_NS and T_L have `load_terms` powers of frequency, `spacing` apart. Each noise wave has
    `wave_terms`, behind the best of `delays_ns`. `iterations`, `smooth_in_loop`, `hot_loss` and
    the guesses belong to the iterative solver. The one-shot solver takes any `sources`, and
    assumes equal `noise` in Q or in temperature, or takes each source's from its residuals.
    `weighted` counts each value by its number of cycles.
    """
    freq, available, reflection = solver_inputs(loads, temperatures, s11, weighted=weighted)
    for name in sources:
        if name not in available:
            raise ValueError(f"no spectrum and sweep of {name!r}; {suggest(name, available)}")
    chosen = {name: available[name] for name in sources}
    options: dict[str, Any] = {"noise": noise}
    if solver == "iterative":
        options = {"iterations": iterations, "smooth_in_loop": smooth_in_loop, "hot_loss": hot_loss}
        options |= {"guess_ns_k": guess_ns_k, "guess_load_k": guess_load_k}
    options |= {"load_terms": load_terms, "wave_terms": wave_terms, "spacing": spacing}
    found = solve_receiver(freq, chosen, reflection, solver=solver, delays_ns=delays_ns, **options)
    notes: dict[str, Any] = {"delay_ns": found.delay_ns, "rms_k": found.rms_k}
    notes |= {"condition_number": found.condition_number, "turning_points": found.turning_points}
    for name, load in available.items():
        residuals = load.calibrated_k(found.calibration) - load.temperature_k
        notes[f"{name}_rms_k"] = np.sqrt(np.nanmean(residuals**2))
    return Output(
        tables=solution_tables(found, available, sources),
        notes={key: float(f"{value:.5g}") for key, value in notes.items()},
        warnings=found.warnings,
    )


@step(version="1", provides="receiver")
def imported_receiver(
    solution: Annotated[File, "kind = 'legacy_calibration'"], *, model: LinearModel | None = None
) -> Tables:
    """Take the receiver's calibration from the weighted rows of a legacy specal file.

    A `model` is fitted to each column, to smooth away the file's rounding. The legacy program
    uses 27 Fourier terms; edges-analysis uses the rows as printed.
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
    return solution_tables(calibration_from(columns))


@step(version="1")
def reach(loads: Tables, temperatures: Tables, s11: Tables) -> Tables:
    """Tabulate every source's equation with the coefficients of the REACH pipeline."""
    freq, sources, reflection = solver_inputs(loads, temperatures, s11)
    parts = (
        {"source": name, "freq_mhz": freq, "temperature_k": load.input_k}
        | reach_coefficients(load.q, load.reflection, reflection)
        for name, load in sources.items()
    )
    return {"reach_coefficients": stack(parts)}


@step(version="1", elementwise=True)
def calibrate(spectra: Spectra, receiver: Tables, antenna_s11: Tables) -> Output:
    """Turn Q into the antenna's temperature at the receiver's input.

    Spectra in kelvin are taken to be 1000 Q + 300, as `dicke` makes them. Any channels will do;
    those outside the calibration's or the antenna S11's band are flagged.
    """
    if any(stamp.step == "calibrate" for stamp in spectra.history):
        raise ValueError("these spectra are already calibrated")
    whole = calibration_of(receiver)
    solution = whole.at(spectra.freq_mhz)
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    if (abs(reflection) >= 1).any():
        raise ValueError("the antenna's reflection must be below 1 in magnitude")
    if spectra.unit == "power":
        q = ratio(spectra)
        spectra = spectra.replace(data=q, unit="q", model=None, p_load=None, p_noise=None)
    scale_k, offset_k = (1.0, 0.0) if spectra.unit == "q" else (GUESS_NS_K, GUESS_LOAD_K)
    return corrected(
        spectra,
        lambda values: solution.temperature_k((values - offset_k) / scale_k, reflection),
        np.isfinite(solution.t_ns_k) & np.isfinite(reflection),
        f"the calibration ({whole.freq_mhz[0]:.5g}-{whole.freq_mhz[-1]:.5g} MHz) with antenna_s11",
    )

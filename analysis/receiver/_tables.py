"""A solver's inputs and results as tables of named columns, the form that steps exchange."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.networks import TwoPort
from edges_archive.analysis.receiver._calibration import TEMPERATURES, Calibration
from edges_archive.analysis.receiver._solution import Load, Solution

Columns = Mapping[str, NDArray[Any]]
Curves = dict[str, tuple[Floats, Complexes]]

CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
_FIGURES = ("delay_ns", "rms_k", "condition_number", "turning_points")


def solver_inputs(
    loads: Mapping[str, Columns],
    temperatures: Mapping[str, Columns],
    s11: Mapping[str, Columns],
    *,
    weighted: bool = False,
) -> tuple[Floats, dict[str, Load], Complexes]:
    """Return a solver's three arguments, from the tables of the three roles of these names.

    Every source with both a spectrum and a reflection is there. The hot load's cable is at the
    ambient load's temperature. Usable values count equally, or if ``weighted`` by their cycles.
    """
    modelled = curves(s11["modelled_reflections"])
    freq, receiver = modelled["receiver"]
    table = temperatures["load_temperatures"]
    kelvin = dict(zip(table["source"], map(float, table["temperature_k"]), strict=True))
    sources = {}
    for name, spectrum in groups(loads["load_spectra"], "source").items():
        if name not in modelled:
            continue
        reflection, rows = modelled[name][1], np.isin(spectrum["freq_mhz"], freq)
        gain: Any = 1.0
        if name == "hot_load" and CABLE[0] in modelled:
            gain = TwoPort(*(modelled[part][1] for part in CABLE)).gain(reflection)
        q, weights = spectrum["q"][rows], spectrum["nsamples"][rows]
        weights = weights if weighted else weights > 0
        sources[name] = Load(q, reflection, kelvin[name], gain, kelvin["ambient"], weights)
    return freq, sources, receiver


def solution_tables(
    solution: Solution | Calibration,
    loads: Mapping[str, Load] | None = None,
    solved_from: Collection[str] | None = None,
) -> dict[str, dict[str, Any]]:
    """Return the tables of the role ``receiver``, with the ``loads`` calibrated as a check."""
    if isinstance(solution, Calibration):
        solution = Solution(solution)
    found = solution.calibration
    columns = {name: getattr(found, name) for name in ("freq_mhz", *TEMPERATURES)}
    columns |= {"receiver_re": found.reflection.real, "receiver_im": found.reflection.imag}
    tables = {"calibrations": columns}
    if loads:
        tables["calibrated_loads"] = stack(
            {
                "source": name,
                "freq_mhz": found.freq_mhz,
                "temperature_k": (measured := load.calibrated_k(found)),
                "residual_k": measured - load.temperature_k,
                "gain": load.gain,
                "in_solution": solved_from is None or name in solved_from,
            }
            for name, load in loads.items()
        )
    if names := solution.parameters:
        tables["calibration_parameters"] = {
            "parameter": [*names, *_FIGURES],
            "value": np.r_[solution.coefficients, [getattr(solution, name) for name in _FIGURES]],
            "error": np.r_[np.sqrt(np.diag(solution.covariance)), [np.nan] * len(_FIGURES)],
        }
        tables["calibration_covariances"] = {
            "parameter": np.repeat(names, len(names)),
            "other": np.tile(names, len(names)),
            "covariance_k2": solution.covariance.ravel(),
            "correlation": solution.correlation.ravel(),
        }
    return tables


def calibration_from(columns: Columns) -> Calibration:
    """Return the calibration in the columns of the table ``calibrations``."""
    needed = ("freq_mhz", *TEMPERATURES, "receiver_re", "receiver_im")
    for name in needed:
        if name not in columns or not np.isfinite(columns[name]).all():
            raise ValueError(f"the receiver's calibration lacks values of {name}")
    freq, ns, load, unc, cos, sin, re, im = (np.asarray(columns[name]) for name in needed)
    return Calibration(freq, ns, load, unc, cos, sin, re + 1j * im)


def stack(parts: Iterable[Mapping[str, Any]]) -> dict[str, NDArray[Any]]:
    """Join tables with the same columns. In each, a scalar fills its column."""
    blocks = [
        dict(zip(part, np.broadcast_arrays(*map(np.atleast_1d, part.values())), strict=True))
        for part in parts
    ]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def groups(columns: Columns, key: str) -> dict[str, dict[str, NDArray[Any]]]:
    """Split a table by a column of text, in order of first appearance."""
    labels = np.asarray(columns[key])
    return {
        str(label): {name: np.asarray(column)[labels == label] for name, column in columns.items()}
        for label in dict.fromkeys(labels)
    }


def curves(columns: Columns) -> Curves:
    """Return each quantity's frequencies and complex values."""
    return {
        name: (rows["freq_mhz"], rows["re"] + 1j * rows["im"])
        for name, rows in groups(columns, "quantity").items()
    }


def curve_columns(quantity: str, freq_mhz: Floats, values: Complexes) -> dict[str, Any]:
    """Return the columns that ``curves`` reads."""
    return {"quantity": quantity, "freq_mhz": freq_mhz, "re": values.real, "im": values.imag}

"""A solver's inputs and results as tables of named columns, the form that steps exchange."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.networks import TwoPort
from edges_archive.analysis.receiver._calibration import TEMPERATURES, Calibration
from edges_archive.analysis.receiver._solution import Load, Solution

Arrays = Mapping[str, NDArray[Any]]
# Part of a table on its way to being stored. A single value stands for a whole column.
ColumnBlock = dict[str, ArrayLike | None]

CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
_FIGURES = ("delay_ns", "rms_k", "condition_number", "turning_points")


class ComplexCurve(NamedTuple):
    """One complex quantity against frequency."""

    freq_mhz: Floats
    values: Complexes


def solver_inputs(
    loads: Mapping[str, Arrays],
    temperatures: Mapping[str, Arrays],
    s11: Mapping[str, Arrays],
    *,
    weighted: bool = False,
) -> tuple[Floats, dict[str, Load], Complexes]:
    """Turn the tables that a receiver step is given into a solver's three arguments.

    Parameters
    ----------
    loads, temperatures, s11 : mapping
        The tables of the three steps of these names.
    weighted : bool
        Whether each value counts by its number of cycles. Otherwise all count equally.

    Returns
    -------
    freq_mhz : ndarray, shape (channels,)
        The frequencies, in MHz.
    sources : dict of str to Load
        Every source that has both a spectrum and a reflection. The hot load's cable is at the
        ambient load's temperature.
    receiver : ndarray of complex, shape (channels,)
        The receiver's reflection.
    """
    modelled = curves(s11["modelled_reflections"])
    freq, receiver = modelled["receiver"]
    table = temperatures["load_temperatures"]
    kelvin = dict(zip(table["source"], map(float, table["temperature_k"]), strict=True))
    sources = {}
    for name, spectrum in groups(loads["load_spectra"], "source").items():
        if name not in modelled:
            continue
        reflection = modelled[name].values
        gain: Floats | float = 1.0
        if name == "hot_load" and CABLE[0] in modelled:
            gain = TwoPort(*(modelled[part].values for part in CABLE)).gain(reflection)
        rows = np.isin(spectrum["freq_mhz"], freq)
        weights = spectrum["nsamples"][rows]
        if not weighted:
            weights = weights > 0
        sources[name] = Load(
            q=spectrum["q"][rows],
            reflection=reflection,
            temperature_k=kelvin[name],
            gain=gain,
            cable_k=kelvin["ambient"],
            weights=weights,
        )
    return freq, sources, receiver


def solution_tables(
    solution: Solution | Calibration,
    loads: Mapping[str, Load] | None = None,
    solved_from: Collection[str] | None = None,
) -> dict[str, Mapping[str, ArrayLike | None]]:
    """Turn a solution into the tables that a receiver step returns.

    Parameters
    ----------
    solution : Solution or Calibration
        What a solver found.
    loads : mapping of str to Load, optional
        Sources to calibrate with it, as a check.
    solved_from : collection of str, optional
        Those of them that the solver used. By default all.

    Returns
    -------
    dict
        The columns of ``calibrations``; of ``calibrated_loads`` if there are loads; and of
        ``calibration_parameters`` and ``calibration_covariances`` if the solution has them.
    """
    if isinstance(solution, Calibration):
        solution = Solution(solution)
    found = solution.calibration
    columns = {name: getattr(found, name) for name in ("freq_mhz", *TEMPERATURES)}
    columns |= {"receiver_re": found.reflection.real, "receiver_im": found.reflection.imag}
    tables: dict[str, Mapping[str, ArrayLike | None]] = {"calibrations": columns}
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


def calibration_from(columns: Arrays) -> Calibration:
    """Return the calibration in the columns of the table ``calibrations``."""
    needed = ("freq_mhz", *TEMPERATURES, "receiver_re", "receiver_im")
    for name in needed:
        if name not in columns or not np.isfinite(columns[name]).all():
            raise ValueError(f"the receiver's calibration lacks values of {name}")
    freq, ns, load, unc, cos, sin, re, im = (np.asarray(columns[name]) for name in needed)
    return Calibration(freq, ns, load, unc, cos, sin, re + 1j * im)


def stack(parts: Iterable[Mapping[str, ArrayLike | None]]) -> dict[str, NDArray[Any]]:
    """Join tables with the same columns. In each, a single value fills its column."""
    blocks = []
    for part in parts:
        filled = np.broadcast_arrays(*(np.atleast_1d(np.asarray(one)) for one in part.values()))
        blocks.append(dict(zip(part, filled, strict=True)))
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def groups(columns: Arrays, key: str) -> dict[str, dict[str, NDArray[Any]]]:
    """Split a table by a column of text, in order of first appearance."""
    labels = np.asarray(columns[key])
    return {
        str(label): {name: np.asarray(column)[labels == label] for name, column in columns.items()}
        for label in dict.fromkeys(labels)
    }


def curves(columns: Arrays) -> dict[str, ComplexCurve]:
    """Return each quantity of a table of reflections."""
    return {
        name: ComplexCurve(rows["freq_mhz"], rows["re"] + 1j * rows["im"])
        for name, rows in groups(columns, "quantity").items()
    }


def curve_columns(quantity: str, freq_mhz: Floats, values: Complexes) -> ColumnBlock:
    """Return the columns that ``curves`` reads."""
    return {"quantity": quantity, "freq_mhz": freq_mhz, "re": values.real, "im": values.imag}

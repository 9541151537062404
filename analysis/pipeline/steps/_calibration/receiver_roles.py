"""Reading the roles ``receiver`` and ``antenna_s11`` on any channels."""

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.networks import interpolate
from edges_archive.analysis.pipeline._definition import Tables
from edges_archive.analysis.receiver import Calibration, calibration_from, curves
from edges_archive.store._files import Columns


def calibration_of(receiver: Tables) -> Calibration:
    """Return the calibration that a step provided."""
    return calibration_from(_table(receiver, "receiver", "calibrations"))


def antenna_reflection(antenna_s11: Tables, freq_mhz: Floats) -> Complexes:
    """Return the antenna's reflection; NaN outside the range that was fitted."""
    found = curves(_table(antenna_s11, "antenna_s11", "modelled_reflections"))
    if "antenna" not in found:
        raise ValueError("antenna_s11's modelled_reflections has no quantity 'antenna'")
    return interpolate(*found["antenna"], freq_mhz)


def _table(tables: Tables, role: str, name: str) -> Columns:
    if name not in tables:
        raise ValueError(f"the step that provides {role} gave no table {name}")
    return tables[name]

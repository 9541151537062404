"""Noise-wave calibration of a receiver, from sources of known temperature and reflection."""

from edges_archive.analysis.receiver._averaging import average_load
from edges_archive.analysis.receiver._calibration import (
    Calibration,
    noise_wave_factors,
    reach_coefficients,
)
from edges_archive.analysis.receiver._iterative import solve_iterative
from edges_archive.analysis.receiver._one_shot import solve_one_shot
from edges_archive.analysis.receiver._solution import Load, Solution, solve_receiver
from edges_archive.analysis.receiver._tables import solution_tables, solver_inputs
from edges_archive.analysis.receiver._thermistors import thermistor_k, thermistor_ohm

__all__ = [
    "Calibration",
    "Load",
    "Solution",
    "average_load",
    "noise_wave_factors",
    "reach_coefficients",
    "solution_tables",
    "solve_iterative",
    "solve_one_shot",
    "solve_receiver",
    "solver_inputs",
    "thermistor_k",
    "thermistor_ohm",
]

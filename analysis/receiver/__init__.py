"""Noise-wave calibration of a receiver, from sources of known temperature and reflection."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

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


def __dir__() -> list[str]:
    return list(__all__)

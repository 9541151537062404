"""Reflection coefficients, two-ports, calibration standards and losses, all against 50 ohm."""

from edges_archive.analysis.networks._calkits import Calkit, Standard, calkit
from edges_archive.analysis.networks._coax import Coax, coax
from edges_archive.analysis.networks._losses import add_loss, balun_gain, remove_loss
from edges_archive.analysis.networks._osl import (
    calibrate_sweep,
    internal_switch,
    interpolate_switch,
    solve_osl,
)
from edges_archive.analysis.networks._smoothing import (
    ReflectionFit,
    fit_reflection,
    interpolate,
)
from edges_archive.analysis.networks._two_port import TwoPort, cascade, parallel, series

__all__ = [
    "Calkit",
    "Coax",
    "ReflectionFit",
    "Standard",
    "TwoPort",
    "add_loss",
    "balun_gain",
    "calibrate_sweep",
    "calkit",
    "cascade",
    "coax",
    "fit_reflection",
    "internal_switch",
    "interpolate",
    "interpolate_switch",
    "parallel",
    "remove_loss",
    "series",
    "solve_osl",
]

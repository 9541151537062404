"""Reflection coefficients, two-ports, calibration standards and losses, all against 50 ohm."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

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


def __dir__() -> list[str]:
    return list(__all__)

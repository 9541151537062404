"""The report's figures, as functions that return matplotlib figures.

Each takes an archive and, unless it shows the whole archive, a run: ``name`` or ``name@version``.
The figure has a ``heading``, a ``caption``, and in ``sql`` the queries that fed it. A run that
lacks what a figure shows raises ``SelectionError``.
"""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "antenna_reflection",
    "antenna_stability",
    "beam_factors",
    "budget",
    "calibration_residuals",
    "calibration_temperatures",
    "comparison",
    "coverage",
    "filters",
    "fit_noise",
    "load_warmup",
    "lst_bins",
    "night_cuts",
    "night_residuals",
    "noise_wave_bands",
    "noise_wave_coefficients",
    "noise_wave_correlations",
    "published_profiles",
    "reflections",
    "rfi_occupancy",
    "rivals",
    "samples",
    "selection",
    "spectrum",
    "variations",
    "waterfall",
    "z_scores",
]


def __dir__() -> list[str]:
    return list(__all__)

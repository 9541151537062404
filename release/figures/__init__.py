"""The report's figures, as functions that return matplotlib figures.

Each takes an archive and, unless it shows the whole archive, a run: ``name`` or ``name@version``.
The figure has a ``heading``, a ``caption``, and in ``sql`` the queries that fed it. A run that
lacks what a figure shows raises ``SelectionError``.
"""

from edges_archive.release.figures._calibration import (
    antenna_reflection,
    antenna_stability,
    calibration_residuals,
    calibration_temperatures,
    load_warmup,
    noise_wave_correlations,
    reflections,
)
from edges_archive.release.figures._flags import filters, rfi_occupancy, selection
from edges_archive.release.figures._holdings import coverage, waterfall
from edges_archive.release.figures._nights import (
    beam_factors,
    night_cuts,
    night_residuals,
    z_scores,
)
from edges_archive.release.figures._spectrum import lst_bins, samples, spectrum
from edges_archive.release.figures._variations import variations

__all__ = [
    "antenna_reflection",
    "antenna_stability",
    "beam_factors",
    "calibration_residuals",
    "calibration_temperatures",
    "coverage",
    "filters",
    "load_warmup",
    "lst_bins",
    "night_cuts",
    "night_residuals",
    "noise_wave_correlations",
    "reflections",
    "rfi_occupancy",
    "samples",
    "selection",
    "spectrum",
    "variations",
    "waterfall",
    "z_scores",
]

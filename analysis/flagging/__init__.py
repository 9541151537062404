"""Statistics that condemn whole spectra, and three ways to find interference in channels.

Data have channels on the last axis. A true flag means rejected. Values that are not finite are
left out of every statistic, and a spectrum with nothing left scores NaN.
"""

from edges_archive.analysis.flagging._iterative import iterative_rfi
from edges_archive.analysis.flagging._nights import clip_residuals, departure_rms, residual_rms
from edges_archive.analysis.flagging._sliding import sliding_rfi
from edges_archive.analysis.flagging._smoothers import Smoother
from edges_archive.analysis.flagging._statistics import (
    band_power,
    jumps,
    load_level_k,
    model_rms,
    peak_power_db,
    power_percent,
    spike,
)
from edges_archive.analysis.flagging._waterfall import waterfall_rfi

__all__ = [
    "Smoother",
    "band_power",
    "clip_residuals",
    "departure_rms",
    "iterative_rfi",
    "jumps",
    "load_level_k",
    "model_rms",
    "peak_power_db",
    "power_percent",
    "residual_rms",
    "sliding_rfi",
    "spike",
    "waterfall_rfi",
]

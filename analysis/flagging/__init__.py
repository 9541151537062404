"""Statistics that condemn whole spectra, and three ways to find interference in channels.

Data have channels on the last axis. A true flag means rejected. Values that are not finite are
left out of every statistic, and a spectrum with nothing left scores NaN.
"""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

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


def __dir__() -> list[str]:
    return list(__all__)

"""Averages over time, frequency, LST and nights that flags do not bias, and their noise.

Data have channels on the last axis. A true flag means rejected, and a value that is not finite
gets no weight under any weighting.
"""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "Average",
    "Binned",
    "LstBins",
    "RunningAverage",
    "Weighting",
    "average",
    "bin_boxcar",
    "bin_gaussian",
    "radiometer_noise_k",
    "scatter",
    "weights",
]


def __dir__() -> list[str]:
    return list(__all__)

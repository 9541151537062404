"""Averages over time, frequency, LST and nights that flags do not bias, and their noise.

Data have channels on the last axis. A true flag means rejected, and a value that is not finite
gets no weight under any weighting.
"""

from edges_archive.analysis.averaging._bins import Binned, bin_boxcar, bin_gaussian
from edges_archive.analysis.averaging._lst import LstBins
from edges_archive.analysis.averaging._mean import Average, RunningAverage, average, scatter
from edges_archive.analysis.averaging._noise import radiometer_noise_k
from edges_archive.analysis.averaging._weights import Weighting, weights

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

"""Signal shapes, their fits over a foreground, and the share of an injected signal returned."""

from edges_archive.analysis.inference._fit import SignalFit, fit_signal
from edges_archive.analysis.inference._posterior import Posterior, sample_posterior
from edges_archive.analysis.inference._recovery import recovered_fraction
from edges_archive.analysis.inference._signals import Signal
from edges_archive.analysis.inference._sky_model import SkyModel

__all__ = [
    "Posterior",
    "Signal",
    "SignalFit",
    "SkyModel",
    "fit_signal",
    "recovered_fraction",
    "sample_posterior",
]

"""How much of an injected signal a pipeline returns."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis.inference._foreground import observe
from edges_archive.analysis.inference._signals import Signal
from edges_archive.analysis.models import LinearModel


def recovered_fraction(
    freq_mhz: ArrayLike,
    difference_k: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    signal: Signal,
    foreground: LinearModel | None = None,
) -> tuple[float, float]:
    """Return the multiple of ``signal`` in a difference of two spectra, and its standard error.

    ``difference_k`` is the result with the injection less the result without, so 1 means that
    all of it came back. Give a ``foreground`` to discount smooth changes, such as those from a
    night that only one of the two runs kept. The error comes from the scatter about the fit.
    """
    seen = observe(freq_mhz, difference_k, weights)
    injected = signal.evaluate(seen.freq_mhz)
    template, left = seen.root * injected, seen.root * seen.data_k
    freedom = int(seen.used.sum()) - 1 - (foreground.terms if foreground else 0)
    if freedom < 1:
        raise ValueError(f"{seen.used.sum()} usable channels are too few to measure a signal")
    if not template.any():
        raise ValueError("the signal is zero in every usable channel")
    if foreground:
        template, left = (
            seen.root * foreground.fit(seen.freq_mhz, row, seen.root**2).residuals
            for row in (injected, seen.data_k)
        )
    power = float(template @ template)
    fraction = float(template @ left) / power
    return fraction, float(np.linalg.norm(left - fraction * template)) / math.sqrt(freedom * power)

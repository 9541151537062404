"""How much of an injected signal is in the change that it made to a spectrum."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis.inference._observed import observe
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
    """Measure the multiple of a known signal in the difference of two spectra.

    This holds the signal's shape fixed. A fit whose shape is free can respond differently.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    difference_k : array_like, shape (channels,)
        The result with the injection less the result without, in K.
    weights : array_like, shape (channels,), optional
        Inverse variances, of which only the ratios matter.
    signal : Signal
        What was injected.
    foreground : LinearModel, optional
        A model of smooth changes to discount, such as those from a night that only one of the
        two runs kept.

    Returns
    -------
    fraction : float
        The multiple, which is 1 if all of the signal came back.
    error : float
        Its standard error, from the scatter about the fit.

    Raises
    ------
    ValueError
        If there are too few channels, or the signal is zero in all of them.

    Examples
    --------
    >>> freq_mhz = np.linspace(51, 99, 97)
    >>> change_k = 0.9 * Signal().evaluate(freq_mhz)
    >>> fraction, _ = recovered_fraction(freq_mhz, change_k, signal=Signal())
    >>> round(fraction, 6)
    0.9
    """
    seen = observe(freq_mhz, difference_k, weights)
    injected = signal.evaluate(seen.freq_mhz)
    template, left = seen.root * injected, seen.root * seen.data_k
    freedom = int(seen.used.sum()) - 1 - (foreground.n_terms if foreground else 0)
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

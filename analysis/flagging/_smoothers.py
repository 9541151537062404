"""The three ways in which the iterative flagger estimates a spectrum and its noise."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.averaging import ratio
from edges_archive.analysis.flagging._common import MEDIAN_SQUARE, fitted_rows, median
from edges_archive.analysis.models import LinearModel

SmoothingKernel = Literal["gaussian", "box", "median"]

# The paper's rounding of sqrt(2 exp(Euler's constant)), which undoes the mean of ln r^2.
_LOG_TO_SIGMA = 1.888
_VALUES_PER_SORT = 1 << 20


@dataclass(frozen=True)
class Smoother:
    """How the iterative flagger smooths a spectrum, or its noise.

    Parameters
    ----------
    model : LinearModel, optional
        A model to fit. Give either this or a kernel.
    kernel : {"gaussian", "box", "median"}, optional
        A running mean, or a running median.
    width : int, optional
        The kernel's width, in channels. It is odd for box and median, and the FWHM for gaussian.
    start : int, optional
        The terms or the width on the first pass, if they are to change from pass to pass.
    increment : int
        How much nearer to their last value each pass moves them.
    repeat_edges : bool
        Whether box and gaussian extend the band with its edge values, as edges-analysis does. That
        gives one channel half the weight there, and so false flags.

    Raises
    ------
    ValueError
        If the fields do not fit together.
    """

    model: LinearModel | None = None
    kernel: SmoothingKernel | None = None
    width: int | None = None
    start: int | None = None
    increment: int = 1
    repeat_edges: bool = False

    def __post_init__(self) -> None:
        if (self.model is None) == (self.kernel is None):
            raise ValueError("a smoother has either a model or a kernel")
        if self.kernel not in (None, *get_args(SmoothingKernel)):
            raise ValueError(f"kernel must be gaussian, box or median, not {self.kernel!r}")
        if (self.kernel is None) != (self.width is None):
            raise ValueError("a kernel needs a width, and a model takes none")
        if self.width is not None and min(self.width, self.start or 3) < 3:
            raise ValueError("a kernel must be at least 3 channels wide")
        if self.kernel in ("box", "median") and (self.width or 0) % 2 == 0:
            raise ValueError(f"the width of a {self.kernel} kernel must be odd, not {self.width}")
        if self.increment < 1 or (self.start is not None and self.start < 1):
            raise ValueError("start and increment must be at least 1")

    def unused_fields(self) -> dict[str, str]:
        """Say which fields have no effect with the others as they are.

        Returns
        -------
        dict of str to str
            For each such field, the choice that makes it so.
        """
        unused = {}
        if self.start is None:
            unused["increment"] = "without start"
        if self.kernel not in ("gaussian", "box"):
            unused["repeat_edges"] = "without a gaussian or box kernel"
        return unused


def on_pass(smoother: Smoother, number: int) -> Smoother:
    """Return the fixed smoother that a changing one amounts to on a pass, counted from 0."""
    if smoother.start is None:
        return smoother
    last = smoother.width or 0
    if smoother.model:
        last = smoother.model.terms
    most = number * smoother.increment
    size = smoother.start + min(max(last - smoother.start, -most), most)
    if smoother.model:
        return Smoother(dataclasses.replace(smoother.model, terms=size))
    width = size if smoother.kernel == "gaussian" else size | 1
    return dataclasses.replace(smoother, width=width, start=None)


def smooth(smoother: Smoother, freq_mhz: Floats, values: Floats, weights: Floats) -> Floats:
    """Return the smoothed spectrum, which is NaN where too little has weight."""
    if smoother.model:
        return fitted_rows(smoother.model, freq_mhz, values, weights)
    width = smoother.width or 0
    if width > len(values):
        raise ValueError(f"a kernel of width {width} is wider than the {len(values)} channels")
    if smoother.kernel == "median":
        return _running_median(np.where(weights > 0, values, np.nan), width)
    shape = np.ones(width)
    if smoother.kernel == "gaussian":
        shape = 0.5 ** ((2 * np.arange(-2 * width, 2 * width + 1) / width) ** 2)
    beyond: Literal["edge", "constant"] = "edge" if smoother.repeat_edges else "constant"

    def running_sum(part: Floats) -> Floats:
        return np.convolve(np.pad(part, len(shape) // 2, beyond), shape, "valid")

    return ratio(running_sum(weights * np.where(weights > 0, values, 0)), running_sum(weights))


def sigma(smoother: Smoother, freq_mhz: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Return the standard deviation of Gaussian noise that would leave these residuals."""
    squares = residuals**2
    if smoother.kernel == "median":
        return np.sqrt(smooth(smoother, freq_mhz, squares, weights) / MEDIAN_SQUARE)
    # A running median leaves exact zeros, which have no logarithm.
    usable = squares > 0
    logs = smooth(smoother, freq_mhz, np.log(np.where(usable, squares, 1)), weights * usable)
    with np.errstate(over="ignore"):
        return _LOG_TO_SIGMA * np.exp(logs / 2)


def _running_median(values: Floats, width: int) -> Floats:
    windows = sliding_window_view(np.pad(values, width // 2, "symmetric"), width)
    pieces = np.array_split(windows, windows.size // _VALUES_PER_SORT + 1)
    return np.concatenate([median(piece) for piece in pieces])

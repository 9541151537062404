"""B18's sliding-window RFI flagger."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools
from edges_archive.analysis.flagging._common import (
    B18_MODEL,
    ROUNDING,
    Watershed,
    check_search,
    fitted_rows,
    spectra_of,
    usable_weights,
)
from edges_archive.analysis.models import LinearModel

B18_WATERSHED = ((1.0, 4), (10.0, 8), (100.0, 16))


def sliding_rfi(
    freq_mhz: ArrayLike,
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: LinearModel = B18_MODEL,
    threshold: float = 2.5,
    half_width: int | None = None,
    watershed: Watershed = B18_WATERSHED,
    max_passes: int = 100,
) -> Bools:
    """Flag interference in each spectrum, as B18 did.

    A pass fits the model, and then moves up in frequency. It flags residuals that stand out from
    those still unflagged in a window around them. Passes go on until one adds no flag. A spectrum
    that is left with too few channels for the model is flagged whole.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        The channels' frequencies, in MHz.
    data : array_like, shape (channels,) or (rows, channels)
        The spectra.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.
    model : LinearModel
        The smooth model.
    threshold : float
        The height from which a value is flagged, in standard deviations.
    half_width : int, optional
        Half the window's width, in channels. By default a sixteenth of the band, and at least 10.
    watershed : sequence of (float, int)
        For each pair (k, n), a channel above k times the limit takes n channels on each side with
        it, if they are all in the band.
    max_passes : int
        The most times that the model is fitted.

    Returns
    -------
    ndarray of bool, the shape of the data
        True where flagged. Values that came with no weight are flagged too.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a setting makes no sense.
    """
    from edges_archive.analysis.flagging._sweep import sweep

    check_sliding(threshold, half_width, watershed, max_passes)
    freq, values = spectra_of(freq_mhz, data)
    weight = np.ascontiguousarray(usable_weights(values, weights))
    reach = max(len(freq) // 16, 10) if half_width is None else int(half_width)
    pairs = np.array(watershed, float).reshape(-1, 2)
    sums = np.zeros(3)
    for row, row_weight in zip(*np.atleast_2d(values, weight), strict=True):
        least_sigma = ROUNDING * abs(row[row_weight > 0]).max(initial=0)
        for _ in range(max_passes):
            residuals = row - fitted_rows(model, freq, row, row_weight)
            residuals[np.isinf(residuals)] = np.nan
            row_weight[np.isnan(residuals)] = 0
            if not sweep(residuals, row_weight, float(threshold), reach, pairs, least_sigma, sums):
                break
    return weight == 0


def check_sliding(
    threshold: float, half_width: int | None, watershed: Watershed, max_passes: int
) -> None:
    """Refuse settings that make no sense on any data."""
    check_search(threshold, watershed, max_passes)
    if half_width is not None and half_width < 1:
        raise ValueError(f"half_width must be at least 1, not {half_width}")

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
    """Return the flags of each spectrum, including channels that came with no weight.

    A pass fits the model, then goes up in frequency and flags residuals above ``threshold`` times
    the standard deviation of those still unflagged within ``half_width`` channels (a sixteenth
    of the band, and at least 10). For each ``watershed`` pair (k, n), one above k times that limit
    takes n channels on each side with it, if they are all in the band. Passes go on until one adds
    no flag. A spectrum left with too few channels for the model is flagged whole.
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

"""Cuts on the residuals of averaged spectra."""

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import kelvin, ratio
from edges_archive.analysis.flagging._common import check_threshold, median, usable_weights


def residual_rms(residuals: ArrayLike, weights: ArrayLike | None = None) -> Floats:
    """Return each row's weighted RMS, with no mean removed and no allowance for fitted terms.

    Parameters
    ----------
    residuals : array_like, shape (channels,) or (rows, channels)
        Spectra less their models, in K.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.

    Returns
    -------
    ndarray, shape () or (rows,)
        The RMS, in K.

    Raises
    ------
    ValueError
        If a weight is negative.

    Examples
    --------
    >>> float(residual_rms([0.5, -0.5, 9.0], [1, 1, 0]))
    0.5
    """
    values = kelvin(residuals)
    weight = usable_weights(values, weights)
    squares = np.where(weight > 0, values, 0) ** 2
    return np.sqrt(ratio((weight * squares).sum(axis=-1), weight.sum(axis=-1)))


def clip_residuals(
    residuals: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    threshold: float,
    two_sided: bool = False,
) -> Bools:
    """Flag, in one pass, residuals that have weight and exceed ``threshold`` times their RMS.

    Parameters
    ----------
    residuals : array_like, shape (channels,) or (rows, channels)
        Spectra less their models, in K.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.
    threshold : float
        The limit, as a multiple of each row's RMS.
    two_sided : bool
        Whether negative residuals are flagged too.

    Returns
    -------
    ndarray of bool, the shape of the residuals
        True where newly flagged.

    Raises
    ------
    ValueError
        If the threshold is not positive, or a weight is negative.
    """
    check_threshold(threshold)
    values = kelvin(residuals)
    weight = usable_weights(values, weights)
    limit = threshold * residual_rms(values, weight)[..., None]
    return (weight > 0) & ((abs(values) if two_sided else values) > limit)


def departure_rms(residuals: ArrayLike, weights: ArrayLike | None = None) -> Floats:
    """Return each row's RMS about the median of all rows.

    What the rows share, such as a signal, cancels. Rows are nights with their foreground removed.

    Parameters
    ----------
    residuals : array_like, shape (rows, channels)
        Spectra less their models, in K.
    weights : array_like, optional
        A weight for each value, with 0 for one that is flagged. By default all are equal.

    Returns
    -------
    ndarray, shape (rows,)
        The RMS, in K.

    Raises
    ------
    ValueError
        If a weight is negative.
    """
    values = np.atleast_2d(kelvin(residuals))
    weight = usable_weights(values, weights)
    return residual_rms(values - median(np.where(weight > 0, values, np.nan), axis=0), weight)

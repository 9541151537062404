"""The unbiased average of spectra: the plain mean of their models plus weighted residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging._weights import (
    Weighting,
    check_weighting,
    kelvin,
    ratio,
    terms,
)


@dataclass(frozen=True, eq=False)
class Average:
    """An averaged spectrum.

    Parameters
    ----------
    data : ndarray, shape (channels,)
        The average, in the data's unit. It is NaN where nothing had weight.
    nsamples : ndarray, shape (channels,)
        The sum of the unflagged samples, under every weighting.
    model : ndarray or None
        The plain mean of the rows' models, if they had any.
    """

    data: Floats
    nsamples: Floats
    model: Floats | None


class RunningAverage:
    """The average of more rows than fit in memory: `add` them in blocks, then ask for `result`.

    Parameters
    ----------
    n_channels : int
        The number of channels in a row.
    weighting : str
        How a value's flag and count weight it; see `weights`.
    """

    def __init__(self, n_channels: int, weighting: Weighting = "flagged_samples") -> None:
        check_weighting(weighting)
        self._weighting = weighting
        # Sums over the rows so far.
        self._residuals = np.zeros(n_channels)
        self._weights = np.zeros(n_channels)
        self._nsamples = np.zeros(n_channels)
        self._models = np.zeros(n_channels)
        self._modelled = np.zeros(n_channels)
        self._has_model: bool | None = None

    def add(
        self,
        data: ArrayLike,
        nsamples: ArrayLike = 1.0,
        flagged: ArrayLike | None = None,
        model: ArrayLike | None = None,
    ) -> Bools:
        """Add rows to the average.

        Parameters
        ----------
        data : array_like, shape (rows, channels)
            The spectra, in K or as Q.
        nsamples : array_like
            The sample count behind each value, broadcast to the data.
        flagged : array_like of bool, optional
            True where a value is rejected, broadcast to the data.
        model : array_like, optional
            A smooth model of the data, in their unit. Residuals to it are averaged.

        Returns
        -------
        ndarray of bool, shape (rows,)
            Which rows were used. One that is wholly rejected is not, and nor is its model.

        Raises
        ------
        ValueError
            If the shapes differ, or only some blocks have a model.
        """
        rows = np.atleast_2d(kelvin(data))
        if rows.shape[1:] != self._weights.shape:
            raise ValueError(f"data has shape {rows.shape}, not {len(self._weights)} channels")
        if self._has_model not in (None, model is not None):
            raise ValueError("cannot average spectra of which only some have a model")
        self._has_model = model is not None
        if flagged is None and model is None and self._add_plain(rows, nsamples):
            return np.ones(len(rows), bool)
        parts = terms(rows, nsamples, flagged, model, self._weighting)
        used = np.asarray(parts.nsamples.any(axis=1))
        # Row by row, so that the rounding does not depend on how the rows were split up.
        for row in np.flatnonzero(used):
            self._residuals += parts.weights[row] * parts.residuals[row]
            self._weights += parts.weights[row]
            self._nsamples += parts.nsamples[row]
            if parts.model is not None:
                known = np.isfinite(parts.model[row])
                self._models += np.where(known, parts.model[row], 0)
                self._modelled += known
        return used

    def result(self) -> Average:
        """Return the average of the rows so far.

        Returns
        -------
        Average
            The average, with its counts and model.
        """
        mean = ratio(self._residuals, self._weights)
        if not self._has_model:
            return Average(mean, self._nsamples.copy(), model=None)
        model = ratio(self._models, self._modelled)
        return Average(model + mean, self._nsamples.copy(), model)

    def _add_plain(self, rows: Floats, nsamples: Any) -> bool:
        """Take the short way for raw cycles: finite, and one sample each."""
        with np.errstate(invalid="ignore"):
            if np.ndim(nsamples) or nsamples != 1 or not np.isfinite(rows.sum()):
                return False
        for row in rows:
            self._residuals += row
        self._weights += len(rows)
        self._nsamples += len(rows)
        return True


def average(
    data: ArrayLike,
    nsamples: ArrayLike = 1.0,
    flagged: ArrayLike | None = None,
    model: ArrayLike | None = None,
    *,
    weighting: Weighting = "flagged_samples",
) -> Average:
    """Average the rows of the data.

    Without a model this is the weighted mean, which steps wherever a flag removes a row that is
    brighter or fainter than the rest. With a model of each row it does not.

    Parameters
    ----------
    data : array_like, shape (rows, channels)
        The spectra, in K or as Q.
    nsamples : array_like
        The sample count behind each value, broadcast to the data.
    flagged : array_like of bool, optional
        True where a value is rejected, broadcast to the data.
    model : array_like, optional
        A smooth model of the data, in their unit. Residuals to it are averaged.
    weighting : str
        How a value's flag and count weight it; see `weights`.

    Returns
    -------
    Average
        The plain mean of the models, plus the weighted mean of the residuals.

    Raises
    ------
    ValueError
        If the shapes differ, or a count is negative.

    Examples
    --------
    >>> rows, flagged = [[10, 10], [20, 20]], [[0, 0], [0, 1]]
    >>> average(rows, flagged=flagged).data
    array([15., 10.])
    >>> average(rows, flagged=flagged, model=rows).data
    array([15., 15.])
    """
    running = RunningAverage(np.shape(data)[-1], weighting)
    running.add(data, nsamples, flagged, model)
    return running.result()


def scatter(residuals: ArrayLike, weights: ArrayLike = 1.0) -> tuple[Floats, Floats]:
    """Return how much the rows differ in each channel.

    Parameters
    ----------
    residuals : array_like, shape (rows, channels)
        The rows, best with their models removed.
    weights : array_like
        Each value's weight, broadcast to the residuals.

    Returns
    -------
    scatter : ndarray, shape (channels,)
        The weighted standard deviation, in the residuals' unit. NaN with fewer than two rows.
    error : ndarray, shape (channels,)
        The standard error of the rows' mean. It assumes only that the rows are independent.
    """
    parts = terms(np.atleast_2d(kelvin(residuals)), weights, None, None, "samples")
    values, weight = parts.residuals, parts.weights
    share = ratio(weight, weight.sum(axis=0), 0)
    squares = (values - (share * values).sum(axis=0)) ** 2
    count = np.count_nonzero(weight, axis=0)
    unbiased = ratio(count, count - 1)
    return (
        np.sqrt(unbiased * (share * squares).sum(axis=0)),
        np.sqrt(unbiased * (share**2 * squares).sum(axis=0)),
    )

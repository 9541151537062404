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
    """An averaged spectrum, NaN where nothing had weight.

    ``nsamples`` sums the unflagged samples under every weighting. ``model`` is the models' mean.
    """

    data: Floats
    nsamples: Floats
    model: Floats | None


class RunningAverage:
    """The average of more rows than fit in memory: ``add`` them in blocks, then ask ``result``."""

    def __init__(self, n_channels: int, weighting: Weighting = "flagged_samples") -> None:
        check_weighting(weighting)
        self._weighting = weighting
        self._residuals, self._weights, self._nsamples = np.zeros((3, n_channels))
        self._models, self._modelled = np.zeros((2, n_channels))
        self._has_model: bool | None = None

    def add(
        self,
        data: ArrayLike,
        nsamples: ArrayLike = 1.0,
        flagged: ArrayLike | None = None,
        model: ArrayLike | None = None,
    ) -> Bools:
        """Add rows, and return which were used. A wholly rejected row is not, nor its model."""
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
        """Return the average of what has been added."""
        mean = ratio(self._residuals, self._weights)
        model = ratio(self._models, self._modelled) if self._has_model else None
        return Average(mean if model is None else model + mean, self._nsamples.copy(), model)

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
    """
    running = RunningAverage(np.shape(data)[-1], weighting)
    running.add(data, nsamples, flagged, model)
    return running.result()


def scatter(residuals: ArrayLike, weights: ArrayLike = 1.0) -> tuple[Floats, Floats]:
    """Return the rows' weighted standard deviation, and the standard error of their mean.

    The error assumes only that rows are independent. Both are NaN with fewer than two rows.
    """
    _, values, weight, _ = terms(np.atleast_2d(kelvin(residuals)), weights, None, None, "samples")
    share = ratio(weight, weight.sum(axis=0), 0)
    squares = (values - (share * values).sum(axis=0)) ** 2
    count = np.count_nonzero(weight, axis=0)
    unbiased = ratio(count, count - 1)
    return (
        np.sqrt(unbiased * (share * squares).sum(axis=0)),
        np.sqrt(unbiased * (share**2 * squares).sum(axis=0)),
    )

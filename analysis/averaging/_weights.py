"""The five ways to weight a value by its flag and its sample count."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Floats, plain

Weighting = Literal["flagged_samples", "flags", "flagged_uniform", "samples", "uniform"]


class Terms(NamedTuple):
    """What a sum needs of each value. Only ``model`` can be NaN."""

    model: Floats | None
    residuals: Floats
    weights: Floats
    nsamples: Floats


def weights(
    data: ArrayLike,
    nsamples: ArrayLike = 1.0,
    flagged: ArrayLike | None = None,
    weighting: Weighting = "flagged_samples",
) -> Floats:
    """Return each value's weight in an average or a fit.

    Parameters
    ----------
    data : array_like, shape (..., channels)
        The spectra, in K or as Q.
    nsamples : array_like
        The sample count behind each value, broadcast to the data.
    flagged : array_like of bool, optional
        True where a value is rejected, broadcast to the data.
    weighting : str
        With n the count and u = 1 - flag: "flagged_samples" is u n, "flags" is u,
        "flagged_uniform" is 1 where u n > 0, "samples" is n, and "uniform" is 1.

    Returns
    -------
    ndarray
        The weights, shaped as the data. A value that is not finite has none.

    Raises
    ------
    ValueError
        If the shapes differ, a count is negative, or there is no such weighting.
    """
    return terms(data, nsamples, flagged, None, weighting).weights


def terms(
    data: ArrayLike,
    nsamples: ArrayLike,
    flagged: ArrayLike | None,
    model: ArrayLike | None,
    weighting: Weighting,
) -> Terms:
    """Split data into a model and weighted residuals, and count the unflagged samples."""
    check_weighting(weighting)
    values = kelvin(data)
    smooth = None if model is None else _shaped("model", kelvin(model), values.shape)
    with np.errstate(invalid="ignore"):
        residuals = values if smooth is None else values - smooth
    finite = np.isfinite(residuals)
    counts = _shaped("nsamples", np.asarray(nsamples, float), values.shape)
    if (counts < 0).any():
        raise ValueError("nsamples must not be negative")
    counts = np.where(finite & np.isfinite(counts), counts, 0.0)
    clean = finite
    if flagged is not None:
        clean = finite & ~_shaped("flagged", np.asarray(flagged, bool), values.shape)
    counted = counts * clean
    choices = {
        "flagged_samples": counted,
        "flagged_uniform": counted > 0,
        "flags": clean,
        "samples": counts,
        "uniform": finite,
    }
    weight = np.asarray(choices[weighting], float)
    return Terms(
        model=smooth, residuals=np.where(finite, residuals, 0.0), weights=weight, nsamples=counted
    )


def check_weighting(weighting: str) -> None:
    """Refuse a weighting that does not exist."""
    if weighting not in get_args(Weighting):
        known = ", ".join(get_args(Weighting))
        raise ValueError(f"weighting must be one of {known}, not {weighting!r}")


def kelvin(values: Any) -> Floats:
    """Return temperatures in kelvin, and pure numbers as they are."""
    is_number = hasattr(values, "to_value") and values.unit.is_equivalent("")
    return np.asarray(plain(values, "" if is_number else "K"), float)


def ratio(top: Any, bottom: Any, empty: float = np.nan) -> Floats:
    """Divide, giving ``empty`` where the divisor is not positive."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.full(shape, float(empty)), where=np.greater(bottom, 0))


def _shaped(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but the data {shape}") from None

"""Read-only arrays, which spectra can share without copying."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def frozen(
    name: str, values: Any, shape: tuple[int, ...], dtype: DTypeLike | None = None
) -> NDArray[Any]:
    """Return a read-only array of a shape. One that its owner could still change is copied."""
    array = np.asarray(values, dtype)
    if array.flags.writeable:
        array = read_only(array.copy())
    if array.shape == shape:
        return array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Make a new array read-only, so that ``Spectra`` takes it without a copy."""
    array.flags.writeable = False
    return array


def unbroadcast(array: NDArray[Any]) -> NDArray[Any]:
    """Return only the distinct values of a broadcast array, which are quicker to look through."""
    return array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)]

"""Astropy quantities at the boundary, without importing astropy for plain numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]
Times = NDArray[np.datetime64]
# The lowest and highest frequency, in MHz.
Band = tuple[float, float]

# No spectrometer or survey here comes near 100 GHz, so a larger number was meant in Hz.
HIGHEST_MHZ = 1e5

# The unit that each ending of a name stands for.
_SUFFIXES = {
    "_mhz": "MHz",
    "_k": "K",
    "_deg": "deg",
    "_s": "s",
    "_ns": "ns",
    "_ps": "ps",
    "_ohm": "ohm",
    "_m": "m",
    "_hours": "h",
}


def plain(value: Any, unit: str) -> Any:
    """Return a quantity's number in ``unit``; anything else is taken to be in that unit."""
    if not hasattr(value, "to_value"):
        return value
    if unit == "h" and value.unit.is_equivalent("deg"):
        unit = "hourangle"
    try:
        return value.to_value(unit)
    except TypeError as error:  # astropy's UnitConversionError is one
        raise ValueError(str(error)) from None


def plain_by_name(name: str, value: Any) -> Any:
    """Convert the quantities in a setting to the unit that ends its name."""
    unit = _SUFFIXES.get(name[name.rfind("_") :])
    if isinstance(value, list | tuple):
        return [plain_by_name(name, item) for item in value]
    if unit is None and hasattr(value, "to_value"):
        raise ValueError(f"{name} takes a plain number, not a quantity")
    value = plain(value, unit or "")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value


def utc_times(value: Any) -> Times:
    """Return times as UTC microseconds, from astropy times or anything numpy can read."""
    if hasattr(value, "utc"):
        value = value.utc.datetime64
    return np.atleast_1d(np.asarray(value, dtype="datetime64[us]"))

"""Shapes of table that several formats fill."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

ZERO_CELSIUS_K = 273.15


def s_parameters(freq_mhz: NDArray[Any], values: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    """Return the table ``s_parameters`` for these complex columns."""
    table = long_form(freq_mhz, values)
    joined = table.pop("value")
    return table | {"re": joined.real, "im": joined.imag}


def long_form(freq_mhz: NDArray[Any], values: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    """Return named columns as rows of quantity, frequency and value."""
    return {
        "quantity": np.repeat(np.array(list(values), object), len(freq_mhz)),
        "freq_mhz": np.tile(freq_mhz, len(values)),
        "value": np.concatenate(list(values.values())),
    }

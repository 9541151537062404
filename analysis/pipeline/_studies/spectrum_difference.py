"""The difference between two runs' final spectra, before and after a foreground fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline._results import row_labels

FOREGROUND = LinearModel(basis="linphys", terms=5, beta=-2.55)
# Text files print frequencies to six decimals.
_SAME_MHZ = 1e-5


@dataclass(frozen=True)
class Difference:
    """One LST bin, on the channels that both have unflagged. ``places`` index each one's data."""

    lst_bin_hours: float
    freq_mhz: Floats
    difference_k: Floats
    residual_k: Floats
    places: tuple[Any, Any]


def differences(first: Spectra, second: Spectra) -> list[Difference]:
    """Return the second less the first, for each LST bin that both have once."""
    nearest = np.searchsorted(second.freq_mhz, first.freq_mhz - _SAME_MHZ)
    nearest = nearest.clip(max=len(second.freq_mhz) - 1)
    shared = abs(second.freq_mhz[nearest] - first.freq_mhz) < _SAME_MHZ
    ours, theirs = (np.nan_to_num(row_labels(s)["lst_bin_hours"], nan=-1) for s in (first, second))
    found = []
    for row, hours in enumerate(ours):
        if (ours == hours).sum() != 1 or (theirs == hours).sum() != 1:
            continue
        other = int(np.argmax(theirs == hours))
        channels = np.flatnonzero(shared & ~first.flagged[row] & ~second.flagged[other, nearest])
        if len(channels):
            places = (row, channels), (other, nearest[channels])
            freq, change = first.freq_mhz[channels], second.data[places[1]] - first.data[places[0]]
            label = np.nan if hours < 0 else float(hours)
            found.append(Difference(label, freq, change, without_foreground(freq, change), places))
    return found


def without_foreground(freq_mhz: Floats, values_k: Floats) -> Floats:
    """Return what B18's foreground leaves; NaN if the channels are too few to fit it."""
    try:
        return FOREGROUND.fit(freq_mhz, values_k).residuals
    except ValueError:
        return np.full(len(freq_mhz), np.nan)


def rms(values: Floats) -> float:
    """Return the RMS of the finite values, or NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if len(finite) else np.nan

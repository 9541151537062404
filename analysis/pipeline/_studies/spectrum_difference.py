"""The difference between two runs' final spectra, before and after a foreground fit."""

from dataclasses import dataclass

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline._studies.outcomes import LstBin, lst_bin

FOREGROUND = LinearModel(basis="linphys", terms=5, beta=-2.55)
# How an injection's message starts if the signal changed which nights are kept.
OTHER_NIGHTS = "other nights pass the cuts"
# Text files print frequencies to six decimals.
_SAME_MHZ = 1e-5


@dataclass(frozen=True, kw_only=True)
class SpectrumDifference:
    """The second spectrum less the first in one LST bin, on the channels unflagged in both.

    ``sample_share`` is the second one's number of samples over the first one's.
    """

    lst_bin_hours: LstBin
    freq_mhz: Floats
    difference_k: Floats
    residual_k: Floats
    sample_share: Floats


def differences(first: Spectra, second: Spectra) -> dict[LstBin, SpectrumDifference]:
    """Return the second less the first, for each LST bin that both have once."""
    nearest = np.searchsorted(second.freq_mhz, first.freq_mhz - _SAME_MHZ)
    nearest = nearest.clip(max=len(second.freq_mhz) - 1)
    shared = abs(second.freq_mhz[nearest] - first.freq_mhz) < _SAME_MHZ
    second_rows = _row_of_each_bin(second)
    found = {}
    for hours, row in _row_of_each_bin(first).items():
        if hours not in second_rows:
            continue
        other = second_rows[hours]
        ours = np.flatnonzero(shared & ~first.flagged[row] & ~second.flagged[other, nearest])
        if not len(ours):
            continue
        theirs = nearest[ours]
        difference_k = second.data[other, theirs] - first.data[row, ours]
        found[hours] = SpectrumDifference(
            lst_bin_hours=hours,
            freq_mhz=first.freq_mhz[ours],
            difference_k=difference_k,
            residual_k=without_foreground(first.freq_mhz[ours], difference_k),
            sample_share=second.nsamples[other, theirs] / first.nsamples[row, ours],
        )
    return found


def _row_of_each_bin(spectra: Spectra) -> dict[LstBin, int]:
    bins = [lst_bin(hours) for hours in row_labels(spectra)["lst_bin_hours"]]
    return {hours: row for row, hours in enumerate(bins) if bins.count(hours) == 1}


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

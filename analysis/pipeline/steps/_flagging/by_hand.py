"""The steps that apply the flags which people record with ``edges-archive flag``."""

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline.steps._flagging.bands import channels_in_band
from edges_archive.analysis.pipeline.steps._flagging.marks import FlagMark, marked_rows
from edges_archive.analysis.pipeline.steps._flagging.verdicts import is_set


@step(version="1", judge=is_set, reads="none")
def manual_flags(spectra: Spectra, marks: list[FlagMark] | None) -> Floats:
    """Apply the manual flags in force, before any other step on the spectra.

    It rejects the cycles or nights that they match, and hands their bands to
    `manual_band_flags`. It makes no product for a night that no flag touches.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles, or nights that were already averaged.
    marks : list of FlagMark
        The flags, which a run finds by itself. In a notebook, give ``archive.flag_marks()``.

    Returns
    -------
    Spectra
        The input, with the matched rows flagged.
    """
    rejected = np.zeros(len(spectra), bool)
    for mark in _required(marks):
        if mark.band_mhz is None:
            rejected |= marked_rows(mark, spectra)
    return rejected.astype(float)


@step(version="1", elementwise=True)
def manual_band_flags(spectra: Spectra, marks: list[FlagMark] | None) -> Bools:
    """Flag the bands of the manual flags in force. `manual_flags` adds this step by itself.

    Parameters
    ----------
    spectra : Spectra
        Raw cycles, or nights that were already averaged.
    marks : list of FlagMark
        The flags, which a run finds by itself. In a notebook, give ``archive.flag_marks()``.

    Returns
    -------
    Spectra
        The input, with the channels in each band flagged in the matched rows.
    """
    flags = np.zeros(spectra.data.shape, bool)
    for mark in _required(marks):
        if mark.band_mhz is not None:
            flags |= marked_rows(mark, spectra)[:, None] & channels_in_band(spectra, mark.band_mhz)
    return flags


def _required(marks: list[FlagMark] | None) -> list[FlagMark]:
    if marks is None:
        raise ValueError("give it the archive's flags too, from archive.flag_marks()")
    return marks

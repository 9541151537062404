"""Flagging bands of frequency that a recipe names."""

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline.steps._spectra_parts import Band, check_ranges


def _check_bands(settings: Settings) -> None:
    if not settings["bands_mhz"] and settings["outside_mhz"] is None:
        raise ValueError("give bands_mhz, outside_mhz or both")
    check_ranges(settings)


@step(version="1", elementwise=True, check=_check_bands)
def flag_bands(
    spectra: Spectra, *, bands_mhz: list[Band] | None = None, outside_mhz: Band | None = None
) -> Bools:
    """Flag the channels whose centres are in some bands, or outside one.

    Parameters
    ----------
    spectra : Spectra
        Cycles or averages.
    bands_mhz : list of tuple of float or None
        The bands to flag, each as its lowest and highest frequency, in MHz. Ends are included.
    outside_mhz : tuple of float or None
        The one band to keep, in MHz. Its ends are kept.

    Returns
    -------
    Spectra
        The input, with those channels flagged in every row.
    """
    freq_mhz = spectra.freq_mhz
    # Cycles arrive cut to whatever band a later step reads, so only averages can be checked.
    can_check = "cycle" not in spectra.aux and len(freq_mhz) > 0
    flags = np.zeros(len(freq_mhz), bool)
    if outside_mhz:
        if can_check:
            _refuse_if_outside(outside_mhz, freq_mhz)
        flags |= (freq_mhz < outside_mhz[0]) | (freq_mhz > outside_mhz[1])
    for low_mhz, high_mhz in bands_mhz or []:
        in_band = (freq_mhz >= low_mhz) & (freq_mhz <= high_mhz)
        if can_check:
            _refuse_if_outside((low_mhz, high_mhz), freq_mhz)
            if not in_band.any():
                warn(
                    f"the band {low_mhz:g}-{high_mhz:g} MHz holds no channel's centre, so flags "
                    "nothing; widen it, or put this step before the channels are binned"
                )
        flags |= in_band
    return flags


def channels_in_band(spectra: Spectra, band_mhz: Band) -> Bools:
    """Return the channels whose centres are in a band.

    A band that lies between two centres takes the channels that it falls in, so that a narrow
    line can be flagged in spectra that are already binned.
    """
    freq_mhz = spectra.freq_mhz
    in_band = (freq_mhz >= band_mhz[0]) & (freq_mhz <= band_mhz[1])
    if not in_band.any():
        in_band[channels_holding(freq_mhz, np.array(band_mhz))] = True
    return in_band


def channels_holding(freq_mhz: Floats, listed_mhz: Floats) -> list[int]:
    """Return the channel that each listed frequency falls in, leaving out those beyond the data."""
    if len(freq_mhz) < 2:
        return []
    before = 2 * freq_mhz[0] - freq_mhz[1]
    after = 2 * freq_mhz[-1] - freq_mhz[-2]
    centres = np.concatenate([[before], freq_mhz, [after]])
    edges = (centres[1:] + centres[:-1]) / 2
    channels = edges.searchsorted(listed_mhz, "right") - 1
    return channels[(channels >= 0) & (channels < len(freq_mhz))].tolist()


def _refuse_if_outside(band_mhz: Band, freq_mhz: Floats) -> None:
    low_mhz, high_mhz = band_mhz
    if high_mhz < freq_mhz[0] or low_mhz > freq_mhz[-1]:
        raise ValueError(
            f"the band {low_mhz:g}-{high_mhz:g} MHz is outside the data "
            f"({freq_mhz[0]:g}-{freq_mhz[-1]:g} MHz)"
        )

"""The beam factor: how a chromatic beam turns structure on the sky into structure in frequency."""

from edges_archive.analysis.beam._beam import Beam
from edges_archive.analysis.beam._factor import BeamSky
from edges_archive.analysis.beam._lsts import legacy_lst_grid, lst_grid
from edges_archive.analysis.beam._sky import SkyMap, SpectralIndex

__all__ = ["Beam", "BeamSky", "SkyMap", "SpectralIndex", "legacy_lst_grid", "lst_grid"]

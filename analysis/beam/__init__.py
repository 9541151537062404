"""The beam factor: how a chromatic beam turns structure on the sky into structure in frequency."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["Beam", "BeamSky", "SkyMap", "SpectralIndex", "legacy_lst_grid", "lst_grid"]


def __dir__() -> list[str]:
    return list(__all__)

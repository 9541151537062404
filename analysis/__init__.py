"""The science, as pure functions of arrays, and ``pipeline``, which runs recipes."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["EDGES_SITE", "Facts", "Site", "Spectra", "Stamp"]


def __dir__() -> list[str]:
    return list(__all__)

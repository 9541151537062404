"""Recipes and their steps: what runs the science over an archive."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["Cycles", "File", "Needs", "Output", "Settings", "Tables", "step", "warn"]


def __dir__() -> list[str]:
    return list(__all__)

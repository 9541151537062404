"""Verifying, repairing, cleaning and copying an archive, which take a part of every layer below."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

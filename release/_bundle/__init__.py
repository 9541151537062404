"""A release on disk: a BagIt folder whose payload is an archive."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

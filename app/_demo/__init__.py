"""A simulated campaign as raw files, and the demonstration that analyses it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Queries from Python: the user's own values and tables going in, and tables with units out."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

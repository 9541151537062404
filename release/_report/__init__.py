"""One HTML file, which needs no network, about some runs or a whole archive."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

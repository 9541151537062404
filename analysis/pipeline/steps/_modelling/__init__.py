"""Steps that fit a signal, measure the noise for a fit, or inject a signal."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

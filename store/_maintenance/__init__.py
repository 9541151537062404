"""Looking after a store: verifying it, retracting files, and freeing space."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

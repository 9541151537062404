"""Running one query: reading its text, choosing the files that it needs, and explaining it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

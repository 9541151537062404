"""The pages of ``serve``: a read-only view of an archive or a release, in a browser."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

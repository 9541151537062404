"""Writing what an archive holds as files: originals, CSV, FITS, GSH5 and legacy text."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

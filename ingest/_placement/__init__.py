"""Where each file is stored, and whether it is new, grown, corrected or a namesake."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

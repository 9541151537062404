"""What people decide about the data: manual flags, and calibrations assigned to dates."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

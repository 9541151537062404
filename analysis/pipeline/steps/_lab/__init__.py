"""Steps that read laboratory files: loads, sweeps, calibration kits and temperatures."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

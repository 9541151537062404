"""Error budgets: how far each uncertain input of a run's calibration moves its fit."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

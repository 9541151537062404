"""The rows of ``run_nights``: what became of each night that a run selected.

No step writes them. They are worked out from a run's products, so runs of any format have them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

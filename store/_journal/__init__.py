"""The journal: its entries, the chain of commits, and the state that they add up to."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""The declaration of every table: its columns, with their types, units and meanings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

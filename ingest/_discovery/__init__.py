"""Finding the files to ingest, in folders and containers, and what each one measured."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

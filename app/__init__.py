"""A queryable data-release archive and analysis pipeline for the EDGES experiment.

Start with `Archive`. The other names here are its errors, what its methods return, and the
decorators ``step`` and ``reader`` for code of your own.
"""

import lazy_loader

# The names are listed in __init__.pyi, and imported on first use so that commands start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

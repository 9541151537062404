"""Kernels: inner loops that numba compiles once, and that later processes run without numba.

Importing numba and loading its own cache costs about 0.8 CPU s in every process. Loading the
machine code directly costs 0.05 s. That is done on x86-64 Linux; elsewhere, or if it fails, the
kernels run through numba. This package knows nothing of archives, so the science may use it too.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

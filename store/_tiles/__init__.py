"""Raw spectra as tiles: plain Parquet, written and read by compiled kernels.

A *block* is one file of up to 128 cycles. A *tile* is one row group of it, which holds 2,048
channels. A *page* is one spectrum's values within a tile.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Raw spectra as tiles: plain Parquet, written and read by compiled kernels.

Importing this package loads numba, so import it where it is needed.
"""

from edges_archive.store._tiles._read import iter_integers, iter_powers
from edges_archive.store._tiles._write import TileWriter

__all__ = ["TileWriter", "iter_integers", "iter_powers"]

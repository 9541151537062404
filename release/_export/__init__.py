"""Writing what an archive holds as files: originals, CSV, FITS, GSH5 and legacy text."""

from edges_archive.release._export._csv import write_csv
from edges_archive.release._export._fits import write_fits

__all__ = ["write_csv", "write_fits"]

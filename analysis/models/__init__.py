"""Linear models of frequency, and their weighted least-squares fits."""

from edges_archive.analysis.models._fit import LinearFit
from edges_archive.analysis.models._model import LinearModel

__all__ = ["LinearFit", "LinearModel"]

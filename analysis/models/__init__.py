"""Linear models of frequency, and their weighted least-squares fits."""

from edges_archive.analysis.models._model import LinearFit, LinearModel
from edges_archive.analysis.models._model import working_basis as working_basis
from edges_archive.analysis.models._terms import TermSettings as TermSettings
from edges_archive.analysis.models._terms import unused_keys as unused_keys

__all__ = ["LinearFit", "LinearModel"]

"""A queryable data-release archive and analysis pipeline for the EDGES experiment."""

import importlib
from typing import TYPE_CHECKING, Any

from edges_archive.store._support.errors import (
    ArchiveError,
    BadFileError,
    DamageError,
    QueryError,
    RecipeError,
    SelectionError,
    TransferError,
)

if TYPE_CHECKING:
    from edges_archive._archive import Archive
    from edges_archive._demo import simulate_campaign
    from edges_archive.analysis import Spectra
    from edges_archive.analysis.pipeline import step
    from edges_archive.ingest import reader

__all__ = [
    "Archive",
    "ArchiveError",
    "BadFileError",
    "DamageError",
    "QueryError",
    "RecipeError",
    "SelectionError",
    "Spectra",
    "TransferError",
    "reader",
    "simulate_campaign",
    "step",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "Archive": "_archive",
    "Spectra": "analysis",
    "reader": "ingest",
    "simulate_campaign": "_demo",
    "step": "analysis.pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

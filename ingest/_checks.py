"""Warnings that need several files."""

from collections.abc import Collection
from pathlib import Path

from edges_archive.store._state import State


def cross_check(root: Path, state: State, file_ids: Collection[str]) -> list[tuple[str, str]]:
    """Return (file id, message) for each doubt that involves one of these files."""
    return []

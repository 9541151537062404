"""From the paths that the user named to the files in them, in sorted order."""

import os
import stat
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from edges_archive.ingest._discovery.input_file import (
    InputFile,
    Outcome,
    as_text,
    refused,
    skipped,
    unwanted,
)
from edges_archive.ingest._discovery.role_names import is_ignored
from edges_archive.store import MARKER
from edges_archive.store._support import place_hash, printable

IGNORED = "its name marks it as not to be used"
_DEEPEST = 100


def walk_paths(path: Path, root: Path, archive_id: str) -> Iterator[InputFile | Outcome]:
    """Yield each file at or under ``path``, and the outcome of whatever is not a file to read."""
    real = Path(os.path.realpath(path))
    # Links are not resolved, because a file's role is in the names that the user sees.
    absolute = Path(os.path.abspath(path))  # noqa: PTH100
    if Path(os.path.realpath(absolute)) != real:
        absolute = real  # ".." came after a link
    parts = tuple(as_text(part) for part in absolute.parts[1:])
    label = printable(as_text(str(path)))
    found = InputFile(
        path=absolute,
        parts=parts,
        label=label,
        relative="/".join(parts[-1:]),
        above=parts[:-1],
        given_as=label,
        is_named=True,
    )
    return _Walk(root, archive_id).visit(found, real, ())


class _Walk:
    """Visits a tree. ``real`` is a path without links; ``within`` are the folders entered."""

    def __init__(self, root: Path, archive_id: str) -> None:
        self._root = root
        self._archive_id = archive_id

    def visit(
        self, found: InputFile, real: Path, within: tuple[Path, ...]
    ) -> Iterator[InputFile | Outcome]:
        try:
            status = found.path.stat()
            if stat.S_ISREG(status.st_mode):
                place = place_hash(self._archive_id, os.path.normcase(real))
                yield replace(
                    found, size=status.st_size, modified_ns=status.st_mtime_ns, place=place
                )
            elif stat.S_ISDIR(status.st_mode):
                yield from self._visit_folder(found, real, within)
            else:
                yield unwanted(found, "not a regular file")
        except OSError as error:
            # Unlike Path's methods, these two never raise.
            if os.path.islink(found.path) and not os.path.exists(found.path):  # noqa: PTH110, PTH114
                yield unwanted(found, "a link that leads nowhere")
            else:
                yield refused(found, error.strerror or str(error))

    def _visit_folder(
        self, found: InputFile, real: Path, within: tuple[Path, ...]
    ) -> Iterator[InputFile | Outcome]:
        with os.scandir(found.path) as listing:
            is_link = {entry.name: entry.is_symlink() for entry in listing}
        if outcome := self._why_not_entered(found, real, set(is_link), within):
            yield outcome
            return
        for name in sorted(is_link):
            child = _child(found, name)
            if name.startswith("."):
                yield skipped(child, "hidden; name it to ingest it")
            elif is_ignored(child.parts[-1:]):
                yield skipped(child, IGNORED)
            elif is_link[name]:
                yield from self.visit(child, Path(os.path.realpath(child.path)), (*within, real))
            else:
                yield from self.visit(child, real / name, (*within, real))

    def _why_not_entered(
        self, found: InputFile, real: Path, names: set[str], within: tuple[Path, ...]
    ) -> Outcome | None:
        if any(folder.is_relative_to(real) for folder in within):
            return skipped(found, "a link back to a folder above it")
        if real.is_relative_to(self._root):
            return unwanted(found, "the archive itself")
        if {"bagit.txt", "release.json"} <= names:
            return unwanted(found, "a release; bring it in with 'edges-archive release import'")
        if {MARKER, "journal"} <= names:
            return unwanted(found, "an archive; bring it in with 'edges-archive release import'")
        if len(within) > _DEEPEST:
            return refused(found, f"more than {_DEEPEST} folders deep")
        if not names and found.is_named:
            return skipped(found, "an empty folder")
        return None


def _child(folder: InputFile, name: str) -> InputFile:
    text = as_text(name)
    return InputFile(
        path=folder.path / name,
        parts=(*folder.parts, text),
        label=str(Path(folder.label, printable(text))),
        relative=f"{folder.relative}/{text}".removeprefix("/"),
        above=folder.above,
        given_as=folder.given_as,
    )

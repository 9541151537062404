"""From the paths that the user named to the files in them, in sorted order."""

import os
import stat
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from edges_archive.ingest._discovery.input_file import (
    Found,
    Outcome,
    as_text,
    refused,
    skipped,
    unwanted,
)
from edges_archive.ingest._discovery.roles import is_ignored
from edges_archive.store import MARKER
from edges_archive.store._support import printable

IGNORED = "its name marks it as not to be used"
_DEEPEST = 100


def walk_paths(path: Path, root: Path) -> Iterator[Found | Outcome]:
    """Yield each file at or under ``path``, and the outcome of whatever is not a file to read."""
    # Links are not resolved, because the role is in the names that the user sees.
    absolute = Path(os.path.abspath(path))  # noqa: PTH100
    if ".." in path.parts and os.path.realpath(absolute) != os.path.realpath(path):
        absolute = Path(os.path.realpath(path))
    parts = tuple(as_text(part) for part in absolute.parts[1:])
    stored = parts[-1] if parts else ""
    found = Found(absolute, parts, stored, parts[:-1], printable(as_text(str(path))), named=True)
    return _visit(found, root, ())


def _visit(found: Found, root: Path, within: tuple[Path, ...]) -> Iterator[Found | Outcome]:
    try:
        status = found.path.stat()
        if stat.S_ISREG(status.st_mode):
            yield replace(found, size=status.st_size)
        elif stat.S_ISDIR(status.st_mode):
            yield from _visit_folder(found, root, within)
        else:
            yield unwanted(found, "not a regular file")
    except OSError as error:
        if os.path.islink(found.path) and not os.path.exists(found.path):  # noqa: PTH110, PTH114
            yield unwanted(found, "a link that leads nowhere")
        else:
            yield refused(found, error.strerror or str(error))


def _visit_folder(found: Found, root: Path, within: tuple[Path, ...]) -> Iterator[Found | Outcome]:
    real = found.path.resolve()
    names = sorted(child.name for child in found.path.iterdir())
    if any(folder.is_relative_to(real) for folder in within):
        yield skipped(found, "a link back to a folder above it")
    elif real.is_relative_to(root):
        yield unwanted(found, "the archive itself")
    elif "bagit.txt" in names and "release.json" in names:
        yield unwanted(found, "a release; bring it in with 'edges-archive release import'")
    elif MARKER in names and "journal" in names:
        yield unwanted(found, "an archive; 'export --format original' gives its files")
    elif len(within) > _DEEPEST:
        yield refused(found, f"more than {_DEEPEST} folders deep")
    elif not names and found.named:
        yield skipped(found, "an empty folder")
    else:
        for name in names:
            child = _child(found, name)
            if name.startswith("."):
                yield skipped(child, "hidden; name it to ingest it")
            elif is_ignored(child.parts[-1:]):
                yield skipped(child, IGNORED)
            else:
                yield from _visit(child, root, (*within, real))


def _child(folder: Found, name: str) -> Found:
    text = as_text(name)
    stored = f"{folder.stored}/{text}" if folder.stored else text
    label = str(Path(folder.label, printable(text)))
    return Found(folder.path / name, (*folder.parts, text), stored, folder.above, label)

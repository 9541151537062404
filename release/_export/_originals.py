"""Giving ingested files back, byte for byte."""

import hashlib
import logging
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from edges_archive.ingest._acq import write_original
from edges_archive.ingest._discovery import CONTAINER, unpacked_parts
from edges_archive.release._export._output import whole_file
from edges_archive.store._files import ORIGINALS, blob_path, damaged, disk
from edges_archive.store._journal import Reading, State
from edges_archive.store._support import (
    ArchiveError,
    DamageError,
    Progress,
    SelectionError,
    file_sha256,
)

Place = tuple[str, str]
Parts = tuple[str, ...]

OTHER_VERSIONS = "other-versions"
_BLOCK_BYTES = 1 << 20

_log = logging.getLogger("edges_archive")


def export_originals(
    root: Path, state: State, places: Collection[Place], out: Path, progress: Progress | None
) -> list[Path]:
    """Write the files at these (file id, path) into a folder. No other content is overwritten."""
    targets = {_inside(out, parts): reading for parts, reading in _plan(state, places).items()}
    wanted = {path: reading for path, reading in targets.items() if not _is_there(path, reading)}
    done, total = 0, sum(reading.bytes for reading in wanted.values())
    failures = []
    for path, reading in wanted.items():
        if progress:
            progress("exporting", done, total)
        try:
            # Looked at again, for a file system that takes two spellings for one name.
            if not _is_there(path, reading):
                with whole_file(path) as partial, partial.open("wb") as stream:
                    _write(root, reading, stream)
        except DamageError as error:
            failures.append(f"{path} was not written: {error}")
        done += reading.bytes
    folders = {folder for path in wanted for folder in path.parents if folder.is_relative_to(out)}
    for folder in sorted(folder for folder in folders if folder.is_dir()):
        disk.sync(folder)
    for failure in failures[:-1]:
        _log.error("%s", failure)
    if failures:
        raise DamageError(failures[-1])
    return list(targets)


def _plan(state: State, places: Collection[Place]) -> dict[Parts, Reading]:
    """Return where each file goes. Of two contents with one path, the later has it."""
    newest_first = [place for place in reversed(state.occurrences) if place in places]
    whole = [place for place in newest_first if _can_write(state, state.files[place[0]])]
    writable, left_out = set(whole), set(newest_first) - set(whole)
    # A container is True if it comes back as it was, and with it everything inside.
    packed: dict[str, bool] = {}
    for file_id, path in state.occurrences:
        if state.files[file_id].kind == CONTAINER:
            packed[path] = packed.get(path, True) and (file_id, path) in writable
    plan: dict[Parts, Reading] = {}
    folders: set[Parts] = set()
    for file_id, path in whole:
        if any(packed.get(above) for above in _above(path)):
            continue
        parts = _unpacked(path, packed)
        if plan.get(parts) == state.files[file_id]:
            continue
        if parts in folders or any(parts[: n + 1] in plan for n in range(len(parts))):
            parts = (OTHER_VERSIONS, file_id, *parts)
            _log.warning("%s held other bytes too; those go to %s", path, "/".join(parts))
        plan[parts] = state.files[file_id]
        folders.update(parts[:n] for n in range(1, len(parts)))
    _warn_of_left_out(state, left_out)
    if not plan:
        raise SelectionError("there is no stored file to export")
    return dict(sorted(plan.items()))


def _warn_of_left_out(state: State, places: set[Place]) -> None:
    containers = sorted(path for file_id, path in places if state.files[file_id].kind == CONTAINER)
    others = sorted(path for file_id, path in places if state.files[file_id].kind != CONTAINER)
    for paths, what in (
        (containers, "not kept whole, so the files read from it come back unpacked"),
        (others, "listed by hash only, so it cannot be exported"),
    ):
        if paths:
            more = f"; the same goes for {len(paths) - 1} more" if len(paths) > 1 else ""
            _log.warning("%s is %s%s", paths[0], what, more)


def _can_write(state: State, reading: Reading) -> bool:
    verbatim = [blob for blob in reading.blobs if blob.table == ORIGINALS]
    if verbatim:
        return verbatim[0].path not in state.omitted
    return reading.reader == "acq" and state.is_whole(reading)


def _above(path: str) -> Iterator[str]:
    return (path[:position] for position, letter in enumerate(path) if letter == "/")


def _unpacked(path: str, containers: Collection[str]) -> Parts:
    """Return a path as it would be with every container on the way unpacked."""
    parts = tuple(path.split("/"))
    for depth, above in reversed(list(enumerate(_above(path)))):
        if above in containers:
            parts = (*parts[:depth], *unpacked_parts(parts[depth], parts[depth + 1 :]))
    return parts


def _inside(out: Path, parts: Parts) -> Path:
    """Return a path under ``out``. A journal may be a stranger's, so its paths are not trusted."""
    is_odd = any(part in ("", ".", "..") or "\0" in part for part in parts)
    if is_odd or not out.joinpath(*parts).parent.resolve().is_relative_to(out.resolve()):
        raise ArchiveError(f"the path {'/'.join(parts)!r} would lead out of {out}")
    return out.joinpath(*parts)


def _is_there(path: Path, reading: Reading) -> bool:
    if not (path.exists() or path.is_symlink()):
        return False
    if (
        path.is_file()
        and path.stat().st_size == reading.bytes
        and file_sha256(path) == reading.sha256
    ):
        return True
    raise ArchiveError(f"{path} exists with other content; export into another folder")


def _write(root: Path, reading: Reading, stream: BinaryIO) -> None:
    blob = next((blob for blob in reading.blobs if blob.table == ORIGINALS), None)
    if blob is None:
        write_original(root, reading, stream)
        return
    if not blob_path(root, blob).is_file():
        raise damaged(root, blob, "is missing")
    digest = hashlib.sha256()
    with blob_path(root, blob).open("rb") as original:
        while block := original.read(_BLOCK_BYTES):
            digest.update(block)
            stream.write(block)
    if digest.hexdigest() != reading.sha256:
        raise damaged(root, blob, "does not match its recorded SHA-256")

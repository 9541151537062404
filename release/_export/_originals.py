"""Giving ingested files back, byte for byte, as the tree of folders that they came from."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

from edges_archive.ingest._acq import write_original
from edges_archive.ingest._discovery import CONTAINER, CONTAINER_PARTS, unpacked_parts
from edges_archive.store._files import (
    ORIGINALS,
    blob_path,
    damaged,
    disk,
    read_table,
    whole_file,
)
from edges_archive.store._journal import Blob, FileAtPath, Occurrence, Reading, State
from edges_archive.store._support import (
    ArchiveError,
    DamageError,
    Progress,
    SelectionError,
    file_sha256,
)

PathParts = tuple[str, ...]

OTHER_VERSIONS = "other-versions"
_BLOCK_BYTES = 1 << 20

_log = logging.getLogger("edges_archive")


def export_originals(
    root: Path, state: State, places: Collection[FileAtPath], out: Path, progress: Progress | None
) -> list[Path]:
    """Write the files at these (file id, path) into a folder. No other content is overwritten.

    Superseded files may be among them, as when they are the inputs of an earlier run.
    """
    originals = _Originals(root, state)
    plan = _plan(state, originals, places)
    targets = {_inside(out, parts): reading for parts, reading in plan.items()}
    wanted = {path: reading for path, reading in targets.items() if not _is_there(path, reading)}

    done_bytes = 0
    total_bytes = sum(reading.bytes for reading in wanted.values())
    failures = []
    for path, reading in wanted.items():
        if progress:
            progress("exporting", done_bytes, total_bytes)
        try:
            # Looked at again, for a file system that takes two spellings for one name.
            if not _is_there(path, reading):
                with whole_file(path) as partial, partial.open("wb") as stream:
                    originals.write(reading, stream.write)
        except DamageError as error:
            failures.append(f"{path} was not written: {error}")
        done_bytes += reading.bytes

    folders = {folder for path in wanted for folder in path.parents if folder.is_relative_to(out)}
    for folder in sorted(folder for folder in folders if folder.is_dir()):
        disk.sync(folder)
    for failure in failures[:-1]:
        _log.error("%s", failure)
    if failures:
        raise DamageError(failures[-1])
    return list(targets)


class _Originals:
    """The bytes of the files that are current or superseded, but not of retracted ones."""

    def __init__(self, root: Path, state: State) -> None:
        self._root = root
        self._state = state
        superseded_ids = {file_id for file_id, _ in state.superseded}
        earlier = {r.file_id: r for r in state.readings.values() if r.file_id in superseded_ids}
        self.readings = earlier | state.files

    def can_write(self, file_id: str, within: tuple[str, ...] = ()) -> bool:
        """Say whether all that is needed to give a file back is meant to be stored."""
        reading = self.readings.get(file_id)
        if reading is None or file_id in within:
            return False
        if verbatim := _blobs(reading, ORIGINALS):
            return verbatim[0].path not in self._state.omitted
        if not self._state.is_whole(reading):
            return False
        if parts := _blobs(reading, CONTAINER_PARTS):
            members = self._member_ids(parts)
            return members is not None and all(
                self.can_write(m, (*within, file_id)) for m in members
            )
        return reading.reader == "acq"

    def write(self, reading: Reading, write: Callable[[bytes], object]) -> None:
        """Pass on a file's bytes. On a DamageError, discard what was written."""
        if verbatim := _blobs(reading, ORIGINALS):
            self._write_verbatim(verbatim[0], reading, write)
        elif parts := _blobs(reading, CONTAINER_PARTS):
            self._write_container(parts, reading, write)
        else:
            write_original(self._root, reading, write)

    def _member_ids(self, parts: list[Blob]) -> list[str] | None:
        try:
            columns = [read_table(self._root, blob, ["member_id"])["member_id"] for blob in parts]
        except DamageError as error:
            _log.warning("%s", error)
            return None
        return [member for column in columns for member in column.to_pylist() if member]

    def _write_verbatim(
        self, blob: Blob, reading: Reading, write: Callable[[bytes], object]
    ) -> None:
        path = blob_path(self._root, blob)
        if not path.is_file():
            raise damaged(self._root, blob, "is missing")
        digest = hashlib.sha256()
        with path.open("rb") as original:
            while block := original.read(_BLOCK_BYTES):
                digest.update(block)
                write(block)
        if digest.hexdigest() != reading.sha256:
            raise damaged(self._root, blob, "does not match its recorded SHA-256")

    def _write_container(
        self, parts: list[Blob], reading: Reading, write: Callable[[bytes], object]
    ) -> None:
        mismatch = DamageError(
            f"the stored parts of container {reading.file_id} do not give back its recorded "
            "SHA-256; export its members with --where \"kind <> 'container'\""
        )
        digest = hashlib.sha256()
        size = 0

        def write_checked(data: bytes) -> None:
            nonlocal size
            size += len(data)
            if size > reading.bytes:
                raise mismatch
            digest.update(data)
            write(data)

        for blob in parts:
            for row in read_table(self._root, blob).to_pylist():
                write_checked(row["data"])
                if row["member_id"]:
                    self.write(self.readings[row["member_id"]], write_checked)
        if digest.hexdigest() != reading.sha256:
            raise mismatch


def _plan(
    state: State, originals: _Originals, places: Collection[FileAtPath]
) -> dict[PathParts, Reading]:
    """Return where each file goes. Of two contents with one path, the later has it."""
    known = [*(old.occurrence for old in state.superseded.values()), *state.occurrences.values()]
    container_paths = {
        found.path for found in known if originals.readings[found.file_id].kind == CONTAINER
    }
    chosen = [found for found in reversed(known) if (found.file_id, found.path) in places]
    # Format 1 kept every version. One that was since seen on disk again is the latest.
    chosen.sort(key=lambda found: not found.places)
    writable = [found for found in chosen if originals.can_write(found.file_id)]
    written = {(found.file_id, found.path) for found in writable}
    _warn_of_left_out(originals, chosen, written)
    packed = _members_given_back_packed(known, container_paths, written)

    plan: dict[PathParts, Reading] = {}
    folders: set[PathParts] = set()
    for found in writable:
        if (found.file_id, found.path) in packed:
            continue
        reading = originals.readings[found.file_id]
        parts = _unpacked(found.path, container_paths)
        if plan.get(parts) == reading:
            continue
        if parts in folders or any(parts[: n + 1] in plan for n in range(len(parts))):
            parts = (OTHER_VERSIONS, found.file_id, *parts)
            _log.warning("%s held other bytes too; those go to %s", found.path, "/".join(parts))
        plan[parts] = reading
        folders.update(parts[:n] for n in range(1, len(parts)))
    if not plan:
        raise SelectionError("there is no stored file to export")
    return dict(sorted(plan.items()))


def _members_given_back_packed(
    known: list[Occurrence], container_paths: Collection[str], written: set[FileAtPath]
) -> set[FileAtPath]:
    """Return the files that need no path of their own, since their container is written whole."""
    at_path = defaultdict(list)
    for found in known:
        at_path[found.path].append(found.file_id)
    packed: set[FileAtPath] = set()
    # In order of path, so that a container is decided before anything inside it.
    for found in sorted(known, key=lambda found: found.path):
        for path in _paths_above(found.path):
            if path not in container_paths:
                continue
            # Format 1 did not record which of the containers at a path a member came from.
            containers = [(file_id, path) for file_id in at_path[path]]
            if found.container:
                containers = [(found.container, path)]
            if all(container in written or container in packed for container in containers):
                packed.add((found.file_id, found.path))
    return packed


def _warn_of_left_out(
    originals: _Originals, chosen: list[Occurrence], written: Collection[FileAtPath]
) -> None:
    containers = []
    others = []
    for found in chosen:
        if (found.file_id, found.path) in written:
            continue
        if originals.readings[found.file_id].kind == CONTAINER:
            containers.append(found.path)
        else:
            others.append(found.path)
    _warn_of(containers, "is not kept whole, so the files read from it come back unpacked")
    _warn_of(others, "is listed by hash only, so it cannot be exported")


def _warn_of(paths: list[str], what: str) -> None:
    if len(paths) > 1:
        _log.warning("%s %s; the same goes for %d more", min(paths), what, len(paths) - 1)
    elif paths:
        _log.warning("%s %s", paths[0], what)


def _blobs(reading: Reading, table: str) -> list[Blob]:
    return [blob for blob in reading.blobs if blob.table == table]


def _paths_above(path: str) -> list[str]:
    return [path[:position] for position, letter in enumerate(path) if letter == "/"]


def _unpacked(path: str, container_paths: Collection[str]) -> PathParts:
    """Return a path as it would be with every container on the way unpacked."""
    parts = tuple(path.split("/"))
    for depth, above in reversed(list(enumerate(_paths_above(path)))):
        if above in container_paths:
            parts = (*parts[:depth], *unpacked_parts(parts[depth], parts[depth + 1 :]))
    return parts


def _inside(out: Path, parts: PathParts) -> Path:
    """Return a path under ``out``. A journal may be a stranger's, so its paths are not trusted."""
    is_odd = any(part in ("", ".", "..") or "\0" in part for part in parts)
    if is_odd or not out.joinpath(*parts).parent.resolve().is_relative_to(out.resolve()):
        raise ArchiveError(f"the path {'/'.join(parts)!r} would lead out of {out}")
    return out.joinpath(*parts)


def _is_there(path: Path, reading: Reading) -> bool:
    if not (path.exists() or path.is_symlink()):
        return False
    has_its_size = path.is_file() and path.stat().st_size == reading.bytes
    if has_its_size and file_sha256(path) == reading.sha256:
        return True
    raise ArchiveError(f"{path} exists with other content; export into another folder")

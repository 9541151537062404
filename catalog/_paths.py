"""Giving DuckDB the paths of stored files, each checked against the journal first.

DuckDB ignores Parquet's checksums, so a flipped bit would otherwise reach a query's result.
"""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from edges_archive.catalog._cache import CACHE, Cache
from edges_archive.catalog._late_quicklooks import LateQuicklooks
from edges_archive.catalog._views import FilePaths, PackedFiles
from edges_archive.store._files import check_blob
from edges_archive.store._journal import Blob, Reading

# Opening a file costs about as much as hashing and skipping this many bytes of a pack.
_BYTES_PER_OPEN = 200_000


class _Looks(NamedTuple):
    """Figures that change when a file does."""

    inode: int
    size: int
    changed_ns: int


# What each file looked like when it was found intact: by its path, and a tile or None for all.
CheckedSoFar = dict[tuple[str, int | None], _Looks]


class PlainFolder:
    """A way to a folder that DuckDB can take: in UTF-8, and with no ``forbidden`` character.

    A folder with any other name is reached through a temporary link, which lasts as long as
    this object does.
    """

    def __init__(self, folder: Path, *, forbidden: str = "") -> None:
        self.path = folder
        if not _is_utf8(str(folder)) or any(mark in str(folder) for mark in forbidden):
            elsewhere = tempfile.mkdtemp(prefix="edges-archive-")
            weakref.finalize(self, shutil.rmtree, elsewhere, ignore_errors=True)
            self.path = Path(elsewhere, "folder")
            self.path.symlink_to(folder.resolve(), target_is_directory=True)


def _is_utf8(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


class CheckedPaths(FilePaths):
    """Absolute paths. A file is checked when first named, and again whenever it looks changed."""

    def __init__(
        self,
        root: Path,
        prefix: str,
        cache: Cache,
        checked: CheckedSoFar,
        late_quicklooks: LateQuicklooks,
        between_files: Callable[[], None],
    ) -> None:
        self._root = root
        self._prefix = prefix
        self._cache = cache
        self._checked = checked
        self._late_quicklooks = late_quicklooks
        # Called for each file, so that a query's time limit covers the checks too.
        self._between_files = between_files

    def of(self, blobs: Sequence[Blob]) -> list[str]:
        """Return the path of each distinct file, or raise ``DamageError``."""
        distinct = {blob.path: blob for blob in blobs}
        for path, blob in distinct.items():
            looks = self._looks(path)
            if looks is None or self._checked.get((path, None)) != looks:
                check_blob(self._root, blob)
                self._note(path, None, looks)
        return [self._prefix + path for path in distinct]

    def of_tiles(self, blobs: Sequence[Blob], tiles: Sequence[int] | None) -> list[str]:
        """Return the paths of blocks of raw spectra, checking only the tiles that will be read."""
        if tiles is None:
            return self.of(blobs)

        from edges_archive.store._tiles import check_tiles

        for blob in blobs:
            looks = self._looks(blob.path)
            if looks is not None and self._checked.get((blob.path, None)) == looks:
                continue
            unchecked = [
                t for t in tiles if not looks or self._checked.get((blob.path, t)) != looks
            ]
            if unchecked:
                check_tiles(self._root, blob, unchecked)
                for tile in unchecked:
                    self._note(blob.path, tile, looks)
        return [self._prefix + blob.path for blob in blobs]

    def of_new_quicklooks(self, readings: Sequence[Reading]) -> list[str]:
        """Return quicklooks for files that have none stored, making them if need be."""
        return self._late_quicklooks.paths(readings, self._between_files)

    def whole_table(self, table: str, head_sha256: str) -> PackedFiles | None:
        """Return a table's packs and its other files, if the cache is of this very commit."""
        index = self._cache.index
        if index.head_sha256 != head_sha256 or table not in index.loose:
            return None
        hashes = [pack.sha256 for pack in index.packs.get(table, [])]
        if not all(self._is_intact_pack(sha256) for sha256 in hashes):
            return None
        paths = [f"{self._prefix}{CACHE}/{sha256}" for sha256 in hashes]
        return PackedFiles(paths, index.loose[table])

    def packed(self, table: str, members: Mapping[str, Blob], wanted: set[str]) -> PackedFiles:
        """Return packs in place of the wanted files, wherever that is quicker.

        A pack brings the rows of its other members too, which are all current.
        """
        pack_paths = []
        left = set(wanted)
        for pack in self._cache.index.packs.get(table, []):
            needed = left.intersection(pack.members)
            if not needed or not all(name in members for name in pack.members):
                continue
            size = sum(members[name].bytes for name in pack.members)
            is_worth_it = len(needed) == len(pack.members) or len(needed) * _BYTES_PER_OPEN > size
            if is_worth_it and self._is_intact_pack(pack.sha256):
                pack_paths.append(f"{self._prefix}{CACHE}/{pack.sha256}")
                left -= needed
        return PackedFiles(pack_paths, [blob for name, blob in members.items() if name in left])

    def _is_intact_pack(self, sha256: str) -> bool:
        path = f"{CACHE}/{sha256}"
        looks = self._looks(path)
        if looks is not None and self._checked.get((path, None)) == looks:
            return True
        if not self._cache.is_intact(sha256):
            return False
        self._note(path, None, looks)
        return True

    def _looks(self, path: str) -> _Looks | None:
        """Return how a file looks; None if it cannot be looked at."""
        self._between_files()
        try:
            status = (self._root / path).lstat()
        except OSError:
            return None
        return _Looks(status.st_ino, status.st_size, max(status.st_ctime_ns, status.st_mtime_ns))

    def _note(self, path: str, tile: int | None, looks: _Looks | None) -> None:
        if looks is not None:
            self._checked[path, tile] = looks

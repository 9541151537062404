"""Reading ``catalog.cache``, which spares a query from opening thousands of small files.

The folder holds *packs*, each of which merges many small files of one ingested table, and the
rows of ``run_nights`` for long runs. All of it is derived. A pack serves only while every file in
it is current, and a query that finds one missing or damaged reads the original files instead.
"""

import hashlib
import re
from functools import cached_property
from pathlib import Path

import msgspec

from edges_archive.catalog._file import CACHE
from edges_archive.catalog._nights import StoredNights
from edges_archive.store._files import enclosing_archive
from edges_archive.store._journal import BLOB_PATH, Blob, BrokenSealError, unseal
from edges_archive.store._support import file_sha256, make_id, read_regular
from edges_archive.store._tables import TABLES

INDEX = f"{CACHE}/index.json"
_SHA256 = re.compile(r"[0-9a-f]{64}")


class CachePack(msgspec.Struct, frozen=True):
    """A Parquet file that stands in for the stored files named in ``members``."""

    sha256: str
    members: list[str]


class CacheIndex(msgspec.Struct, frozen=True):
    """What the cache holds. Each of its files is named by its SHA-256."""

    # The columns that the packs were written with.
    layout: str = ""
    # The commit that it was last brought up to.
    commit: int = 0
    head_sha256: str = ""
    packs: dict[str, list[CachePack]] = {}
    # For each table that has packs, its current files that are in none of them.
    loose: dict[str, list[Blob]] = {}
    # The file of each run's nights, by the run's name.
    nights: dict[str, str] = {}

    def hashes(self) -> set[str]:
        """Return the names of all its files."""
        packs = {pack.sha256 for packs in self.packs.values() for pack in packs}
        return packs | set(self.nights.values())


class Cache:
    """One archive's cache, as it was when it was first looked at."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._nights: dict[str, StoredNights | None] = {}

    @cached_property
    def index(self) -> CacheIndex:
        """The index, or an empty one if it cannot be believed."""
        # No build puts a cache in a release, so one found there is a stranger's.
        if not (self._root / CACHE).is_dir() or enclosing_archive(self._root) != self._root:
            return CacheIndex()
        try:
            index = read_index(self._root)
        except (BrokenSealError, OSError):
            return CacheIndex()
        if index.layout != pack_layout():
            return CacheIndex()
        return index

    def is_intact(self, sha256: str) -> bool:
        """Say whether one of the cache's files is there, and matches its name."""
        try:
            path = self._root / CACHE / sha256
            return not path.is_symlink() and file_sha256(path) == sha256
        except OSError:
            return False

    def nights(self, run_name: str) -> StoredNights | None:
        """Return the nights that were kept for a run of this name, if any were."""
        if run_name not in self._nights:
            self._nights[run_name] = self._read_nights(run_name)
        return self._nights[run_name]

    def _read_nights(self, run_name: str) -> StoredNights | None:
        sha256 = self.index.nights.get(run_name)
        if sha256 is None:
            return None
        try:
            data = read_regular(self._root / CACHE / sha256)
            if hashlib.sha256(data).hexdigest() != sha256:
                return None
            return msgspec.json.decode(data, type=StoredNights)
        except (OSError, msgspec.DecodeError):
            return None


def read_index(root: Path) -> CacheIndex:
    """Return the cache's index, raising ``BrokenSealError`` if it is damaged."""
    index, _ = unseal(root / INDEX, CacheIndex)
    are_ours = [_SHA256.fullmatch(name) for name in index.hashes()]
    are_ours += [BLOB_PATH.fullmatch(blob.path) for blobs in index.loose.values() for blob in blobs]
    if not all(are_ours):
        raise BrokenSealError(root / INDEX, "names a file outside the archive")
    return index


def pack_layout() -> str:
    """Return an id of the packed tables' columns, so that a later version repacks them."""
    packed = [table for table in TABLES.values() if table.origin != "result"]
    return make_id(*(f"{t.name}.{c.name} {c.type}" for t in packed for c in t.columns))


def cache_faults(root: Path) -> dict[str, str]:
    """Return what is wrong with the cache, by path. Having none, or being behind, is no fault."""
    try:
        index = read_index(root)
    except BrokenSealError as error:
        return {} if error.cause == "is missing" else {INDEX: error.cause}
    cache = Cache(root)
    damaged = [name for name in sorted(index.hashes()) if not cache.is_intact(name)]
    if damaged and cache.index != index:
        # A writer has replaced it meanwhile.
        return {}
    return {f"{CACHE}/{name}": "is missing, or does not match its SHA-256" for name in damaged}

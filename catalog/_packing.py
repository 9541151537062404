"""Bringing ``catalog.cache`` up to date, after a write."""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec

from edges_archive.catalog._cache import CACHE, INDEX, CacheIndex, CachePack, pack_layout
from edges_archive.catalog._catalog import Catalog
from edges_archive.catalog._query import Session
from edges_archive.catalog._sql import literal, parquet_query
from edges_archive.catalog._views import (
    CYCLE_COUNTS,
    EVERYTHING,
    INPUT_TABLES,
    REPEATS,
    SELECT_STEP,
    blob_name,
    counted_files,
    counting_query,
)
from edges_archive.store._files import disk
from edges_archive.store._journal import Blob, Product, Run, State, StepRecord, seal
from edges_archive.store._support import file_sha256
from edges_archive.store._tables import TABLES

# Fewer files or nights than this are quick enough to read one by one.
FEWEST_WORTH_CACHING = 64
# A larger file takes longer to read than to open, so merging it would gain little.
_SMALL_FILE_BYTES = 128_000
# A pack is made again when one of its files is replaced, which must stay quick.
_MOST_MEMBERS = 4096
_MOST_PACK_BYTES = 32_000_000


def update_cache(root: Path, state: State) -> None:
    """Pack the small files and keep the nights of long runs. A small archive gets no cache."""
    catalog = Catalog(root, state)
    before = catalog.cache.index
    if before.commit == state.sequence and before.head_sha256 == state.head_sha256:
        return
    with _Packer(catalog) as packer:
        packs, loose = before.packs, before.loose
        if _may_have_new_files(state, before):
            packs = packer.packs()
            loose = _loose_files(state, packs)
        nights = packer.nights()
    if not (packs or nights or (root / CACHE).exists()):
        return

    index = CacheIndex(
        layout=pack_layout(),
        commit=state.sequence,
        head_sha256=state.head_sha256,
        packs=packs,
        loose=loose,
        nights=nights,
    )
    disk.make_folder(root, root / CACHE)
    disk.sync(root / CACHE)
    disk.write_atomic(root, INDEX, seal(index))
    disk.sync(root / CACHE)
    # A reader may still be using the files of the index before, so they go at the next write.
    _remove_all_but(root, {Path(INDEX).name, *index.hashes(), *before.hashes()})


def discard_cache(root: Path) -> None:
    """Delete the cache's files, its index first."""
    (root / INDEX).unlink(missing_ok=True)
    _remove_all_but(root, set())


def _remove_all_but(root: Path, names: set[str]) -> None:
    if (root / CACHE).is_symlink():
        return
    for path in (root / CACHE).iterdir():
        if path.name not in names:
            with contextlib.suppress(OSError):
                path.unlink()


def _loose_files(state: State, packs: Mapping[str, list[CachePack]]) -> dict[str, list[Blob]]:
    loose = {}
    for table in INPUT_TABLES:
        if packed := {name for pack in packs.get(table.name, []) for name in pack.members}:
            blobs = (one.blob for one in state.input_blobs(table.name))
            loose[table.name] = [blob for blob in blobs if blob_name(blob) not in packed]
    return loose


def _may_have_new_files(state: State, index: CacheIndex) -> bool:
    if not index.commit:
        return True
    records = state.records_after(index.commit)
    if not records or records[0].previous_sha256 != index.head_sha256:
        return True
    entries = (entry for record in records for entry in record.entries)
    return not all(isinstance(entry, StepRecord | Product | Run) for entry in entries)


class _Packer(contextlib.ExitStack):
    """Writes the files that the cache lacks. It opens DuckDB only if there are any."""

    def __init__(self, catalog: Catalog) -> None:
        super().__init__()
        self._catalog = catalog
        self._root = catalog.root
        self._state = catalog.state
        self._before = catalog.cache.index
        self._open_session: Session | None = None

    @property
    def _session(self) -> Session:
        if self._open_session is None:
            self._open_session = self.enter_context(self._catalog.session())
        return self._open_session

    def packs(self) -> dict[str, list[CachePack]]:
        """Return every table's packs, old and new."""
        packs = {CYCLE_COUNTS: self._packs_of(CYCLE_COUNTS, counted_files(self._state))}
        for table in (*INPUT_TABLES, TABLES["cycles"]):
            blobs = (one.blob for one in self._state.input_blobs(table.name))
            small = {blob_name(blob): blob for blob in blobs if blob.bytes <= _SMALL_FILE_BYTES}
            packs[table.name] = self._packs_of(table.name, small)
        return {table: found for table, found in packs.items() if found}

    def _packs_of(self, table: str, members: Mapping[str, Blob]) -> list[CachePack]:
        packs = [
            pack
            for pack in self._before.packs.get(table, [])
            if all(name in members for name in pack.members) and self._is_present(pack.sha256)
        ]
        packed = {name for pack in packs for name in pack.members}
        loose = {name: blob for name, blob in members.items() if name not in packed}
        if len(loose) >= FEWEST_WORTH_CACHING:
            packs += [self._write_pack(table, batch) for batch in _batches(table, loose)]
        return packs

    def _write_pack(self, table: str, members: Mapping[str, Blob]) -> CachePack:
        paths = self._session.contents.paths.of(list(members.values()))
        if table == CYCLE_COUNTS:
            self._session.define({REPEATS.name: EVERYTHING})
            query = counting_query(paths)
        else:
            query = parquet_query(paths, TABLES[table].columns)
        with disk.scratch_path(self._root) as temporary:
            target = self._catalog.prefix + temporary.relative_to(self._root).as_posix()
            self._session.connection.execute(
                f"COPY ({query}) TO {literal(target)} (FORMAT parquet, COMPRESSION zstd)"
            )
            disk.sync(temporary)
            sha256 = file_sha256(temporary)
            disk.move_into_place(temporary, self._root / CACHE / sha256)
        return CachePack(sha256=sha256, members=list(members))

    def nights(self) -> dict[str, str]:
        """Return the file of each long run's nights. The parts of studies are too many to keep."""
        latest = {header.run: header for header in self._state.run_headers()}
        files = {name: sha256 for name, sha256 in self._before.nights.items() if name in latest}
        for name, header in latest.items():
            if "part" in header.origin or header.commit.sequence <= self._before.commit:
                continue
            run = self._state.runs[name, header.version]
            if _count_nights(self._state, run) < FEWEST_WORTH_CACHING:
                continue
            data = msgspec.json.encode(self._session.night_verdicts.stored(run))
            files[name] = hashlib.sha256(data).hexdigest()
            disk.write_atomic(self._root, f"{CACHE}/{files[name]}", data)
        return files

    def _is_present(self, sha256: str) -> bool:
        return (self._root / CACHE / sha256).is_file()


def _batches(table: str, members: Mapping[str, Blob]) -> Iterator[dict[str, Blob]]:
    batch: dict[str, Blob] = {}
    size = 0
    for name, blob in members.items():
        batch[name] = blob
        # A file's counts are tiny, whatever its own size.
        if table != CYCLE_COUNTS:
            size += blob.bytes
        if len(batch) >= _MOST_MEMBERS or size >= _MOST_PACK_BYTES:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch


def _count_nights(state: State, run: Run) -> int:
    for step in run.steps:
        if step.name == SELECT_STEP and step.products:
            spectra = state.products[step.products[0]].notes.get("rows", 0)
            return max(len(step.products), int(spectra))
    return 0

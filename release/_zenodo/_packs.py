"""How a release becomes a few flat files, and how those are spread over records."""

import collections
import hashlib
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from msgspec import Struct

from edges_archive.release._bundle import (
    DECLARATION,
    FRONT_PAGE,
    MANIFEST,
    PAYLOAD,
    README,
    SPECTRA,
    manifest_bytes,
    raw_blobs,
)
from edges_archive.store import Store
from edges_archive.store._files import read_table
from edges_archive.store._support import ArchiveError

INDEX = "contents.json"
CORE = "core.zip"
MAX_RECORD_FILES = 100
MAX_RECORD_BYTES = 50_000_000_000
# An upload cannot be resumed part of the way, so a broken one should cost little.
MAX_PACK_BYTES = 2_000_000_000
_MAX_LOOSE_SPECTRA = 20
_LOOSE = (FRONT_PAGE, README, "CITATION.cff", "LICENSE", MANIFEST)
# ZIP headers, the member's line in the index, and a DOI, generously.
_OVERHEAD_BYTES = 1024
_RAW = "raw-spectra"


@dataclass(frozen=True)
class UploadPack:
    """One file of a record: a ZIP of these paths, or a loose copy of the only one."""

    name: str
    paths: tuple[str, ...]
    # An upper limit; the true size is known only after packing.
    bytes: int
    is_loose: bool = False

    def signature(self, hashes: Mapping[str, str]) -> str:
        """Return a hash that changes whenever the packed bytes would."""
        listing = manifest_bytes({path: hashes[path] for path in self.paths})
        return hashlib.sha256(self.name.encode() + listing).hexdigest()


class Indexed(Struct):
    """Where a ZIP is, and the SHA-256 of itself and of each file in it."""

    name: str
    record: str
    bytes: int
    sha256: str
    files: dict[str, str]


class PackIndex(Struct):
    """``contents.json``: how to put a release together again. ``records`` starts with the main."""

    edges_archive_release: int
    records: list[str]
    packs: list[Indexed]


def plan_records(folder: Path, paths: list[str]) -> list[list[UploadPack]]:
    """Return the packs of each record, the main one first."""
    sizes = {path: (folder / path).stat().st_size for path in paths}
    groups = _groups(Store(folder), paths)
    # The declaration comes last, so that a half unpacked folder is never taken for a release.
    core = sorted(groups.pop("core"), key=lambda path: (path == DECLARATION, path))
    spectra = sorted(p for p in paths if p.startswith(f"{PAYLOAD}/{SPECTRA}/"))
    loose = [p for p in (*_LOOSE, *spectra[:_MAX_LOOSE_SPECTRA]) if sizes.get(p)]
    first = [
        UploadPack(p.rpartition("/")[2], (p,), _bound([p], sizes), is_loose=True) for p in loose
    ]
    first.append(UploadPack(CORE, tuple(core), _bound(core, sizes)))
    packs = [pack for name, group in sorted(groups.items()) for pack in _split(name, group, sizes)]
    index = UploadPack(INDEX, (), len(paths) * _OVERHEAD_BYTES // 4, is_loose=True)
    records = _fill([index, *first], packs)
    if len(records) > 1:
        # Raw spectra go apart, so that a change of results moves none of them to another record.
        raw = [pack for pack in packs if pack.name.startswith(_RAW)]
        records = _fill([index, *first], [pack for pack in packs if pack not in raw])
        records += _fill([], raw) if raw else []
    records[0].remove(index)
    return records


def write_zip(pack: UploadPack, sources: Mapping[str, Path], target: Path) -> None:
    """Write a ZIP whose bytes depend only on its files. Parquet would not shrink any further."""
    with zipfile.ZipFile(target, "w", zipfile.ZIP_STORED) as packed:
        for path in pack.paths:
            member = zipfile.ZipInfo(path)
            member.create_system, member.external_attr = 3, 0o100644 << 16
            member.file_size = sources[path].stat().st_size
            with sources[path].open("rb") as source, packed.open(member, "w") as sink:
                shutil.copyfileobj(source, sink, 1 << 20)


def _groups(store: Store, paths: list[str]) -> dict[str, list[str]]:
    """Sort files by product and season, each group in time order."""
    placed: dict[str, tuple[str, str]] = {}
    for path, group, night in _placements(store):
        name = f"{group}-{night[:4]}q{(int(night[5:7]) + 2) // 3}" if night else group
        placed.setdefault(f"{PAYLOAD}/{path}", (name, night))
    groups = collections.defaultdict(list)
    for (name, _), path in sorted((placed.get(path, ("core", "")), path) for path in paths):
        groups[name].append(path)
    return groups


def _placements(store: Store) -> Iterator[tuple[str, str, str]]:
    state = store.state()
    for reading in state.readings.values():
        if raw := raw_blobs(store.root, reading):
            cycles = next(blob for blob in reading.blobs if blob.table == "cycles")
            night = str(min(read_table(store.root, cycles)["night"].to_pylist()))
            yield from ((blob.path, _RAW, night) for blob in raw)
        yield from ((blob.path, "inputs", "") for blob in reading.blobs)
    for product in state.products.values():
        for blob in product.blobs:
            nightly = "night-spectra" if blob.table == "float_spectra" else "night-tables"
            yield blob.path, nightly if product.night else "results", product.night or ""


def _split(name: str, paths: list[str], sizes: Mapping[str, int]) -> Iterator[UploadPack]:
    pieces: list[list[str]] = [[]]
    used = 0
    for path in paths:
        size = _bound([path], sizes)
        if pieces[-1] and used + size > MAX_PACK_BYTES:
            pieces.append([])
            used = 0
        pieces[-1].append(path)
        used += size
    for number, piece in enumerate(pieces, 1):
        suffix = f"-{number}" if number > 1 else ""
        yield UploadPack(f"{name}{suffix}.zip", tuple(piece), _bound(piece, sizes))


def _bound(paths: list[str], sizes: Mapping[str, int]) -> int:
    return sum(sizes[path] + _OVERHEAD_BYTES for path in paths)


def _fill(first: list[UploadPack], packs: list[UploadPack]) -> list[list[UploadPack]]:
    records = [first]
    for pack in packs:
        if not _fits([*records[-1], pack]):
            records.append([])
        records[-1].append(pack)
    for record in records:
        if not _fits(record):
            largest = max(record, key=lambda pack: pack.bytes)
            raise ArchiveError(f"{largest.name} is too large for a Zenodo record")
    return records


def _fits(packs: list[UploadPack]) -> bool:
    return len(packs) <= MAX_RECORD_FILES and sum(p.bytes for p in packs) <= MAX_RECORD_BYTES

"""Fetching by name or DOI, and putting a published release together again."""

import contextlib
import dataclasses
import hashlib
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

import msgspec

from edges_archive.ingest._fetch import (
    WORK,
    Fetched,
    Http,
    Remote,
    choose,
    download,
    fetch_files,
    has_checksum,
    is_safe_path,
    named_sources,
    origin,
    work_folder,
)
from edges_archive.release._bundle import DECLARATION, TAG_MANIFEST, require_intact
from edges_archive.release._zenodo._client import RecordFile, Zenodo, ZenodoRecord, parse_doi
from edges_archive.release._zenodo._packs import CORE, INDEX, Indexed, PackIndex
from edges_archive.store._files import disk
from edges_archive.store._support import (
    ArchiveError,
    Progress,
    SelectionError,
    TransferError,
    counted,
    is_litter,
    suggest,
)

_MAX_INDEX_BYTES = 200_000_000
_IS_WINDOWS = os.name == "nt"
_NOT_ON_WINDOWS = re.compile(r'[:*?"<>|]')
_DRIVE = re.compile(r"[A-Z]:")


def fetch(
    source: str, out: Path, only: Sequence[str], server: str | None, progress: Progress | None
) -> Fetched:
    """Download a named set of files, a release, or the files of any other Zenodo record."""
    server = origin(server) if server else None
    named, doi = named_sources(server), parse_doi(source)
    if source not in named and not doi:
        raise SelectionError(
            f"{source!r} is neither a Zenodo DOI, such as 10.5281/zenodo.18091240, nor a name; "
            + suggest(source, named)
        )
    with Http() as http:
        if not doi:
            return fetch_files(http, named[source], out, only, progress)
        zenodo = Zenodo(http, server or doi[0])
        record = zenodo.published(doi[1])
        entries = zenodo.files(record)
        if index := read_index(zenodo, record, entries):
            return _fetch_release(zenodo, index, out, only, progress)
        wanted = [entries[name] for name in sorted(choose(list(entries), only))]
        return _fetch_record(zenodo, record, wanted, out, progress)


def _fetch_record(
    zenodo: Zenodo,
    record: ZenodoRecord,
    wanted: list[RecordFile],
    out: Path,
    progress: Progress | None,
) -> Fetched:
    """Download files of a record that is no release. One bad name does not stop the others."""
    remotes: dict[str, Remote] = {}
    refusals, notes = [], []
    for entry in wanted:
        try:
            remote = _remote(zenodo, record, entry)
        except TransferError as refusal:
            refusals.append(refusal)
            continue
        if remote.path in remotes:
            refusals.append(TransferError(f"two files would be saved as {remote.path}; use --only"))
            continue
        remotes[remote.path] = remote
        if remote.path != entry.key:
            notes.append(f"{entry.key} is saved as {remote.path}, a name that this system allows")
    result = Fetched(out)
    if remotes:
        result = fetch_files(zenodo.http, list(remotes.values()), out, (), progress)
    if refusals:
        others = f"; {counted(len(remotes), 'other file')} arrived" if remotes else ""
        raise TransferError(f"{refusals[0]}{others}")
    result.notes += notes
    return result


def read_index(
    zenodo: Zenodo, record: ZenodoRecord, entries: dict[str, RecordFile]
) -> PackIndex | None:
    """Return the index of a release's main record, or None for any other record."""
    if not {INDEX, CORE} <= entries.keys() or (entries[INDEX].size or 0) > _MAX_INDEX_BYTES:
        return None
    with tempfile.TemporaryDirectory() as work:
        remote = _remote(zenodo, record, entries[INDEX])
        data = download(zenodo.http, remote, Path(work), None).read_bytes()
    if b"edges_archive_release" not in data:
        return None
    try:
        index = msgspec.json.decode(data, type=PackIndex)
        _check_index(index)
    except (ValueError, msgspec.DecodeError) as error:
        raise TransferError(f"{INDEX} of record {record.id} cannot be used: {error}") from None
    return index


def _check_index(index: PackIndex) -> None:
    if index.edges_archive_release != 1:
        raise ValueError("it is of a newer format; upgrade edges-archive")
    paths = [path for pack in index.packs for path in pack.files]
    for path in (*paths, *(pack.name for pack in index.packs)):
        if not is_safe_path(path) or path.lower().startswith(WORK):
            raise ValueError(f"it names {path!r}, which is not a safe path")
    if not all(i.isdecimal() for i in (*index.records, *(pack.record for pack in index.packs))):
        raise ValueError("a record's id is not a number")
    core = [path for pack in index.packs if pack.name == CORE for path in pack.files]
    if len(set(paths)) < len(paths) or not {DECLARATION, TAG_MANIFEST} <= set(core):
        raise ValueError("it does not list one whole release")


def _remote(zenodo: Zenodo, record: ZenodoRecord, entry: RecordFile) -> Remote:
    portable = _NOT_ON_WINDOWS.sub("_", entry.key)
    if not is_safe_path(portable) or _DRIVE.match(entry.key) or portable.lower().startswith(WORK):
        raise TransferError(f"record {record.id} names {entry.key!r}, which is not a safe path")
    if not re.fullmatch(r"md5:[0-9a-f]{32}", entry.checksum or ""):
        raise TransferError(f"record {record.id} gives no checksum for {entry.key}")
    size_bytes = None if entry.size is None else int(entry.size)
    remote = zenodo.remote(record.id, entry.key, str(entry.checksum), size_bytes)
    if _IS_WINDOWS:
        return dataclasses.replace(remote, path=portable)
    return remote


def _fetch_release(
    zenodo: Zenodo, index: PackIndex, out: Path, only: Sequence[str], progress: Progress | None
) -> Fetched:
    chosen = choose([pack.name for pack in index.packs], only) | {CORE}
    hashes = {path: sha256 for pack in index.packs for path, sha256 in pack.files.items()}
    claim = out / WORK / hashes[TAG_MANIFEST].encode().hex()[:32]
    is_same = claim.exists() or has_checksum(out / TAG_MANIFEST, f"sha256:{hashes[TAG_MANIFEST]}")
    if out.is_dir() and not is_same and any(_is_foreign(path) for path in out.iterdir()):
        raise ArchiveError(f"{out} holds something other than this release; name a new folder")
    result = Fetched(out)
    with work_folder(out) as work:
        claim.touch()
        for pack in sorted(index.packs, key=lambda pack: pack.name == CORE):
            if pack.name not in chosen:
                continue
            if all(has_checksum(out / p, f"sha256:{sha256}") for p, sha256 in pack.files.items()):
                result.present.append(pack.name)
                continue
            remote = zenodo.remote(pack.record, pack.name, f"sha256:{pack.sha256}", pack.bytes)
            part = download(zenodo.http, remote, work, progress)
            _unpack(part, pack, out)
            part.unlink()
            result.downloaded.append(pack.name)
        shutil.rmtree(work)
    if left := [pack.name for pack in index.packs if pack.name not in chosen]:
        result.notes.append(f"not fetched: {', '.join(left)}; repeat without --only for the rest")
    else:
        result.notes.append(
            f"all {len(require_intact(out, progress))} files of the release are intact"
        )
    return result


def _is_foreign(path: Path) -> bool:
    return path.name != WORK and not is_litter(path.name)


def _unpack(packed: Path, pack: Indexed, out: Path) -> None:
    """Write only the files that the index lists, and never more bytes than were downloaded."""
    temporary = packed.with_suffix(".member")
    try:
        with zipfile.ZipFile(packed) as archive:
            members = [archive.getinfo(path) for path in pack.files]
            is_stored = all(member.compress_type == zipfile.ZIP_STORED for member in members)
            if not is_stored or sum(member.file_size for member in members) > pack.bytes:
                raise ValueError("it would unpack to more than its own size")
            for member, (path, sha256) in zip(members, pack.files.items(), strict=True):
                digest = hashlib.sha256()
                with archive.open(member) as source, temporary.open("wb") as sink:
                    while chunk := source.read(1 << 20):
                        digest.update(chunk)
                        sink.write(chunk)
                if digest.hexdigest() != sha256:
                    raise ValueError(f"{path} does not have its listed SHA-256")
                disk.move_into_place(temporary, out / path)
    except (zipfile.BadZipFile, KeyError, ValueError, RuntimeError, EOFError) as error:
        raise TransferError(f"{pack.name} is not a part of this release: {error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()

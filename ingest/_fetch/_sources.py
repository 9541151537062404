"""Sets of public files: those known by name, and those of any Zenodo record."""

import dataclasses
import sys
import tomllib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from urllib.parse import urlsplit

from edges_archive.ingest._fetch._checksums import has_checksum
from edges_archive.ingest._fetch._download import (
    Fetched,
    Remote,
    choose,
    download,
    put_in_place,
    work_folder,
)
from edges_archive.ingest._fetch._http import Http, UnreachableError
from edges_archive.store._files import check_output_path, disk
from edges_archive.store._support import Progress, TransferError, counted, file_sha256

SUMS = "SHA256SUMS"
_FITS_BLOCK_BYTES = 2880


def named_sources(server: str | None = None) -> dict[str, list[Remote]]:
    """Return the files behind each name. ``server`` stands in for every host."""
    text = (files(__package__) / "sources.toml").read_text(encoding="utf-8")
    return {
        name: [_served_by(Remote(**item), server) for item in items]
        for name, items in tomllib.loads(text).items()
    }


def fetch_files(
    http: Http, remotes: Sequence[Remote], out: Path, only: Sequence[str], progress: Progress | None
) -> Fetched:
    """Download what ``out`` lacks. One file's failure does not stop the others."""
    chosen = choose([remote.path for remote in remotes], only)
    check_output_path(out)
    for path in chosen:
        # A folder below `out` may be an archive, or a link into one.
        check_output_path(out / path)
    _require_distinct_names(chosen)
    result = Fetched(out)
    failures = []
    with work_folder(out) as work:
        for remote in remotes:
            if remote.path not in chosen:
                continue
            try:
                _fetch_one(http, remote, work, result, progress)
            except UnreachableError:
                raise
            except TransferError as error:
                failures.append(error)
    if failures:
        raise TransferError(
            f"{len(failures)} of {counted(len(chosen), 'file')} failed: {failures[0]}"
        )
    return result


def _require_distinct_names(paths: set[str]) -> None:
    """Refuse two files that the usual disks of Windows and macOS would take for one."""
    if sys.platform not in ("win32", "darwin"):
        return
    seen: dict[str, str] = {}
    for path in sorted(paths):
        other = seen.setdefault(path.casefold(), path)
        if other != path:
            raise TransferError(
                f"{other} and {path} differ only in letter case; "
                "fetch them into separate folders with --only"
            )


def _fetch_one(
    http: Http, remote: Remote, work: Path, result: Fetched, progress: Progress | None
) -> None:
    target = result.folder / remote.path
    if not remote.checksum and (recorded := _read_sums(result.folder).get(remote.path)):
        remote = dataclasses.replace(remote, checksum=f"sha256:{recorded}")
    if remote.checksum and has_checksum(target, remote.checksum):
        result.present.append(remote.path)
        return
    part = download(http, remote, work, progress)
    if not remote.checksum:
        _record_first_download(remote, part, result)
    put_in_place(part, target)
    result.downloaded.append(remote.path)


def _record_first_download(remote: Remote, part: Path, result: Fetched) -> None:
    """Only sky surveys lack a checksum. A login page must not become the reference for one."""
    with part.open("rb") as stream:
        is_fits = stream.read(9) == b"SIMPLE  =" and part.stat().st_size % _FITS_BLOCK_BYTES == 0
    if not is_fits:
        part.unlink()
        raise TransferError(f"{remote.url} did not give a whole FITS file; it was not kept")
    sums = _read_sums(result.folder) | {remote.path: file_sha256(part)}
    lines = "".join(f"{sha256}  {path}\n" for path, sha256 in sums.items())
    disk.write_synced(part.with_name(SUMS), lines.encode())
    disk.move_into_place(part.with_name(SUMS), result.folder / SUMS)
    result.notes.append(
        f"{remote.path}: no published hash is known, so this first download is unverified; "
        f"its SHA-256 is recorded in {SUMS} and checked from now on"
    )


def _read_sums(folder: Path) -> dict[str, str]:
    if not (folder / SUMS).is_file():
        return {}
    lines = (folder / SUMS).read_text(encoding="utf-8", errors="replace").splitlines()
    sums = {}
    for line in lines:
        sha256, _, path = line.partition("  ")
        if path:
            sums[path] = sha256
    return sums


def _served_by(remote: Remote, server: str | None) -> Remote:
    if server is None:
        return remote
    return dataclasses.replace(remote, url=server + urlsplit(remote.url).path)

"""One file at a time: resumed where the server allows it, checked, and then renamed into place."""

import contextlib
import fnmatch
import hashlib
import itertools
import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import requests

from edges_archive.ingest._fetch._checksums import has_checksum
from edges_archive.ingest._fetch._http import Http, PassingError
from edges_archive.store._files import check_output_path, disk
from edges_archive.store._support import (
    Progress,
    SelectionError,
    TransferError,
    counted,
    is_litter,
    suggest,
)

# Unfinished downloads wait here, inside the output folder.
WORK = ".download"
_CHUNK_BYTES = 1 << 16
_UNSAFE = re.compile(r'[\x00-\x1f\x7f\\:*?"<>|]')
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Remote:
    """A file to download. ``checksum`` is as `has_checksum` takes it, where one is known."""

    path: str
    url: str
    checksum: str | None = None
    bytes: int | None = None


@dataclass
class Fetched:
    """What a fetch did. Print it for a summary.

    Attributes
    ----------
    folder : pathlib.Path
        The folder that was filled.
    downloaded : list of str
        The files that were downloaded, as paths below ``folder``.
    present : list of str
        The files that were there already, with the right checksum.
    notes : list of str
        Anything else to know, such as a file that has no published checksum.
    """

    folder: Path
    downloaded: list[str] = field(default_factory=list)
    present: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        counts = (
            f"{counted(len(self.downloaded), 'file')} downloaded, {len(self.present)} already there"
        )
        return "\n".join([f"{self.folder}: {counts}", *self.notes])


def is_safe_path(path: str) -> bool:
    """Say whether a stranger's name stays inside the folder it is joined to, on any system."""
    return path.isprintable() and all(_is_safe_name(name) for name in path.split("/"))


def _is_safe_name(name: str) -> bool:
    if not name.strip(". ") or _UNSAFE.search(name) or len(name.encode()) > 255:
        return False
    if sys.platform == "win32":
        # Windows drops a final dot or space, and takes some names for devices.
        return not name.endswith((".", " ")) and not _WINDOWS_DEVICE.fullmatch(name)
    return True


def choose(names: Sequence[str], patterns: Sequence[str]) -> set[str]:
    """Return the names that match any shell pattern; all of them if there is no pattern."""
    if not patterns:
        return set(names)
    chosen: set[str] = set()
    for pattern in patterns:
        found = [name for name in names if name == pattern or fnmatch.fnmatchcase(name, pattern)]
        if not found:
            raise SelectionError(f"no file matches {pattern!r}; {suggest(pattern, names)}")
        chosen.update(found)
    return chosen


@contextlib.contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """Yield the folder for unfinished downloads. It stays only while there is one to resume."""
    # `out` itself may be a release that an earlier fetch began, but nothing above it may be one.
    check_output_path(out.resolve().parent)
    is_new = not out.exists()
    (out / WORK).mkdir(parents=True, exist_ok=True)
    try:
        yield out / WORK
    finally:
        with contextlib.suppress(OSError):
            for path in (out / WORK).iterdir():
                if is_litter(path.name):
                    path.unlink()
            (out / WORK).rmdir()
            if is_new:
                out.rmdir()


def download(http: Http, remote: Remote, work: Path, progress: Progress | None) -> Path:
    """Return a whole, checked and synced copy in ``work``, for the caller to move or delete."""
    key = hashlib.sha256(f"{remote.path} {remote.checksum}".encode()).hexdigest()[:24]
    transfer = _Transfer(http, remote, work / f"{key}.part", progress or (lambda *_: None))
    # Tries are counted only while nothing is gained, so a poor line still gets there.
    while not http.persist(transfer.advance):
        pass
    disk.sync(transfer.part)
    return transfer.part


def put_in_place(part: Path, target: Path) -> None:
    """Give a download its name. A different file of that name is kept, hidden, beside it."""
    if target.exists():
        aside = target.with_name(f".{target.name}.old")
        numbers = itertools.count(1)
        while aside.exists():
            aside = target.with_name(f".{target.name}.old{next(numbers)}")
        disk.move_into_place(target, aside)
        _log.warning("%s was not the published file; it is now %s", target, aside.name)
    disk.move_into_place(part, target)


class _Transfer:
    """The download of one file into ``part``, over as many requests as it takes."""

    def __init__(
        self, http: Http, remote: Remote, part: Path, progress: Callable[[str, float, float], None]
    ) -> None:
        self.http = http
        self.remote = remote
        self.part = part
        self.progress = progress
        # With no checksum, only the server's own tag shows that two pieces are of one file.
        self.tag = part.with_suffix(".tag")
        self.furthest = self._held()
        self.mismatches = 0

    def advance(self) -> bool:
        """Download more, and say whether the file is now whole."""
        try:
            if self.remote.bytes is None or self._held() < self.remote.bytes:
                self._receive()
        except PassingError:
            if self._held() <= self.furthest:
                raise
            self.furthest = self._held()
            return False
        self.part.touch()
        self.tag.unlink(missing_ok=True)
        if not self.remote.checksum or has_checksum(self.part, self.remote.checksum):
            return True
        self.part.unlink()
        self.furthest = 0
        self.mismatches += 1
        if self.mismatches > 1:
            raise TransferError(
                f"{self.remote.url} does not have the expected checksum {self.remote.checksum}; "
                "it was not kept"
            )
        return False

    def _held(self) -> int:
        """Return the number of bytes downloaded so far."""
        if not self.part.exists():
            return 0
        return self.part.stat().st_size

    def _receive(self) -> None:
        start = 0
        if self.remote.checksum or self.tag.exists():
            start = self._held()
        headers = {"Accept": "*/*", "Accept-Encoding": "identity"}
        if start:
            headers["Range"] = f"bytes={start}-"
            if not self.remote.checksum:
                headers["If-Range"] = self.tag.read_text(encoding="latin-1")
        with self.http.send("GET", self.remote.url, headers=headers, stream=True) as reply:
            span = re.fullmatch(rf"bytes {start}-\d+/(\d+)", reply.headers.get("Content-Range", ""))
            if reply.status_code == 206 and span:
                self._write(reply, start, int(span[1]))
            elif reply.status_code == 200:
                self._start_over(reply)
            elif reply.status_code in (206, 416):
                self.part.unlink(missing_ok=True)
                raise PassingError(f"{self.remote.url} could not be resumed")
            else:
                raise self.http.refusal(reply)

    def _start_over(self, reply: requests.Response) -> None:
        self.part.unlink(missing_ok=True)
        self.tag.unlink(missing_ok=True)
        tag = reply.headers.get("ETag") or reply.headers.get("Last-Modified")
        if tag and not self.remote.checksum:
            self.tag.write_text(tag, encoding="latin-1")
        length = reply.headers.get("Content-Length", "")
        announced = None
        if length.isdecimal() and "Content-Encoding" not in reply.headers:
            announced = int(length)
        self._write(reply, 0, announced)

    def _write(self, reply: requests.Response, done: int, announced: int | None) -> None:
        total = self.remote.bytes or announced
        try:
            with self.part.open("ab") as stream:
                for chunk in reply.iter_content(_CHUNK_BYTES):
                    done += stream.write(chunk)
                    self.progress(self.remote.path, done, total or 0)
                    # Too long to be the right file, as its checksum will show.
                    if total and done > total:
                        return
        except requests.RequestException:
            raise PassingError(f"the download of {self.remote.url} broke off") from None
        if announced and done < announced:
            raise PassingError(f"the download of {self.remote.url} ended early")

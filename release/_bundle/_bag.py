"""BagIt 1.0 with SHA-256 manifests: writing its tag files, and checking a folder against them."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from edges_archive.release._bundle._layout import DOCUMENTS
from edges_archive.release._bundle._metadata import SUMMARY, Summary
from edges_archive.store import Store
from edges_archive.store._support import ArchiveError, DamageError, Progress, file_sha256, is_litter

PAYLOAD = "data"
DECLARATION = "bagit.txt"
INFO = "bag-info.txt"
MANIFEST = "manifest-sha256.txt"
TAG_MANIFEST = "tagmanifest-sha256.txt"
DECLARATION_BYTES = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
_LINE = re.compile(r"([0-9a-f]{64})  ([^\r\n]+)\n")
_SHOWN = 3
_TOP_LEVEL = {DECLARATION, INFO, MANIFEST, TAG_MANIFEST, SUMMARY, *DOCUMENTS}
_PROGRAM_SUFFIXES = (".py", ".pyc", ".pyw", ".pth", ".so", ".pyd", ".dll", ".dylib", ".duckdbrc")


@dataclass
class Verdict:
    """How a release differs from its manifests.

    Attributes
    ----------
    folder : pathlib.Path
        The release. The other paths are relative to it.
    missing, changed : list of str
        Files that the manifests list, and that are absent or have another hash.
    extra : list of str
        Files that the manifests do not list, or that no build writes.
    intact : dict of str to str
        The SHA-256 of each file that is as listed.
    """

    folder: Path
    missing: list[str] = field(default_factory=list)
    extra: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    intact: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def ok(self) -> bool:
        """True if no file is missing, extra or changed."""
        return not (self.missing or self.extra or self.changed)

    def __str__(self) -> str:
        return "\n".join(self._lines()) or f"{self.folder}: all {len(self.intact)} files are intact"

    def _lines(self) -> list[str]:
        found = {"missing": self.missing, "extra": self.extra, "changed": self.changed}
        return [
            f"{kind}: {path if path.isprintable() else ascii(path)}"
            for kind, paths in found.items()
            for path in sorted(paths)
        ]


def manifest_bytes(hashes: Mapping[str, str]) -> bytes:
    """Return a manifest, in the form that ``sha256sum -c`` reads too."""
    return "".join(f"{hashes[path]}  {path}\n" for path in sorted(hashes)).encode()


def manifest_of(path: str) -> str:
    """Return the manifest that should list a file."""
    return MANIFEST if path.startswith(f"{PAYLOAD}/") else TAG_MANIFEST


def info_bytes(summary: Summary, payload_sizes: list[int]) -> bytes:
    """Return ``bag-info.txt``. It has no date of bagging, so that two builds are equal."""
    about = summary.metadata
    lines = {
        "External-Description": f"{about.title}, version {about.version}",
        "External-Identifier": summary.doi and f"doi:{summary.doi}",
        "Payload-Oxum": f"{sum(payload_sizes)}.{len(payload_sizes)}",
    }
    return "".join(f"{key}: {value}\n" for key, value in lines.items() if value).encode()


def hashes_of(files: Mapping[str, bytes]) -> dict[str, str]:
    """Return the SHA-256 of each file held in memory."""
    return {path: hashlib.sha256(data).hexdigest() for path, data in files.items()}


def verify_release(folder: Path, progress: Progress | None = None) -> Verdict:
    """Compare every file with the manifests, and the manifests with the journal.

    Only plain files that are found inside the folder are opened, whatever the manifests say.
    """
    found = dict(_walk(folder)) if folder.is_dir() else {}
    if not {DECLARATION, MANIFEST, TAG_MANIFEST} & found.keys():
        raise ArchiveError(f"{folder} is not a release; 'release build' makes one")
    verdict = Verdict(folder)
    listed: dict[str, str] = {}
    for name in (MANIFEST, TAG_MANIFEST):
        if found.get(name) is not None:
            listed |= _read_manifest(folder, name, verdict)
    verdict.missing = sorted({*listed, DECLARATION, MANIFEST, TAG_MANIFEST, SUMMARY} - found.keys())
    total_bytes = sum(size or 0 for size in found.values())
    done_bytes = 0
    for path, size in found.items():
        if path not in listed and is_litter(path):
            pass
        elif not _is_written_by_a_build(path):
            verdict.extra.append(path)
        elif path in listed or path == TAG_MANIFEST:
            _check_file(verdict, path, is_plain=size is not None, expected=listed.get(path))
        elif found.get(manifest_of(path)) is not None:
            # With its manifest gone, nothing could be said about the file.
            verdict.extra.append(path)
        done_bytes += size or 0
        if progress:
            progress("checking", done_bytes, total_bytes)
    if verdict.ok:
        _compare_with_journal(verdict)
    return verdict


def require_intact(folder: Path, progress: Progress | None = None) -> dict[str, str]:
    """Return the SHA-256 of every file of a release, refusing one that differs anywhere."""
    verdict = verify_release(folder, progress)
    if not verdict.ok:
        lines = str(verdict).splitlines()
        more = f"; 'release verify' lists {len(lines) - _SHOWN} more" if lines[_SHOWN:] else ""
        raise DamageError(f"{folder} is not intact ({', '.join(lines[:_SHOWN])}){more}")
    return verdict.intact


def _is_written_by_a_build(path: str) -> bool:
    """Whoever adds a file can list it in the manifests too, so being listed proves nothing."""
    if path.startswith(f"{PAYLOAD}/"):
        return not path.lower().endswith(_PROGRAM_SUFFIXES)
    return path in _TOP_LEVEL


def _check_file(verdict: Verdict, path: str, *, is_plain: bool, expected: str | None) -> None:
    """Note a file as intact or changed. Nothing lists the tag manifest, so it expects nothing."""
    if is_plain:
        sha256 = file_sha256(verdict.folder / path)
        if expected in (None, sha256):
            verdict.intact[path] = sha256
            return
    if path not in verdict.changed:
        verdict.changed.append(path)


def _walk(folder: Path) -> Iterator[tuple[str, int | None]]:
    """Yield each path with its size, or with None for a link, pipe or device."""
    pending = [""]
    while pending:
        above = pending.pop()
        with os.scandir(folder / above) as entries:
            for entry in sorted(entries, key=lambda entry: entry.name):
                if entry.is_dir(follow_symlinks=False):
                    pending.append(f"{above}{entry.name}/")
                else:
                    is_plain = entry.is_file(follow_symlinks=False)
                    yield above + entry.name, entry.stat().st_size if is_plain else None


def _read_manifest(folder: Path, name: str, verdict: Verdict) -> dict[str, str]:
    with (folder / name).open(encoding="utf-8", errors="replace", newline="\n") as stream:
        lines = [_LINE.fullmatch(line) for line in stream]
    listed = {line[2]: line[1] for line in lines if line}
    if len(listed) != len(lines):
        verdict.changed.append(name)
    return listed


def _compare_with_journal(verdict: Verdict) -> None:
    """Catch a table that was changed along with its line in the manifest."""
    for path, blob in Store(verdict.folder).state().blobs().items():
        sha256 = verdict.intact.get(f"{PAYLOAD}/{path}")
        if sha256 != blob.sha256:
            (verdict.changed if sha256 else verdict.missing).append(f"{PAYLOAD}/{path}")

"""The journal's files: one sealed record for each commit, and the head that names the last."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

from edges_archive.store._journal.entries import BLOB_PATH, Entry, Record, blobs_named
from edges_archive.store._journal.variations import WrittenRecord, expanded
from edges_archive.store._support import DamageError, NotAFileError, open_regular, read_regular

JOURNAL = "journal"
HEAD = "head.json"
# While this file exists, `copy` is adding records, and those after the head do not count yet.
COPY_NOTE = "copy.unfinished"
REPAIR = "run 'edges-archive verify --repair'"

WRONG_SEAL = "does not match its own hash"
GARBLED = "is cut short or garbled"

_RECORD_FILE = re.compile(r"[0-9]{8}\.json")

Sealed = TypeVar("Sealed")


class _Envelope(msgspec.Struct, forbid_unknown_fields=True):
    sha256: str
    record: msgspec.Raw


class Head(msgspec.Struct, forbid_unknown_fields=True):
    """The last commit known to have happened."""

    sequence: int
    sha256: str


class BrokenSealError(DamageError):
    """One of the small files that carry their own hash cannot be believed."""

    def __init__(self, path: Path, cause: str, remedy: str = "restore it from a copy") -> None:
        super().__init__(path, cause, remedy)
        self.path = path
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.path} {self.cause}; {self.remedy}"


def seal(value: object) -> bytes:
    """Return a value as JSON, wrapped with its own hash."""
    body = msgspec.json.encode(value)
    return msgspec.json.encode(_Envelope(hashlib.sha256(body).hexdigest(), msgspec.Raw(body)))


def unseal(path: Path, kind: type[Sealed]) -> tuple[Sealed, str]:
    """Return the value in a sealed file, and its hash."""
    return unseal_bytes(path, read_sealed(path), kind)


def read_sealed(path: Path) -> bytes:
    """Return the bytes of a sealed file, unchecked."""
    try:
        return read_regular(path)
    except FileNotFoundError:
        raise BrokenSealError(path, "is missing") from None
    except NotAFileError:
        raise BrokenSealError(path, "is not a file") from None


def unseal_bytes(path: Path, data: bytes, kind: type[Sealed]) -> tuple[Sealed, str]:
    """Return the value in the bytes of a sealed file, and its hash. ``path`` is for errors."""
    try:
        envelope = msgspec.json.decode(data, type=_Envelope)
        if hashlib.sha256(envelope.record).hexdigest() != envelope.sha256:
            raise BrokenSealError(path, WRONG_SEAL)
        return msgspec.json.decode(envelope.record, type=kind), envelope.sha256
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise BrokenSealError(path, GARBLED) from None


def record_name(sequence: int) -> str:
    """Return a record's path within the archive."""
    return f"{JOURNAL}/{sequence:08d}.json"


def last_listed(root: Path) -> int:
    """Return the highest number that a record's file has."""
    try:
        names = os.listdir(root / JOURNAL)  # noqa: PTH208 (thousands of Paths are slow to make)
    except (FileNotFoundError, NotADirectoryError):
        return 0
    return int(max(filter(_RECORD_FILE.fullmatch, names), default="0")[:8])


def last_commit(root: Path, head: Head | None) -> int:
    """Return the number of the last commit that must be there. Read the head before calling."""
    # In this order, so that a commit or a copy in between cannot look like a loss.
    listed = last_listed(root)
    if head is None:
        return listed
    if os.path.lexists(root / COPY_NOTE):
        return head.sequence
    return max(listed, head.sequence)


def read_head(root: Path) -> Head:
    """Return the noted head."""
    try:
        return unseal(root / HEAD, Head)[0]
    except BrokenSealError as error:
        raise BrokenSealError(error.path, error.cause, REPAIR) from None


def has_commit(root: Path, commit: Head) -> bool:
    """Say whether the journal's record of that number claims that hash. Commit 0 always does."""
    if not commit.sequence:
        return True
    opening = f'{{"sha256":"{commit.sha256}"'.encode()
    try:
        with open_regular(root / record_name(commit.sequence)) as stream:
            return stream.read(len(opening)) == opening
    except (FileNotFoundError, NotAFileError):
        return False


def read_record(root: Path, sequence: int) -> tuple[Record, str]:
    """Return one record and its hash, after checking all that needs no other record."""
    path = root / record_name(sequence)
    return decode_record(path, read_sealed(path), sequence)


def decode_record(path: Path, data: bytes, sequence: int) -> tuple[Record, str]:
    """Return the record in a file's bytes, and its hash."""
    written, sha256 = unseal_bytes(path, data, WrittenRecord)
    if written.sequence != sequence:
        raise BrokenSealError(path, f"holds commit {written.sequence}")
    try:
        record = expanded(written)
    except LookupError:
        raise BrokenSealError(path, "has a variation of a run that it does not hold") from None
    check_blob_paths(path, record.entries)
    return record, sha256


def check_blob_paths(path: Path, entries: Iterable[Entry]) -> None:
    """Refuse entries that name a file outside the archive's tables and originals."""
    for blob in blobs_named(entries):
        if not BLOB_PATH.fullmatch(blob.path):
            raise BrokenSealError(path, f"names {blob.path!r}, which is not an archive path")

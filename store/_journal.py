"""The journal: a hash chain of records, with its head noted outside it."""

import contextlib
import hashlib
import logging
from pathlib import Path

import msgspec

from edges_archive.store import _disk
from edges_archive.store._blobs import BLOB_PATH
from edges_archive.store._entries import Product, Reading, Record
from edges_archive.store._errors import DamageError, one_line
from edges_archive.store._state import State

JOURNAL = "journal"
HEAD = "head.json"

_log = logging.getLogger("edges_archive")


class _Envelope(msgspec.Struct, forbid_unknown_fields=True):
    sha256: str
    record: msgspec.Raw


class Head(msgspec.Struct, forbid_unknown_fields=True):
    """The last commit known to have happened."""

    sequence: int
    sha256: str


def record_name(sequence: int) -> str:
    """Return a record's path within the archive."""
    return f"{JOURNAL}/{sequence:08d}.json"


def read_head(root: Path) -> Head:
    """Return the noted head."""
    try:
        return msgspec.json.decode((root / HEAD).read_bytes(), type=Head)
    except (FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
        raise DamageError(
            f"{root / HEAD} is missing or unreadable; run 'edges-archive verify --repair'"
        ) from None


def write_head(root: Path, state: State) -> None:
    """Note the last commit, so that losing its record cannot pass for an earlier state."""
    _disk.write_atomic(root, HEAD, msgspec.json.encode(Head(state.sequence, state.head_sha256)))
    _disk.sync(root)


def replay(root: Path, state: State, head: Head | None, until: int | None = None) -> None:
    """Apply the records after ``state``'s, up to commit ``until``, checking the chain."""
    # Listed after the head was read, so that a commit in between cannot look like a loss.
    names = [path.stem for path in (root / JOURNAL).glob("*.json") if path.stem.isdecimal()]
    last = max([*map(int, names), head.sequence if head else 0])
    for sequence in range(state.sequence + 1, min(last, last if until is None else until) + 1):
        record, sha256 = _read_record(root, sequence)
        if record.sequence != sequence or record.previous_sha256 != state.head_sha256:
            raise _broken(root, sequence, "does not follow the record before it")
        if head and head.sequence == sequence and head.sha256 != sha256:
            raise _broken(root, sequence, f"is not the record that {HEAD} names")
        state.apply(record, sha256)


def append(root: Path, state: State, record: Record) -> None:
    """Commit a record. The caller holds the writer lock, and has synced the files it names."""
    body = msgspec.json.encode(record)
    sha256 = hashlib.sha256(body).hexdigest()
    name = record_name(record.sequence)
    _disk.write_atomic(root, name, msgspec.json.encode(_Envelope(sha256, msgspec.Raw(body))))
    try:
        _disk.sync(root / JOURNAL)
    except OSError:
        # A commit that may not be durable is not acknowledged.
        with contextlib.suppress(OSError):
            (root / name).unlink()
        raise
    # Decoded again, so that this process sees exactly what any other will.
    state.apply(msgspec.json.decode(body, type=Record), sha256)
    try:
        write_head(root, state)
    except OSError as error:
        _log.warning(
            "commit %d is safe, but %s is behind: %s", state.sequence, HEAD, one_line(error)
        )


def _read_record(root: Path, sequence: int) -> tuple[Record, str]:
    try:
        envelope = msgspec.json.decode((root / record_name(sequence)).read_bytes(), type=_Envelope)
        if hashlib.sha256(envelope.record).hexdigest() != envelope.sha256:
            raise _broken(root, sequence, "does not match its own hash")
        record = msgspec.json.decode(envelope.record, type=Record)
    except FileNotFoundError:
        raise _broken(root, sequence, "is missing") from None
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise _broken(root, sequence, "is not a journal record") from None
    for entry in record.entries:
        for blob in entry.blobs if isinstance(entry, Reading | Product) else ():
            if not BLOB_PATH.fullmatch(blob.path):
                raise _broken(root, sequence, f"names {blob.path!r}, which is not an archive path")
    return record, envelope.sha256


def _broken(root: Path, sequence: int, cause: str) -> DamageError:
    return DamageError(f"{root / record_name(sequence)} {cause}; restore it from a copy")

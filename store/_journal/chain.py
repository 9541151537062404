"""The journal: a hash chain of records, with its head noted outside it."""

import hashlib
import logging
from pathlib import Path
from typing import TypeVar

import msgspec

from edges_archive.store._files import disk
from edges_archive.store._journal.entries import BLOB_PATH, Record, blobs_named
from edges_archive.store._journal.state import State
from edges_archive.store._support import (
    ArchiveError,
    DamageError,
    NotAFileError,
    one_line,
    open_regular,
    read_regular,
)

JOURNAL = "journal"
HEAD = "head.json"
REPAIR = "run 'edges-archive verify --repair'"

Sealed = TypeVar("Sealed")

_log = logging.getLogger("edges_archive")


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
        self.path, self.cause, self.remedy = path, cause, remedy

    def __str__(self) -> str:
        return f"{self.path} {self.cause}; {self.remedy}"


def seal(value: object) -> bytes:
    """Return a value as JSON, wrapped with its own hash."""
    body = msgspec.json.encode(value)
    return msgspec.json.encode(_Envelope(hashlib.sha256(body).hexdigest(), msgspec.Raw(body)))


def unseal(path: Path, kind: type[Sealed]) -> tuple[Sealed, str]:
    """Return the value in a sealed file, and its hash."""
    try:
        return _opened(path, read_regular(path), kind)
    except FileNotFoundError:
        raise BrokenSealError(path, "is missing") from None
    except NotAFileError:
        raise BrokenSealError(path, "is not a file") from None


def record_name(sequence: int) -> str:
    """Return a record's path within the archive."""
    return f"{JOURNAL}/{sequence:08d}.json"


def last_listed(root: Path) -> int:
    """Return the highest number that a record's file has."""
    try:
        names = [path.name for path in (root / JOURNAL).iterdir()]
    except (FileNotFoundError, NotADirectoryError):
        return 0
    stems = (name.removesuffix(".json") for name in names if name.endswith(".json"))
    return max((int(stem) for stem in stems if len(stem) == 8 and stem.isdecimal()), default=0)


def read_head(root: Path) -> Head:
    """Return the noted head."""
    try:
        return unseal(root / HEAD, Head)[0]
    except BrokenSealError as error:
        raise BrokenSealError(error.path, error.cause, REPAIR) from None


def write_head(root: Path, state: State) -> None:
    """Note the last commit, so that losing its record cannot pass for an earlier state."""
    disk.write_atomic(root, HEAD, seal(Head(state.sequence, state.head_sha256)))
    disk.sync(root)


def replay(root: Path, state: State, head: Head | None, until: int | None = None) -> None:
    """Apply the records after ``state``'s, up to commit ``until``, checking the chain."""
    # Listed after the head was read, so that a commit in between cannot look like a loss.
    last = max(last_listed(root), head.sequence if head else 0)
    for sequence in range(state.sequence + 1, min(last, last if until is None else until) + 1):
        record, sha256 = read_record(root, sequence)
        path = root / record_name(sequence)
        if record.previous_sha256 != state.head_sha256:
            raise BrokenSealError(path, "does not follow the record before it")
        if head and head.sequence == sequence and head.sha256 != sha256:
            raise BrokenSealError(path, f"is not the record that {HEAD} names")
        state.apply(record, sha256)


def read_state(root: Path) -> State:
    """Return what exists now."""
    state = State()
    replay(root, state, read_head(root))
    return state


def still_holds(root: Path, state: State) -> bool:
    """Say whether a state's last record is on disk. A failed commit takes its record back."""
    if not state.sequence:
        return True
    opening = f'{{"sha256":"{state.head_sha256}"'.encode()
    try:
        with open_regular(root / record_name(state.sequence)) as stream:
            return stream.read(len(opening)) == opening
    except (FileNotFoundError, NotAFileError):
        return False


def append(root: Path, state: State, record: Record) -> None:
    """Commit a record. The caller holds the writer lock, and has synced the files it names."""
    name, data = record_name(record.sequence), seal(record)
    # Decoded first: this process sees what any other will, and nothing unreadable is committed.
    decoded, sha256 = _opened(root / name, data, Record)
    disk.write_atomic(root, name, data)
    try:
        disk.sync(root / JOURNAL)
    except OSError as error:
        # A commit that may not be durable is not acknowledged.
        try:
            (root / name).unlink()
        except OSError:
            raise ArchiveError(
                f"{one_line(error)}; commit {record.sequence} is whole, but can be neither synced "
                "nor taken back, so put that right and repeat the command"
            ) from error
        raise
    state.apply(decoded, sha256)
    _note_head(root, state)


def settle(root: Path, state: State) -> None:
    """Finish a commit whose writer died. Repeating its command will rely on it, and add none."""
    if read_head(root).sequence < state.sequence:
        disk.sync(root / JOURNAL)
        _note_head(root, state)


def restore_head(root: Path, state: State) -> None:
    """Replace a damaged head. Its records must be durable first, or it could name a lost one."""
    disk.make_folder(root, root / JOURNAL)
    disk.sync(root / JOURNAL)
    write_head(root, state)


def read_record(root: Path, sequence: int) -> tuple[Record, str]:
    """Return one record and its hash, after checking all that needs no other record."""
    path = root / record_name(sequence)
    record, sha256 = unseal(path, Record)
    if record.sequence != sequence:
        raise BrokenSealError(path, f"holds commit {record.sequence}")
    for blob in blobs_named(record.entries):
        if not BLOB_PATH.fullmatch(blob.path):
            raise BrokenSealError(path, f"names {blob.path!r}, which is not an archive path")
    return record, sha256


def _opened(path: Path, data: bytes, kind: type[Sealed]) -> tuple[Sealed, str]:
    try:
        envelope = msgspec.json.decode(data, type=_Envelope)
        if hashlib.sha256(envelope.record).hexdigest() != envelope.sha256:
            raise BrokenSealError(path, "does not match its own hash")
        return msgspec.json.decode(envelope.record, type=kind), envelope.sha256
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise BrokenSealError(path, "is cut short or garbled") from None


def _note_head(root: Path, state: State) -> None:
    try:
        write_head(root, state)
    except OSError as error:
        _log.warning(
            "commit %d is safe, but %s is behind: %s", state.sequence, HEAD, one_line(error)
        )

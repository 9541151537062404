"""The journal as a hash chain: replaying its records, and adding one."""

import logging
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._journal.checkpoint import open_checkpoint
from edges_archive.store._journal.entries import Record
from edges_archive.store._journal.records import (
    COPY_NOTE,
    HEAD,
    JOURNAL,
    BrokenSealError,
    Head,
    decode_record,
    has_commit,
    last_commit,
    last_listed,
    read_head,
    read_record,
    record_name,
    seal,
)
from edges_archive.store._journal.state import State
from edges_archive.store._journal.variations import WrittenRecord, shortened
from edges_archive.store._support import ArchiveError, one_line

_log = logging.getLogger("edges_archive")


def write_head(root: Path, state: State) -> None:
    """Note the last commit, so that losing its record cannot pass for an earlier state."""
    disk.write_atomic(root, HEAD, seal(Head(state.sequence, state.head_sha256)))
    disk.sync(root)


def starting_state(root: Path, until: int | None = None) -> State:
    """Return the state to replay from: the checkpoint's if it is sound and early enough."""
    checkpoint = open_checkpoint(root)
    if checkpoint is None or (until is not None and checkpoint.sequence > until):
        return State()
    return State(checkpoint)


def replay(root: Path, state: State, head: Head | None, until: int | None = None) -> None:
    """Apply the records after ``state``'s, up to commit ``until``, checking the chain."""
    last = last_commit(root, head)
    if until is not None:
        last = min(last, until)
    if head and head.sequence <= state.sequence and not has_commit(root, head):
        raise _not_the_head(root, head)
    for sequence in range(state.sequence + 1, last + 1):
        record, sha256 = read_record(root, sequence)
        if record.previous_sha256 != state.head_sha256:
            path = root / record_name(sequence)
            raise BrokenSealError(path, "does not follow the record before it")
        if head and head.sequence == sequence and head.sha256 != sha256:
            raise _not_the_head(root, head)
        state.apply(record, sha256)


def read_state(root: Path) -> State:
    """Return what exists now, from the journal alone."""
    state = State()
    replay(root, state, read_head(root))
    return state


def still_holds(root: Path, state: State) -> bool:
    """Say whether a state's last record is on disk. A failed commit takes its record back."""
    return has_commit(root, Head(state.sequence, state.head_sha256))


def append(root: Path, state: State, record: Record | WrittenRecord) -> None:
    """Commit a record. The caller holds the writer lock, and has synced the files it names."""
    if isinstance(record, Record):
        record = shortened(record)
    name = record_name(record.sequence)
    data = seal(record)
    # Decoded first: this process sees what any other will, and nothing unreadable is committed.
    decoded, sha256 = decode_record(root / name, data, record.sequence)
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
    """Tidy up after a writer that died, before the next one starts.

    A record that lacks its head is finished, since repeating its command will rely on it and add
    none. The records of an unfinished copy are taken away, since they never counted.
    """
    if (root / COPY_NOTE).exists():
        for sequence in range(last_listed(root), state.sequence, -1):
            (root / record_name(sequence)).unlink(missing_ok=True)
        disk.sync(root / JOURNAL)
        disk.sync(root)
        (root / COPY_NOTE).unlink()
        disk.sync(root)
    elif read_head(root).sequence < state.sequence:
        disk.sync(root / JOURNAL)
        _note_head(root, state)


def restore_head(root: Path, state: State) -> None:
    """Replace a damaged head. Its records must be durable first, or it could name a lost one."""
    disk.make_folder(root, root / JOURNAL)
    disk.sync(root / JOURNAL)
    write_head(root, state)


def _not_the_head(root: Path, head: Head) -> BrokenSealError:
    path = root / record_name(head.sequence)
    return BrokenSealError(path, f"is not the record that {HEAD} names")


def _note_head(root: Path, state: State) -> None:
    try:
        write_head(root, state)
    except OSError as error:
        _log.warning(
            "commit %d is safe, but %s is behind: %s", state.sequence, HEAD, one_line(error)
        )

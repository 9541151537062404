"""Writing the checkpoint from the journal's records, and checking it against them."""

import itertools
import sqlite3
import zlib
from pathlib import Path

import msgspec

from edges_archive.store._files import disk
from edges_archive.store._journal.checkpoint import (
    CHECKPOINT,
    LAYOUT,
    Checkpoint,
    Location,
    load_database,
    open_checkpoint,
    path_hash,
    sealed_database,
    statements,
)
from edges_archive.store._journal.entries import (
    Entry,
    Omission,
    Product,
    Retraction,
    Run,
    StepRecord,
    blobs_named,
    format_needed,
)
from edges_archive.store._journal.records import (
    BrokenSealError,
    decode_record,
    read_sealed,
    record_name,
)

# Replaying this much journal takes about 3 ms, so less is not worth a checkpoint.
_LEAST_BYTES = 256_000
# Opening a record costs as much as decoding this many bytes.
_BYTES_PER_RECORD = 4_000
# A checkpoint is written whole, so a large one waits until it is behind by this share of its size.
_SHARE_OF_SIZE = 0.1


class _RawEntries(msgspec.Struct):
    entries: list[msgspec.Raw] = []


class _RawRecord(msgspec.Struct):
    record: _RawEntries


def is_checkpoint_due(root: Path, covered: int, sequence: int) -> bool:
    """Say whether the records after commit ``covered``, up to ``sequence``, are worth adding."""
    behind = 0
    for number in range(covered + 1, sequence + 1):
        behind += (root / record_name(number)).stat().st_size + _BYTES_PER_RECORD
    path = root / CHECKPOINT
    size = path.stat().st_size if covered and path.is_file() else 0
    return behind > max(_LEAST_BYTES, _SHARE_OF_SIZE * size)


def write_checkpoint(root: Path, sequence: int) -> None:
    """Bring the checkpoint up to commit ``sequence``. The caller holds the writer lock."""
    earlier = open_checkpoint(root)
    if earlier is None or earlier.sequence > sequence:
        connection = _built(root, sequence)
    else:
        connection = earlier.connection
        _add_records(root, connection, earlier.sequence + 1, sequence)
    disk.write_atomic(root, CHECKPOINT, sealed_database(connection))
    connection.close()


def checkpoint_fault(root: Path) -> str | None:
    """Say what is wrong with the checkpoint, given a sound journal. Being behind is no fault."""
    try:
        stored = load_database(root / CHECKPOINT)
        if stored is None:
            return None
        fresh = _built(root, Checkpoint(root, stored).sequence)
        for dump in statements()["dump"]:
            if stored.execute(dump).fetchall() != fresh.execute(dump).fetchall():
                return "does not match the journal"
    except FileNotFoundError:
        return None
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    except sqlite3.Error:
        return "is not a database"
    except BrokenSealError as error:
        if error.path.name == CHECKPOINT:
            return error.cause
        return "does not match the journal"
    return None


def _built(root: Path, sequence: int) -> sqlite3.Connection:
    connection = sqlite3.connect(":memory:")
    connection.execute(f"PRAGMA user_version = {LAYOUT}")
    for statement in statements()["create"]:
        connection.execute(statement)
    _add_records(root, connection, 1, sequence)
    return connection


def _add_records(root: Path, connection: sqlite3.Connection, first: int, last: int) -> None:
    with connection:
        for sequence in range(first, last + 1):
            _RecordIndexer(root, connection, sequence).add_record()


class _RecordIndexer:
    """Adds one record to the tables."""

    def __init__(self, root: Path, connection: sqlite3.Connection, sequence: int) -> None:
        self._connection = connection
        self._sequence = sequence
        path = root / record_name(sequence)
        self._data = read_sealed(path)
        self._record, self._sha256 = decode_record(path, self._data, sequence)

    def add_record(self) -> None:
        record = self._record
        self._execute(
            "add_commit",
            sequence=record.sequence,
            time_utc=record.time_utc,
            action=record.action,
            software=msgspec.json.encode(record.software).decode(),
            format_version=max(record.format_version, format_needed(record.entries)),
            sha256=self._sha256,
            bytes=len(self._data),
        )
        placed = list(zip(record.entries, self._spans(), strict=True))
        for entry, span in placed:
            self._add_entry(entry, span)
        # The other entries are always read all together, so neighbours share one row.
        for is_input, group in itertools.groupby(placed, lambda pair: _is_input(pair[0])):
            spans = [span for _, span in group]
            if is_input:
                self._execute("add_inputs", **self._located(slice(spans[0].start, spans[-1].stop)))

    def _add_entry(self, entry: Entry, span: slice) -> None:
        for blob in blobs_named([entry]):
            self._execute("add_size", path_hash=path_hash(blob.path), bytes=blob.bytes)
            self._execute("end_omission", path=blob.path)
        match entry:
            case StepRecord():
                self._execute("add_step", step_id=entry.step_id, **self._located(span))
            case Product():
                self._execute(
                    "add_product",
                    product_id=entry.product_id,
                    step_id=entry.step_id,
                    night=entry.night,
                    work_key=entry.work_key,
                    first_sequence=self._sequence,
                    **self._located(span),
                )
            case Run():
                self._execute(
                    "add_run",
                    run=entry.run,
                    version=entry.version,
                    recipe=entry.recipe,
                    origin=msgspec.json.encode(entry.origin).decode(),
                    is_retracted=False,
                    **self._located(span),
                )
            case Retraction(file_id=None):
                self._execute(
                    "retract_run", name=entry.run, number=entry.version, is_retracted=True
                )
            case Omission():
                for path in entry.paths:
                    self._execute("add_omission", path=path, reason=entry.reason)

    def _spans(self) -> list[slice]:
        """Return where each entry's JSON is in the record's file."""
        spans = []
        end = self._data.find(b'"entries"')
        for raw in msgspec.json.decode(self._data, type=_RawRecord).record.entries:
            start = self._data.index(raw, end)
            end = start + len(raw)
            spans.append(slice(start, end))
        return spans

    def _located(self, span: slice) -> dict[str, int]:
        data = self._data[span]
        return Location(self._sequence, span.start, len(data), zlib.crc32(data))._asdict()

    def _execute(self, statement: str, /, **parameters: object) -> None:
        self._connection.execute(statements()[statement][0], parameters)


def _is_input(entry: Entry) -> bool:
    return not isinstance(entry, StepRecord | Product | Run | Omission)

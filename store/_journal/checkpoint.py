"""Reading the checkpoint: tables of the state at one commit, which spare replaying the journal.

The journal stays the truth. A checkpoint that is missing, damaged or another journal's is passed
over, and every entry that it points to is checked as it is read.
"""

import functools
import hashlib
import os
import sqlite3
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from edges_archive.store._journal.entries import Commit, Entry, Product, Record, Run, StepRecord
from edges_archive.store._journal.records import (
    JOURNAL,
    REPAIR,
    WRONG_SEAL,
    BrokenSealError,
    Head,
    check_blob_paths,
    has_commit,
    read_record,
    record_name,
    unseal,
)
from edges_archive.store._journal.variations import RunVariation
from edges_archive.store._support import open_regular, read_cached, write_cached

CHECKPOINT = "checkpoint.sqlite"
# The version of the tables, kept as SQLite's user_version. One of another layout is passed over.
LAYOUT = 1
_SEAL_BYTES = 32
_UNUSABLE = "does not match the journal"

Decoded = TypeVar("Decoded")


class Location(NamedTuple):
    """Some bytes in the file of commit ``sequence``."""

    sequence: int
    start: int
    size: int
    crc32: int


class IndexedRun(NamedTuple):
    """What the checkpoint knows of a run without reading its entry. ``origin`` is JSON."""

    run: str
    version: int
    recipe: str
    origin: str
    sequence: int
    is_retracted: bool


@functools.cache
def statements() -> dict[str, list[str]]:
    """Return the SQL of ``checkpoint_schema``.

    Importing SQLAlchemy costs 0.3 CPU s, as much as a whole query, so its output is cached.
    """
    schema = Path(__file__).with_name("checkpoint_schema.py")
    name = f"checkpoint-{hashlib.sha256(schema.read_bytes()).hexdigest()[:24]}.statements"
    text = read_cached(schema.parent, name)
    if text is None:
        from edges_archive.store._journal.checkpoint_schema import compile_statements

        text = msgspec.json.encode(compile_statements())
        write_cached(schema.parent, name, text)
    return msgspec.json.decode(text)


def sealed_database(connection: sqlite3.Connection) -> bytes:
    """Return the bytes of a checkpoint's file: the database, and then its SHA-256."""
    database = connection.serialize()
    return database + hashlib.sha256(database).digest()


def load_database(path: Path) -> sqlite3.Connection | None:
    """Read a checkpoint's file into memory. Return None if it is of another layout.

    No file stays open, so readers need no lock and a writer can replace it at any time.
    """
    with open_regular(path) as stream:
        data = memoryview(stream.read())
    database = data[:-_SEAL_BYTES]
    if not database or hashlib.sha256(database).digest() != data[-_SEAL_BYTES:]:
        raise BrokenSealError(path, WRONG_SEAL, REPAIR)
    connection = sqlite3.connect(":memory:", check_same_thread=False)
    try:
        connection.deserialize(database)
        connection.execute("PRAGMA trusted_schema = OFF")
        if connection.execute("PRAGMA user_version").fetchone() != (LAYOUT,):
            return None
        # A stranger's checkpoint may hold data only: no view, trigger or computed column.
        for kind, sql in connection.execute("SELECT type, upper(sql) FROM sqlite_master"):
            words = (sql or "").replace("(", " ").split()
            if kind not in ("table", "index") or {"AS", "VIRTUAL", "CHECK"}.intersection(words):
                raise BrokenSealError(path, "holds more than data", REPAIR)
    except sqlite3.Error:
        raise BrokenSealError(path, "is not a database", REPAIR) from None
    return connection


def open_checkpoint(root: Path) -> "Checkpoint | None":
    """Return an archive's checkpoint, if it has one that fits the journal as it is on disk."""
    path = root / CHECKPOINT
    try:
        written_ns = path.stat().st_mtime_ns
        connection = load_database(path)
        if connection is None:
            return None
        checkpoint = Checkpoint(root, connection)
        checkpoint.check_records(written_ns)
    except (BrokenSealError, OSError):
        return None
    return checkpoint


def path_hash(path: str) -> int:
    """Return the key of a stored file in the table of sizes."""
    digest = hashlib.blake2b(path.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


class Checkpoint:
    """The questions that ``State`` asks about the commits up to ``sequence``."""

    def __init__(self, root: Path, connection: sqlite3.Connection) -> None:
        self.root = root
        self.connection = connection
        self._one_query_at_a_time = threading.Lock()
        self._record_files = sorted(self._rows("record_files"))
        numbers = [sequence for sequence, _, _ in self._record_files]
        if not numbers or numbers != list(range(1, len(numbers) + 1)):
            raise self._unusable()
        self.sequence: int = numbers[-1]
        self.head_sha256: str = self._record_files[-1][2]
        self.format_version: int = self._rows("format_version")[0][0]
        # Whether a record was newer than the checkpoint's file, and so had to be read.
        self.had_to_hash = False

    def check_records(self, written_ns: int) -> None:
        """Check that the records are all there, as they were when the checkpoint was written."""
        folder = f"{self.root / JOURNAL}{os.sep}"
        for sequence, size, sha256 in self._record_files:
            status = os.stat(f"{folder}{sequence:08d}.json")  # noqa: PTH116 (Paths are slower)
            if status.st_size != size:
                raise self._unusable()
            if status.st_mtime_ns > written_ns:
                self.had_to_hash = True
                if unseal(self.root / record_name(sequence), msgspec.Raw)[1] != sha256:
                    raise self._unusable()
        if not has_commit(self.root, Head(self.sequence, self.head_sha256)):
            raise self._unusable()

    def records(self, after: int = 0) -> Iterator[tuple[Record, str]]:
        """Read whole records from the journal, each with its hash."""
        for sequence, _, expected in self._record_files[after:]:
            record, sha256 = read_record(self.root, sequence)
            if sha256 != expected:
                path = self.root / record_name(sequence)
                raise BrokenSealError(path, "is not the record that was committed")
            yield record, sha256

    @functools.cached_property
    def commits(self) -> list[Commit]:
        """Every commit, in order."""
        # Most commits have the same library versions.
        decode = functools.cache(msgspec.json.decode)
        return [
            Commit(sequence=sequence, time_utc=time_utc, action=action, software=decode(software))
            for sequence, time_utc, action, software in self._rows("commits")
        ]

    def input_entries(self) -> Iterator[tuple[Entry, Commit]]:
        """Yield, in order, the entries that are not steps, products, runs or omissions."""
        locations = [Location(*row) for row in self._rows("inputs")]
        for location, data in self._read(locations):
            commit = self.commits[location.sequence - 1]
            for entry in self._decode(location, data):
                yield entry, commit

    def omitted(self) -> dict[str, str]:
        """Return why each file that is absent on purpose is so, by path."""
        return dict(self._rows("omitted"))

    def runs(self) -> list[IndexedRun]:
        """Return every version of every run, in the order made."""
        return [IndexedRun(*row) for row in self._rows("runs")]

    def run(self, name: str, version: int) -> Run:
        """Return a run that ``runs`` lists."""
        entry = self._run_as_written(name, version)
        if isinstance(entry, Run):
            return entry
        base = self._run_as_written(*entry.like)
        if not isinstance(base, Run):
            raise self._unusable()
        return entry.applied_to(base)

    def step(self, step_id: str) -> StepRecord | None:
        """Return a step, if there is one with this id."""
        found = self._entries(self._rows("step", step_id=step_id), StepRecord)
        return next(iter(found), None)

    def products(self, product_ids: Iterable[str]) -> list[Product]:
        """Return those of these products that exist."""
        rows = [row for key in product_ids for row in self._rows("product", product_id=key)]
        return self._entries(rows, Product)

    def first_commit_of(self, product_id: str) -> Commit | None:
        """Return the commit that first named a product, if one did."""
        for (sequence,) in self._rows("first_sequence", product_id=product_id):
            return self.commits[sequence - 1]
        return None

    def products_of_step(self, step_id: str, night: str | None) -> dict[str, str]:
        """Return the work key of each of a step's products for a night, by id, oldest first."""
        return dict(self._rows("products_of_step", key=step_id, night=night))

    def products_of_work(self, work_key: str, night: str | None) -> list[str]:
        """Return the ids of a night's products with a work key, oldest first."""
        return [row[0] for row in self._rows("products_of_work", key=work_key, night=night)]

    def size_of(self, path: str) -> int | None:
        """Return the size of a stored file, if a record has named it."""
        for (size,) in self._rows("size", path_hash=path_hash(path)):
            return size
        return None

    def total_size(self) -> int:
        """Return the size of all the stored files that records have named."""
        return self._rows("total_size")[0][0] or 0

    def _run_as_written(self, name: str, version: int) -> Run | RunVariation:
        found = self._entries(self._rows("run", name=name, number=version), object)
        if not found or not isinstance(found[0], Run | RunVariation):
            raise self._unusable()
        return found[0]

    def _rows(self, statement: str, /, **parameters: object) -> list[Any]:
        try:
            with self._one_query_at_a_time:
                return self.connection.execute(statements()[statement][0], parameters).fetchall()
        except UnicodeEncodeError:
            return []  # no id or name in a journal has such characters
        except sqlite3.Error:
            raise self._unusable() from None

    def _entries(self, rows: list[Any], kind: type[Decoded]) -> list[Decoded]:
        entries = []
        for location, data in self._read([Location(*row) for row in rows]):
            entries += self._decode(location, data)
        if not all(isinstance(entry, kind) for entry in entries):
            raise self._unusable()
        return entries

    def _read(self, locations: list[Location]) -> Iterator[tuple[Location, bytes]]:
        """Yield the bytes at each location, checked. Each record is opened once."""
        by_record = defaultdict(list)
        for location in locations:
            by_record[location.sequence].append(location)
        for sequence, wanted in by_record.items():
            path = self.root / record_name(sequence)
            try:
                stream = open_regular(path)
            except FileNotFoundError:
                raise BrokenSealError(path, "is missing") from None
            with stream:
                for location in wanted:
                    stream.seek(location.start)
                    data = stream.read(location.size)
                    if zlib.crc32(data) != location.crc32:
                        raise BrokenSealError(path, WRONG_SEAL)
                    yield location, data

    def _decode(self, location: Location, data: bytes) -> list[Any]:
        try:
            entries: list[Any] = _ENTRIES.decode(b"[" + data + b"]")
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise self._unusable() from None
        check_blob_paths(self.root / CHECKPOINT, entries)
        return entries

    def _unusable(self) -> BrokenSealError:
        return BrokenSealError(self.root / CHECKPOINT, _UNUSABLE, REPAIR)


_ENTRIES = msgspec.json.Decoder(list[Entry | RunVariation])

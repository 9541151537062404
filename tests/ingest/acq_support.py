"""Small ACQ files, and what comes of storing one."""

import io
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edges_archive.ingest import _acq
from edges_archive.ingest._reader import HEAD_BYTES, Source
from edges_archive.store._journal.entries import Reading
from edges_archive.store._tiles import iter_integers

START = np.datetime64("2016-09-06T23:59:00")


def make(cycles=4, channels=32, seed=0, writer="pxspec", start=START):
    """Return random integers, and their file as a list of lines."""
    k = np.random.default_rng(seed).integers(0, 1 << 24, (cycles, 3, channels))
    times = start + 39 * np.arange(cycles)[:, None] + np.arange(3) * 13 * (writer == "pxspec")
    return k, _acq.format_cycles(times, k, writer=writer).splitlines(keepends=True)


def source_of(path):
    with path.open("rb") as stream:
        return Source(path, path.parts, path.name, stream.read(HEAD_BYTES))


def store(root, path, **options):
    stored = _acq.store_acq(root, source_of(path), **options)
    unused = dict.fromkeys(["reading_id", "kind", "reader", "reader_version"], "")
    facts = {"file_id": stored.sha256[:16], "sha256": stored.sha256, "bytes": stored.bytes}
    return stored, Reading(blobs=stored.blobs, **facts, **unused)


def original(root, reading):
    stream = io.BytesIO()
    _acq.write_original(root, reading, stream.write)
    return stream.getvalue()


@dataclass
class Result:
    stored: _acq.StoredAcq
    k: list

    def holds(self, expected):
        pairs = zip(self.k, expected, strict=False)
        return len(self.k) == len(expected) and all(np.array_equal(a, b) for a, b in pairs)


def ingest(text, **options):
    """Store bytes or lines, insist that they come back, and return what was read."""
    text = text if isinstance(text, bytes) else b"".join(text)
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "day.acq").write_bytes(text)
        stored, reading = store(root, root / "day.acq", **options)
        assert original(root, reading) == text
        k = list(iter_integers(root, reading))
    assert {len(column) for column in stored.cycles.values()} == {len(k)}
    return Result(stored, k)

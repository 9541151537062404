"""Making a file's damaged tables again from the archive's own copy of its bytes."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path

from edges_archive.ingest import _acq
from edges_archive.ingest._engine import read_file
from edges_archive.ingest._engine.options import options_of
from edges_archive.ingest._plugins import built_in_readers, plugin_readers
from edges_archive.ingest._reader import HEAD_BYTES, Source
from edges_archive.store._files import ORIGINALS, disk
from edges_archive.store._journal import Reading, State, paths_of
from edges_archive.store._maintenance import bytes_survive, places_of
from edges_archive.store._support import BadFileError, DamageError, open_regular


def reread_file(root: Path, state: State, damaged: Collection[str]) -> None:
    """Read again each damaged file whose bytes survive. The caller holds the writer lock.

    Files are named by content, so equal tables land on the damaged ones and need no commit.
    Anything else is a spare file.
    """
    places = places_of(state)
    for reading in state.readings.values():
        hurt = paths_of([reading]).intersection(damaged)
        if not hurt or not bytes_survive(state, reading, damaged):
            continue
        try:
            with _bytes_of(root, reading) as path:
                _read(root, reading, path, places[reading.file_id])
        except (DamageError, BadFileError):
            continue  # it stays damaged, which the check after the repair reports
        for folder in {(root / name).parent for name in hurt if (root / name).exists()}:
            for above in (folder, folder.parent, root):
                disk.sync(above)


@contextlib.contextmanager
def _bytes_of(root: Path, reading: Reading) -> Iterator[Path]:
    original = next((blob for blob in reading.blobs if blob.table == ORIGINALS), None)
    if original:
        yield root / original.path
        return
    with disk.scratch_path(root) as path:
        with path.open("wb") as stream:
            _acq.write_original(root, reading, stream.write)
        yield path


def _read(root: Path, reading: Reading, path: Path, place: str) -> None:
    with open_regular(path) as stream:
        head = stream.read(HEAD_BYTES)
    source = Source(path, tuple(place.split("/")), place, head, options_of(reading))
    readers = {reader.name: reader for reader in (*plugin_readers(), *built_in_readers())}
    if reading.reader in readers or reading.reader == "acq":
        read_file.read(root, source, readers.get(reading.reader), reading.sha256)

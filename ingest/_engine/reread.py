"""Making a file's damaged tables again from the archive's own copy of its bytes."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator
from pathlib import Path

from edges_archive.ingest import _acq
from edges_archive.ingest._engine import store_file
from edges_archive.ingest._formats import READERS
from edges_archive.ingest._plugins import plugin_readers
from edges_archive.ingest._reader import HEAD_BYTES, ReadOptions, Source
from edges_archive.store._files import ORIGINALS, disk
from edges_archive.store._journal import Reading, State, paths_of
from edges_archive.store._maintenance import bytes_survive, places_of
from edges_archive.store._support import DamageError


def reread_file(root: Path, state: State, damaged: Collection[str]) -> None:
    """Read again each damaged file whose bytes survive. The caller holds the writer lock.

    Files are named by content, so equal tables land on the damaged ones and need no commit.
    Anything else is a spare file.
    """
    places = places_of(state)
    for reading in state.readings.values():
        hurt = paths_of([reading]).intersection(damaged)
        if hurt and bytes_survive(state, reading, damaged):
            # BadFileError and a plug-in's own refusals are both ValueError.
            with contextlib.suppress(DamageError, ValueError), _bytes_of(root, reading) as path:
                _read(root, reading, path, places[reading.file_id])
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
            _acq.write_original(root, reading, stream)
        yield path


def _read(root: Path, reading: Reading, path: Path, place: str) -> None:
    names = [field.name for field in dataclasses.fields(ReadOptions)]
    options = ReadOptions(**{name: reading.options.get(name) for name in names})
    with path.open("rb") as stream:
        source = Source(path, tuple(place.split("/")), place, stream.read(HEAD_BYTES), options)
    reader = next((r for r in (*plugin_readers(), *READERS) if r.name == reading.reader), None)
    if reader:
        store_file.store_parsed(root, source, reading.sha256, reader, reader.read(source))
    elif reading.reader == "acq":
        store_file.store_raw(root, source, 1, None)

"""What a step is given: ingested files, selected cycles, and earlier steps' tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from edges_archive.analysis import Stamp
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import BoundFile, Reading

Tables = Mapping[str, Columns]


class TracedTables(dict[str, Columns]):
    """Tables in a notebook, which pass their history on to the spectra that they are used on."""

    history: tuple[Stamp, ...] = ()


class File:
    """An ingested file. Its attributes are its columns in the view ``files``."""

    def __init__(self, root: Path, reading: Reading, found: BoundFile) -> None:
        self._root, self._reading = root, reading
        self.file_id = reading.file_id
        self.sha256 = reading.sha256
        self.kind = reading.kind
        self.metadata: Mapping[str, Any] = reading.metadata
        self.path = found.path
        self.name = found.path.rpartition("/")[2]
        self.instrument = found.role.instrument
        self.source = found.role.source
        self.layout = found.role.layout
        self.observation = found.role.observation
        self.sweep_set = found.role.sweep_set
        self.sweep = found.role.sweep
        self.run_number = found.role.run_number
        self.repeat_number = found.role.repeat_number
        self.time_utc = found.role.time_utc

    def __repr__(self) -> str:
        return f"<File {self.path} ({self.kind})>"

    def table(self, name: str, columns: Sequence[str] | None = None) -> Columns:
        """Return this file's rows of an input table, such as ``reflections``, as arrays."""
        for blob in self._reading.blobs:
            if blob.table == name:
                return to_columns(read_table(self._root, blob, columns))
        raise ValueError(f"{self.path} is of kind {self.kind!r}, and has no {name}")

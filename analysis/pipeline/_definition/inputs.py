"""What a step is given: ingested files, selected cycles, and earlier steps' tables."""

import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from edges_archive.analysis import Stamp
from edges_archive.analysis.pipeline._definition.cycles import Cycles
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import BoundFile, Reading

Tables = Mapping[str, Columns]
InputKind = Literal["role", "file", "files", "cycles"]


class TracedTables(dict[str, Columns]):
    """Tables in a notebook, which pass their history on to whatever is made from them."""

    history: tuple[Stamp, ...] = ()


class File:
    """An ingested file, as `Archive.files` gives it and a step takes it.

    Its attributes, such as ``path``, ``kind``, ``instrument``, ``source`` and ``time_utc``, are
    its columns in the view ``files``.
    """

    def __init__(self, root: Path, reading: Reading, found: BoundFile) -> None:
        self._root = root
        self._reading = reading
        self.file_id = reading.file_id
        self.sha256 = reading.sha256
        self.kind = reading.kind
        self.metadata = reading.metadata
        self.options = reading.options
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
        """Read this file's rows of an input table.

        Parameters
        ----------
        name : str
            The table, such as "reflections".
        columns : sequence of str, optional
            The columns to read. By default, all.

        Returns
        -------
        dict of str to ndarray
            An array for each column.

        Raises
        ------
        ValueError
            If the file has no such table.
        """
        blobs = [blob for blob in self._reading.blobs if blob.table == name]
        if not blobs:
            raise ValueError(f"{self.path} is of kind {self.kind!r}, and has no {name}")
        parts = [read_table(self._root, blob, columns) for blob in blobs]
        if len(parts) == 1:
            return to_columns(parts[0])
        import pyarrow as pa

        return to_columns(pa.concat_tables(parts))


@dataclass(frozen=True)
class Input:
    """A positional parameter of a step. ``default`` is the SQL that finds files or cycles."""

    name: str
    kind: InputKind
    optional: bool
    default: str = ""


def inputs_of(function: Callable[..., Any]) -> list[Input]:
    """Return a function's positional parameters, with what their annotations say of them."""
    hints = typing.get_type_hints(function, include_extras=True)
    inputs = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            continue
        hint = hints.get(name, Any)
        sql = ""
        if typing.get_origin(hint) is typing.Annotated:
            hint, sql = typing.get_args(hint)[:2]
        options: tuple[object, ...] = (hint,)
        if typing.get_origin(hint) in (typing.Union, types.UnionType):
            options = typing.get_args(hint)
        inputs.append(Input(name, _kind_of(options), optional=type(None) in options, default=sql))
    return inputs


def _kind_of(options: tuple[object, ...]) -> InputKind:
    for option in options:
        if option is File:
            return "file"
        if option == list[File]:
            return "files"
        if option is Cycles:
            return "cycles"
    return "role"


def file_ids_in(inputs: Sequence[object]) -> tuple[str, ...]:
    """Return the id of every ingested file among a step's inputs, once each."""
    items: list[object] = []
    for given in inputs:
        if isinstance(given, list):
            items += given
        else:
            items.append(given)
    ids = [item.file_id for item in items if isinstance(item, File)]
    for item in items:
        if isinstance(item, Cycles):
            ids += item.rows.aux["file_id"].tolist()
    return tuple(dict.fromkeys(ids))

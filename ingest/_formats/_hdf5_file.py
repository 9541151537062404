"""A stranger's HDF5 file: only what is inside it is read, and only up to a bounded size."""

import contextlib
import math
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.ingest._formats import _hdf5_probe
from edges_archive.ingest._reader import Source
from edges_archive.store._support import BadFileError, one_line

# A whole raw day is 216 million values.
MAX_VALUES = 1 << 31
_MAX_SMALL_VALUES = 1 << 24
_PROBE_SECONDS = 60


class Hdf5File:
    """An open file. Whatever is missing, linked or too large is refused by its path."""

    def __init__(self, source: Source, root: Any) -> None:
        self.source = source
        self._root = root

    def find(self, path: str) -> Any:
        """Return a group or a dataset, or None if there is none."""
        import h5py

        node = self._root
        for name in filter(None, path.split("/")):
            if not isinstance(node, h5py.Group) or (link := node.get(name, getlink=True)) is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise self.source.refuse(f"{path} is a link, which is not followed")
            node = node[name]
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise self.source.refuse(f"{path} is stored in another file")
        return node

    def node(self, path: str) -> Any:
        """Return a group or a dataset that must be there."""
        if (node := self.find(path)) is None:
            raise self.source.refuse(f"{path} is missing")
        return node

    def shape(self, path: str) -> tuple[int, ...]:
        """Return a dataset's shape; empty if there is no such dataset."""
        return getattr(self.find(path), "shape", None) or ()

    def text(self, path: str, attribute: str, default: str = "") -> str:
        """Return an attribute as text."""
        return _as_text(self.node(path).attrs.get(attribute, default))

    def texts(self, path: str) -> list[str]:
        """Return a short dataset of names."""
        return [_as_text(value) for value in self.array(path, 1000).ravel()]

    def dataset(self, path: str, limit: int = MAX_VALUES) -> Any:
        """Return a dataset of at most ``limit`` values, unread."""
        dataset = self.node(path)
        if math.prod(dataset.shape) * max(dataset.dtype.itemsize, 8) > 8 * limit:
            raise self.source.refuse(f"{path} is over {limit} values")
        return dataset

    def array(self, path: str, limit: int = _MAX_SMALL_VALUES) -> NDArray[Any]:
        """Return the whole of a small dataset."""
        return np.asarray(self.dataset(path, limit)[()])

    def floats(
        self, path: str, shape: tuple[int, ...], part: tuple[slice | int, ...] = ()
    ) -> Floats:
        """Return part of a dataset of real numbers, which must have this shape."""
        dataset = self.node(path)
        if dataset.shape != shape or dataset.dtype.kind not in "fiub":
            raise self.source.refuse(f"{path} is not real numbers of shape {shape}")
        return np.asarray(self.dataset(path)[tuple(part)], float)


@contextlib.contextmanager
def open_hdf5(source: Source) -> Iterator[Hdf5File]:
    """Open a GSH5 file. Any failure while it is open becomes a refusal."""
    try:
        import h5py
    except ImportError:
        raise source.refuse("GSH5 needs h5py: pip install 'edges-archive[gsh5]'") from None
    try:
        with h5py.File(source.path, "r", locking=False) as root:
            yield Hdf5File(source, root)
    except (BadFileError, MemoryError):
        raise
    except Exception as error:  # h5py has no one error for a damaged file
        raise source.refuse(f"not readable as GSH5: {one_line(error)[:160]}") from None


def probe_for_damage(source: Source) -> None:
    """Let another process meet any damage first, so that a crash costs only this file."""
    command = [sys.executable, "-P", _hdf5_probe.__file__, str(source.path.absolute())]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PROBE_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise source.refuse("the file is damaged: the HDF5 library hangs on it") from None
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise source.refuse(f"the file is damaged: {cause[:160] or 'it crashes the HDF5 library'}")


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).encode(errors="replace").decode()

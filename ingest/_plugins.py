"""Readers of the user's own formats, from a decorator or an entry point."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import source_hash
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.store._support import ArchiveError, one_line

ENTRY_POINTS = "edges_archive.readers"
REGISTRY: dict[str, Reader] = {}

ReadFunction = Callable[[Source], Parsed | Spectra | Iterable[Spectra]]
_Decorated = TypeVar("_Decorated", bound=ReadFunction)


def reader(
    *, recognises: Callable[[Source], bool], name: str | None = None, version: str = "1"
) -> Callable[[_Decorated], _Decorated]:
    """Make a function the reader of a format of your own. Use it as a decorator.

    The function takes a `Source`. It returns `Spectra` or `Parsed`, or yields `Spectra` in blocks.
    Its source code is part of its version, so ingesting after an edit reads its files again.

    Parameters
    ----------
    recognises : callable
        Takes a `Source`, and says whether this reader is for that file.
    name : str, optional
        The reader's name, which is also its files' kind. By default, the function's name.
    version : str
        Change it to read the files again, when something outside the function has changed.

    Returns
    -------
    callable
        The decorator, which registers the function and returns it unchanged.

    Raises
    ------
    ArchiveError
        If the name is that of a built-in reader.
    """

    def register(function: _Decorated) -> _Decorated:
        called = name or function.__name__
        if called in _built_in_names():
            raise ArchiveError(f"{called!r} is a built-in reader; give yours another name")
        read = functools.partial(_as_parsed, called, function)
        REGISTRY[called] = Reader(called, f"{version}+{source_hash(function)}", recognises, read)
        return function

    return register


def plugin_readers() -> tuple[Reader, ...]:
    """Return the user's readers, in the order of their names."""
    from importlib.metadata import entry_points

    for point in entry_points(group=ENTRY_POINTS):
        try:
            point.load()
        except Exception as error:
            raise ArchiveError(
                f"the plug-in reader {point.name} ({point.value}) cannot be loaded: "
                f"{one_line(error)}"
            ) from error
    return tuple(REGISTRY[name] for name in sorted(REGISTRY))


def built_in_readers() -> tuple[Reader, ...]:
    """Return the readers of every format but ACQ. An ingest of ACQ files alone never loads them."""
    from edges_archive.ingest._formats import READERS

    return READERS


def _built_in_names() -> set[str]:
    return {"acq", "container", *(built_in.name for built_in in built_in_readers())}


def _as_parsed(kind: str, function: ReadFunction, source: Source) -> Parsed:
    result = function(source)
    if isinstance(result, Parsed):
        return result
    if isinstance(result, Spectra | list | Iterator):
        return Parsed(kind, spectra=result)
    raise TypeError(f"a reader returns Spectra or Parsed, not {type(result).__name__}")

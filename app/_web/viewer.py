"""The archive as one request sees it, and a memory of recent results."""

import functools
import textwrap
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from edges_archive.catalog import Catalog
from edges_archive.release._report import Snapshot
from edges_archive.store import Store

Kept = TypeVar("Kept")

_REMEMBERED_BYTES = 100_000_000
# What remembering a result costs beside its columns, roughly.
_OVERHEAD_BYTES = 4_000


class BadRequestError(Exception):
    """An address that cannot be answered, with the HTTP status that says why."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


class RecentResults:
    """Results by commit and question, for all threads. The least recently used are forgotten."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[str, str], tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(
        self, key: tuple[str, str], make: Callable[[], Kept], size_of: Callable[[Kept], int]
    ) -> Kept:
        """Return a result, making it if it is not remembered."""
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
        result = make()
        size_bytes = size_of(result) + _OVERHEAD_BYTES
        with self._lock:
            if key not in self._kept:
                self._kept[key] = (result, size_bytes)
                self._bytes += size_bytes
            while self._bytes > _REMEMBERED_BYTES:
                _, (_, freed_bytes) = self._kept.popitem(last=False)
                self._bytes -= freed_bytes
        return result


class Viewer(Snapshot):
    """The latest commit for the length of one request, with that request's parameters."""

    def __init__(
        self,
        store: Store,
        catalog: Catalog,
        path: Path,
        recent: RecentResults,
        parameters: Mapping[str, list[str]],
    ) -> None:
        super().__init__(store, catalog)
        self.store = store
        # The folder as the user named it, for the commands that a page offers.
        self.path = path
        self._recent = recent
        self._parameters = parameters

    def sql(self, query: str) -> Any:
        """Return the result of one of our own queries."""
        ask = functools.partial(super().sql, query)
        return self.remembered(query, ask, lambda table: table.nbytes)

    def remembered(
        self, question: str, make: Callable[[], Kept], size_of: Callable[[Kept], int]
    ) -> Kept:
        """Return the answer that this commit gave before, or else make it."""
        return self._recent.get((self.state.head_sha256, question), make, size_of)

    def rows(self, query: str) -> list[Any]:
        """Return the same, as a dict for each row."""
        return self.sql(textwrap.dedent(query).strip()).to_pylist()

    def parameter(self, name: str) -> str | None:
        """Return a parameter of the address, or None if it is absent or empty."""
        values = self.parameters(name)
        return values[-1] if values else None

    def parameters(self, name: str) -> list[str]:
        """Return every value of a parameter that may be repeated."""
        return [value for value in self._parameters.get(name, []) if value]

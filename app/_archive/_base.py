"""What every part of ``Archive`` shares: the open store and its catalog."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from edges_archive.store import Store

if TYPE_CHECKING:
    from edges_archive.analysis.pipeline._results import StoredRun
    from edges_archive.catalog import Catalog

PathLike = str | os.PathLike[str]


class Base:
    def __init__(self, path: PathLike, *, create: bool = False, as_of: int | None = None) -> None:
        self.path = Path(path)
        self._store = Store(self.path, create=create, as_of=as_of)
        self._open_catalog: Catalog | None = None

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r})"

    def _catalog(self) -> "Catalog":
        """Return a catalog of the latest commit."""
        from edges_archive.catalog import Catalog

        state = self._store.state()
        if self._open_catalog is None or self._open_catalog.head_sha256 != state.head_sha256:
            self._open_catalog = Catalog(self._store.root, state)
        return self._open_catalog

    def _stored_run(self, run: str) -> "StoredRun":
        from edges_archive.analysis.pipeline._results import StoredRun

        state = self._store.state()
        return StoredRun(self._store.root, state, state.find_run(run))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the writer lock, and leave ``catalog.duckdb`` up to date for other clients."""
        from edges_archive.catalog import refresh

        with self._store.writing():
            try:
                yield
            except Exception:
                # Work that was committed before the failure must be seen too.
                refresh(self._store.root, self._store.state())
                raise
            refresh(self._store.root, self._store.state())

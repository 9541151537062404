"""Keeping an archive sound: verifying, repairing, retracting and cleaning."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from edges_archive._archive._base import Base
from edges_archive.store._support import ArchiveError

if TYPE_CHECKING:
    from edges_archive.store._maintenance import Cleaned, Retracted, Verification
    from edges_archive.store._support import Progress


class Keeping(Base):
    def verify(
        self,
        repair: bool = False,
        *,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Verification":
        """Check every file against its hash. Damage raises nothing: see the result's ``ok``.

        ``repair`` rebuilds the catalog and recomputes damaged products. What it leaves in
        ``damaged`` says what would heal it, such as ingesting a raw file again.
        """
        from edges_archive._archive import _verifying

        if self._store.as_of is not None:
            raise ArchiveError("an archive is verified as it is now; open it without as_of")
        if repair:
            return _verifying.repair_archive(self._store, workers, progress)
        check = _verifying.verify_release if self._store.is_release else _verifying.verify_archive
        return check(self._store, progress)

    def retract(
        self, *, files: str | Iterable[str] = (), runs: str | Iterable[str] = (), reason: str
    ) -> "Retracted":
        """Withdraw files and run versions from every view. Their records stay, with the reason.

        A file is its ``file_id``, ``sha256``, ``path`` or ``name`` in the view ``files``.
        Ingesting it again brings it back.
        """
        from edges_archive.store._maintenance import retract_files

        with self._writing():
            return retract_files(self._store, _listed(files), _listed(runs), reason)

    def clean(self, *, delete: bool = False) -> "Cleaned":
        """Return the stored files that no run and no current file needs; ``delete`` frees them."""
        from edges_archive._archive._verifying import require_sound_journal
        from edges_archive.store._maintenance import clean_store, survey

        if self._store.is_release or self._store.as_of is not None:
            raise ArchiveError("only an archive as it is now can be cleaned")
        require_sound_journal(self._store)
        if not delete:
            return survey(self._store.root, self._store.state())
        with self._writing():
            return clean_store(self._store)


def _listed(names: str | Iterable[str]) -> list[str]:
    return list(map(os.fspath, [names] if isinstance(names, str | os.PathLike) else names))

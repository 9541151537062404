"""Building, checking, publishing, fetching and importing releases."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edges_archive._archive._base import Base, PathLike

if TYPE_CHECKING:
    from edges_archive.ingest._fetch import Fetched
    from edges_archive.release._bundle import Built, Imported, Verdict
    from edges_archive.release._zenodo import Publication
    from edges_archive.store._support import Progress


class Releasing(Base):
    def release_build(
        self,
        runs: str | Sequence[str],
        *,
        metadata: PathLike | Mapping[str, Any],
        out: PathLike,
        raw: bool = False,
        progress: "Progress | None" = None,
    ) -> "Built":
        """Freeze runs, with all that their lineage needs, into the new folder ``out``.

        ``metadata`` is a TOML file, or its keys. Raw field spectra go in only with ``raw``.
        """
        from edges_archive.release._bundle import build_release, read_metadata

        about = read_metadata(metadata if isinstance(metadata, Mapping) else Path(metadata))
        names = [runs] if isinstance(runs, str) else list(runs)
        return build_release(self._store, names, about, Path(out), raw, progress)

    def release_import(self, folder: PathLike, *, progress: "Progress | None" = None) -> "Imported":
        """Check a release, and add its files, products and runs. Nothing of ours is replaced."""
        from edges_archive.release._bundle import import_release, require_intact

        require_intact(Path(folder), progress)
        with self._writing():
            return import_release(self._store, Path(folder), progress)

    @staticmethod
    def release_verify(folder: PathLike, *, progress: "Progress | None" = None) -> "Verdict":
        """Return a release's ``missing``, ``extra`` and ``changed`` files; ``ok`` if none."""
        from edges_archive.release._bundle import verify_release

        return verify_release(Path(folder), progress)

    @staticmethod
    def release_publish(
        folder: PathLike,
        *,
        production: bool = False,
        publish: bool = False,
        new_version_of: str | None = None,
        dry_run: bool = False,
        server: str | None = None,
        stage: PathLike | None = None,
        progress: "Progress | None" = None,
    ) -> "Publication":
        """Upload a release to Zenodo with the token in ``ZENODO_TOKEN``. Repeating it resumes.

        It stays a draft on the sandbox, unless ``production`` or ``publish`` say otherwise.
        """
        from edges_archive.release._zenodo import publish_release

        return publish_release(
            Path(folder),
            production=production,
            publish=publish,
            new_version_of=new_version_of,
            dry_run=dry_run,
            server=server,
            stage=None if stage is None else Path(stage),
            progress=progress,
        )

    @staticmethod
    def fetch(
        source: str,
        out: PathLike,
        *,
        only: str | Sequence[str] = (),
        server: str | None = None,
        progress: "Progress | None" = None,
    ) -> "Fetched":
        """Download "b18", "calibration", "sky" or a Zenodo DOI into ``out``, and check it.

        ``only`` takes shell patterns of file names, and ``server`` a mirror's address.
        """
        from edges_archive.release._zenodo import fetch

        return fetch(source, Path(out), [only] if isinstance(only, str) else only, server, progress)

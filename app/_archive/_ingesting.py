"""Taking files in."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from edges_archive._archive._base import Base, PathLike

if TYPE_CHECKING:
    from edges_archive.ingest._engine import Ingested
    from edges_archive.store._support import Progress


class Ingesting(Base):
    def ingest(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        instrument: str | None = None,
        source: str | None = None,
        utc_offset_hours: float | None = None,
        date_order: Literal["mdy", "dmy"] | None = None,
        frequency_unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None,
        survey_mhz: float | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: "Progress | None" = None,
    ) -> "Ingested":
        """Take in files, and the files in folders and containers, recognised by their content.

        A bad file raises nothing, so that the others land: it is logged as an error, and listed
        with its cause in the result's ``refused``. The options say what files do not say
        themselves; given for a file that the archive holds, they replace the earlier ones.
        """
        from edges_archive.ingest import ReadOptions
        from edges_archive.ingest._engine import check_options, ingest

        options = ReadOptions(
            instrument, source, utc_offset_hours, date_order, frequency_unit, survey_mhz
        )
        check_options(options)
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        with self._writing():
            return ingest(
                self._store,
                [Path(path) for path in listed],
                options,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )

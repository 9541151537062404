"""Writing data out as files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from edges_archive._archive._base import Base, PathLike

if TYPE_CHECKING:
    from edges_archive.store._support import Progress


class Exporting(Base):
    def export(
        self,
        run: str | None = None,
        *,
        format: Literal["original", "csv", "fits", "gsh5", "legacy"],
        out: PathLike,
        view: str | None = None,
        query: str | None = None,
        where: str | None = None,
        band_mhz: tuple[Any, Any] | None = None,
        progress: "Progress | None" = None,
    ) -> list[Path]:
        """Write a run's result, a view, a query or the cycles, and return the files written.

        ``where`` is a predicate over the view, which for cycles is ``integrations``. The format
        "original" gives ingested files back into the folder ``out``: all of them, those behind
        ``run``, or those that ``where`` picks from ``files``.
        """
        from edges_archive.analysis._basics import plain
        from edges_archive.release._export import Exporter, Request

        if band_mhz is not None:
            low, high = (float(plain(edge, "MHz")) for edge in band_mhz)
            band_mhz = low, high
        request = Request(format, run, view, query, where, band_mhz)
        return Exporter(self._catalog(), self._store.state(), request, progress).write(Path(out))

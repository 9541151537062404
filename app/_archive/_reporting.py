"""Reports."""

import datetime
from pathlib import Path
from typing import overload

from edges_archive._archive._base import Base, PathLike

Night = str | datetime.date | None


class Reporting(Base):
    @overload
    def report(self, run: str | None = None, *, out: None = None, night: Night = None) -> str: ...

    @overload
    def report(self, run: str | None = None, *, out: PathLike, night: Night = None) -> Path: ...

    def report(
        self, run: str | None = None, *, out: PathLike | None = None, night: Night = None
    ) -> Path | str:
        """Write a self-contained HTML page on a run, or on the archive, and return its path.

        Without ``out``, return the page's text. An ``out`` ending in .png, .pdf or .svg gets only
        the headline figure. ``night`` (2016-09-06 or 2016:250) chooses the waterfall's night.
        """
        from edges_archive.release._report import render_report, write_report

        if out is None:
            return render_report(self._store, [] if run is None else [run], night=night)
        write_report(self._store, run, Path(out), night)
        return Path(out)

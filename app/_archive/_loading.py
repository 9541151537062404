"""Data in a notebook: loading spectra, and storing them back."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from edges_archive._archive._base import Base
from edges_archive.store._support import ArchiveError, SelectionError

if TYPE_CHECKING:
    from edges_archive.analysis import Spectra
    from edges_archive.analysis.pipeline import File, Tables


class Loading(Base):
    def load(
        self,
        where: str | None = None,
        *,
        dates: tuple[Any, Any] | None = None,
        lst_hours: Any = None,
        band_mhz: Any = None,
        run: str | None = None,
        step: str | None = None,
        imported: bool = False,
    ) -> "Spectra":
        """Return raw cycles, the ``imported`` nights, or the spectra of a ``run``.

        ``where`` is SQL over ``integrations`` or ``imported_nights``. UTC ``dates`` and a band
        include both ends; an LST range excludes its end, and wraps if that is the smaller.
        ``step`` is a step or a view such as "night_spectra"; by default, the run's result.
        """
        from edges_archive.analysis import Spectra
        from edges_archive.analysis.pipeline import _results

        wanted, state = _results.Wanted(where, dates, lst_hours, band_mhz), self._store.state()
        if (step and not run) or (run and imported):
            raise ArchiveError("step goes with run, and imported without it")
        with _as_selection_error():
            if run:
                return _results.run_spectra(self._stored_run(run), step, wanted)
            if imported:
                return _results.load_imported_nights(self._catalog(), state, wanted)
            return Spectra.join(_results.cycle_chunks(self._catalog(), state, wanted, None))

    def chunks(
        self,
        where: str | None = None,
        *,
        dates: tuple[Any, Any] | None = None,
        lst_hours: Any = None,
        band_mhz: Any = None,
        rows: int = 64,
    ) -> Iterator["Spectra"]:
        """Yield the cycles that ``load`` would return, at most ``rows`` at a time."""
        from edges_archive.analysis.pipeline import _results

        wanted = _results.Wanted(where, dates, lst_hours, band_mhz)
        with _as_selection_error():
            yield from _results.cycle_chunks(self._catalog(), self._store.state(), wanted, rows)

    def files(self, where: str = "true") -> "list[File]":
        """Return the files that SQL over ``files`` matches, to pass to a step."""
        from edges_archive.analysis.pipeline import _results

        return _results.find_files(self._catalog(), self._store.state(), where)

    def tables(self, run: str, step: str) -> "Tables":
        """Return the tables of a run's step, such as its calibration, to pass to a step."""
        from edges_archive.analysis.pipeline import _results

        return _results.run_tables(self._stored_run(run), step)

    def store(self, spectra: "Spectra", name: str, *, view: str | None = "final_spectra") -> str:
        """Store spectra as the next version of a run, and return that as ``name@version``.

        Their history becomes its lineage. ``view`` is where SQL shows them, if they are in K.
        """
        from edges_archive.analysis.pipeline import _results

        with self._writing(), _as_selection_error():
            run = _results.store_spectra(self._store, spectra, name, view)
        return f"{run.run}@{run.version}"


@contextlib.contextmanager
def _as_selection_error() -> Iterator[None]:
    try:
        yield
    except ArchiveError:
        raise
    except ValueError as error:
        raise SelectionError(str(error)) from error

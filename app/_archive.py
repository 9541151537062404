"""The ``Archive`` class. Each method hands its work to one of the packages below."""

from __future__ import annotations

import contextlib
import datetime
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

# These packages load their modules on first use, so opening an archive stays quick.
from edges_archive import _demo, _upkeep, _web, analysis, catalog, ingest
from edges_archive.analysis import _basics
from edges_archive.analysis.pipeline import _budget, _curation, _execution, _results, _studies
from edges_archive.ingest import _engine
from edges_archive.release import _bundle, _export, _report, _zenodo
from edges_archive.store import Store, _maintenance
from edges_archive.store._support import ArchiveError, SelectionError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import sqlalchemy as sa
    from astropy.table import QTable

    from edges_archive._demo import Demo
    from edges_archive.analysis import Spectra
    from edges_archive.analysis.pipeline import File, Tables
    from edges_archive.analysis.pipeline._budget import Budget
    from edges_archive.analysis.pipeline._curation import Assigned, DateOrTime, Flagged, Withdrawn
    from edges_archive.analysis.pipeline._results import Reproduction, RunSummary
    from edges_archive.analysis.pipeline._studies import RunDiff, Study
    from edges_archive.analysis.pipeline.steps._flagging import FlagMark
    from edges_archive.catalog import Lineage, Status
    from edges_archive.ingest._engine import Ingested
    from edges_archive.ingest._fetch import Fetched
    from edges_archive.release._bundle import Built, Imported, Verdict
    from edges_archive.release._zenodo import Publication
    from edges_archive.store._maintenance import Cleaned, Copied, Retracted, Verification
    from edges_archive.store._support import Progress

PathLike = str | os.PathLike[str]


class Archive:
    """Open an EDGES archive to ingest, query and analyse data. A release opens read-only.

    Parameters
    ----------
    path : str or path
        The folder of an archive or of a release.
    create : bool
        Make an empty archive there if there is none.
    as_of : int, optional
        Show the archive as it was after this commit; see the view ``commits``.

    Raises
    ------
    ArchiveError
        If the folder is not an archive, or was written by a newer version of the program.

    Examples
    --------
    >>> archive = Archive("new-archive", create=True)
    >>> archive.sql("SELECT count(*) AS n FROM files").to_pylist()
    [{'n': 0}]
    """

    def __init__(self, path: PathLike, *, create: bool = False, as_of: int | None = None) -> None:
        self.path = Path(path)
        self._store = Store(self.path, create=create, as_of=as_of)
        self._open_catalog: catalog.Catalog | None = None

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r})"

    # Taking files in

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
        site: str | None = None,
        dicke_scale: tuple[float, float] | None = None,
        supersede: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Ingested:
        """Take in files, and the files in folders and containers, recognised by their content.

        The options say what files do not say themselves. Given for a file that the archive
        already holds, they replace the earlier ones.

        Parameters
        ----------
        paths : path or iterable of paths
            Files, folders, and containers such as zip and tar files.
        instrument : str, optional
            The instrument that recorded the files.
        source : str, optional
            What was connected to the receiver, such as "antenna" or "hot_load".
        utc_offset_hours : float, optional
            How far the clock of a log was ahead of UTC, in hours.
        date_order : {"mdy", "dmy"}, optional
            How to read a date such as 03/04/2016.
        frequency_unit : {"Hz", "kHz", "MHz", "GHz"}, optional
            The unit of a table that does not state its own.
        survey_mhz : float, optional
            The frequency of a sky map that does not state its own, in MHz.
        site : str, optional
            Where the antenna stood: "mro", "devon", or "LAT,LON[,HEIGHT_M]" in degrees north,
            degrees east and metres. By default, what a file says, or else "mro".
        dicke_scale : tuple of float, optional
            The constants (T_NS, T_LOAD), in K, of averaged spectra that were written as
            T_NS * Q + T_LOAD. By default (1000, 300).
        supersede : bool
            Replace stored files of the same paths, though they came from another place on disk.
            A file from the same place, or one that has grown, does so in any case.
        workers : int, optional
            Processes to use. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Ingested
            What was stored. A bad file raises nothing, so that the others land: it is logged
            as an error, and listed with its cause in ``refused``.
        """
        options = ingest.ReadOptions(
            instrument=instrument,
            source=source,
            utc_offset_hours=utc_offset_hours,
            date_order=date_order,
            frequency_unit=frequency_unit,
            survey_mhz=survey_mhz,
            site=site,
            dicke_scale=dicke_scale,
        )
        listed = [Path(path) for path in _listed(paths)]
        with self._writing():
            return _engine.ingest(
                self._store,
                listed,
                options,
                supersede=supersede,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )

    def quicklook(self, *, workers: int | None = None, progress: Progress | None = None) -> int:
        """Store the coarse waterfall of the files that were ingested without one.

        Ingest stores it for every new file, so this is for an archive made by an earlier version.

        Parameters
        ----------
        workers : int, optional
            Processes to use. By default, one for each core.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        int
            The number of files that lacked one.
        """
        with self._writing():
            return _engine.add_quicklooks(self._store, workers, progress)

    @staticmethod
    def fetch(
        source: str,
        out: PathLike,
        *,
        only: str | Sequence[str] = (),
        server: str | None = None,
        progress: Progress | None = None,
    ) -> Fetched:
        """Download a set of public files or a Zenodo record, and check it. Repeating it resumes.

        Parameters
        ----------
        source : str
            A set's name: "b18", "b18-beam", "calibration" or "sky", or a Zenodo DOI.
        out : str or path
            The folder to download into.
        only : str or sequence of str
            Shell patterns. Only the files whose names match are fetched.
        server : str, optional
            The address of a mirror.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Fetched
            The files that were downloaded, and those that were there already.

        Raises
        ------
        TransferError
            If a download fails, or does not match its checksum.
        """
        return _zenodo.fetch(source, Path(out), _listed(only), server, progress)

    # Asking questions

    def sql(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        tables: Mapping[str, object] | None = None,
    ) -> pa.Table:
        """Run one SQL statement that only reads.

        Parameters
        ----------
        query : str
            DuckDB SQL over the archive's views.
        parameters : sequence or mapping, optional
            Values for each ``?``, or for each ``$name``. A quantity is converted to the unit that
            its name ends in, such as ``$low_mhz``.
        tables : mapping of str to table, optional
            Your own DataFrames, Arrow tables, astropy tables or dicts of columns, under the names
            that the query gives them.

        Returns
        -------
        pyarrow.Table
            The rows. Each field's metadata has its ``unit`` and ``meaning``.

        Raises
        ------
        QueryError
            If the statement is wrong, or would write.
        DamageError
            If a stored file that it needs is missing or damaged.
        """
        return catalog.sql_to_arrow(self._catalog(), query, parameters, tables)

    def sql_astropy(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        tables: Mapping[str, object] | None = None,
    ) -> QTable:
        """Run a query as `sql` does, and return an astropy table with units and descriptions.

        Parameters
        ----------
        query : str
            DuckDB SQL over the archive's views.
        parameters : sequence or mapping, optional
            Values for each ``?``, or for each ``$name``.
        tables : mapping of str to table, optional
            Your own tables, under the names that the query gives them.

        Returns
        -------
        astropy.table.QTable
            Times are ``Time`` in UTC, and dates are ISO text. A column of your own gets the unit
            that its name ends in. A null is NaN among floats, and is masked elsewhere.

        Raises
        ------
        QueryError
            If the statement is wrong, or would write.
        """
        return catalog.to_qtable(self.sql(query, parameters, tables=tables))

    def sql_pandas(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        tables: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """Run a query as `sql` does, and return a DataFrame. It needs pandas.

        Parameters
        ----------
        query : str
            DuckDB SQL over the archive's views.
        parameters : sequence or mapping, optional
            Values for each ``?``, or for each ``$name``.
        tables : mapping of str to table, optional
            Your own tables, under the names that the query gives them.

        Returns
        -------
        pandas.DataFrame
            Dates and times are ``datetime64`` in UTC, so they compare with strings.
            ``attrs["units"]`` gives the columns' units.

        Raises
        ------
        QueryError
            If the statement is wrong, or would write.
        """
        return catalog.to_pandas(self.sql(query, parameters, tables=tables))

    def engine(self) -> sa.Engine:
        """Return a read-only SQLAlchemy engine over the archive's views.

        Returns
        -------
        sqlalchemy.Engine
            Each new connection sees the latest commit.
        """
        return catalog.engine(self._catalog)

    def status(self) -> Status:
        """Say what the archive holds.

        Returns
        -------
        Status
            Its files, nights and runs. Print it for a summary.
        """
        kind = "Release" if self._store.is_release else "Archive"
        return catalog.status_of(self._catalog(), self._store.state(), f"{kind} {self.path}")

    def lineage(self, run: str) -> Lineage:
        """Trace a run back to its raw files.

        Parameters
        ----------
        run : str
            A run's name, for its latest version, or ``name@version``.

        Returns
        -------
        Lineage
            The steps, settings and files behind the run.

        Raises
        ------
        SelectionError
            If there is no such run.
        """
        state = self._store.state()
        return catalog.lineage_of(state, state.find_run(run))

    # Spectra in a notebook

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
    ) -> Spectra:
        """Load raw cycles, imported nights, or the spectra of a run.

        Parameters
        ----------
        where : str, optional
            A SQL condition over ``integrations``, or over ``imported_nights``.
        dates : pair of dates or times, optional
            The first and last, in UTC, such as "2016-09-06", "2016:250" or "2016-09-06T14:30".
            A last date is included whole, and a last time is excluded.
        lst_hours : pair of float or Quantity, optional
            A range of sidereal time, in hours. It excludes its end, and wraps if that is the
            smaller. Imported nights have no LST.
        band_mhz : pair of float or Quantity, optional
            The lowest and highest frequency, in MHz. Both ends are included.
        run : str, optional
            Load this run's spectra, and not raw cycles.
        step : str, optional
            With ``run``: a step, or a view such as "night_spectra". By default, the run's result.
        imported : bool
            Load the imported nights, and not raw cycles.

        Returns
        -------
        Spectra
            A row for each cycle, night or average.

        Raises
        ------
        SelectionError
            If nothing matches.
        """
        wanted = _results.Wanted(where, dates, lst_hours, band_mhz)
        state = self._store.state()
        if (step and not run) or (run and imported):
            raise ArchiveError("step goes with run, and imported without it")
        with _as_selection_error():
            if run:
                return _results.run_spectra(self._stored_run(run), step, wanted)
            if imported:
                return _results.load_imported_nights(self._catalog(), state, wanted)
            chunks = _results.cycle_chunks(self._catalog(), state, wanted, None)
            return analysis.Spectra.join(chunks)

    def chunks(
        self,
        where: str | None = None,
        *,
        dates: tuple[Any, Any] | None = None,
        lst_hours: Any = None,
        band_mhz: Any = None,
        rows: int = 64,
    ) -> Iterator[Spectra]:
        """Load raw cycles a few at a time, for selections too large for memory.

        Parameters
        ----------
        where, dates, lst_hours, band_mhz
            The selection, as in `load`.
        rows : int
            The most cycles in one chunk.

        Yields
        ------
        Spectra
            The next cycles.
        """
        wanted = _results.Wanted(where, dates, lst_hours, band_mhz)
        with _as_selection_error():
            yield from _results.cycle_chunks(self._catalog(), self._store.state(), wanted, rows)

    def files(self, where: str = "true") -> list[File]:
        """Find ingested files, to pass to a step.

        Parameters
        ----------
        where : str
            A SQL condition over the view ``files``.

        Returns
        -------
        list of File
            The files that match.
        """
        return _results.find_files(self._catalog(), self._store.state(), where)

    def tables(self, run: str, step: str) -> Tables:
        """Load the tables that a step of a run made, such as its calibration, to pass to a step.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        step : str
            The step's name in that run.

        Returns
        -------
        Tables
            The step's tables, by name.
        """
        return _results.run_tables(self._stored_run(run), step)

    def store(
        self, spectra: Spectra | Tables, name: str, *, view: str | None = "final_spectra"
    ) -> str:
        """Store spectra as the next version of a run. Their history becomes its lineage.

        Parameters
        ----------
        spectra : Spectra or Tables
            What `load` gave, after any steps; or the tables that a step such as ``fit`` returned.
        name : str
            The run's name.
        view : str or None
            The view in which SQL shows the spectra, if they are in K.

        Returns
        -------
        str
            The stored run, as ``name@version``.
        """
        with self._writing(), _as_selection_error():
            run = _results.store_spectra(self._store, spectra, name, view)
        return f"{run.run}@{run.version}"

    # Flags by hand, and calibrations by date

    def flag(
        self,
        *,
        reason: str,
        nights: DateOrTime | Iterable[DateOrTime] = (),
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        where: str | None = None,
        band_mhz: Sequence[float] | None = None,
        instrument: str | None = None,
        by: str | None = None,
    ) -> Flagged:
        """Strike out the data that meet all the given conditions, in every later run.

        Parameters
        ----------
        reason : str
            Why. It shows in ``run_nights``, in reports and in releases.
        nights : date or iterable of dates
            UTC dates, such as "2016-09-06" or "2016:250".
        start, end : date or time, optional
            A range in UTC. An end that is a date is included, and one that is a time is not.
        where : str, optional
            A SQL condition over ``integrations`` or ``imported_nights``. Each run tests it anew.
        band_mhz : pair of float, optional
            Flag only this band, ends included, in MHz, and keep the other channels.
        instrument : str, optional
            Flag only this instrument's data.
        by : str, optional
            The author. By default, your login name.

        Returns
        -------
        Flagged
            The flag's id, and what it matches. If that is nothing, a warning is logged.

        Raises
        ------
        SelectionError
            If no condition is given, or a date, range or band makes no sense.
        QueryError
            If the SQL is wrong.
        """
        request = _curation.FlagRequest(
            reason=reason,
            nights=nights,
            start=start,
            end=end,
            where=where,
            band_mhz=band_mhz,
            instrument=instrument,
            by=by,
        )
        with self._writing():
            return _curation.flag(self._store, request)

    def unflag(self, flag_id: str, *, reason: str) -> Withdrawn:
        """Withdraw a manual flag. The journal keeps it, and runs that used it still reproduce.

        Parameters
        ----------
        flag_id : str
            From the view ``manual_flags``.
        reason : str
            Why it is withdrawn.

        Returns
        -------
        Withdrawn
            The flag, and the runs that used it.

        Raises
        ------
        SelectionError
            If no such flag is in force.
        """
        with self._writing():
            return _curation.unflag(self._store, flag_id, reason)

    def flag_marks(self) -> list[FlagMark]:
        """Return the manual flags in force, for applying to spectra in a notebook.

        Returns
        -------
        list of FlagMark
            What ``steps.manual_flags`` and ``steps.manual_band_flags`` take.
        """
        return _curation.flag_marks(self._store.root, self._store.state())

    def assign(
        self,
        *,
        run: str | None = None,
        file: PathLike | None = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        instrument: str | None = None,
        role: str | None = None,
    ) -> Assigned:
        """Make a calibration, an antenna sweep, a beam or a loss table valid over a range of time.

        Each night of a later run then takes what is assigned to it, unless the recipe names its
        own input.

        Parameters
        ----------
        run : str, optional
            A run, or ``name@version``, that solved a receiver or an antenna's reflection.
        file : str or path, optional
            Instead, an ingested file, by its ``path``, ``name`` or ``file_id``. Its kind gives
            its role.
        start, end : date or time, optional
            The range in UTC. An end that is a date is included, and one that is a time is not.
            By default the range is open.
        instrument : str, optional
            The instrument that it is valid for. By default, every one.
        role : {"receiver", "antenna_s11"}, optional
            Which result to take from a run that has both. By default, the receiver.

        Returns
        -------
        Assigned
            The assignment's id, role and range.

        Raises
        ------
        SelectionError
            If the run or file is not there or is of no use, or if the range overlaps that of
            another assignment in the same role.
        """
        limits = _curation.time_limits(start, end)
        path = None if file is None else os.fspath(file)
        with self._writing():
            return _curation.assign(
                self._store, limits, run=run, file=path, instrument=instrument, role=role
            )

    def unassign(self, assignment_id: str, *, reason: str) -> Withdrawn:
        """Withdraw an assignment. The journal keeps it, and runs that used it still reproduce.

        Parameters
        ----------
        assignment_id : str
            From the view ``assignments``.
        reason : str
            Why it is withdrawn.

        Returns
        -------
        Withdrawn
            The assignment, and the runs that used it.

        Raises
        ------
        SelectionError
            If no such assignment is in force.
        """
        with self._writing():
            return _curation.unassign(self._store, assignment_id, reason)

    # Running recipes

    def run(
        self,
        recipe: PathLike,
        *,
        name: str | None = None,
        where: str | None = None,
        settings: Mapping[str, object] | None = None,
        skip: Iterable[str] = (),
        cuts_from: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> RunSummary:
        """Run a recipe, computing only the products that the archive lacks.

        The result becomes the next version of the run, unless it equals the latest.

        Parameters
        ----------
        recipe : str or path
            A built-in recipe's name, a TOML file, or a stored run (``name@version``) to vary.
        name : str, optional
            The run's name. By default, the recipe's.
        where : str, optional
            A SQL condition that narrows the recipe's selection.
        settings : mapping, optional
            New values by ``STEP.KEY``, such as ``{"night_rms.threshold": 0.2}``.
        skip : iterable of str
            Steps to leave out.
        cuts_from : str, optional
            A run whose verdicts and flags replace those of the filters and RFI steps of the same
            names, so that both runs keep the same cycles, nights and channels.
        workers : int, optional
            Processes to use. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        RunSummary
            The nights kept, the fitted values and the warnings. Print it for a summary.

        Raises
        ------
        RecipeError
            If the recipe or a setting can have no meaning. No work is done then.
        SelectionError
            If the archive lacks an input, or no data survive.
        """
        request = _execution.request_for(
            self._store.state(),
            str(recipe),
            name=name,
            where=where,
            settings=settings,
            skip=skip,
            cuts_from=cuts_from,
        )
        with self._writing():
            (summary,) = _execution.execute_recipes(
                self._store, [request], workers=workers, scheduler=scheduler, progress=progress
            )
        assert isinstance(summary, _results.RunSummary)
        return summary

    def budget(
        self,
        run: str,
        *,
        uncertainties: PathLike | None = None,
        draws: int = 200,
        seed: int = 0,
        name: str | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Budget:
        """Find how far each uncertain input of a run's calibration moves its fit.

        The run's nights and flags stay fixed. Noise in the lab spectra is measured from their
        residuals. Every other default size is an assumption.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``. It must calibrate its spectra and end in a fit.
        uncertainties : str or path, optional
            A TOML file of your own sizes, which change and add to the defaults.
        draws : int
            The number of random draws of the lab's noise, and of any other source that is drawn.
        seed : int
            The seed of those draws.
        name : str, optional
            The budget's name. By default it is the run's, with "-budget".
        workers : int, optional
            Processes to use. By default, one for each core.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Budget
            A row for each source of error and fitted parameter. It is stored as a run too.

        Raises
        ------
        RecipeError
            If the run has no calibration or no fit, or the file of uncertainties is wrong.
        """
        plan = _budget.plan_budget(uncertainties, draws, seed)
        with self._writing():
            parent = self._stored_run(run)
            return _budget.make_budget(self._store, parent, plan, name, workers, progress)

    def reproduce(
        self,
        run: str,
        *,
        tolerance: float = 1e-6,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Reproduction:
        """Recompute a run from its recorded inputs, with no cached result, and compare.

        Nothing is written to the archive.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        tolerance : float
            The largest difference allowed, in each column's own unit: by default a microkelvin.
            Flags and counts must be equal.
        workers : int, optional
            Processes to use. By default, one for each core.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Reproduction
            The largest difference in each step.
        """
        state = self._store.state()
        found = state.find_run(run)
        if _budget.is_budget(found):
            return _budget.reproduce_budget(
                self._store.root, state, found, tolerance, workers=workers, progress=progress
            )
        if _studies.is_study(found):
            return _studies.reproduce_study(
                self._store.root, state, found, tolerance, workers=workers, progress=progress
            )
        return _results.reproduce_run(
            self._store.root, state, found, tolerance, workers=workers, progress=progress
        )

    @staticmethod
    def demo(
        folder: PathLike = "edges-demo",
        *,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Demo:
        """Simulate a small campaign, and take it from raw files to a fitted dip.

        Parameters
        ----------
        folder : str or path
            Where the raw files, the archive and the report go.
        workers : int, optional
            Processes to use. By default, one for each core.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Demo
            What was simulated, and what was recovered.
        """
        return _demo.run_demo(folder, workers=workers, progress=progress)

    # Asking whether a result survives other choices

    def jackknife(
        self,
        run: str,
        *,
        by: str | None = None,
        leave_one_out: bool = False,
        bootstrap: int | None = None,
        seed: int = 0,
        name: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Repeat a run on parts of its data, and compare each part with the whole.

        Give one of ``by``, ``leave_one_out`` and ``bootstrap``.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        by : str, optional
            A SQL expression over the selection. There is a part for each of its values.
        leave_one_out : bool
            Make a part without each of the kept nights.
        bootstrap : int, optional
            The number of random draws of the nights.
        seed : int
            The seed of those draws.
        name : str, optional
            The study's name.
        workers : int, optional
            Processes to use. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Study
            A row for each part. It is stored as a run too.
        """
        with self._writing():
            parent = self._stored_run(run)
            design = _studies.jackknife(
                parent, by=by, leave_one_out=leave_one_out, bootstrap=bootstrap, seed=seed
            )
            return _studies.run_study(
                self._store,
                parent,
                design,
                name,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )

    def sweep(
        self,
        run: str,
        settings: Mapping[str, Sequence[Any]],
        *,
        name: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Repeat a run for each combination of some settings.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        settings : mapping
            The values to try by ``STEP.KEY``, such as ``{"night_rms.threshold": [0.15, 0.2]}``.
        name : str, optional
            The study's name.
        workers : int, optional
            Processes to use. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Study
            A row for each combination. It is stored as a run too.
        """
        design = _studies.sweep(settings)
        with self._writing():
            return _studies.run_study(
                self._store,
                self._stored_run(run),
                design,
                name,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )

    def inject(
        self,
        run: str,
        *,
        after: str | Iterable[str] = "select",
        settings: Mapping[str, object] | None = None,
        name: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Repeat a run with a known signal added, and measure how much of it comes back.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        after : str or iterable of str
            The steps after which to add the signal, a part for each. "select" is the raw data.
        settings : mapping, optional
            Settings of the step ``inject``, such as ``amplitude_k``, which is 0.1 here.
        name : str, optional
            The study's name.
        workers : int, optional
            Processes to use. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster to work on instead.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Study
            The fraction recovered in each part. It is stored as a run too.
        """
        stages = _listed(after) or ["select"]
        with self._writing():
            parent = self._stored_run(run)
            design = _studies.injection(parent, stages, settings or {})
            return _studies.run_study(
                self._store,
                parent,
                design,
                name,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )

    def bias(
        self,
        run: str,
        *,
        draws: int = 60,
        seed: int = 0,
        settings: Mapping[str, object] | None = None,
        max_rms_k: float = 0.5,
        name: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Measure how a run's cuts on nights bias the fitted depth.

        Mock nights are made from the run's own residuals around a known dip, and are fitted with
        all the cuts, with each alone, and with none.

        Parameters
        ----------
        run : str
            A run's name, or ``name@version``.
        draws : int
            How many sets of mock nights to draw.
        seed : int
            The seed of those draws.
        settings : mapping, optional
            The known dip, as for the step ``inject``. By default it has the shape that the run
            found, and an ``amplitude_k`` of 0.6.
        max_rms_k : float
            Only the nights whose residuals have a lower RMS, in K, are imitated.
        name : str, optional
            The study's name.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Study
            The mean fit for each choice of cuts. It is stored as a run too.
        """
        with self._writing():
            return _studies.measure_bias(
                self._store,
                self._stored_run(run),
                draws=draws,
                seed=seed,
                max_rms_k=max_rms_k,
                signal=settings or {},
                name=name,
                progress=progress,
            )

    def diff(self, first: str, second: str) -> RunDiff:
        """Say why two runs differ, and by how much.

        Parameters
        ----------
        first, second : str
            Each a run's name, or ``name@version``.

        Returns
        -------
        RunDiff
            The settings, inputs, nights and results that differ.
        """
        return _studies.diff(self._stored_run(first), self._stored_run(second))

    # Writing files

    @overload
    def report(
        self, run: str | None = None, *, out: None = None, night: str | datetime.date | None = None
    ) -> str: ...

    @overload
    def report(
        self, run: str | None = None, *, out: PathLike, night: str | datetime.date | None = None
    ) -> Path: ...

    def report(
        self,
        run: str | None = None,
        *,
        out: PathLike | None = None,
        night: str | datetime.date | None = None,
    ) -> Path | str:
        """Make one HTML page, which needs no network, about a run or the whole archive.

        Parameters
        ----------
        run : str, optional
            A run's name, or ``name@version``. Without it, the page is about the archive.
        out : str or path, optional
            The file to write. One ending in .png, .pdf or .svg gets only the headline figure.
        night : str or date, optional
            The night of the waterfall, as 2016-09-06 or 2016:250.

        Returns
        -------
        pathlib.Path or str
            The file written, or without ``out`` the page's text.
        """
        if out is None:
            return _report.render_report(self._store, [] if run is None else [run], night=night)
        _report.write_report(self._store, run, Path(out), night)
        return Path(out)

    def serve(
        self,
        *,
        port: int = 8021,
        host: str = "127.0.0.1",
        ready: Callable[[str], None] | None = print,
    ) -> None:
        """Show the archive in a browser, read-only, until interrupted. Needs the extra ``web``.

        Parameters
        ----------
        port : int
            The port to listen on. With 0, any free one is taken.
        host : str
            The address to listen on. There is no login, so any but loopback gives a warning.
        ready : callable, optional
            Called with the address to open, once the server is listening.

        Raises
        ------
        ArchiveError
            If the extra is not installed, or the port is taken.
        """
        _web.serve(self.path, host, port, self._store.as_of, ready)

    def export(
        self,
        run: str | None = None,
        *,
        format: Literal["original", "csv", "ecsv", "fits", "votable", "gsh5", "legacy"],
        out: PathLike,
        view: str | None = None,
        query: str | None = None,
        where: str | None = None,
        band_mhz: tuple[Any, Any] | None = None,
        progress: Progress | None = None,
    ) -> list[Path]:
        """Write a run's result, a view, a query, raw cycles or the ingested files themselves.

        Parameters
        ----------
        run : str, optional
            A run's name, or ``name@version``.
        format : str
            "original" gives ingested files back: all of them, those behind ``run``, or those
            that ``where`` picks from ``files``. The others write tables or spectra.
        out : str or path
            The file to write, or for "original" the folder.
        view : str, optional
            The view to write.
        query : str, optional
            SQL whose result to write.
        where : str, optional
            A SQL condition over the view, which for raw cycles is ``integrations``.
        band_mhz : pair of float or Quantity, optional
            The lowest and highest frequency, in MHz.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        if band_mhz is not None:
            low, high = (float(_basics.plain(edge, "MHz")) for edge in band_mhz)
            band_mhz = low, high
        request = _export.ExportRequest(format, run, view, query, where, band_mhz)
        exporter = _export.Exporter(self._catalog(), self._store.state(), request, progress)
        return exporter.write(Path(out))

    # Releases

    def release_build(
        self,
        runs: str | Sequence[str],
        *,
        metadata: PathLike | Mapping[str, object],
        out: PathLike,
        raw: bool = False,
        progress: Progress | None = None,
    ) -> Built:
        """Freeze runs, with all that their lineage needs, into a release.

        Parameters
        ----------
        runs : str or sequence of str
            Each a run's name, or ``name@version``.
        metadata : path or mapping
            A TOML file with the title, authors and licence, or its keys.
        out : str or path
            The new folder.
        raw : bool
            Include the raw field spectra, which are large.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Built
            What the release holds.

        Raises
        ------
        BadFileError
            If the metadata are incomplete or wrong.
        """
        if isinstance(metadata, Mapping):
            about = _bundle.read_metadata(metadata)
        else:
            about = _bundle.read_metadata(Path(metadata))
        return _bundle.build_release(self._store, _listed(runs), about, Path(out), raw, progress)

    def release_import(self, folder: PathLike, *, progress: Progress | None = None) -> Imported:
        """Check a release or another archive, and add its files, products and runs.

        Nothing here is replaced. Only a copy of this very archive also brings its corrections
        and retractions.

        Parameters
        ----------
        folder : str or path
            The release, or the other archive.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Imported
            What was added.

        Raises
        ------
        DamageError
            If the release is not intact.
        """
        source = _bundle.open_source(Path(folder), progress)
        with self._writing():
            return _bundle.import_release(self._store, source, progress)

    @staticmethod
    def release_verify(folder: PathLike, *, progress: Progress | None = None) -> Verdict:
        """Check every file of a release against its manifests.

        Parameters
        ----------
        folder : str or path
            The release.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Verdict
            The ``missing``, ``extra`` and ``changed`` files. It is ``ok`` if there are none.
        """
        return _bundle.verify_release(Path(folder), progress)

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
        progress: Progress | None = None,
    ) -> Publication:
        """Upload a release to Zenodo with the token in ``ZENODO_TOKEN``. Repeating it resumes.

        Parameters
        ----------
        folder : str or path
            The release.
        production : bool
            Use Zenodo itself, and not its sandbox.
        publish : bool
            Publish the record, which cannot be undone. Otherwise it stays a draft.
        new_version_of : str, optional
            The DOI or number of the record that this release follows.
        dry_run : bool
            Prepare the files and the metadata, and send nothing.
        server : str, optional
            The address of another InvenioRDM server.
        stage : str or path, optional
            The folder for the packed files. By default, one beside the release.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Publication
            The record's address and DOI.

        Raises
        ------
        TransferError
            If the server refuses, or cannot be reached.
        """
        return _zenodo.publish_release(
            Path(folder),
            production=production,
            publish=publish,
            new_version_of=new_version_of,
            dry_run=dry_run,
            server=server,
            stage=None if stage is None else Path(stage),
            progress=progress,
        )

    # Keeping the archive sound

    def verify(
        self, repair: bool = False, *, workers: int | None = None, progress: Progress | None = None
    ) -> Verification:
        """Check every stored file against its hash.

        Parameters
        ----------
        repair : bool
            Rebuild the catalog, and recompute damaged products.
        workers : int, optional
            Processes to use for a repair. By default, one for each core.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Verification
            Damage raises nothing: see ``ok``. Each of ``damaged`` says what would heal it,
            such as ingesting a raw file again.
        """
        return _upkeep.verify_store(self._store, repair, workers, progress)

    def retract(
        self, *, files: str | Iterable[str] = (), runs: str | Iterable[str] = (), reason: str
    ) -> Retracted:
        """Withdraw files and run versions from every view. Their records stay, with the reason.

        Parameters
        ----------
        files : str or iterable of str
            Each a ``file_id``, ``sha256``, ``path`` or ``name`` from the view ``files``. An id
            or a hash means that content, at every path. A path or a name means that path alone,
            with the earlier versions that were there. A container takes its members with it.
        runs : str or iterable of str
            Each as ``name@version``.
        reason : str
            Why, for whoever reads the history.

        Returns
        -------
        Retracted
            What was withdrawn.

        Raises
        ------
        SelectionError
            If a name matches nothing, or is ambiguous. Nothing is withdrawn then.
        """
        with self._writing():
            return _maintenance.retract_files(self._store, _listed(files), _listed(runs), reason)

    def clean(self, *, delete: bool = False, unnamed: bool = False) -> Cleaned:
        """Find the stored files that no run and no current file needs.

        Parameters
        ----------
        delete : bool
            Delete them. Otherwise they are only listed.
        unnamed : bool
            Count raw data that no record names among them. Those may be the only copy.

        Returns
        -------
        Cleaned
            The files, and the space that they take.
        """
        return _upkeep.clean_archive(self._store, delete=delete, unnamed=unnamed)

    def copy(
        self, destination: PathLike, *, quick: bool = False, progress: Progress | None = None
    ) -> Copied:
        """Make a second copy of the archive, or bring an earlier one up to date.

        Only what the copy lacks is written, and every file is checked against its hash. It is
        safe beside a writer. If it is cut short, repeating it goes on from where it stopped.

        Parameters
        ----------
        destination : str or path
            A new or empty folder, or an earlier copy.
        quick : bool
            Check only the sizes of the files that the copy has already, and not their hashes.
        progress : callable, optional
            Called as ``progress(what, done, total)``.

        Returns
        -------
        Copied
            What was copied, and the commit that the copy has reached.

        Raises
        ------
        ArchiveError
            If the destination has commits of its own. ``release_import`` merges two archives.
        DamageError
            If a file that the copy needs is damaged here.
        """
        folder = Path(destination)
        return _upkeep.copy_archive(self._store, folder, quick=quick, progress=progress)

    # What the methods share

    def _catalog(self) -> catalog.Catalog:
        """Return a catalog of the latest commit."""
        state = self._store.state()
        if self._open_catalog is None or self._open_catalog.head_sha256 != state.head_sha256:
            self._open_catalog = catalog.Catalog(self._store.root, state)
        return self._open_catalog

    def _stored_run(self, run: str) -> _results.StoredRun:
        state = self._store.state()
        return _results.StoredRun(self._store.root, state, state.find_run(run))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the writer lock, and leave ``catalog.duckdb`` up to date for other clients."""
        with self._store.writing():
            try:
                yield
            except Exception:
                # Work that was committed before the failure must be seen too.
                catalog.refresh(self._store.root, self._store.state())
                raise
            catalog.refresh(self._store.root, self._store.state())


def _listed(names: PathLike | Iterable[PathLike]) -> list[str]:
    """Return one name or path, or several, as a list of text."""
    if isinstance(names, str | os.PathLike):
        return [os.fspath(names)]
    return [os.fspath(name) for name in names]


@contextlib.contextmanager
def _as_selection_error() -> Iterator[None]:
    try:
        yield
    except ArchiveError:
        raise
    except ValueError as error:
        raise SelectionError(str(error)) from error

"""The commands ``ingest`` and ``quicklook``."""

import os
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from edges_archive._cli._common import (
    ArchivePath,
    Plugins,
    SchedulerOption,
    Workers,
    app,
    load_plugins,
    open_archive,
    progress_bar,
    refuse_both,
)
from edges_archive.store._support import BadFileError, counted


@app.command(epilog="Example: edges-archive ingest my-archive mro/low/2016 lab/Receiver01")
def ingest(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="Made if need be.")],
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="PATH...", readable=False, help="Files, folders and containers."),
    ],
    instrument: Annotated[
        str | None, typer.Option(metavar="NAME", help="The instrument, such as low or mid.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="What was measured, such as ambient.")
    ] = None,
    utc_offset_hours: Annotated[
        float | None,
        typer.Option(min=-12, max=14, help="Zone of the thermistor loggers' clocks [default: -7]."),
    ] = None,
    date_order: Annotated[
        Literal["mdy", "dmy"] | None, typer.Option(help="Whether month or day comes first.")
    ] = None,
    frequency_unit: Annotated[
        Literal["Hz", "kHz", "MHz", "GHz"] | None,
        typer.Option(case_sensitive=False, help="Unit of frequencies, where a file gives none."),
    ] = None,
    survey_mhz: Annotated[
        float | None, typer.Option(help="Frequency of a sky map that does not give its own.")
    ] = None,
    site: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|LAT,LON[,HEIGHT_M]",
            help="Where the antenna stood: mro, devon, or degrees north and east.",
        ),
    ] = None,
    dicke_scale: Annotated[
        str | None,
        typer.Option(
            metavar="T_NS,T_LOAD",
            help="Averaged spectra are T_NS * Q + T_LOAD, in K [default: 1000,300].",
        ),
    ] = None,
    supersede: Annotated[
        bool,
        typer.Option(
            "--supersede", help="Replace stored files of the same paths that came from elsewhere."
        ),
    ] = False,
    plugin: Plugins = None,
    workers: Workers = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Take in files, recognised by their content. Ingesting a file again adds nothing."""
    refuse_both(workers, scheduler)
    if not any(os.path.lexists(path) for path in paths):
        raise BadFileError(f"{paths[0]}: No such file or directory")
    from edges_archive.ingest import ReadOptions, _engine

    # Before the archive is made, so that a slip leaves no empty one behind.
    options = _engine.checked_options(ReadOptions(site=site, dicke_scale=dicke_scale))  # type: ignore[arg-type]
    if plugin:
        load_plugins(plugin)
    with progress_bar() as progress:
        done = open_archive(archive, create=True).ingest(
            paths,
            instrument=instrument,
            source=source,
            utc_offset_hours=utc_offset_hours,
            date_order=date_order,
            frequency_unit=frequency_unit,
            survey_mhz=survey_mhz,
            site=options.site,
            dicke_scale=options.dicke_scale,
            supersede=supersede,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    for line in done.skipped:
        print(f"skipped: {line}", file=sys.stderr)
    print(done)
    if done.refused:
        raise typer.Exit(1)


@app.command(epilog="Example: edges-archive quicklook my-archive")
def quicklook(archive: ArchivePath, workers: Workers = None) -> None:
    """Store the coarse waterfall of the files that were ingested without one."""
    with progress_bar() as progress:
        n_files = open_archive(archive).quicklook(workers=workers, progress=progress)
    print(f"added the quicklook of {counted(n_files, 'file')}")

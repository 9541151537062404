"""The command ``ingest``."""

import os
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from edges_archive._cli._common import (
    Plugins,
    Scheduler,
    Workers,
    app,
    load_plugins,
    open_archive,
    progress_bar,
    refuse_both,
)
from edges_archive.store._support import BadFileError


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
    plugin: Plugins = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Take in files, recognised by their content. Ingesting a file again adds nothing."""
    refuse_both(workers, scheduler)
    if not any(os.path.lexists(path) for path in paths):
        raise BadFileError(f"{paths[0]}: No such file or directory")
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
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    for line in done.skipped:
        print(f"skipped: {line}", file=sys.stderr)
    print(done)
    if done.refused:
        raise typer.Exit(1)

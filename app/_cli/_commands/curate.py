"""The commands that flag data by hand, and that assign calibrations to dates."""

from typing import Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import ArchivePath, app

Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why. It is kept in the journal.")]
StartTime = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="The first date, such as 2016:250, or UTC time."),
]
EndTime = Annotated[
    str | None,
    typer.Option("--to", metavar="TIME", help="The last date, included, or a UTC time, excluded."),
]
Instrument = Annotated[
    str | None, typer.Option(metavar="NAME", help="For this instrument only [default: every one].")
]


@app.command(epilog='Example: edges-archive flag my-archive --night 2016:250 --reason "lightning"')
def flag(
    archive: ArchivePath,
    reason: Reason,
    night: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A night, as 2016-09-06 or 2016:250. May be repeated."),
    ] = None,
    start: StartTime = None,
    end: EndTime = None,
    where: Annotated[
        str | None,
        typer.Option(metavar="SQL", help="A condition over integrations or imported_nights."),
    ] = None,
    band_mhz: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Flag only this band, and keep the other channels."),
    ] = None,
    instrument: Instrument = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="The author [default: your login name].")
    ] = None,
) -> None:
    """Strike out nights, times or a band, with a reason.

    The data that meet all the conditions are left out of every later run.
    """
    flagged = _common.open_archive(archive).flag(
        reason=reason,
        nights=night or (),
        start=start,
        end=end,
        where=where,
        band_mhz=band_mhz,
        instrument=instrument,
        by=by,
    )
    print(flagged)


@app.command(epilog='Example: edges-archive unflag my-archive f3a9c1d2e4 --reason "wrong date"')
def unflag(
    archive: ArchivePath,
    flag_id: Annotated[str, typer.Argument(metavar="FLAG_ID", help="From the view manual_flags.")],
    reason: Reason,
) -> None:
    """Withdraw a manual flag. Runs that used it keep their results."""
    print(_common.open_archive(archive).unflag(flag_id, reason=reason))


@app.command(epilog="Example: edges-archive assign my-archive --run b18-receiver --from 2016:250")
def assign(
    archive: ArchivePath,
    run: Annotated[
        str | None,
        typer.Option("--run", metavar="RUN", help="A run that solved a receiver or an antenna."),
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(
            "--file", metavar="FILE", help="An ingested antenna sweep, beam, loss table or specal."
        ),
    ] = None,
    start: StartTime = None,
    end: EndTime = None,
    instrument: Instrument = None,
    role: Annotated[
        str | None,
        typer.Option(
            "--role", metavar="ROLE", help="antenna_s11, for a run that has a receiver as well."
        ),
    ] = None,
) -> None:
    """Make a calibration, an antenna sweep, a beam or a loss table valid over a range of time."""
    if (run is None) == (file is None):
        raise typer.BadParameter("give either --run or --file")
    assigned = _common.open_archive(archive).assign(
        run=run, file=file, start=start, end=end, instrument=instrument, role=role
    )
    print(assigned)


@app.command(epilog='Example: edges-archive unassign my-archive a3f9c1d2e4 --reason "resolved"')
def unassign(
    archive: ArchivePath,
    assignment_id: Annotated[
        str, typer.Argument(metavar="ASSIGNMENT_ID", help="From the view assignments.")
    ],
    reason: Reason,
) -> None:
    """Withdraw an assignment. Runs that used it keep their results."""
    print(_common.open_archive(archive).unassign(assignment_id, reason=reason))

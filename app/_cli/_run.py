"""The command that runs a recipe."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import ArchivePath, Plugins, Scheduler, Settings, Workers, app


@app.command(
    epilog="Example: edges-archive run my-archive b18-nightly --set night_rms.threshold=0.2"
)
def run(
    archive: ArchivePath,
    recipe: Annotated[
        str,
        typer.Argument(
            metavar="RECIPE", help="A built-in recipe, a TOML file, or a stored run to vary."
        ),
    ],
    name: Annotated[
        str | None, typer.Option(metavar="RUN", help="The run's name [default: the recipe's].")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="SQL", help="A further cut on the recipe's selection.")
    ] = None,
    settings: Settings = None,
    skip: Annotated[
        list[str] | None, typer.Option(metavar="STEP", help="Leave a step out.")
    ] = None,
    plugin: Plugins = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write the run's report.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a recipe, and store the result as a new version of a run."""
    _common.refuse_both(workers, scheduler)
    values = _common.parse_settings(settings)
    _common.load_plugins(plugin)
    opened = _common.open_archive(archive)
    with _common.progress_bar() as progress:
        summary = opened.run(
            recipe,
            name=name,
            where=where,
            settings=values,
            skip=skip or (),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print(summary)
    if report:
        opened.report(f"{summary.run}@{summary.version}", out=report)
        print(f"Report: {report}")

"""The commands that run a recipe."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import (
    ArchivePath,
    Plugins,
    RunName,
    SchedulerOption,
    SetOption,
    Workers,
    app,
)
from edges_archive.store._support import ArchiveError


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
    settings: SetOption = None,
    skip: Annotated[
        list[str] | None, typer.Option(metavar="STEP", help="Leave a step out.")
    ] = None,
    cuts_from: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="Keep the cycles, nights and channels that it kept."),
    ] = None,
    plugin: Plugins = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write the run's report.")
    ] = None,
    workers: Workers = None,
    scheduler: SchedulerOption = None,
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
            cuts_from=cuts_from,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print(summary)
    if report:
        opened.report(f"{summary.run}@{summary.version}", out=report)
        print(f"Report: {report}")


@app.command(epilog="Example: edges-archive reproduce my-release b18-nightly")
def reproduce(
    archive: ArchivePath,
    run: RunName,
    tolerance: Annotated[
        float, typer.Option(min=0, help="Largest difference to accept, in each column's unit.")
    ] = 1e-6,
    plugin: Plugins = None,
    workers: Workers = None,
) -> None:
    """Recompute a run from its stored inputs, and compare every product. Writes nothing."""
    _common.load_plugins(plugin)
    opened = _common.open_archive(archive)
    with _common.progress_bar() as progress:
        outcome = opened.reproduce(run, tolerance=tolerance, workers=workers, progress=progress)
    print(outcome)
    if not outcome.ok:
        first = next(product for product in outcome.products if product.verdict == "differs")
        raise ArchiveError(f"step {first.step} differs by {first.largest:.3g} in {first.column}")

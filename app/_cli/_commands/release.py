"""The commands that make, check, publish and import releases."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli._common import ArchivePath, app, open_archive, progress_bar
from edges_archive.store._support import DamageError

release = typer.Typer(
    help="Build, check, publish and import releases.",
    epilog="Example: edges-archive release verify b18-1.0",
    no_args_is_help=True,
    rich_markup_mode=None,
)
app.add_typer(release, name="release")

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A release.")]


@release.command(
    epilog="Example: edges-archive release build archive b18-nightly --metadata release.toml "
    "--out b18-1.0"
)
def build(
    archive: ArchivePath,
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Names, or name@version.")],
    metadata: Annotated[
        Path,
        typer.Option(
            metavar="FILE.toml", help="Its title, version, license, publication_date and creators."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder.")],
    raw: Annotated[bool, typer.Option("--raw", help="Include the raw field spectra.")] = False,
) -> None:
    """Freeze runs, with all that their lineage needs, into a citable folder."""
    with progress_bar() as progress:
        built = open_archive(archive).release_build(
            runs, metadata=metadata, out=out, raw=raw, progress=progress
        )
    print(built)


@release.command(epilog="Example: edges-archive release verify b18-1.0")
def verify(folder: Folder) -> None:
    """Name each missing, extra or changed file of a release."""
    from edges_archive import Archive

    with progress_bar() as progress:
        verdict = Archive.release_verify(folder, progress=progress)
    print(verdict)
    if not verdict.ok:
        raise DamageError(
            f"{folder} is not intact: {len(verdict.missing)} missing, {len(verdict.extra)} extra, "
            f"{len(verdict.changed)} changed"
        )


@release.command(epilog="Example: edges-archive release publish b18-1.0 --dry-run")
def publish(
    folder: Folder,
    production: Annotated[
        bool, typer.Option("--production", help="Use zenodo.org, not its sandbox.")
    ] = False,
    publish: Annotated[
        bool, typer.Option("--publish", help="Make the draft public. This cannot be undone.")
    ] = False,
    new_version_of: Annotated[
        str | None, typer.Option(metavar="DOI", help="Follow this record; send only what changed.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the plan, and send nothing.")
    ] = False,
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this InvenioRDM server instead.")
    ] = None,
    stage: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Pack and keep notes here [default: DIR.zenodo]."),
    ] = None,
) -> None:
    """Upload a release to Zenodo, as a draft on its sandbox unless told otherwise.

    The token is read from ZENODO_TOKEN. Repeating the command resumes.
    """
    from edges_archive import Archive

    with progress_bar() as progress:
        result = Archive.release_publish(
            folder,
            production=production,
            publish=publish,
            new_version_of=new_version_of,
            dry_run=dry_run,
            server=server,
            stage=stage,
            progress=progress,
        )
    print(result)


@release.command("import", epilog="Example: edges-archive release import archive b18-1.0")
def import_(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="Made if need be.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A release, or another archive.")],
) -> None:
    """Bring a release into an archive of your own, or merge another archive into it."""
    from edges_archive.release._bundle import open_source

    with progress_bar() as progress:
        if not (archive / "journal").is_dir():
            # Checked once more, so that a refused release leaves no empty archive behind.
            open_source(folder, progress)
        result = open_archive(archive, create=True).release_import(folder, progress=progress)
    print(result)

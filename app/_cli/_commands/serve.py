"""The command that shows an archive in a browser."""

from typing import Annotated

import typer

from edges_archive._cli._common import ArchivePath, AsOf, app, open_archive


@app.command(epilog="Example: edges-archive serve archive")
def serve(
    archive: ArchivePath,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The port; 0 takes any free one.")
    ] = 8021,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Where to listen. There is no login, so take care."),
    ] = "127.0.0.1",
    as_of: AsOf = None,
) -> None:
    """Look through an archive or a release in a browser. Nothing can be changed from there."""

    def announce(address: str) -> None:
        print(f"Serving at {address} until Ctrl-C", flush=True)

    open_archive(archive, as_of=as_of).serve(port=port, host=host, ready=announce)

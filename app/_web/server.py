"""Starting the server."""

import importlib.util
import ipaddress
import logging
import socket
from collections.abc import Callable
from pathlib import Path

from edges_archive.store import Store
from edges_archive.store._support import ArchiveError

_NEEDED = ("starlette", "uvicorn", "plotly")

_log = logging.getLogger("edges_archive")


def serve(
    path: Path, host: str, port: int, as_of: int | None, ready: Callable[[str], None] | None
) -> None:
    """Answer requests until interrupted. ``ready`` is told the address once it is open."""
    if not all(importlib.util.find_spec(name) for name in _NEEDED):
        raise ArchiveError("serve needs a web server and plotly: pip install 'edges-archive[web]'")
    import uvicorn

    from edges_archive._web.routes import Website

    # A folder that is no archive is refused now, and not on every page.
    Store(path, as_of=as_of).state()
    with _listen(host, port) as listener, Website(path, as_of, host) as website:
        address, port = listener.getsockname()[:2]
        if not ipaddress.ip_address(address).is_loopback:
            _log.warning(
                "there is no login, so anyone who can reach %s can read the whole archive; "
                "an SSH tunnel to the default address is safer",
                host,
            )
        config = uvicorn.Config(
            website.application,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=1,
        )
        if ready:
            ready(f"http://{_host_in_url(host, address)}:{port}/")
        uvicorn.Server(config).run(sockets=[listener])


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ArchiveError(f"a port is a number from 0 to 65535, not {port}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=256)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ArchiveError(
            f"cannot listen on {host}, port {port} ({cause}); choose another --port or --host"
        ) from None


def _host_in_url(host: str, address: str) -> str:
    if ipaddress.ip_address(address).is_unspecified:
        return socket.gethostname()
    if ":" in host:
        return f"[{host}]"
    return host

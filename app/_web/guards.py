"""Who is answered: only requests for our own host names, and none made by another site's page."""

import html
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_LOOPBACK_NAMES = {"localhost", "127.0.0.1", "::1"}
_ANY_ADDRESS = {"", "0.0.0.0", "::"}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data: blob:; "
    # Plotly sets styles from its script. No style can load anything from another host.
    "style-src 'self' 'unsafe-inline'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    # A new commit must show at once.
    "Cache-Control": "no-cache",
}


class Guards:
    """Refuses requests before any work is done for them, and adds the headers to every reply."""

    def __init__(self, application: ASGIApp, host: str) -> None:
        self.application = application
        self.names = _LOOPBACK_NAMES | {host.lower()}
        if host in _ANY_ADDRESS:
            self.names.add(socket.gethostname().lower())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        answer = self._refusal(scope) or self.application
        await answer(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        name = _name_in(host)
        # Another site can point its own name at this address, and so read it as its own.
        if not name or name not in {*self.names, scope["server"][0]}:
            return PlainTextResponse(
                "This server answers only to its own names; start it with --host NAME.\n", 400
            )
        if not _comes_from_another_site(headers, host, name):
            return None
        if headers.get("sec-fetch-dest", "document") != "document":
            return PlainTextResponse("Other sites' pages may not use this server.\n", 403)
        return _page_asking_for_a_click(scope)


def _name_in(host: str) -> str | None:
    if any(mark in host for mark in "@/\\?# "):
        return None
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None


def _comes_from_another_site(headers: Headers, host: str, name: str) -> bool:
    ours = (f"http://{host}/", f"https://{host}/")
    if "origin" in headers and f"{headers['origin']}/" not in ours:
        return True
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] not in ("same-origin", "none")
    if "referer" in headers:
        return not headers["referer"].startswith(ours)
    # Over plain HTTP beyond loopback, a browser does not say who asked, so it could be anyone.
    is_browser = headers.get("user-agent", "").startswith("Mozilla/")
    return is_browser and name not in _LOOPBACK_NAMES


def _page_asking_for_a_click(scope: Scope) -> Response:
    """A shared link should work, but a page that opens one must not set the server working."""
    # One slash, since a path that starts with two would be a link to another host.
    target = "/" + scope["raw_path"].decode("latin-1").lstrip("/\\")
    if scope["query_string"]:
        target += "?" + scope["query_string"].decode("latin-1")
    page = f"""<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<link rel="icon" href="data:,"><title>edges-archive</title>
<body style="font: 18px/1.5 system-ui, sans-serif; margin: 3em auto; max-width: 32em; padding: 1em">
<p>This link may come from another site, so nothing has been opened yet.</p>
<p><a href="{html.escape(target)}" autofocus>Open it in the archive</a></p>"""
    return HTMLResponse(page, 403)

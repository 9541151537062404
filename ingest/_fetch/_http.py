"""HTTP that waits out rate limits, tries again when that can help, and fails in one line."""

import email.utils
import logging
import math
import time
from collections.abc import Callable
from importlib.metadata import version
from time import sleep
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

import requests

from edges_archive.store._support import TransferError

_Returned = TypeVar("_Returned")

ATTEMPTS = 6
# To connect, and between bytes. A server hashes a large upload before it answers.
_TIMEOUT_S = (20.0, 300.0)
_LONGEST_WAIT_S = 3600.0

_log = logging.getLogger("edges_archive")


class PassingError(TransferError):
    """A failure that may not recur. The request may or may not have taken effect."""


class UnreachableError(TransferError):
    """The server never answered at all."""


class Http:
    """A session. The token goes into a header, and never into a message."""

    def __init__(self, token: str | None = None) -> None:
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"edges-archive/{version('edges-archive')}"
        self._token = token
        if token:
            # As a plain header it would lose to an entry in ~/.netrc.
            self._session.auth = self._authorise
        self._answered: set[str] = set()
        self._owed_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def send(self, method: str, url: str, **options: Any) -> requests.Response:
        """Make one request. A lost reply, a 429 and a 5xx raise ``PassingError``."""
        self._keep_to_limit()
        host = urlsplit(url).netloc
        try:
            reply = self._session.request(method, url, timeout=_TIMEOUT_S, **options)
        except requests.exceptions.SSLError:
            if host in self._answered:
                raise PassingError(f"the connection to {host} broke") from None
            raise UnreachableError(f"cannot make a trusted connection to {host}") from None
        except requests.RequestException as error:
            if host in self._answered or _had_connected(error):
                raise PassingError(f"the connection to {host} broke") from None
            raise UnreachableError(f"cannot reach {host}; is there a network connection?") from None
        self._answered.add(host)
        self._owed_s = _wait_asked_s(reply)
        if reply.status_code == 429 or reply.status_code >= 500:
            reply.close()
            raise PassingError(f"{host} answered {reply.status_code} to {_request(reply)}")
        return reply

    def persist(self, attempt: Callable[[], _Returned]) -> _Returned:
        """Call ``attempt`` until it gets through. It must be safe to repeat."""
        for failures in range(ATTEMPTS - 1):
            try:
                return attempt()
            except PassingError as error:
                if not self._owed_s:
                    _log.warning("%s; trying again", error)
                    self.pause(2.0**failures)
        try:
            return attempt()
        except PassingError as error:
            raise TransferError(
                f"{error}; gave up after {ATTEMPTS} tries, and repeating the command resumes"
            ) from None

    def pause(self, seconds: float) -> None:
        """Give the server time."""
        if seconds:
            sleep(seconds)

    def refusal(self, reply: requests.Response) -> TransferError:
        """Return the error for a reply that will not get better, in the server's words."""
        try:
            body = reply.json()
            causes = [str(body.get("message", "")), *map(field_error, body.get("errors") or [])]
        except (ValueError, AttributeError, TypeError, requests.RequestException):
            causes = [reply.reason or ""]
        said = self.printable("; ".join(filter(None, causes)))
        host = urlsplit(reply.url).netloc
        return TransferError(f"{host} answered {reply.status_code} to {_request(reply)}: {said}")

    def printable(self, text: str) -> str:
        """Return a server's text as one short line, without the token or control characters."""
        if self._token:
            text = text.replace(self._token, "[token]")
        return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:500]

    def _authorise(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _keep_to_limit(self) -> None:
        if self._owed_s:
            _log.warning("waiting %.0f s, as the server asks", self._owed_s)
            self.pause(self._owed_s)
            self._owed_s = 0.0


def field_error(item: Any) -> str:
    """Return one item of a reply's ``errors`` as text. Zenodo spells these in two ways."""
    if not isinstance(item, dict):
        return str(item)
    messages = item.get("messages") or [item.get("message", "")]
    return f"{item.get('field')}: {' '.join(map(str, messages))}"


def origin(server: str) -> str:
    """Return a server's address as typed by the user, without a trailing / or /api."""
    try:
        parts = urlsplit(server)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or parts.username or parts.query or parts.fragment:
        raise TransferError("--server takes a plain address, such as https://sandbox.zenodo.org")
    return server.rstrip("/").removesuffix("/api")


def _request(reply: requests.Response) -> str:
    return f"{reply.request.method} {urlsplit(reply.url).path}"


def _had_connected(error: requests.RequestException) -> bool:
    from urllib3.exceptions import ProtocolError

    lost = isinstance(error, requests.ReadTimeout | requests.exceptions.ChunkedEncodingError)
    return lost or any(isinstance(cause, ProtocolError) for cause in error.args)


def _wait_asked_s(reply: requests.Response) -> float:
    """Zenodo sends Retry-After on successes too, so it counts only on a refusal."""
    headers = reply.headers
    refused = reply.status_code in (429, 503)
    # The server's own clock, since ours may be wrong.
    now = _moment(headers.get("Date")) or time.time()
    retry_after = headers.get("Retry-After", "")
    if refused and retry_after.isdecimal():
        until = now + float(retry_after)
    elif refused and retry_after:
        until = _moment(retry_after) or now
    elif reply.status_code == 429 or headers.get("X-RateLimit-Remaining") == "0":
        until = _moment(headers.get("X-RateLimit-Reset")) or now + 60.0
    else:
        return 0.0
    return min(max(until - now, 0.0) + 1.0, _LONGEST_WAIT_S)


def _moment(text: str | None) -> float | None:
    """Return Unix seconds, from those or from an HTTP date."""
    try:
        seconds = float(text or "")
    except ValueError:
        date = email.utils.parsedate_tz(text)
        if date is None:
            return None
        return email.utils.mktime_tz(date)
    if not math.isfinite(seconds):
        return None
    return seconds

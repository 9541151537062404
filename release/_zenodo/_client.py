"""Zenodo's records API. Each change looks before it acts, so that it is safe to repeat."""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote

import msgspec
import requests

from edges_archive.ingest._fetch import Http, PassingError, Remote, field_error
from edges_archive.store._support import TransferError

Reply = TypeVar("Reply")

PRODUCTION = "https://zenodo.org"
SANDBOX = "https://sandbox.zenodo.org"
_SERVERS = {"10.5281": PRODUCTION, "10.5072": SANDBOX}
_DOI = re.compile(
    r"(?:doi:|https?://(?:dx\.)?doi\.org/)?(10\.5281|10\.5072)/zenodo\.([0-9]+)", re.I
)
# Without this a record comes in an older shape that hides a draft's errors. File routes refuse it.
_RECORD_TYPE = "application/vnd.inveniordm.v1+json"
_PAGE_SIZE = 100
_SEARCH_PAUSES_S = (0, 2, 8)

_log = logging.getLogger("edges_archive")


class _RecordMetadata(msgspec.Struct):
    description: str | None = None


class _Concept(msgspec.Struct):
    """What all the versions of a record share."""

    id: str | int | None = None


class ZenodoRecord(msgspec.Struct):
    """A draft or a published record, as far as we read it."""

    id: str
    is_published: bool = False
    metadata: _RecordMetadata = msgspec.field(default_factory=_RecordMetadata)
    # Sent back whole with each update, so none of its keys may be dropped.
    pids: dict[str, dict[str, object]] = {}
    parent: _Concept = msgspec.field(default_factory=_Concept)
    errors: list[dict[str, Any]] = []

    def __post_init__(self) -> None:
        if not self.id.isdecimal():
            raise ValueError("a record's id is a number")

    @property
    def doi(self) -> str:
        """The reserved or registered DOI; empty while there is none."""
        return str(self.pids.get("doi", {}).get("identifier", ""))


class RecordFile(msgspec.Struct):
    """One file of a record."""

    key: str
    status: str = "completed"
    size: float | None = None
    checksum: str | None = None

    def holds(self, size_bytes: int, md5: str) -> bool:
        """Say whether the server has committed exactly these bytes."""
        return (self.status, self.size, self.checksum) == ("completed", size_bytes, f"md5:{md5}")


class _Listing(msgspec.Struct):
    entries: list[RecordFile] = []


class _Hits(msgspec.Struct):
    hits: list[ZenodoRecord]


class _SearchPage(msgspec.Struct):
    hits: _Hits
    links: dict[str, object] = {}


def parse_doi(text: str) -> tuple[str, str] | None:
    """Return the server and record id of a Zenodo DOI, or None for any other text."""
    match = _DOI.fullmatch(text.strip())
    return (_SERVERS[match[1]], match[2]) if match else None


class Zenodo:
    """One server, as one account or as a guest."""

    def __init__(self, http: Http, server: str) -> None:
        self.http, self.server = http, server

    def published(self, record_id: str) -> ZenodoRecord:
        """Return a published record; for a concept id, its latest version."""
        return self.http.persist(lambda: self._call("GET", f"/records/{record_id}", ZenodoRecord))

    def find(self, record_id: str) -> ZenodoRecord | None:
        """Return a record of ours, draft or published, or None if it is gone."""
        return self.http.persist(lambda: self._find(record_id))

    def files(self, record: ZenodoRecord) -> dict[str, RecordFile]:
        """Return a record's files by name."""
        return self.http.persist(lambda: self._files(record))

    def remote(self, record_id: str, key: str, checksum: str, size_bytes: int | None) -> Remote:
        """Return where to download a published file. Links in replies are never followed."""
        url = f"{self.server}/api/records/{record_id}/files/{quote(key, safe='')}/content"
        return Remote(key, url, checksum, size_bytes)

    def search_own(self, wanted: Callable[[ZenodoRecord], bool]) -> ZenodoRecord | None:
        """Return the account's first record that ``wanted`` accepts."""
        return self.http.persist(lambda: next(filter(wanted, self._own_records()), None))

    def create(
        self, body: dict[str, object], is_ours: Callable[[ZenodoRecord], bool]
    ) -> ZenodoRecord:
        """Return the draft that ``is_ours`` recognises, making it only if there is none."""

        pauses_s: tuple[float, ...] = (0,)

        def attempt() -> ZenodoRecord:
            nonlocal pauses_s
            for pause_s in pauses_s:
                self.http.pause(pause_s)
                for found in filter(is_ours, self._own_records()):
                    if current := self._find(found.id):
                        return current
            # The search index lags, so a draft whose reply was lost may take a while to show.
            pauses_s = _SEARCH_PAUSES_S
            return self._call("POST", "/records", ZenodoRecord, json=body)

        return self.http.persist(attempt)

    def new_version(self, record_id: str) -> ZenodoRecord:
        """Return the open draft of a record's next version. Asking twice gives the same one."""
        path = f"/records/{record_id}/versions"
        return self.http.persist(lambda: self._call("POST", path, ZenodoRecord))

    def import_files(self, draft: ZenodoRecord) -> None:
        """Give an empty draft the previous version's files, which costs no upload."""

        def attempt() -> None:
            if not self._files(draft):
                path = f"/records/{draft.id}/draft/actions/files-import"
                self._call("POST", path, _Listing)

        self.http.persist(attempt)

    def reserve_doi(self, draft: ZenodoRecord) -> ZenodoRecord:
        """Return the draft with its DOI."""

        def attempt() -> ZenodoRecord:
            path = f"/records/{draft.id}/draft"
            current = self._call("GET", path, ZenodoRecord)
            return current if current.doi else self._call("POST", f"{path}/pids/doi", ZenodoRecord)

        return self.http.persist(attempt)

    def update(self, draft: ZenodoRecord, body: dict[str, object]) -> None:
        """Replace a draft's metadata. The server drops bad values and still reports success."""
        path, whole = f"/records/{draft.id}/draft", body | {"pids": draft.pids}
        reply = self.http.persist(lambda: self._call("PUT", path, ZenodoRecord, json=whole))
        dropped = []
        for item in reply.errors:
            if item.get("severity", "error") != "error":
                _log.warning("Zenodo remarks on %s", self.http.printable(field_error(item)))
            elif item.get("field") != "files.enabled":
                dropped.append(field_error(item))
        if dropped:
            raise TransferError(
                f"draft {draft.id} did not accept {self.http.printable('; '.join(dropped))}; "
                "correct the metadata, build again, and repeat this command"
            )

    def delete_file(self, draft: ZenodoRecord, key: str) -> None:
        """Make sure that a draft has no file of this name."""
        self.http.persist(lambda: self._delete(draft, key))

    def upload(
        self, draft: ZenodoRecord, key: str, path: Path, md5: str, sent: Callable[[int], None]
    ) -> None:
        """Add a file that the draft does not have, and check what the server stored."""
        size_bytes = path.stat().st_size
        is_first = True

        def attempt() -> None:
            nonlocal is_first
            entry = None if is_first else self._files(draft).get(key)
            is_first = False
            if entry and entry.holds(size_bytes, md5):
                return
            if entry:
                self._delete(draft, key)
            if not self._send_file(draft, key, path, sent).holds(size_bytes, md5):
                raise PassingError(f"the server's copy of {key} has another checksum than ours")

        self.http.persist(attempt)

    def publish(self, draft: ZenodoRecord) -> ZenodoRecord:
        """Make a draft public. This cannot be undone."""

        def attempt() -> ZenodoRecord:
            current = self._find(draft.id)
            if current and current.is_published:
                return current
            return self._call("POST", f"/records/{draft.id}/draft/actions/publish", ZenodoRecord)

        return self.http.persist(attempt)

    def _send_file(
        self, draft: ZenodoRecord, key: str, path: Path, sent: Callable[[int], None]
    ) -> RecordFile:
        route = _file_route(draft, key)
        self._call("POST", f"/records/{draft.id}/draft/files", _Listing, json=[{"key": key}])
        with path.open("rb") as stream:
            body = _Counted(stream, path.stat().st_size, sent)
            reply = self._call("PUT", f"{route}/content", dict, data=body)
        if reply.get("errors"):
            raise PassingError(f"the upload of {key} broke on the server")
        return self._call("POST", f"{route}/commit", RecordFile)

    def _delete(self, draft: ZenodoRecord, key: str) -> None:
        reply = self._send("DELETE", _file_route(draft, key))
        if not reply.ok and reply.status_code != 404:
            raise self._refusal(reply)

    def _find(self, record_id: str) -> ZenodoRecord | None:
        for path in (f"/records/{record_id}", f"/records/{record_id}/draft"):
            reply = self._send("GET", path)
            if reply.status_code not in (404, 410):
                return self._read(reply, ZenodoRecord)
        return None

    def _files(self, record: ZenodoRecord) -> dict[str, RecordFile]:
        path = f"/records/{record.id}{'' if record.is_published else '/draft'}/files"
        return {entry.key: entry for entry in self._call("GET", path, _Listing).entries}

    def _own_records(self) -> Iterator[ZenodoRecord]:
        number, more = 1, True
        while more:
            query = {"size": _PAGE_SIZE, "page": number}
            page = self._call("GET", "/user/records", _SearchPage, params=query)
            yield from page.hits.hits
            number, more = number + 1, bool(page.hits.hits and page.links.get("next"))

    def _call(self, method: str, path: str, shape: type[Reply], **options: Any) -> Reply:
        return self._read(self._send(method, path, **options), shape)

    def _send(self, method: str, path: str, **options: Any) -> requests.Response:
        headers = {"Accept": "application/json" if "/files" in path else _RECORD_TYPE}
        if method in ("POST", "PUT"):
            kind = "octet-stream" if "data" in options else "json"
            headers["Content-Type"] = f"application/{kind}"
        return self.http.send(method, f"{self.server}/api{path}", headers=headers, **options)

    def _read(self, reply: requests.Response, shape: type[Reply]) -> Reply:
        if not reply.ok:
            raise self._refusal(reply)
        try:
            return msgspec.json.decode(reply.content, type=shape)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise TransferError(f"{reply.url} did not answer as Zenodo does") from None

    def _refusal(self, reply: requests.Response) -> TransferError:
        error = self.http.refusal(reply)
        if reply.status_code in (401, 403) and "Authorization" in reply.request.headers:
            return TransferError(
                f"{error}; the token must be from {self.server}, with the scopes deposit:write "
                "and deposit:actions"
            )
        return error


def _file_route(draft: ZenodoRecord, key: str) -> str:
    return f"/records/{draft.id}/draft/files/{quote(key, safe='')}"


class _Counted:
    """A request body that is streamed, has a length, and reports how much has gone."""

    def __init__(self, stream: BinaryIO, size_bytes: int, sent: Callable[[int], None]) -> None:
        self._stream, self._size_bytes, self._sent = stream, size_bytes, sent

    def __len__(self) -> int:
        return self._size_bytes

    def __iter__(self) -> Iterator[bytes]:
        self._stream.seek(0)
        while chunk := self._stream.read(1 << 18):
            yield chunk
            self._sent(self._stream.tell())

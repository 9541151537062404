"""A stand-in for Zenodo's records API on loopback, with its known traps and injected faults.

It was written from a description of Zenodo's source, and never compared with the live service.
"""

import copy
import hashlib
import json
import re
import socket
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN = "stand-in-token-0123456789"
RDM = "application/vnd.inveniordm.v1+json"
LICENSES = ("cc-by-4.0", "cc0-1.0", "cc-by-sa-4.0", "mit", "bsd-3-clause")
LICENSES += ("cc-by-nc-4.0", "cc-by-nc-sa-4.0", "odbl-1.0", "bsd-2-clause", "apache-2.0")
REQUIRED = ("resource_type", "title", "publication_date", "creators", "publisher")
OPTIONAL = ("version", "rights", "description", "dates", "related_identifiers")


class Refusal(Exception):
    def __init__(self, status, message="refused", field=None):
        errors = {"errors": [{"field": field, "messages": [message]}]} if field else {}
        self.status, self.body = status, {"status": status, "message": message, **errors}


@dataclass
class Record:
    id: str
    parent: str
    metadata: dict = field(default_factory=dict)
    pids: dict = field(default_factory=dict)
    published: bool = False
    default_preview: str | None = None
    # name -> [bytes or None, committed]
    files: dict = field(default_factory=dict)

    def contents(self):
        return {key: data for key, (data, _) in self.files.items()}


class StandIn:
    """``fail`` schedules a fault; ``log`` has each request's method, path and status."""

    def __init__(self):
        self.records, self.static, self.log, self.faults = {}, {}, [], []
        self.headers_seen, self.bytes_served = [], 0
        self.max_files, self.max_bytes, self.max_page = 100, 50_000_000_000, 100
        self.ranges = False
        # Searches that will miss the newest record.
        self.stale_searches = 0
        self.rejected_fields, self.remarks = set(), []
        # Requests allowed until `window_used` is reset.
        self.rate_limit, self.window_used = None, 0
        self.fault_at = lambda number: None
        self._next_id = 100
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self._server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def fail(self, method, pattern, kind, times=1):
        """Kinds: drop, lost (reply), lost-502, 429, 500, 503, broken, corrupt, cut, bad-range."""
        self.faults += [(method, pattern, kind)] * times

    def count(self, method, pattern):
        return sum(m == method and bool(re.search(pattern, path)) for m, path, _ in self.log)

    def add_published(self, files):
        record = self._new_record(None)
        record.files = {key: [data, True] for key, data in files.items()}
        record.published, record.pids = True, self._pids(record)
        return record

    def take_fault(self, method, path):
        for fault in self.faults:
            if fault[0] == method and re.search(fault[1], path):
                self.faults.remove(fault)
                return fault[2]
        return self.fault_at(len(self.log))

    def answer(self, method, path, query, headers, body, fault):
        """Return a status, and a body (or the path redirected to)."""
        if not path.startswith("/api/"):
            if path not in self.static:
                raise Refusal(404)
            return 200, self.static[path]
        parts = [unquote(part) for part in path.split("/")[2:]]
        if method != "GET" or "draft" in parts or parts[0] == "user":
            self._authorise(headers)
        if body:
            wanted = "octet-stream" if parts[-1] == "content" else "json"
            if headers.get("Content-Type") != f"application/{wanted}":
                raise Refusal(415)
        accept = headers.get("Accept", "*/*")
        if "files" in parts and accept not in ("application/json", "*/*"):
            raise Refusal(406)
        status, reply = self._route(method, parts, query, body, fault)
        if isinstance(reply, dict) and "pids" in reply and accept != RDM:
            reply = {"id": int(reply["id"]), "doi": reply["pids"].get("doi", {}).get("identifier")}
        return status, reply

    def _authorise(self, headers):
        given = headers.get("Authorization", "")
        if given != f"Bearer {TOKEN}":
            # Echoed, as a careless proxy might.
            raise Refusal(401 if given else 403, f"not accepted: {given}")

    def _route(self, method, parts, query, body, fault):
        match method, parts:
            case "POST", ["records"]:
                return 201, self._save(self._new_record(None), json.loads(body))
            case "GET", ["user", "records"]:
                return 200, self._search(query)
            case _, ["records", record_id, "draft", *rest]:
                record = self.records.get(record_id)
                if record is None or record.published:
                    raise Refusal(404)
                return self._draft(method, record, rest, body, fault)
            case _, ["records", record_id, *rest]:
                return self._public(method, record_id, rest)
        raise Refusal(404)

    def _public(self, method, record_id, rest):
        versions = [r for r in self.records.values() if r.parent == record_id and r.published]
        if versions and not rest:
            return 302, f"/api/records/{versions[-1].id}"
        record = self.records.get(record_id)
        if record is None or not record.published:
            raise Refusal(404)
        match method, rest:
            case "GET", []:
                return 200, self._show(record)
            case "GET", ["files"]:
                return 200, self._listing(record)
            case "GET", ["files", key, "content"] if key in record.files:
                return 200, record.files[key][0]
            case "POST", ["versions"]:
                return 201, self._show(self._next_version(record))
        raise Refusal(404)

    def _draft(self, method, record, rest, body, fault):
        match method, rest:
            case "GET", []:
                return 200, self._show(record)
            case "PUT", []:
                return 200, self._save(record, json.loads(body))
            case "POST", ["pids", "doi"]:
                if record.pids:
                    raise Refusal(400, "already reserved", "pids.doi")
                record.pids = self._pids(record)
                return 201, self._show(record)
            case "POST", ["actions", "publish"]:
                return 202, self._publish(record)
            case "POST", ["actions", "files-import"]:
                if record.files:
                    raise Refusal(400, "remove all files first", "files.enabled")
                family = [r for r in self.records.values() if r.parent == record.parent]
                record.files = copy.deepcopy([r for r in family if r.published][-1].files)
                return 201, self._listing(record)
            case "GET", ["files"]:
                return 200, self._listing(record)
            case "POST", ["files"]:
                keys = [item["key"] for item in json.loads(body)]
                too_many = len(record.files) + len(keys) > self.max_files
                if not keys or too_many or record.files.keys() & set(keys):
                    raise Refusal(400, "cannot start these files")
                record.files |= {key: [None, False] for key in keys}
                return 201, self._listing(record)
            case _, ["files", key, *action] if key in record.files:
                return self._file(method, record, key, action, body, fault)
        raise Refusal(404)

    def _file(self, method, record, key, action, body, fault):
        file = record.files[key]
        match method, action:
            case "DELETE", []:
                del record.files[key]
                return 204, None
            case "PUT", ["content"]:
                if file[1] or fault == "broken":
                    del record.files[key]
                    return 200, {"key": key, "status": "pending", "errors": "transfer failed"}
                held = sum(len(data or b"") for k, data in record.contents().items() if k != key)
                if held + len(body) > self.max_bytes:
                    raise Refusal(400, "over quota")
                file[0] = bytes([body[0] ^ 1]) + body[1:] if fault == "corrupt" else body
                return 200, self._entry(key, file)
            case "POST", ["commit"]:
                if not file[0]:
                    raise Refusal(500 if file[0] is None else 400)
                file[1] = True
                return 200, self._entry(key, file)
        raise Refusal(405)

    def _new_record(self, parent):
        self._next_id += 2
        record = Record(str(self._next_id), parent or str(self._next_id - 1))
        self.records[record.id] = record
        return record

    def _next_version(self, record):
        for other in self.records.values():
            if other.parent == record.parent and not other.published:
                return other
        draft = self._new_record(record.parent)
        draft.metadata = {k: v for k, v in record.metadata.items() if k != "version"}
        draft.metadata["publication_date"] = time.strftime("%Y-%m-%d")
        return draft

    def _save(self, record, body):
        given = body.get("metadata", {})
        bad = [k for k, value in given.items() if k in self.rejected_fields or not _valid(k, value)]
        record.metadata = {key: value for key, value in given.items() if key not in bad}
        record.pids = body.get("pids", record.pids)
        fields = [f"metadata.{key}" for key in bad] + ([] if record.files else ["files.enabled"])
        record.default_preview = body.get("files", {}).get("default_preview")
        if record.default_preview not in (None, *record.files):
            record.default_preview = None
            fields.append("files.default_preview")
        errors = [{"field": name, "messages": ["not valid"]} for name in fields]
        return self._show(record) | {"errors": errors + self.remarks}

    def _publish(self, record):
        for key in REQUIRED:
            if key not in record.metadata:
                raise Refusal(400, "missing", f"metadata.{key}")
        if not record.files:
            raise Refusal(400, "no files", "files.enabled")
        if not all(committed for _, committed in record.files.values()):
            raise Refusal(400, "pending", "files")
        record.published, record.pids = True, record.pids or self._pids(record)
        return self._show(record)

    def _search(self, query):
        size, page = int(query.get("size", ["10"])[0]), int(query.get("page", ["1"])[0])
        if size > 100:
            raise Refusal(400, "page too large", "size")
        size, found = min(size, self.max_page), list(self.records.values())
        if found and self.stale_searches:
            found, self.stale_searches = found[:-1], self.stale_searches - 1
        hits = [self._show(record) for record in found[(page - 1) * size : page * size]]
        links = {"next": "more"} if page * size < len(found) else {}
        return {"hits": {"hits": hits, "total": len(found)}, "links": links}

    def _pids(self, record):
        return {"doi": {"identifier": f"10.5072/zenodo.{record.id}", "provider": "datacite"}}

    def _show(self, record):
        return {
            "id": record.id,
            "parent": {"id": record.parent},
            "is_published": record.published,
            "is_draft": not record.published,
            "metadata": record.metadata,
            "pids": record.pids,
        }

    def _listing(self, record):
        entries = [self._entry(key, file) for key, file in sorted(record.files.items())]
        return {"enabled": True, "entries": entries}

    def _entry(self, key, file):
        data, committed = file
        if not committed:
            return {"key": key, "status": "pending"}
        checksum = f"md5:{hashlib.md5(data).hexdigest()}"
        return {"key": key, "status": "completed", "size": float(len(data)), "checksum": checksum}


def _valid(key, value):
    match key:
        case "title":
            return len(value) >= 3
        case "creators":
            needs = {"personal": "family_name", "organizational": "name"}
            return all(c["person_or_org"].get(needs[c["person_or_org"]["type"]]) for c in value)
        case "rights":
            return all(
                r["id"] in LICENSES and len(r) == 1 if "id" in r else r["title"] for r in value
            )
        case "related_identifiers":
            return all(r["relation_type"]["id"].islower() and r["scheme"].islower() for r in value)
    return key in (*REQUIRED, *OPTIONAL)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def _serve(self):
        site, address = self.server.stand_in, urlsplit(self.path)
        fault = site.take_fault(self.command, address.path)
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length // 2 if fault == "drop" else length)
        site.headers_seen.append(dict(self.headers))
        site.window_used += 1
        if site.rate_limit and site.window_used > site.rate_limit:
            fault = "429"
        if fault in ("drop", "429", "500", "503"):
            status, reply = (None if fault == "drop" else int(fault)), b"<html>Sorry</html>"
        else:
            request = (self.command, address.path, parse_qs(address.query), self.headers, body)
            try:
                status, reply = site.answer(*request, fault)
            except Refusal as refusal:
                status, reply = refusal.status, refusal.body
        site.log.append((self.command, address.path, status))
        if fault in ("drop", "lost"):
            return self._hang_up()
        if fault == "lost-502":
            status, reply = 502, b"<html>Bad gateway</html>"
        return self._reply(site, status, reply, fault)

    do_GET = do_POST = do_PUT = do_DELETE = _serve

    def _reply(self, site, status, reply, fault):
        # Zenodo sends Retry-After on successes too.
        headers = {"Retry-After": "7" if status in (429, 503) else "59"}
        if site.rate_limit:
            headers["X-RateLimit-Remaining"] = max(site.rate_limit - site.window_used, 0)
            headers["X-RateLimit-Reset"] = int(time.time()) + 30
        if status == 302:
            headers["Location"], reply = reply, b""
        elif isinstance(reply, bytes) and status == 200:
            status, reply = self._part(site, reply, headers, fault)
        elif not isinstance(reply, bytes):
            reply = b"" if reply is None else json.dumps(reply).encode()
        self.send_response(status)
        for key, value in {**headers, "Content-Length": len(reply)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        sent = reply[: len(reply) // 2] if fault == "cut" else reply
        site.bytes_served += len(sent)
        self.wfile.write(sent)
        if fault == "cut":
            self._hang_up()

    def _part(self, site, data, headers, fault):
        tag = headers["ETag"] = f'"{hashlib.md5(data).hexdigest()}"'
        asked = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        if not (asked and site.ranges and self.headers.get("If-Range", tag) == tag):
            return 200, data
        start = int(asked[1]) - (fault == "bad-range")
        if start >= len(data):
            return 416, b""
        headers["Content-Range"] = f"bytes {start}-{len(data) - 1}/{len(data)}"
        return 206, data[start:]

    def _hang_up(self):
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_RDWR)

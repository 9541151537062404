"""Bringing Zenodo's records to the state of a release, from wherever an earlier try stopped."""

import logging
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from edges_archive.ingest._fetch import Http, origin
from edges_archive.release._bundle import (
    README,
    TAG_MANIFEST,
    Summary,
    json_bytes,
    read_summary,
    require_intact,
)
from edges_archive.release._zenodo._body import mark, record_body
from edges_archive.release._zenodo._client import (
    PRODUCTION,
    SANDBOX,
    Zenodo,
    ZenodoRecord,
    parse_doi,
)
from edges_archive.release._zenodo._fetch import read_index
from edges_archive.release._zenodo._packs import INDEX, Indexed, PackIndex, UploadPack, plan_records
from edges_archive.release._zenodo._stage import StagingFolder
from edges_archive.store._files import check_output_path
from edges_archive.store._support import ArchiveError, Progress, TransferError, counted

TOKEN_VARIABLE = "ZENODO_TOKEN"
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|::1")

_log = logging.getLogger("edges_archive")


@dataclass
class Publication:
    """What was sent to Zenodo, or would be.

    Attributes
    ----------
    server : str
        The server's address.
    plan : list of dict
        For each record, the main one first: an upper limit on each file's size in bytes.
    state : {"planned", "draft", "published"}
        How far the release has got.
    dois : list of str
        Each record's DOI. The first is the one to cite.
    uploaded, unchanged : list of str
        The files that were sent, and those that the server had already.
    """

    server: str
    plan: list[dict[str, int]]
    state: str = "planned"
    dois: list[str] = field(default_factory=list)
    uploaded: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if self.state == "planned":
            return "\n".join(self._plan_lines())
        where = f"on {self.server}: {self.dois[0]}"
        lines = [
            f"{counted(len(self.uploaded), 'file')} uploaded, {len(self.unchanged)} already there"
        ]
        lines += [f"part {number}: {doi}" for number, doi in enumerate(self.dois[1:], 2)]
        if self.state == "published":
            return "\n".join([*lines, f"published {where}"])
        advice = "Review it there, then repeat this command with --publish, which cannot be undone."
        return "\n".join([*lines, f"draft {where}", advice])

    def _plan_lines(self) -> list[str]:
        lines = [f"Plan for {self.server}; nothing was sent."]
        for number, files in enumerate(self.plan, 1):
            size_mb = sum(files.values()) / 1e6
            lines += [f"record {number}: {counted(len(files), 'file')}, {size_mb:,.1f} MB"]
            lines += [f"  {size / 1e6:12,.3f} MB  {name}" for name, size in files.items()]
        return lines


def publish_release(
    folder: Path,
    *,
    production: bool,
    publish: bool,
    new_version_of: str | None,
    dry_run: bool,
    server: str | None,
    stage: Path | None,
    progress: Progress | None,
) -> Publication:
    """Upload a release. The folder itself is only read."""
    target = _target(server, production)
    previous = _previous_id(new_version_of, target) if new_version_of else None
    token = "" if dry_run else _token()
    release = folder.resolve()
    stage = stage or release.with_name(f"{release.name}.zenodo")
    if stage.resolve().is_relative_to(release):
        raise ArchiveError(f"{stage} is inside the release, which never changes")
    check_output_path(stage)
    hashes = require_intact(folder, progress)
    summary = read_summary(folder)
    plan = plan_records(folder, list(hashes))
    result = Publication(target, [{pack.name: pack.bytes for pack in packs} for packs in plan])
    result.plan[0][INDEX] = 150 * len(hashes)
    if dry_run:
        return result
    staged = StagingFolder(stage, folder, hashes, f"{target}/{previous}" if previous else target)
    with staged.locked(), Http(token) as http:
        upload = _Upload(Zenodo(http, target), staged, summary, plan, result, progress)
        upload.run(previous, publish)
    return result


class _Upload:
    def __init__(
        self,
        zenodo: Zenodo,
        stage: StagingFolder,
        summary: Summary,
        plan: list[list[UploadPack]],
        result: Publication,
        progress: Progress | None,
    ) -> None:
        self.zenodo, self.stage, self.summary, self.plan = zenodo, stage, summary, plan
        self.result, self.progress = result, progress or (lambda *_: None)
        self.release_id = stage.hashes[TAG_MANIFEST][:16]
        self.total_bytes = sum(pack.bytes for packs in plan for pack in packs)
        self.done_bytes = 0

    def run(self, previous: str | None, publish: bool) -> None:
        earlier = self._earlier_records(previous) if previous else []
        records = [self._open(part, earlier) for part in range(len(self.plan))]
        records = [r if r.is_published else self.zenodo.reserve_doi(r) for r in records]
        dois = self.result.dois = [record.doi for record in records]
        for part, record in enumerate(records):
            if not record.is_published:
                self.zenodo.update(record, record_body(self.summary, self.release_id, part, dois))
        self.stage.write_doi(self.summary, dois[0])
        self._send_all(records)
        if not records[0].is_published and any(pack.name == README for pack in self.plan[0]):
            # Zenodo shows HTML as plain text, so the page opens on the README.
            body = record_body(self.summary, self.release_id, 0, dois, preview=README)
            self.zenodo.update(records[0], body)
        for part, record_id in self.stage.notes.records.items():
            if part >= len(records) and self.zenodo.find(record_id):
                _log.warning("record %s is no longer part of this release", record_id)
        if publish:
            # The main record last, so that nothing public points to a draft's files.
            records = [self.zenodo.publish(record) for record in reversed(records)]
        self.result.state = "published" if all(r.is_published for r in records) else "draft"

    def _earlier_records(self, previous: str) -> list[ZenodoRecord]:
        """Return the latest published version's records, the main one first."""
        main = self.zenodo.published(previous)
        index = read_index(self.zenodo, main, self.zenodo.files(main))
        return [main, *map(self.zenodo.published, index.records[1:] if index else [])]

    def _open(self, part: int, earlier: list[ZenodoRecord]) -> ZenodoRecord:
        """Return this part's record: the one noted, or one that bears our mark, or a new one."""
        words = mark(self.release_id, part)

        def is_ours(record: ZenodoRecord) -> bool:
            return words in (record.metadata.description or "")

        noted = self.stage.notes.records.get(part)
        record = self.zenodo.find(noted) if noted else None
        if record and record.is_published and not is_ours(record):
            if not earlier:
                raise ArchiveError(
                    f"other contents of this folder were published as {record.doi}; pass "
                    f"--new-version-of {record.doi}, or a new --stage for an unrelated record"
                )
            record = None
        if record is None and part < len(earlier):
            record = self._next_version(earlier[part], words)
        if record is None:
            body = record_body(self.summary, self.release_id, part, [""] * len(self.plan))
            record = self.zenodo.create(body, is_ours)
        self.stage.notes.records[part] = record.id
        self.stage.save()
        if part < len(earlier) and not record.is_published:
            self.zenodo.import_files(record)
        return record

    def _next_version(self, earlier: ZenodoRecord, words: str) -> ZenodoRecord:
        done = self.zenodo.search_own(
            lambda record: (
                record.is_published
                and record.parent.id == earlier.parent.id
                and words in (record.metadata.description or "")
            )
        )
        return done or self.zenodo.new_version(earlier.id)

    def _send_all(self, records: list[ZenodoRecord]) -> None:
        for part in reversed(range(1, len(records))):
            self._send(records[part], self.plan[part], ())
        self._send(records[0], self.plan[0], (INDEX,))
        self.stage.put(INDEX, json_bytes(msgspec.to_builtins(self._index(records))))
        names = tuple(pack.name for pack in self.plan[0])
        self._send(records[0], [UploadPack(INDEX, (INDEX,), 0, is_loose=True)], names)

    def _send(self, record: ZenodoRecord, packs: list[UploadPack], others: tuple[str, ...]) -> None:
        """Make a record hold these packs, and nothing else but ``others``."""
        entries = self.zenodo.files(record)
        wanted = {pack.name: pack for pack in packs}
        # Every deletion comes first, or old and new files together could pass the quota.
        for name, entry in list(entries.items()):
            digest = self.stage.digest(wanted[name]) if name in wanted else None
            if name not in others and not (digest and entry.holds(digest.bytes, digest.md5)):
                self.zenodo.delete_file(self._changeable(record, name), name)
                del entries[name]
        for pack in packs:
            if pack.name in entries:
                self.result.unchanged.append(pack.name)
            else:
                self._upload(self._changeable(record, pack.name), pack)
            self.done_bytes += pack.bytes

    def _upload(self, draft: ZenodoRecord, pack: UploadPack) -> None:
        def sent(count: int) -> None:
            self.progress(
                pack.name, min(self.done_bytes + count, self.total_bytes), self.total_bytes
            )

        sent(0)
        path = self.stage.path(pack)
        self.zenodo.upload(draft, pack.name, path, self.stage.digest(pack).md5, sent)
        self.result.uploaded.append(pack.name)

    def _changeable(self, record: ZenodoRecord, name: str) -> ZenodoRecord:
        if record.is_published:
            raise TransferError(
                f"{record.doi} is published, and differs from this release in "
                f"{self.zenodo.http.printable(name)}; pass --new-version-of {self.result.dois[0]}"
            )
        return record

    def _index(self, records: list[ZenodoRecord]) -> PackIndex:
        packs = []
        for record, planned in zip(records, self.plan, strict=True):
            for pack in planned:
                if not pack.is_loose:
                    digest = self.stage.digest(pack)
                    files = {path: self.stage.hashes[path] for path in pack.paths}
                    packs.append(Indexed(pack.name, record.id, digest.bytes, digest.sha256, files))
        return PackIndex(1, [record.id for record in records], packs)


def _target(server: str | None, production: bool) -> str:
    if server is None:
        return PRODUCTION if production else SANDBOX
    target = origin(server)
    parts = urlsplit(target)
    host = (parts.hostname or "").rstrip(".")
    if host.removeprefix("www.") == urlsplit(PRODUCTION).hostname and not production:
        raise ArchiveError(f"{target} registers real DOIs, so it needs --production")
    if parts.scheme != "https" and not _LOOPBACK.fullmatch(host):
        raise ArchiveError(f"{target} would get the token unencrypted; use https")
    return target


def _previous_id(doi: str, target: str) -> str:
    parsed = parse_doi(doi)
    if not parsed:
        raise ArchiveError(f"{doi!r} is not a Zenodo DOI, such as 10.5072/zenodo.123")
    # Both servers count their records from 1, so the same number is another record.
    if target in (PRODUCTION, SANDBOX) and parsed[0] != target:
        raise ArchiveError(f"{doi} belongs to {parsed[0]}, not to {target}; see --production")
    return parsed[1]


def _token() -> str:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token:
        raise ArchiveError(
            f"set {TOKEN_VARIABLE} to a Zenodo token with the scopes deposit:write and "
            "deposit:actions; the sandbox has its own accounts and tokens"
        )
    if not re.fullmatch(r"[!-~]+", token):
        raise ArchiveError(f"{TOKEN_VARIABLE} holds spaces or characters that no token has")
    return token

"""Hashes of files and of values."""

import hashlib
import hmac
import json
from pathlib import Path
from typing import Any

from edges_archive.store._support.regular_files import open_regular

ID_LENGTH = 16


def file_sha256(path: Path) -> str:
    """Return a file's SHA-256, read in bounded memory."""
    with open_regular(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def canonical_json(value: Any) -> str:
    """Return the one JSON spelling of a value."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def make_id(*parts: str) -> str:
    """Return an id derived from what a thing is. It is longer than a file id, so never one."""
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:20]


def place_hash(archive_id: str, location: str) -> str:
    """Return a hash of where a file was on disk. It means nothing without the archive's id."""
    spelling = location.encode(errors="surrogatepass")
    return hmac.new(archive_id.encode(), spelling, "sha256").hexdigest()[:ID_LENGTH]


def file_id_of(sha256: str) -> str:
    """Return the id of content with this hash."""
    return sha256[:ID_LENGTH]

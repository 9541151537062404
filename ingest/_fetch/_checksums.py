"""Checksums as publishers give them: "sha256:HEX", "md5:HEX", or "git:HEX" for a git object id."""

import hashlib
from pathlib import Path

from edges_archive.store._support import open_regular

_HASH_OF = {"git": "sha1"}


def checksum_of(path: Path, algorithm: str) -> str:
    """Return a file's checksum, with the name of its algorithm in front."""
    digest = hashlib.new(_HASH_OF.get(algorithm, algorithm), usedforsecurity=False)
    if algorithm == "git":
        # Git hashes a short header, and then the content.
        digest.update(b"blob %d\0" % path.stat().st_size)
    with open_regular(path) as stream:
        while chunk := stream.read(1 << 20):
            digest.update(chunk)
    return f"{algorithm}:{digest.hexdigest()}"


def has_checksum(path: Path, checksum: str) -> bool:
    """Say whether a file is there and has this checksum."""
    algorithm = checksum.partition(":")[0]
    return path.is_file() and checksum_of(path, algorithm) == checksum

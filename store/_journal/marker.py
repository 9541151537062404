"""``archive.toml``, the file that makes a folder an archive and gives its format version."""

import hashlib
import tomllib
from dataclasses import dataclass
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._journal.records import REPAIR, BrokenSealError, last_listed
from edges_archive.store._support import ArchiveError, NotAFileError, read_regular

MARKER = "archive.toml"
# The newest format that this program reads. An archive stays at 1 until a write needs more.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class Marker:
    """What the marker says."""

    archive_id: str
    format_version: int

    @property
    def check(self) -> str:
        """A short hash of the two values, which shows damage to either."""
        return hashlib.sha256(f"{self.format_version} {self.archive_id}".encode()).hexdigest()[:16]

    def to_bytes(self) -> bytes:
        """Return the content of the file."""
        return (
            f"format_version = {self.format_version}\n"
            f'archive_id = "{self.archive_id}"\n'
            f'check = "{self.check}"\n'
        ).encode()


def read_marker(root: Path) -> Marker:
    """Read the marker, refusing a folder that is no archive, or is one of a newer format."""
    path = root / MARKER
    try:
        values = tomllib.loads(read_regular(path).decode())
    except (FileNotFoundError, NotADirectoryError):
        if last_listed(root):
            raise BrokenSealError(path, "is missing", REPAIR) from None
        raise ArchiveError(f"{root} is not an archive; 'ingest' makes one") from None
    except NotAFileError:
        raise BrokenSealError(path, "is not a file", REPAIR) from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError):
        values = {}

    version = values.get("format_version")
    archive_id = values.get("archive_id")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise _too_new(path, Marker(str(archive_id), version), values.get("check"))
    if not isinstance(version, int) or version < 1 or not isinstance(archive_id, str):
        raise BrokenSealError(path, "is cut short or garbled", REPAIR)
    return Marker(archive_id, version)


def write_marker(root: Path, archive_id: str, format_version: int = 1) -> None:
    """Write the marker, whole or not at all, and wait until it is on the disk."""
    disk.write_atomic(root, MARKER, Marker(archive_id, format_version).to_bytes())
    disk.sync(root)


def _too_new(path: Path, marker: Marker, check: object) -> ArchiveError:
    message = (
        f"{path} has format version {marker.format_version}, which is newer than the "
        f"{FORMAT_VERSION} that this edges-archive reads; upgrade edges-archive"
    )
    # One flipped bit turns a 1 or a 2 into a 3, and then the check still fits the old version.
    for version in range(1, FORMAT_VERSION + 1):
        if check == Marker(marker.archive_id, version).check:
            message += f" (or, if no newer one wrote here, delete that file and {REPAIR})"
    return ArchiveError(message)

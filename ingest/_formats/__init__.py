"""Every format but ACQ, in the order in which they are tried."""

from edges_archive.ingest._reader import Reader, Source

READERS: tuple[Reader, ...] = ()


def why_unread(source: Source) -> str:
    """Say why a file that no reader recognises is passed over."""
    return "not a format that edges-archive reads"

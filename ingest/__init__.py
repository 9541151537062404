"""Files to tables. The names here are for writing a reader of your own."""

from edges_archive.ingest._plugins import reader
from edges_archive.ingest._reader import Parsed, Source

__all__ = ["Parsed", "Source", "reader"]

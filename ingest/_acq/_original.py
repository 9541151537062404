"""The text around the payloads: keeping it, and putting the file together again."""

import codecs
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from edges_archive.ingest._acq._format import format_payload
from edges_archive.ingest._acq._input import LOSSLESS
from edges_archive.store._files import read_table, write_table
from edges_archive.store._journal import Blob, Reading
from edges_archive.store._support import DamageError
from edges_archive.store._tables import ACQ_TEXT

TEXT_BLOB_BYTES = 8 << 20
_ROW_BYTES = 1 << 20
_ENCODINGS = (None, "utf-16-le", "utf-16-be")


class _TextRow(NamedTuple):
    text: bytes
    cycle: int | None
    position: int | None
    encoding: str | None


class TextWriter:
    """Stores a file's text in order, noting where each payload was taken out."""

    def __init__(self, root: Path, encoding: str | None) -> None:
        self._root, self._encoding = root, encoding
        self._blobs: list[Blob] = []
        self._rows: list[_TextRow] = []
        self._text = bytearray()
        self._size = 0

    def add(self, text: bytes, cycle: int | None = None, position: int | None = None) -> None:
        """Add text, and the cycle and position of the payload after it, if there is one."""
        self._text += text
        if cycle is not None or len(self._text) >= _ROW_BYTES:
            self._end_row(cycle, position, self._encoding)
            if self._size >= TEXT_BLOB_BYTES:
                self._flush()

    def finish(self, odd_byte: bytes) -> list[Blob]:
        """Store what is left, and return the blobs in the order of the text."""
        self._end_row(None, None, self._encoding)
        if odd_byte:
            self._text += odd_byte
            self._end_row(None, None, None)
        self._flush()
        return self._blobs

    def _end_row(self, cycle: int | None, position: int | None, encoding: str | None) -> None:
        self._rows.append(_TextRow(bytes(self._text), cycle, position, encoding))
        self._size += len(self._text)
        self._text.clear()

    def _flush(self) -> None:
        columns = {name: [getattr(row, name) for row in self._rows] for name in _TextRow._fields}
        self._blobs.append(write_table(self._root, ACQ_TEXT.name, columns))
        self._rows, self._size = [], 0


def write_original(root: Path, reading: Reading, write: Callable[[bytes], object]) -> None:
    """Pass on the ingested file byte for byte. On DamageError, discard what was written."""
    digest, size = hashlib.sha256(), 0
    decoder = codecs.getincrementaldecoder("utf-8")(LOSSLESS)
    for piece, encoding in _pieces(root, reading):
        if encoding not in _ENCODINGS or size > reading.bytes:
            raise _mismatch(reading)
        data = piece
        if encoding:
            try:
                data = decoder.decode(piece).encode(encoding, LOSSLESS)
            except UnicodeError:
                raise _mismatch(reading) from None
        digest.update(data)
        size += len(data)
        write(data)
    if digest.hexdigest() != reading.sha256:
        raise _mismatch(reading)


def _pieces(root: Path, reading: Reading) -> Iterator[tuple[bytes, str | None]]:
    from edges_archive.store._tiles import iter_integers

    spectra = (k for cycle in iter_integers(root, reading) for k in cycle)
    for blob in reading.blobs:
        if blob.table != ACQ_TEXT.name:
            continue
        for row in read_table(root, blob).to_pylist():
            yield row["text"], row["encoding"]
            if row["cycle"] is not None:
                k = next(spectra, None)
                if k is None:
                    raise _mismatch(reading)
                yield format_payload(k), row["encoding"]


def _mismatch(reading: Reading) -> DamageError:
    return DamageError(
        f"the stored parts of file {reading.file_id} do not give back its recorded SHA-256; "
        "keep the raw file, and run 'edges-archive verify'"
    )

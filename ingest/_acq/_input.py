"""A file's bytes, hashed as they are read, with UTF-16 narrowed to UTF-8 on the way."""

import codecs
import hashlib
import io
import itertools
from collections.abc import Callable, Iterator

from edges_archive.store._support import BackgroundQueue

READ_BYTES = 1 << 20
# Lone surrogates in a damaged file must survive the trip to UTF-8 and back.
LOSSLESS = "surrogatepass"


def wide_encoding(head: bytes) -> str | None:
    """Return the kind of UTF-16 that a file's first bytes are in, if they are."""
    even, odd = head[0:16:2], head[1:16:2]
    if head.startswith(codecs.BOM_UTF16_LE) or (len(odd) == 8 and all(even) and not any(odd)):
        return "utf-16-le"
    if head.startswith(codecs.BOM_UTF16_BE) or (len(odd) == 8 and all(odd) and not any(even)):
        return "utf-16-be"
    return None


class HashedInput:
    """An open file. ``sha256``, ``size`` and ``odd_byte`` hold once ``chunks`` has ended."""

    def __init__(
        self,
        stream: io.BufferedReader,
        head: bytes,
        hashing: BackgroundQueue,
        advance: Callable[[int], None] | None,
    ) -> None:
        self.encoding = wide_encoding(head)
        self.size = 0
        self.sha256 = ""
        self.odd_byte = b""  # half a character, at the end of a cut UTF-16 file
        self._stream, self._hashing, self._advance = stream, hashing, advance

    def chunks(self) -> Iterator[bytes | memoryview]:
        """Yield the text, in pieces that are never empty and last until the next is taken."""
        if self.encoding is None:
            yield from self._read()
            return
        decoder = codecs.getincrementaldecoder(self.encoding)(LOSSLESS)
        for chunk in self._read():
            data = self.odd_byte + chunk
            self.odd_byte = data[len(data) & ~1 :]
            if text := decoder.decode(data[: len(data) & ~1]):
                yield text.encode(errors=LOSSLESS)
        if text := decoder.decode(b"", final=True):
            yield text.encode(errors=LOSSLESS)

    def _read(self) -> Iterator[memoryview]:
        digest = hashlib.sha256()
        # Fresh pages cost a tenth of the time. So buffers take turns, and one large allocation,
        # once freed, stops glibc from handing the scanner's memory back after every chunk.
        bytes(8 * READ_BYTES)
        buffers = (memoryview(bytearray(READ_BYTES)) for _ in range(self._hashing.backlog + 1))
        for buffer in itertools.cycle(buffers):
            chunk = buffer[: self._stream.readinto(buffer)]
            if not chunk:
                break
            self._hashing.call(digest.update, chunk)
            self.size += len(chunk)
            if self._advance:
                self._advance(len(chunk))
            yield chunk
        self._hashing.wait()
        self.sha256 = digest.hexdigest()

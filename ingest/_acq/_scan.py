"""ACQ text cut into tokens that together hold every byte, in bounded memory.

Damage does not respect lines: an entry can start straight after NUL bytes, and a header straight
after half a payload. So this moves a cursor through the text rather than reading line by line.
"""

import binascii
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import pybase64

from edges_archive.ingest._acq._fields import (
    COMMENT,
    FRONT,
    ChannelAxis,
    Comment,
    read_axis,
    read_comment,
    read_stamp,
)
from edges_archive.store._tables import MAX_CHANNELS

# Room for a header line, or for a comment line and the start of its data line.
LOOK_AHEAD = 1 << 13

_BOM = rb"\xef\xbb\xbf"
_START = rb"[#*][ \t]{0,8}swpos|;[ \t]?FASTSPEC|;--"
_BLANK = re.compile(rb"(?:[ \t\r\n\x1a]|%b)+" % _BOM)
_REMARK = re.compile(rb"[;*](?:(?!%b)[^\r\n\0])*" % _START)
_AFTER_PAYLOAD = re.compile(rb"[ \t]*(?:[\r\n\0\x1a]|\Z|%b|%b)" % (_BOM, _START))
_RESUME = re.compile(_START)
_POSITION = re.compile(rb"[#*][ \t]*swpos[ \t]+(\d)")
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/]")


class AcqEntry(NamedTuple):
    """A sound entry. ``text`` is all of it before the payload, and ``line`` its first line."""

    line: int
    text: bytes
    comment: Comment
    position: int
    time_s: int
    axis: ChannelAxis
    doubt: str
    packed: bytes


class Text(NamedTuple):
    """Anything else. An "entry" here is the start of an unsound one, and junk the rest of it."""

    line: int
    text: bytes
    kind: Literal["blank", "header", "entry", "junk"]
    cause: str = ""
    position: int | None = None


class LimitError(Exception):
    """The text is past a stated limit."""


class Scanner:
    """Yields the tokens of text that arrives in chunks. ``line`` is the cursor's, from 1."""

    def __init__(self, chunks: Iterator[bytes | memoryview]) -> None:
        self._chunks = chunks
        self._data = b""
        self._at = 0
        self.line = 1
        self._after_return = False
        self._any_entry = False

    def __iter__(self) -> Iterator[AcqEntry | Text]:
        while self._fill(LOOK_AHEAD):
            yield self._token()

    def _token(self) -> AcqEntry | Text:
        window = self._data, self._at, self._at + LOOK_AHEAD
        if match := _BLANK.match(*window):
            return Text(self.line, self._take(match.end()), "blank")
        if match := COMMENT.match(*window):
            return self._entry(read_comment(match), match.end())
        match = _REMARK.match(*window)
        if match and match[0].startswith(b";"):
            return Text(self.line, self._take(match.end()), "header")
        # Old files have free comments after a star, which a garbled comment line is not.
        if not match or re.search(rb"swpos|adcm", match[0]):
            return self._junk()
        if self._front(match.end()):
            return self._entry(Comment(), match.end())
        return Text(self.line, self._take(match.end()), "blank")

    def _fill(self, size: int) -> bool:
        """Have ``size`` bytes ahead, or all there are, and say whether there are any."""
        while len(self._data) - self._at < size and (chunk := next(self._chunks, b"")):
            self._data, self._at = self._data[self._at :] + chunk, 0
        return self._at < len(self._data)

    def _take(self, stop: int) -> bytes:
        text, self._at = self._data[self._at : stop], stop
        split_crlf = self._after_return and text.startswith(b"\n")
        self.line += text.count(b"\n") - split_crlf
        if b"\r" in text:
            self.line += text.count(b"\r") - text.count(b"\r\n")
        self._after_return = text.endswith(b"\r")
        return text

    def _front(self, comment_end: int) -> re.Match[bytes] | None:
        end = self._at + LOOK_AHEAD
        gap = _BLANK.match(self._data, comment_end, end)
        return gap and FRONT.match(self._data, gap.end(), end)

    def _entry(self, comment: Comment, comment_end: int) -> AcqEntry | Text:
        line, front = self.line, self._front(comment_end)
        if front is None:
            return self._without_data(comment, comment_end)
        text = self._take(front.end())
        position = int(front[5])
        try:
            if comment.position not in (position, None):
                raise ValueError(f"swpos is {position} here but {comment.position} in the comment")
            time_s = read_stamp(*front.group(1, 2, 3, 4))
            axis, doubt = read_axis(comment.n_channels, *front.group(6, 7, 8))
            if axis.n_channels > MAX_CHANNELS:
                # After sound entries this is damage, which must not cost the file its cycles.
                cause = f"{axis.n_channels} channels are more than the limit of {MAX_CHANNELS}"
                if self._any_entry:
                    raise ValueError(cause)
                raise LimitError(cause)
            packed = self._payload(4 * axis.n_channels)
        except ValueError as error:
            return Text(self.line, text, "entry", str(error), comment.position)
        self._any_entry = True
        return AcqEntry(
            line=line,
            text=text,
            comment=comment,
            position=position,
            time_s=time_s,
            axis=axis,
            doubt=doubt,
            packed=packed,
        )

    def _without_data(self, comment: Comment, comment_end: int) -> Text:
        gap = _BLANK.match(self._data, comment_end, self._at + LOOK_AHEAD)
        line, text = self.line, self._take(gap.end() if gap else comment_end)
        if self._data[self._at : self._at + 1] in b"#*;\0":
            return Text(line, text, "entry", "the comment line has no data line", comment.position)
        cause = "the data line is cut short or garbled before its payload"
        return Text(self.line, text, "entry", cause, comment.position)

    def _payload(self, size: int) -> bytes:
        self._fill(size + LOOK_AHEAD)
        data, start, stop = self._data, self._at, self._at + size
        try:
            packed = pybase64.b64decode(memoryview(data)[start:stop], validate=True)
        except binascii.Error:
            packed = b""
        if 4 * len(packed) == 3 * size and _AFTER_PAYLOAD.match(data, stop, stop + LOOK_AHEAD):
            self._at = stop
            return packed
        stray = _NOT_BASE64.search(data, start, stop + LOOK_AHEAD)
        end = stray.start() if stray else len(data)
        if end - start > size:
            raise ValueError(f"the payload is longer than its {size} characters")
        if stray and not _AFTER_PAYLOAD.match(data, end, end + LOOK_AHEAD):
            character = stray[0].decode("latin-1")
            raise ValueError(
                f"character {end - start + 1} of the payload, {character!a}, is not base64"
            )
        raise ValueError(f"the payload is cut short at {end - start} of {size} characters")

    def _junk(self) -> Text:
        """Take what cannot be read, up to the next thing that may be readable."""
        data, at = self._data, self._at
        # find() crosses a long run of NULs or base64 a hundred times faster than the pattern.
        marks = [found for mark in b"#*;" if (found := data.find(mark, at + 1)) >= 0]
        match = _RESUME.search(data, min(marks, default=len(data)))
        if match:
            stop = match.start()
        elif len(data) - at >= LOOK_AHEAD:
            # More is to come, so leave the end: the start of a comment line might be cut in two.
            stop = len(data) - 32
        else:
            stop = len(data)
        cause = "the text is not an ACQ entry"
        if data[at] == 0:
            cause = "there is a run of NUL bytes"
        elif FRONT.match(data, at, at + LOOK_AHEAD):
            cause = "the data line has no comment line"
        elif comment := _POSITION.match(data, at, stop):
            cause = "the comment line is cut short or garbled"
            return Text(self.line, self._take(stop), "entry", cause, int(comment[1]))
        return Text(self.line, self._take(stop), "junk", cause)

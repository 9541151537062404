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
    Axis,
    Comment,
    read_axis,
    read_comment,
    read_stamp,
)

MAX_CHANNELS = 1 << 20
# Room for a header line, or for a comment line and the start of its data line.
LOOK_AHEAD = 1 << 13

_BOM = rb"\xef\xbb\xbf"
_START = rb"[#*][ \t]{0,8}swpos|;[ \t]?FASTSPEC|;--"
_BLANK = re.compile(rb"(?:[ \t\r\n\x1a]|%b)+" % _BOM)
_REMARK = re.compile(rb"[;*](?:(?!%b)[^\r\n\0])*" % _START)
_AFTER_PAYLOAD = re.compile(rb"[ \t]*(?:[\r\n\0\x1a]|\Z|%b|%b)" % (_BOM, _START))
_RESUME = re.compile(_START)
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/]")


class Entry(NamedTuple):
    """A sound entry. ``text`` is all of it before the payload, and ``line`` its first line."""

    line: int
    text: bytes
    comment: Comment
    position: int
    time_s: int
    axis: Axis
    packed: bytes


class Text(NamedTuple):
    """Anything else. An "entry" here is the start of an unsound one, and junk the rest of it."""

    line: int
    text: bytes
    kind: Literal["blank", "header", "entry", "junk"]
    cause: str = ""
    position: int | None = None


class LimitError(ValueError):
    """The text is past a stated limit."""


class Scanner:
    """Yields the tokens of text that arrives in chunks."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._data = b""
        self._at = 0
        self._line = 1
        self._after_return = False
        self._any_entry = False

    def __iter__(self) -> Iterator[Entry | Text]:
        while self._fill(LOOK_AHEAD):
            data, at = self._data, self._at
            end = at + LOOK_AHEAD
            if match := _BLANK.match(data, at, end):
                yield self._text(match.end(), "blank")
            elif match := COMMENT.match(data, at, end):
                yield self._entry(read_comment(match), match.end())
            elif data[at] == ord(";") and (match := self._header(end)):
                yield self._text(match.end(), "header")
            elif data[at] == ord("*") and (match := self._remark(end)):
                has_data = self._front(match.end())
                yield (
                    self._entry(Comment(), match.end())
                    if has_data
                    else self._text(match.end(), "blank")
                )
            else:
                yield self._junk()

    def _fill(self, size: int) -> bool:
        """Have ``size`` bytes ahead, or all there are, and say whether there are any."""
        while len(self._data) - self._at < size and (chunk := next(self._chunks, b"")):
            self._data, self._at = self._data[self._at :] + chunk, 0
        return self._at < len(self._data)

    def _take(self, stop: int) -> bytes:
        text, self._at = self._data[self._at : stop], stop
        split_crlf = self._after_return and text.startswith(b"\n")
        self._line += text.count(b"\n") - split_crlf
        if b"\r" in text:
            self._line += text.count(b"\r") - text.count(b"\r\n")
        self._after_return = text.endswith(b"\r")
        return text

    def _text(self, stop: int, kind: Literal["blank", "header"]) -> Text:
        return Text(self._line, self._take(stop), kind)

    def _header(self, end: int) -> re.Match[bytes] | None:
        return _REMARK.match(self._data, self._at, end)

    def _remark(self, end: int) -> re.Match[bytes] | None:
        """Match an old file's free comment, but not a garbled comment line of the usual kind."""
        match = _REMARK.match(self._data, self._at, end)
        return None if match and re.search(rb"swpos|adcm", match[0]) else match

    def _front(self, comment_end: int) -> re.Match[bytes] | None:
        end = self._at + LOOK_AHEAD
        gap = _BLANK.match(self._data, comment_end, end)
        return gap and FRONT.match(self._data, gap.end(), end)

    def _entry(self, comment: Comment, comment_end: int) -> Entry | Text:
        line, front = self._line, self._front(comment_end)
        if front is None:
            cause = "the data line is missing, or garbled before its payload"
            gap = _BLANK.match(self._data, comment_end, self._at + LOOK_AHEAD)
            text = self._take(gap.end() if gap else comment_end)
            return Text(self._line, text, "entry", cause, comment.position)
        text = self._take(front.end())
        position = int(front[5])
        try:
            if comment.position not in (position, None):
                raise ValueError(f"swpos is {position} here but {comment.position} in the comment")
            time_s = read_stamp(*front.group(1, 2, 3, 4))
            axis = self._axis(comment, front)
            packed = self._payload(4 * axis.n_channels)
        except LimitError:
            raise
        except ValueError as error:
            return Text(self._line, text, "entry", str(error), comment.position)
        self._any_entry = True
        return Entry(line, text, comment, position, time_s, axis, packed)

    def _axis(self, comment: Comment, front: re.Match[bytes]) -> Axis:
        count = comment.n_channels
        if (count or 0) <= MAX_CHANNELS:
            axis = read_axis(count, *front.group(6, 7, 8))
            count = axis.n_channels
        if count is not None and count > MAX_CHANNELS:
            # After sound entries this is damage, which must not cost the file its cycles.
            error = ValueError if self._any_entry else LimitError
            raise error(f"{count} channels are more than the limit of {MAX_CHANNELS}")
        return axis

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
        match = _RESUME.search(data, at + 1)
        # Short of the end, where the start of a comment line might be cut in two.
        stop = match.start() if match else len(data) - 32 * (len(data) - at >= LOOK_AHEAD)
        cause = "the text is not an ACQ entry"
        if data[at] == 0:
            cause = "there is a run of NUL bytes"
        elif FRONT.match(data, at, at + LOOK_AHEAD):
            cause = "the data line has no comment line"
        elif data[at] in b"#*":
            cause = "the comment line is cut short or garbled"
        return Text(self._line, self._take(stop), "junk", cause)

    @property
    def line(self) -> int:
        """The line that the cursor is on, from 1."""
        return self._line

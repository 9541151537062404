"""Tokens put together into whole cycles, with an account of everything else."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pybase64

from edges_archive.ingest._acq._header import Headers
from edges_archive.ingest._acq._scan import AcqEntry, Text

MAX_SPAN_S = 120
MAX_PROBLEMS = 100_000
# Blank lines and remarks between a cycle's entries wait with them, up to this much.
_MAX_HELD_BYTES = 1 << 20

Cycle = tuple[AcqEntry, AcqEntry, AcqEntry]


@dataclass
class _Loss:
    """A stretch that gives no cycle. It ends where the next cycle, whole or not, begins."""

    line: int
    cause: str
    entries: int


class Assembler:
    """Yields whole cycles, and between them the text that belongs to none, in the file's order."""

    def __init__(self) -> None:
        self.headers = Headers()
        self.problems: list[tuple[int | None, str]] = []
        self.n_cycles = 0
        self.is_acq = False
        self._entries: list[AcqEntry] = []
        self._held = bytearray()
        self._loss: _Loss | None = None
        self._unlisted = 0
        self._noted: set[str] = set()

    def assemble(self, tokens: Iterable[AcqEntry | Text]) -> Iterator[Cycle | bytes]:
        """Consume a file's tokens. ``problems`` is complete afterwards."""
        for token in tokens:
            if isinstance(token, AcqEntry):
                yield from self._entry(token)
            else:
                yield from self._text(token)
        if self._entries:
            yield from self._lose(self._entries[0].line, "the file ends inside a cycle")
        self._close_loss()
        if self._unlisted:
            self.problems.append((None, f"{self._unlisted} further losses are not listed"))
        if not self.n_cycles:
            self.problems.append((None, "the file holds no whole cycle"))

    def _entry(self, entry: AcqEntry) -> Iterator[Cycle | bytes]:
        self.is_acq = True
        self.headers.end()
        if entry.position == 0:
            yield from self._begin_cycle()
        elif cause := self._fault(entry):
            yield from self._lose(entry.line, cause, entries=1)
            yield _text_of(entry)
            return
        if self._held:
            entry = entry._replace(text=bytes(self._held) + entry.text)
            self._held.clear()
        self._entries.append(entry)
        if entry.position == 2:
            source, load, noise = self._entries
            self._entries = []
            self.headers.use(self.n_cycles, source.line, source.comment.data_drops is not None)
            self._note_doubts((source, load, noise))
            self.n_cycles += 1
            yield source, load, noise

    def _text(self, token: Text) -> Iterator[bytes]:
        if token.kind == "blank":
            if self._entries and len(self._held) < _MAX_HELD_BYTES:
                self._held += token.text
                return
            if self._entries:
                yield from self._lose(token.line, "a long gap interrupts the cycle")
        elif token.kind == "header":
            if self._entries:
                yield from self._lose(token.line, "a header interrupts the cycle")
            if self.headers.add(token.text, token.line):
                self.is_acq = True
                self._close_loss()
        else:
            if token.kind == "entry":
                self.is_acq = True
                self.headers.end()
            if token.position == 0:
                yield from self._begin_cycle()
            yield from self._lose(token.line, token.cause, entries=token.kind == "entry")
        yield token.text

    def _note_doubts(self, cycle: Cycle) -> None:
        for entry in cycle:
            if entry.doubt:
                self._note_once(entry.line + 1, f"{entry.doubt}; the printed width is ignored")
            if abs(entry.comment.adcmax) > 1 or abs(entry.comment.adcmin) > 1:
                self._note_once(
                    entry.line, "adcmax or adcmin is beyond full scale; kept as written"
                )

    def _note_once(self, line: int, message: str) -> None:
        if message not in self._noted and len(self.problems) < MAX_PROBLEMS:
            self._noted.add(message)
            self.problems.append((line, message))

    def _begin_cycle(self) -> Iterator[bytes]:
        if self._entries:
            cause = f"the cycle has no position {len(self._entries)}"
            yield from self._lose(self._entries[0].line, cause)
        self._close_loss()

    def _fault(self, entry: AcqEntry) -> str | None:
        """Return why an entry cannot join those before it."""
        if entry.position != len(self._entries):
            return f"position {entry.position} comes where position {len(self._entries)} is due"
        first = self._entries[0]
        if entry.time_s < self._entries[-1].time_s:
            return "the stamps of the cycle decrease"
        if entry.time_s - first.time_s > MAX_SPAN_S:
            return (
                f"the stamps of the cycle span {entry.time_s - first.time_s} s, over {MAX_SPAN_S}"
            )
        if entry.axis != first.axis:
            return "the positions of the cycle differ in their channels"
        if entry.comment.form != first.comment.form:
            return "the comment lines of the cycle differ in their fields"
        stamps = {entry.time_s, *(earlier.time_s for earlier in self._entries)}
        # Three different stamps are sound: read-acq writes pxspec's cycles in fastspec's form.
        if entry.comment.data_drops is not None and entry.position == 2 and len(stamps) == 2:
            return "entries are missing: fastspec gives a cycle one stamp, and this has two"
        return None

    def _lose(self, line: int, cause: str, entries: int = 0) -> Iterator[bytes]:
        """Give up the entries that were waiting. A loss is named for the first fault in it."""
        self._loss = self._loss or _Loss(line, cause, 0)
        self._loss.entries += len(self._entries) + entries
        yield from map(_text_of, self._entries)
        if self._held:
            yield bytes(self._held)
        self._entries = []
        self._held.clear()

    def _close_loss(self) -> None:
        loss, self._loss = self._loss, None
        if loss is None:
            return
        if len(self.problems) >= MAX_PROBLEMS:
            self._unlisted += 1
            return
        if loss.entries == 0:
            done = "skipped it"
        elif loss.entries == 1:
            done = "dropped 1 entry outside any whole cycle"
        else:
            done = f"dropped {loss.entries} entries outside any whole cycle"
        self.problems.append((loss.line, f"{loss.cause}; {done}"))


def _text_of(entry: AcqEntry) -> bytes:
    return entry.text + pybase64.b64encode(entry.packed)

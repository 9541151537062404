"""What an ingest tells its user: the result, and the warnings about what it decided."""

import logging
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from edges_archive.ingest._discovery import InputFile
from edges_archive.ingest._engine.repeats import Overlaps, count_repeated
from edges_archive.store._journal import Occurrence, RetractedFile
from edges_archive.store._support import counted, printable

_MOST_LINES = 20
_MOST_NAMED = 3

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True, repr=False)
class Ingested:
    """What an ingest did. Printing it gives a summary.

    Attributes
    ----------
    added : list of str
        The files that were new, or known but at a new path. Grown and corrected files are here.
    updated : list of str
        The files that were read again, with other options or to heal them.
    unchanged : list of str
        The files that the archive had already.
    skipped : list of str
        A line for each file that was passed over, with the cause.
    refused : list of str
        A line for each file that should have been read and could not be, with the cause.
    kinds : collections.Counter
        The number of added files of each kind.
    n_integrations : int
        The number of cycles that the archive did not hold before.
    superseded : list of str
        A line for each stored file whose place was taken by a grown or corrected one.
    outdated_runs : list of str
        If files were superseded or updated: the runs, as ``name@version``, that would come out
        differently today. They keep their results until they are run again.
    """

    added: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    n_integrations: int = 0
    superseded: list[str] = field(default_factory=list)
    outdated_runs: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Ingested: {self._counts()}>"

    def __str__(self) -> str:
        lines = [self._counts()]
        lines += [f"superseded {line}" for line in self.superseded[:_MOST_LINES]]
        if len(self.superseded) > _MOST_LINES:
            lines.append(
                f"and {len(self.superseded) - _MOST_LINES} more, in the view supersessions"
            )
        if self.outdated_runs:
            runs = _listed(self.outdated_runs, _MOST_LINES)
            lines.append(f"these runs are now out of date, until they are run again: {runs}")
        return "\n".join(map(printable, lines))

    def _counts(self) -> str:
        added = f"added {counted(len(self.added), 'file')}"
        if self.kinds:
            kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(self.kinds.items()))
            added += f" ({kinds})"
        if self.n_integrations:
            added += f" with {counted(self.n_integrations, 'new cycle')}"
        counts = [added]
        for name in ("superseded", "updated", "unchanged", "skipped", "refused"):
            if files := getattr(self, name):
                counts.append(f"{len(files)} {name}")
        return "; ".join(counts)


class Namesakes:
    """Gathers the files that were stored beside a namesake, for one warning per given path."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._lines: dict[str, list[str]] = defaultdict(list)

    def add(self, found: InputFile, path: str, other: Occurrence) -> None:
        """Note that a file went to ``path``, beside other content of the same name."""
        self._lines[found.given_as].append(f"{path} beside {other.path} ({other.file_id})")

    def warn(self) -> None:
        """Say that both count, and give the command that supersedes the earlier ones."""
        for given, lines in self._lines.items():
            command = shlex.join(["edges-archive", "ingest", str(self._root), given, "--supersede"])
            _log.warning(
                "%s: %s the name of other content, which is not known to be from the same place "
                "on disk, so both are kept: %s. To replace the earlier with the new, run: %s",
                given,
                _files_have(len(lines)),
                _listed(lines, _MOST_NAMED),
                command,
            )


def warn_of_retraction(found: InputFile, retracted: RetractedFile, is_same_content: bool) -> None:
    """Say that an ingest adds what was retracted, and quote the reason."""
    when_and_why = f'on {retracted.commit.time_utc[:10]} ("{retracted.reason}")'
    if is_same_content:
        what = f"it was retracted {when_and_why}, and this ingest brings it back"
    else:
        what = f"an earlier version was retracted {when_and_why}, and this ingest adds the new one"
    _log.warning(
        "%s: %s; to keep it out, retract it again, and move it away or end its name with .invalid",
        found.label,
        what,
    )


def warn_of_overlaps(label: str, overlaps: Overlaps, path_of: Callable[[str], str]) -> None:
    """Say which of a file's cycles other files hold too, and what is done about it."""
    if overlaps.repeats:
        holders = [path_of(repeat.of_file_id) or "this file" for repeat in overlaps.repeats]
        _log.warning(
            "%s: it repeats %s of %s; each counts once",
            label,
            counted(count_repeated(overlaps.repeats), "cycle"),
            _listed(holders, _MOST_NAMED),
        )
    for file_id, repeat in overlaps.taken_over.items():
        _log.warning(
            "%s: it repeats %s of %s; each counts once, from this file "
            "(of two copies, the flagged one is used, or else the raw or the wider one)",
            label,
            counted(count_repeated([repeat]), "cycle"),
            path_of(file_id),
        )
    for file_id in overlaps.unused_flags:
        _log.warning(
            "%s and %s are copies that each have flags which the other lacks; only those of the "
            "one with more flags are used, so merge them, or retract the unwanted copy",
            label,
            path_of(file_id),
        )
    for file_id in overlaps.unused_channels:
        _log.warning(
            "%s and %s are copies, and the one with more flags, which is used, has only part of "
            "the band; retract it to use the other's channels",
            label,
            path_of(file_id),
        )
    for file_id, count in overlaps.clashes.items():
        _log.warning(
            "%s: %d cycles have the times of cycles in %s but other values; both are kept, so "
            "retract the wrong one, or select one by its file_id",
            label,
            count,
            path_of(file_id),
        )


def _files_have(count: int) -> str:
    if count == 1:
        return "1 file has"
    return f"{count} files have"


def _listed(names: list[str], most: int) -> str:
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text

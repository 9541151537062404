"""What the commands that flag and assign have in common."""

import msgspec

from edges_archive.store._journal import Assignment, ManualFlag, State, outdated_runs
from edges_archive.store._support import ArchiveError, make_id, printable

_MOST_LISTED = 8


def required_reason(reason: str) -> str:
    """Return a reason, refusing a blank one."""
    if not reason.strip():
        raise ArchiveError("give a reason, so that others can tell why")
    return reason.strip()


def new_id(prefix: str, state: State, entry: ManualFlag | Assignment) -> str:
    """Return a short id for an entry. The letter in front stops a spreadsheet reading a number."""
    return prefix + make_id(state.head_sha256, msgspec.json.encode(entry).decode())[:9]


def runs_changed_by(state: State, cause: str) -> tuple[str, ...]:
    """Return the runs that are out of date for this cause."""
    return tuple(run.label for run in outdated_runs(state) if cause in run.causes)


def with_outdated(message: str, outdated: tuple[str, ...]) -> str:
    """Return a command's message, with a line on the runs that it leaves out of date."""
    lines = [message]
    if outdated:
        names = ", ".join(outdated[:_MOST_LISTED])
        if len(outdated) > _MOST_LISTED:
            names += f" and {len(outdated) - _MOST_LISTED} more"
        lines.append(f"Out of date until the recipe is run again: {names}")
    return "\n".join(map(printable, lines))

"""Withdrawing files and runs. Their records stay, and so do their data until a clean-up."""

from collections.abc import Sequence
from dataclasses import dataclass

from edges_archive.store._journal import Retraction, Run, State, label, lineage_ids
from edges_archive.store._store import Store
from edges_archive.store._support import ArchiveError, SelectionError, printable, suggest

_MOST_LISTED = 8


@dataclass(frozen=True, repr=False)
class Retracted:
    """What was withdrawn. ``affected_runs`` used one of the files, and stay as they were made."""

    files: tuple[str, ...]
    runs: tuple[str, ...]
    affected_runs: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"retracted file {path}" for path in self.files]
        lines += [f"retracted run {run}" for run in self.runs]
        if self.affected_runs:
            lines.append(
                "these runs used a retracted file, and keep their results until they are run "
                f"again or retracted: {', '.join(self.affected_runs)}"
            )
        return "\n".join(map(printable, lines))

    __repr__ = __str__


def retract_files(
    store: Store, files: Sequence[str], runs: Sequence[str], reason: str
) -> Retracted:
    """Withdraw all that is named in one commit, or nothing. The caller holds the writer lock."""
    if not reason.strip():
        raise ArchiveError("a retraction needs a reason")
    if not files and not runs:
        raise SelectionError("name a file or a run to retract")
    reason = reason.strip().encode(errors="replace").decode()
    state = store.state()
    file_ids = _with_members(state, {_find_file(state, name) for name in files})
    versions = _with_parts(state, [_find_run(state, name) for name in runs])
    paths = sorted(path for file_id, path in state.occurrences if file_id in file_ids)
    entries = [Retraction(reason=reason, file_id=file_id) for file_id in sorted(file_ids)]
    entries += [Retraction(reason=reason, run=run.run, version=run.version) for run in versions]
    store.commit("retract", entries)
    users = (run for run in state.runs.values() if file_ids and file_ids & _inputs(state, run))
    return Retracted(tuple(paths), tuple(map(label, versions)), tuple(map(label, users)))


def _inputs(state: State, run: Run) -> set[str]:
    return lineage_ids(state, [run])[1]


def _find_file(state: State, name: str) -> str:
    """Return the one file with this id, hash or path, or else with a path that ends so."""
    exact = {k for k, reading in state.files.items() if name in (k, reading.sha256)}
    places = [key for key in state.occurrences if key[0] in exact or key[1] == name]
    places = places or [key for key in state.occurrences if key[1].endswith(f"/{name}")]
    found = exact or {file_id for file_id, _ in places}
    if len(found) == 1:
        return found.pop()
    if found:
        listed = ", ".join(f"{path} ({file_id})" for file_id, path in places[:_MOST_LISTED])
        raise SelectionError(f"{name!r} is {len(found)} files; give the id of one: {listed}")
    for file_id, path in (key for key in state.born if isinstance(key, tuple)):
        if isinstance(path, str) and (name == file_id or f"/{path}".endswith(f"/{name}")):
            raise SelectionError(f"{name} was retracted already; see the view retractions")
    raise SelectionError(f"no file {name!r}; {suggest(name, (p for _, p in state.occurrences))}")


def _with_members(state: State, file_ids: set[str]) -> set[str]:
    """Add the files that were found only inside these, which are then containers."""
    inside = tuple(f"{path}/" for file_id, path in state.occurrences if file_id in file_ids)
    outside = {file_id for file_id, path in state.occurrences if not path.startswith(inside)}
    return file_ids | ({file_id for file_id, _ in state.occurrences} - outside)


def _find_run(state: State, name: str) -> Run:
    run = state.find_run(name)
    # A bare name would mean another version each time that the command was repeated.
    if "@" not in name and state.next_version(name) > 2:
        known = ", ".join(label(other) for other in state.runs.values() if other.run == name)
        raise SelectionError(f"run {name!r} has had several versions; name one of {known}")
    return run


def _with_parts(state: State, named: list[Run]) -> list[Run]:
    """Add the parts of each study that is left with no version."""
    chosen = {label(run): run for run in named}
    left = {run.run for run in state.runs.values() if label(run) not in chosen}
    gone = {run.run for run in named} - left
    parts = {label(run): run for run in state.runs.values() if run.origin.get("study") in gone}
    return list((chosen | parts).values())

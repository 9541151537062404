"""Warnings that need several files: clocks that do not agree, and metadata that do not."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from edges_archive.store._files import read_table
from edges_archive.store._journal import Reading, Role, State
from edges_archive.store._support import DamageError

Doubt = tuple[str, str]
Span = tuple[datetime, datetime]

_KIT_OF = {"receiver": "resistance_f", "switch": "resistance_m"}
_NOT_APPLIED = ("include", "prefer", "invalid", "entirely_invalid")
# A cycle lasts this long after its stamp, and a logger reads about as often.
_SLACK = timedelta(minutes=1)


@dataclass(frozen=True)
class _Place:
    path: str
    role: Role
    reading: Reading
    is_new: bool


def cross_check(root: Path, state: State, file_ids: Collection[str]) -> list[Doubt]:
    """Return (file id, message) for each doubt that involves one of these files."""
    observations: dict[str | None, list[_Place]] = defaultdict(list)
    new = set(file_ids)
    for (file_id, path), found in sorted(state.occurrences.items(), key=lambda item: item[0][::-1]):
        reading = state.files.get(file_id)
        if reading and reading.kind in ("acq", "thermistor", "metadata"):
            place = _Place(path, found.role, reading, file_id in new)
            observations[found.role.observation].append(place)
    doubts: list[Doubt] = []
    for places in observations.values():
        metadata = [place for place in places if place.reading.kind == "metadata"]
        doubts += [*_clocks(root, places), *_match_resistances(metadata)]
        doubts += [*_rivals(metadata), *_not_applied(metadata)]
    return list(dict.fromkeys(doubts))


def _clocks(root: Path, places: list[_Place]) -> Iterator[Doubt]:
    for log in places:
        if log.reading.kind != "thermistor" or log.role.source is None:
            continue
        spectra = [place for place in places if _are_of_one_run(place, log)]
        if not any(place.is_new for place in (log, *spectra)):
            continue
        spans = [span for place in spectra if (span := _spectra_span(place.reading))]
        logged = _logged_span(root, log.reading) if spans else None
        if logged is None or any(_overlap(logged, span) for span in spans):
            continue
        nearest = min(spans, key=lambda span: abs(span[0] - logged[0]))
        offset = log.reading.options.get("utc_offset_hours", 0.0)
        fitting = round(offset + (logged[0] - nearest[0]) / timedelta(hours=1))
        advice = (
            f"with --utc-offset-hours {fitting} they would start together"
            if abs(fitting) <= 14
            else "check --date-order and --utc-offset-hours"
        )
        yield (
            log.reading.file_id,
            f"{log.path}: the readings ({_spelt(logged)}, taking the logger's clock as "
            f"UTC{offset:+g}) do not overlap the spectra ({_spelt(nearest)}); {advice}",
        )


def _are_of_one_run(spectra: _Place, log: _Place) -> bool:
    runs = {spectra.role.run_number, log.role.run_number} - {None}
    same_load = spectra.role.source == log.role.source and spectra.role.layout != "edges3"
    return spectra.reading.kind == "acq" and same_load and len(runs) < 2


def _spectra_span(reading: Reading) -> Span | None:
    first, last = reading.metadata.get("first_utc"), reading.metadata.get("last_utc")
    return (datetime.fromisoformat(first), datetime.fromisoformat(last)) if first and last else None


def _logged_span(root: Path, reading: Reading) -> Span | None:
    blobs = [blob for blob in reading.blobs if blob.table == "thermistor"]
    try:
        times = [
            time for b in blobs for time in read_table(root, b)["time_utc"].to_pylist() if time
        ]
    except DamageError:  # that is for `verify` to report
        return None
    return (min(times), max(times)) if times else None


def _overlap(one: Span, other: Span) -> bool:
    return one[0] <= other[1] + _SLACK and other[0] <= one[1] + _SLACK


def _spelt(span: Span) -> str:
    return f"{span[0]:%Y-%m-%d %H:%M} to {span[1]:%Y-%m-%d %H:%M} UTC"


def _match_resistances(metadata: list[_Place]) -> Iterator[Doubt]:
    for definition in metadata:
        measured = definition.reading.metadata.get("measurements")
        for folder in metadata if isinstance(measured, dict) else ():
            used = folder.reading.metadata.get("calkit_match_resistance")
            other = definition.reading.metadata["measurements"].get(
                _KIT_OF.get(folder.role.source or "")
            )
            if isinstance(other, dict):
                other = other.get(str(folder.role.run_number or 1))
            if None not in (used, other) and used != other and (definition.is_new or folder.is_new):
                yield (
                    definition.reading.file_id,
                    f"{definition.path} gives the match of {folder.role.sweep_set} as {other} ohm, "
                    f"but {folder.path} gives {used} ohm; the folder's own file wins, so "
                    f"{used} ohm is used",
                )


def _rivals(metadata: list[_Place]) -> Iterator[Doubt]:
    """Find two files that describe one folder, or one observation, differently."""
    first: dict[tuple[str | None, str | None], _Place] = {}
    for place in metadata:
        other = first.setdefault((place.role.source, place.role.sweep_set), place)
        ours, theirs = place.reading.metadata, other.reading.metadata
        keys = sorted(key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key])
        if keys and place.role.observation and (place.is_new or other.is_new):
            yield (
                place.reading.file_id,
                f"{place.path} ({place.reading.file_id}) and {other.path} "
                f"({other.reading.file_id}) disagree on {', '.join(keys)}; recipes take the "
                "first by path, so retract the wrong one",
            )


def _not_applied(metadata: list[_Place]) -> Iterator[Doubt]:
    for place in metadata:
        keys = [key for key in _NOT_APPLIED if place.reading.metadata.get(key)]
        if keys and place.is_new:
            yield (
                place.reading.file_id,
                f"{place.path}: {', '.join(keys)} is kept in the file's metadata but not applied; "
                "choose the files in the recipe",
            )

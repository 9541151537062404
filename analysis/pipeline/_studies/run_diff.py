"""Why two runs differ."""

import html
import json
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edges_archive.analysis._basics import Times
from edges_archive.analysis.pipeline._definition import SELECT, SELECTION, canonical, known_step
from edges_archive.analysis.pipeline._execution import SHORTCUT_TABLES
from edges_archive.analysis.pipeline._results import StoredRun, fitted_values
from edges_archive.analysis.pipeline._studies.spectrum_difference import differences, rms
from edges_archive.catalog import Catalog, Lineage, RunNight, lineage_of
from edges_archive.store._support import counted, printable

# For each thing that changed, its value before and after, with None for absent.
Changes = Mapping[str, tuple[Any, Any]]
_MOST_LISTED = 20


@dataclass(frozen=True)
class RunDiff:
    """What changed from one run to another. Printing it gives what the command shows.

    Each mapping of changes gives (before, after), with None for absent.

    Attributes
    ----------
    runs : (str, str)
        The two runs, as ``name@version``.
    settings : mapping
        The changes of settings, by ``STEP.KEY``, among the steps that both runs have.
    steps : mapping
        The steps that only one run has, or whose function or version changed.
    software : mapping
        The changes of the programs and libraries that made the products.
    files_gained, files_lost : tuple of str
        The raw files that only the second run, or only the first, read.
    nights_gained, nights_lost : tuple of str
        The nights that only one run keeps: a date, or a time if two spectra share the date.
    cycles_gained, cycles_lost : int
        How many raw cycles only one run keeps.
    first_different_step : str or None
        The first step whose output differs, or None if all are identical.
    change_mk : mapping
        The change of the final spectrum in mK: its "rms" and "largest" value, and the
        "residual_rms" and "residual_largest" that five LinPhys terms leave of it.
    fits : mapping
        The changes of the fitted parameters.
    reasons : mapping
        For each night gained or lost, why the other run does not keep it.
    flags_gained, flags_lost : tuple of str
        The manual flags that only one run applied, each with its reason.
    calibrations : mapping
        The changes of the inputs that were assigned by date, by role and first night.
    """

    runs: tuple[str, str]
    settings: Changes
    steps: Changes
    software: Changes
    files_gained: tuple[str, ...]
    files_lost: tuple[str, ...]
    nights_gained: tuple[str, ...]
    nights_lost: tuple[str, ...]
    cycles_gained: int
    cycles_lost: int
    first_different_step: str | None
    change_mk: Mapping[str, float]
    fits: Changes
    reasons: Mapping[str, str] = field(default_factory=dict)
    flags_gained: tuple[str, ...] = ()
    flags_lost: tuple[str, ...] = ()
    calibrations: Changes = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join(map(printable, self._lines()))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _lines(self) -> Iterator[str]:
        yield f"From {self.runs[0]} to {self.runs[1]}"
        yield from _change_lines("Settings", self.settings)
        yield from _change_lines("Steps", self.steps)
        yield from _change_lines("Software", self.software)
        yield from _change_lines("Assigned inputs", self.calibrations)
        for title, flags in (("gained", self.flags_gained), ("lost", self.flags_lost)):
            if flags:
                yield f"Manual flags {title} ({len(flags)}):"
                yield from (f"  {flag}" for flag in flags)
        yield from _list_line("Files gained", self.files_gained)
        yield from _list_line("Files lost", self.files_lost)
        yield from _list_line("Nights gained", self.nights_gained)
        yield from self._reason_lines(self.nights_gained, self.runs[0])
        yield from _list_line("Nights lost", self.nights_lost)
        yield from self._reason_lines(self.nights_lost, self.runs[1])
        if self.cycles_gained or self.cycles_lost:
            yield f"Kept cycles: {self.cycles_gained:,} gained, {self.cycles_lost:,} lost"
        if self.first_different_step is None:
            yield "Every step's output is identical."
            return
        yield f"First step whose output differs: {self.first_different_step}"
        if self.change_mk:
            # Four digits, and no exponent for the tens of kelvin that other nights can bring.
            mk = {key: f"{float(f'{value:.4g}'):g}" for key, value in self.change_mk.items()}
            yield f"Final spectrum: {mk['rms']} mK RMS, {mk['largest']} mK at most"
            yield (
                f"After a foreground fit: {mk['residual_rms']} mK RMS, "
                f"{mk['residual_largest']} mK at most"
            )
        yield from _change_lines("Fit", self.fits)

    def _reason_lines(self, nights: tuple[str, ...], run: str) -> Iterator[str]:
        reasons = Counter(self.reasons[night] for night in nights if night in self.reasons)
        for reason, count in reasons.most_common(_MOST_LISTED):
            yield f"  {counted(count, 'night')}, in {run}: {reason}"
        if len(reasons) > _MOST_LISTED:
            yield "  and other reasons, which the view run_nights lists"


def _list_line(title: str, items: tuple[str, ...]) -> Iterator[str]:
    if items:
        more = ", ..." if len(items) > _MOST_LISTED else ""
        yield f"{title} ({len(items)}): {', '.join(items[:_MOST_LISTED])}{more}"


def _change_lines(title: str, changes: Changes) -> Iterator[str]:
    if changes:
        yield f"{title}:"
    for key, (before, after) in changes.items():
        yield f"  {key}: {_spelt(before)} -> {_spelt(after)}"


def _spelt(value: object) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value)


@dataclass(frozen=True, kw_only=True)
class _RunFacts:
    """What is compared of one run."""

    settings: dict[str, object]
    steps: dict[str, str]
    software: dict[str, str]
    files: set[str]
    flags: set[str]
    nights: list[RunNight]
    fits: dict[str, float]


def diff(first: StoredRun, second: StoredRun) -> RunDiff:
    """Compare two stored runs."""
    catalog = Catalog(first.root, first.state)
    before, after = _facts(first, catalog), _facts(second, catalog)
    # A step that only one run has is reported once, not setting by setting.
    common = {SELECT, *(before.steps.keys() & after.steps.keys())}
    settings = _changes(before.settings, after.settings)
    nights_before, nights_after = _nights_by_name(before.nights, after.nights)
    kept_before = {name for name, night in nights_before.items() if night.kept}
    kept_after = {name for name, night in nights_after.items() if night.kept}
    reasons = {name: _why_not(nights_before.get(name)) for name in kept_after - kept_before}
    reasons |= {name: _why_not(nights_after.get(name)) for name in kept_before - kept_after}
    cycles_before, cycles_after = _kept_cycles(first), _kept_cycles(second)
    return RunDiff(
        runs=(first.label, second.label),
        settings={key: pair for key, pair in settings.items() if key.partition(".")[0] in common},
        steps=_changes(before.steps, after.steps),
        software=_changes(before.software, after.software),
        files_gained=tuple(sorted(after.files - before.files)),
        files_lost=tuple(sorted(before.files - after.files)),
        nights_gained=tuple(sorted(kept_after - kept_before)),
        nights_lost=tuple(sorted(kept_before - kept_after)),
        cycles_gained=int((~np.isin(cycles_after, cycles_before)).sum()),
        cycles_lost=int((~np.isin(cycles_before, cycles_after)).sum()),
        first_different_step=_first_different(first, second),
        change_mk=_change_mk(first, second),
        fits=_changes(before.fits, after.fits),
        reasons=dict(sorted(reasons.items())),
        flags_gained=tuple(sorted(after.flags - before.flags)),
        flags_lost=tuple(sorted(before.flags - after.flags)),
        calibrations=_assigned_changes(first, second, nights_before.keys() & nights_after.keys()),
    )


def _facts(stored: StoredRun, catalog: Catalog) -> _RunFacts:
    lineage = lineage_of(stored.state, stored.run)
    settings: dict[str, object] = {}
    for step in reversed(lineage.steps):
        settings.update(_flat(step.name, {**_added_defaults(step.function), **step.settings}))
    cuts = tomllib.loads(stored.run.recipe_toml).get(SELECT, {}).get("where", [])
    settings[f"{SELECT}.where"] = " AND ".join(" ".join(cut.split()) for cut in cuts) or None
    flags = [bound.flag for bound in stored.run.bindings.flags]
    return _RunFacts(
        settings=settings,
        steps={one.name: f"{one.function} version {one.version}" for one in lineage.steps[::-1]},
        software=_software(stored, lineage),
        files={f"{file.path} ({file.file_id})" for file in lineage.files},
        flags={f"{flag.flag_id}: {flag.reason} (by {flag.author or 'unknown'})" for flag in flags},
        nights=catalog.nights_of(stored.run),
        fits=_fits(stored),
    )


def _added_defaults(function: str) -> dict[str, object]:
    """Return the settings that a step leaves out of its record while they have their defaults."""
    step = known_step(function)
    return {name: canonical(step.settings[name].default) for name in step.added} if step else {}


def _flat(prefix: str, settings: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _flat(f"{prefix}.{key}", value)
        else:
            yield f"{prefix}.{key}", value


def _software(stored: StoredRun, lineage: Lineage) -> dict[str, str]:
    """Return each program's versions. Reused products may have been made by older ones."""
    commits = [stored.state.born[one] for step in lineage.steps for one in step.product_ids]
    versions: dict[str, list[str]] = {}
    for commit in sorted(commits, key=lambda commit: commit.sequence):
        for name, version in commit.software.items():
            if version not in versions.setdefault(name, []):
                versions[name].append(version)
    return {name: " and ".join(found) for name, found in versions.items()}


def _fits(stored: StoredRun) -> dict[str, float]:
    models = fitted_values(stored.root, stored.state, list(stored.state.products_of(stored.run)))
    fits = {}
    for position, (model, values) in enumerate(models.items()):
        for name, value in values.items():
            fits[name if position == 0 else f"{name} of {model}"] = float(f"{value:.6g}")
    return fits


def _changes(before: Mapping[str, object], after: Mapping[str, object]) -> Changes:
    keys = dict.fromkeys([*before, *after])
    return {k: (before.get(k), after.get(k)) for k in keys if before.get(k) != after.get(k)}


def _nights_by_name(
    first: list[RunNight], second: list[RunNight]
) -> tuple[dict[str, RunNight], dict[str, RunNight]]:
    """Name each night by its date, or by its time where two spectra share a date."""
    shared = set()
    for nights in (first, second):
        counts = Counter(night.night for night in nights)
        shared |= {date for date, count in counts.items() if count > 1}
    # Each run may also have selected a different one of two such spectra.
    stamps = {night.night: night.night_id for night in first if night.night_id != night.night}
    for night in second:
        if night.night_id not in (night.night, stamps.get(night.night, night.night_id)):
            shared.add(night.night)

    def by_name(nights: list[RunNight]) -> dict[str, RunNight]:
        return {one.night_id if one.night in shared else one.night: one for one in nights}

    return by_name(first), by_name(second)


def _why_not(night: RunNight | None) -> str:
    return "not selected" if night is None else night.reason or "not kept"


def _assigned_changes(first: StoredRun, second: StoredRun, nights: set[str]) -> Changes:
    """Return each change of an assigned input, once for all the nights that it affects."""
    before, after = (
        {night: season.sources for season in stored.run.bindings.seasons for night in season.nights}
        for stored in (first, second)
    )
    affected: dict[tuple[str, str | None, str | None], list[str]] = {}
    for night in sorted({name[: len("2016-09-06")] for name in nights}):
        for role, (old, new) in _changes(before.get(night, {}), after.get(night, {})).items():
            affected.setdefault((role, old, new), []).append(night)
    return {
        f"{role}, for {counted(len(dates), 'night')} from {dates[0]}": (old, new)
        for (role, old, new), dates in affected.items()
    }


def _kept_cycles(stored: StoredRun) -> Times:
    """Return the times of the kept cycles, so that the same cycle in another file is no change."""
    tables = stored.tables(SELECTION, "selections") if SELECTION in stored.steps else []
    times = [table["time_utc"][table["kept"]] for table in tables]
    return np.concatenate([np.array([], "datetime64[us]"), *times])


def _first_different(first: StoredRun, second: StoredRun) -> str | None:
    # The second run's steps, with each that only the first has placed after its predecessor.
    order = list(second.steps)
    place = 0
    for name in first.steps:
        if name not in order:
            order.insert(place, name)
        place = order.index(name) + 1
    for name in order:
        if _content(first, name) != _content(second, name):
            return name
    return None


def _content(stored: StoredRun, step: str) -> list[object]:
    products = stored.steps.get(step, [])
    if step == SELECT and products and products[0].night:
        return [product.product_id for product in products]  # a raw selection stores no table
    return [
        (one.night, [blob.sha256 for blob in one.blobs if blob.table not in SHORTCUT_TABLES])
        for one in products
        if one.blobs
    ]


def _change_mk(first: StoredRun, second: StoredRun) -> dict[str, float]:
    first_step, second_step = first.final_step(), second.final_step()
    if first_step is None or second_step is None:
        return {}
    found = differences(first.spectra(first_step), second.spectra(second_step)).values()
    if not found:
        return {}
    whole = 1e3 * np.concatenate([one.difference_k for one in found])
    left = 1e3 * np.concatenate([one.residual_k for one in found])
    return {
        "rms": rms(whole),
        "largest": float(abs(whole).max()),
        "residual_rms": rms(left),
        "residual_largest": float(np.fmax.reduce(abs(left))),
    }

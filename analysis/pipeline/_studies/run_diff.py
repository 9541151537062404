"""Why two runs differ."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.analysis.pipeline._definition import SELECT, SELECTION
from edges_archive.analysis.pipeline._results import StoredRun, fitted_values
from edges_archive.analysis.pipeline._studies.spectrum_difference import differences, rms
from edges_archive.catalog import lineage_of
from edges_archive.store._support import printable

Changes = Mapping[str, tuple[Any, Any]]
_MOST_LISTED = 20


@dataclass(frozen=True)
class RunDiff:
    """What changed from one run to another. Printing it gives what the command shows.

    The mappings give (before, after), with None for absent. Nights are those that reach the
    average, and cycles those that passed the filters. ``change_mk`` has the RMS and the largest
    change of the final spectrum, and of what a five-term foreground leaves of that change.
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

    def __str__(self) -> str:
        return "\n".join(map(printable, self._lines()))

    __repr__ = __str__

    def _lines(self) -> Iterator[str]:
        yield f"From {self.runs[0]} to {self.runs[1]}"
        for title in ("settings", "steps", "software"):
            yield from _change_lines(title.capitalize(), getattr(self, title))
        for title in ("files_gained", "files_lost", "nights_gained", "nights_lost"):
            if items := getattr(self, title):
                more = ", ..." * (len(items) > _MOST_LISTED)
                label = title.capitalize().replace("_", " ")
                yield f"{label} ({len(items)}): {', '.join(items[:_MOST_LISTED])}{more}"
        if self.cycles_gained or self.cycles_lost:
            yield f"Kept cycles: {self.cycles_gained:,} gained, {self.cycles_lost:,} lost"
        if self.first_different_step is None:
            yield "Every step's output is identical."
            return
        yield f"First step whose output differs: {self.first_different_step}"
        # Four digits, and no exponent for the tens of kelvin that other nights can bring.
        if change := {key: f"{float(f'{mk:.4g}'):g}" for key, mk in self.change_mk.items()}:
            yield f"Final spectrum: {change['rms']} mK RMS, {change['largest']} mK at most"
            yield (
                f"After a foreground fit: {change['residual_rms']} mK RMS, "
                f"{change['residual_largest']} mK at most"
            )
        yield from _change_lines("Fit", self.fits)


def diff(first: StoredRun, second: StoredRun) -> RunDiff:
    """Compare two stored runs."""
    before, after = _facts(first), _facts(second)
    files, nights = (before["files"], after["files"]), (before["nights"], after["nights"])
    # A step that only one run has is reported once, not setting by setting.
    common = {SELECT, *(before["steps"].keys() & after["steps"].keys())}
    settings = _changes(before["settings"], after["settings"])
    return RunDiff(
        (first.label, second.label),
        {key: pair for key, pair in settings.items() if key.partition(".")[0] in common},
        _changes(before["steps"], after["steps"]),
        _changes(before["software"], after["software"]),
        tuple(sorted(files[1] - files[0])),
        tuple(sorted(files[0] - files[1])),
        tuple(sorted(nights[1] - nights[0])),
        tuple(sorted(nights[0] - nights[1])),
        *_cycles(first, second),
        _first_different(first, second),
        _change_mk(first, second),
        _changes(before["fits"], after["fits"]),
    )


def _facts(stored: StoredRun) -> dict[str, Any]:
    lineage = lineage_of(stored.state, stored.run)
    steps = lineage.steps[::-1]
    settings = {k: v for step in steps for k, v in _flat(step.name, step.settings)}
    cuts = tomllib.loads(stored.run.recipe_toml).get(SELECT, {}).get("where", [])
    settings[f"{SELECT}.where"] = " AND ".join(" ".join(cut.split()) for cut in cuts) or None
    # Reused products may be older than the run, and made by other versions.
    records = {
        stored.state.born[p].sequence: stored.state.born[p] for s in steps for p in s.product_ids
    }
    software: dict[str, dict[str, None]] = {}
    for _, record in sorted(records.items()):
        for name, version in record.software.items():
            software.setdefault(name, {})[version] = None
    fits = fitted_values(stored.root, stored.state, list(stored.state.products_of(stored.run)))
    return {
        "settings": settings,
        "steps": {step.name: f"{step.function} version {step.version}" for step in steps},
        "software": {name: " and ".join(versions) for name, versions in software.items()},
        "files": {f"{file.path} ({file.file_id})" for file in lineage.files},
        "nights": set(stored.kept_nights()),
        "fits": {
            name if position == 0 else f"{name} of {model}": float(f"{value:.6g}")
            for position, (model, values) in enumerate(fits.items())
            for name, value in values.items()
        },
    }


def _flat(prefix: str, settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _flat(f"{prefix}.{key}", value)
        else:
            yield f"{prefix}.{key}", value


def _changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> Changes:
    pairs = {key: (before.get(key), after.get(key)) for key in {**before, **after}}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def _change_lines(title: str, changes: Changes) -> Iterator[str]:
    def spelt(value: Any) -> str:
        return "none" if value is None else value if isinstance(value, str) else json.dumps(value)

    yield from [f"{title}:"] if changes else []
    yield from (f"  {key}: {spelt(old)} -> {spelt(new)}" for key, (old, new) in changes.items())


def _cycles(first: StoredRun, second: StoredRun) -> tuple[int, int]:
    kept = []
    for stored in (first, second):
        tables = stored.tables(SELECTION, "selections") if SELECTION in stored.steps else []
        # By time, so that the same cycle in another file is not a change.
        times = [table["time_utc"][table["kept"]] for table in tables]
        kept.append(np.concatenate(times) if times else np.array([], "datetime64[us]"))
    return int((~np.isin(kept[1], kept[0])).sum()), int((~np.isin(kept[0], kept[1])).sum())


def _first_different(first: StoredRun, second: StoredRun) -> str | None:
    def content(stored: StoredRun, name: str) -> Any:
        products = stored.steps.get(name, [])
        if name == SELECT and products and products[0].night:
            return [product.product_id for product in products]
        return [(p.night, [blob.sha256 for blob in p.blobs]) for p in products if p.blobs]

    order = list(second.steps)
    for position, name in enumerate(first.steps):
        if name not in order:
            order.insert(order.index(list(first.steps)[position - 1]) + 1 if position else 0, name)
    return next((name for name in order if content(first, name) != content(second, name)), None)


def _change_mk(first: StoredRun, second: StoredRun) -> dict[str, float]:
    steps = first.final_step(), second.final_step()
    if not (steps[0] and steps[1]):
        return {}
    found = differences(first.spectra(steps[0]), second.spectra(steps[1]))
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

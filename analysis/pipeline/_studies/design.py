"""Jackknives, sweeps and injections: the variations of a run that each one asks for."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from edges_archive.analysis._basics import plain_by_name
from edges_archive.analysis.inference import signal_of, why_unseen
from edges_archive.analysis.pipeline._definition import SELECT, Recipe, canonical
from edges_archive.analysis.pipeline._execution import recipe_of
from edges_archive.analysis.pipeline._planning import make_plan
from edges_archive.analysis.pipeline._results import StoredRun
from edges_archive.analysis.pipeline._studies.outcomes import final_spectra, kept_night_names
from edges_archive.catalog import Catalog, Selector, literal
from edges_archive.store._support import RecipeError, SelectionError

MOST_PARTS = 2000
# The names of the steps that a study adds to its parts.
INJECTED = "injected"
_RESAMPLED = "resampled"
# Small, because a second dip as deep as B18's makes every real night fail its cut.
_INJECTED_AMPLITUDE_K = 0.1

StudyKind = Literal["split", "leave_one_out", "bootstrap", "sweep", "injection"]


@dataclass(frozen=True, kw_only=True)
class Variation:
    """One part of a study: a further cut, or other settings. ``shown`` reports the change."""

    label: str
    shown: Mapping[str, object]
    where: str | None = None
    settings: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Design:
    """A study of a run: what defines it, and its parts. ``question`` goes into its name."""

    kind: StudyKind
    question: str
    settings: Mapping[str, object]
    parts: list[Variation]

    @property
    def title(self) -> str:
        """A short name, which differs between studies that ask different questions."""
        return "-".join(re.findall(r"[\w.]+", self.question))[:60]


def jackknife(
    parent: StoredRun, *, by: str | None, leave_one_out: bool, bootstrap: int | None, seed: int
) -> Design:
    """Design whichever of the three kinds of jackknife is asked for."""
    if (by is not None) + leave_one_out + (bootstrap is not None) != 1:
        raise RecipeError("a jackknife needs one of by, leave_one_out and bootstrap")
    if by is not None:
        return _split(parent, by)
    if bootstrap is not None:
        return _bootstrap(parent, bootstrap, seed)
    return _leave_one_out(parent)


def _split(parent: StoredRun, by: str) -> Design:
    """Give a part to each value of a SQL expression over the run's selection."""
    recipe = _with_selection(parent)
    with Selector(lambda: Catalog(parent.root, parent.state), parent.state) as selector:
        values = selector.values(recipe.source or "", by, recipe.where, MOST_PARTS + 1)
    refuse_too_many(len(values), f"{by!r} has too many values; round or bin it")
    parts = []
    for value in values:
        if value is None:
            label, test = "null", "IS NULL"
        else:
            label, test = value, f"= {literal(value)}"
        # The line break ends any comment in the user's expression.
        parts.append(Variation(label=label, shown={by: value}, where=f"({by}\n)::VARCHAR {test}"))
    return Design("split", f"by {by}", {"by": by}, parts)


def _leave_one_out(parent: StoredRun) -> Design:
    """Give a part to each kept night, without it."""
    nights, new_step = _resampling(parent)
    parts = []
    for night in nights:
        settings = {**new_step, f"{_RESAMPLED}.without": [night]}
        parts.append(Variation(label=night, shown={"without": night}, settings=settings))
    return Design("leave_one_out", "leave one out", {}, parts)


def _bootstrap(parent: StoredRun, draws: int, seed: int) -> Design:
    """Draw as many nights as were kept, with replacement, several times."""
    if draws < 1 or seed < 0:
        raise RecipeError("a bootstrap needs at least one draw, and a seed from 0 up")
    refuse_too_many(draws, "ask for fewer draws")
    nights, new_step = _resampling(parent)
    drawn = np.random.default_rng(seed).integers(len(nights), size=(draws, len(nights)))
    parts = []
    for number, places in enumerate(np.sort(drawn), start=1):
        settings = {**new_step, f"{_RESAMPLED}.nights": [nights[place] for place in places]}
        parts.append(Variation(label=str(number), shown={"draw": number}, settings=settings))
    return Design("bootstrap", "bootstrap", {"draws": draws, "seed": seed}, parts)


def sweep(grid: Mapping[str, Sequence[Any]]) -> Design:
    """Give a part to each combination of the listed values."""
    axes = {key: _distinct_values(key, values) for key, values in grid.items()}
    if not axes:
        raise RecipeError("a sweep needs at least one setting with its values")
    refuse_too_many(math.prod(map(len, axes.values())), "use a coarser grid")
    parts = []
    for point in itertools.product(*axes.values()):
        settings = dict(zip(axes, point, strict=True))
        label = " ".join(f"{key}={_spelt(value)}" for key, value in settings.items())
        parts.append(Variation(label=label, shown=settings, settings=settings))
    return Design("sweep", " ".join(["sweep", *axes]), {"grid": axes}, parts)


def _distinct_values(key: str, values: Sequence[Any]) -> list[object]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise RecipeError(f"give {key} a list of values to try")
    distinct: list[object] = []
    for value in values:
        try:
            plain = canonical(plain_by_name(key, value))
        except ValueError as error:
            raise RecipeError(str(error)) from None
        if plain not in distinct:
            distinct.append(plain)
    return distinct


def injection(parent: StoredRun, after: Sequence[str], signal: Mapping[str, object]) -> Design:
    """Give a part to each stage, with the signal added after that step."""
    recipe = _with_selection(parent)
    on_spectra = [node for node in make_plan(recipe).nodes if node.step.takes_spectra]
    first_step = next(node.name for node in on_spectra if node.step.name != "manual_flags")
    new_step = {"step": "inject", "amplitude_k": _INJECTED_AMPLITUDE_K, **signal}
    parts = []
    for name in dict.fromkeys(after):
        settings = {f"{INJECTED}.{key}": value for key, value in new_step.items()}
        if name == SELECT:
            settings[f"{INJECTED}.before"] = first_step
        else:
            settings[f"{INJECTED}.after"] = name
        if name in recipe.steps and "final_spectra" in str(recipe.steps[name].get("view")):
            settings |= {f"{name}.view": "none", f"{INJECTED}.view": "final_spectra"}
        parts.append(Variation(label=name, shown={"after": name}, settings=settings))
    _refuse_unseen_signal(parent, recipe.changed(settings=parts[0].settings))
    return Design("injection", "inject", {"after": list(after)}, parts)


def _refuse_unseen_signal(parent: StoredRun, injecting: Recipe) -> None:
    """Refuse, before any work, a signal that the run's final spectrum could not show."""
    nodes = {node.name: node for node in make_plan(injecting).nodes}
    final = final_spectra(parent)
    if final is not None and INJECTED in nodes:
        freq_mhz = final.freq_mhz[~final.flagged.all(axis=0)]
        if reason := why_unseen(signal_of(nodes[INJECTED].settings), freq_mhz):
            raise RecipeError(reason)


def _with_selection(parent: StoredRun) -> Recipe:
    recipe = recipe_of(parent.run)
    if not recipe.source:
        raise RecipeError(
            f"run {parent.label} selects no nights or cycles; sweep its settings instead"
        )
    return recipe


def _resampling(parent: StoredRun) -> tuple[list[str], dict[str, object]]:
    """Return the kept nights, and the settings that put a resampling step before their average."""
    recipe = _with_selection(parent)
    last = parent.nights_step()
    if last is None or last == parent.final_step():
        raise RecipeError(f"run {parent.label} has no average over nights to resample")
    nights = kept_night_names(parent)
    if len(nights) < 2:
        raise SelectionError(f"run {parent.label} keeps {len(nights)} night, too few to resample")
    # The noise must be measured on the nights that are drawn, so its step stays after the new one.
    names = list(parent.steps)
    before_average = [
        name
        for name in names[: names.index(last) + 1]
        if name in recipe.steps and recipe.steps[name]["step"] != "night_noise"
    ]
    new_step: dict[str, object] = {f"{_RESAMPLED}.step": "resample"}
    if before_average:
        new_step[f"{_RESAMPLED}.after"] = before_average[-1]
    else:
        new_step[f"{_RESAMPLED}.before"] = next(name for name in names if name in recipe.steps)
    return nights, new_step


def refuse_too_many(count: int, advice: str) -> None:
    """Refuse a study with more parts than an archive should hold."""
    if count > MOST_PARTS:
        raise RecipeError(f"a study can have at most {MOST_PARTS} parts: {advice}")


def _spelt(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))

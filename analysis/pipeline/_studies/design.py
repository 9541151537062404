"""Jackknives, sweeps and injections: the variations of a run that each one asks for."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from edges_archive.analysis._basics import plain_by_name
from edges_archive.analysis.pipeline._definition import SELECT, Recipe, canonical
from edges_archive.analysis.pipeline._execution import recipe_of
from edges_archive.analysis.pipeline._planning import make_plan
from edges_archive.analysis.pipeline._results import StoredRun
from edges_archive.catalog import Selector, literal
from edges_archive.store._support import RecipeError, SelectionError

MOST_PARTS = 2000
INJECTED = "injected"
_RESAMPLED = "resampled"
# Small, because a second dip as deep as B18's makes every real night fail its cut.
_INJECTION = {"step": "inject", "amplitude_k": 0.1}

Kind = Literal["split", "leave_one_out", "bootstrap", "sweep", "injection"]


@dataclass(frozen=True)
class Part:
    """One variation. ``shown`` is what to report as changed, if not ``settings``."""

    label: str
    where: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    shown: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Design:
    """A study of a run: its kind, what defines it, and its parts."""

    kind: Kind
    settings: Mapping[str, Any]
    parts: list[Part]

    @property
    def title(self) -> str:
        """A short name, which differs between studies that ask different questions."""
        words = {"split": ["by", self.settings.get("by", "")], "injection": ["inject"]}
        text = " ".join(
            words.get(self.kind, [self.kind.replace("_", " "), *self.settings.get("grid", ())])
        )
        return "-".join(re.findall(r"[\w.]+", text))[:60]


def split(parent: StoredRun, selector: Selector, by: str) -> Design:
    """Give a part to each value of a SQL expression over the run's selection."""
    recipe = _with_selection(parent)
    values = selector.values(recipe.source or "", by, recipe.where, MOST_PARTS + 1)
    _refuse_too_many(len(values), f"{by!r} has too many values; round or bin it")
    parts = []
    for value in values:
        where = f"({by}\n)::VARCHAR " + ("IS NULL" if value is None else f"= {literal(value)}")
        parts.append(Part("null" if value is None else value, where, shown={by: value}))
    return Design("split", {"by": by}, parts)


def leave_one_out(parent: StoredRun) -> Design:
    """Give a part to each kept night, without it."""
    nights, insert = _resampling(parent)
    parts = [
        Part(night, None, {**insert, f"{_RESAMPLED}.without": [night]}, {"without": night})
        for night in nights
    ]
    return Design("leave_one_out", {}, parts)


def bootstrap(parent: StoredRun, draws: int, seed: int) -> Design:
    """Draw as many nights as were kept, with replacement, several times."""
    if draws < 1 or seed < 0:
        raise RecipeError("a bootstrap needs at least one draw, and a seed from 0 up")
    _refuse_too_many(draws, "ask for fewer draws")
    nights, insert = _resampling(parent)
    drawn = np.random.default_rng(seed).integers(len(nights), size=(draws, len(nights)))
    parts = [
        Part(
            str(n), None, {**insert, f"{_RESAMPLED}.nights": [nights[i] for i in row]}, {"draw": n}
        )
        for n, row in enumerate(np.sort(drawn), 1)
    ]
    return Design("bootstrap", {"draws": draws, "seed": seed}, parts)


def sweep(grid: Mapping[str, Sequence[Any]]) -> Design:
    """Give a part to each combination of the listed values."""
    axes: dict[str, list[Any]] = {}
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise RecipeError(f"give {key} a list of values to try")
        try:
            plain = [canonical(plain_by_name(key, value)) for value in values]
        except ValueError as error:
            raise RecipeError(str(error)) from None
        axes[key] = [value for i, value in enumerate(plain) if value not in plain[:i]]
    if not axes:
        raise RecipeError("a sweep needs at least one setting with its values")
    _refuse_too_many(int(np.prod([len(values) for values in axes.values()])), "use a coarser grid")
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    parts = [Part(" ".join(f"{k}={_spelt(v)}" for k, v in p.items()), None, p) for p in points]
    return Design("sweep", {"grid": axes}, parts)


def injection(parent: StoredRun, after: Sequence[str], signal: Mapping[str, Any]) -> Design:
    """Give a part to each stage, with the signal added after that step."""
    recipe = _with_selection(parent)
    flow = [node.name for node in make_plan(recipe).nodes if node.step.takes_spectra]
    settings = {f"{INJECTED}.{key}": value for key, value in {**_INJECTION, **signal}.items()}
    parts = []
    for name in dict.fromkeys(after):
        place = {f"{INJECTED}.before": flow[0]} if name == SELECT else {f"{INJECTED}.after": name}
        if "final_spectra" in str(recipe.steps.get(name, {}).get("view")):
            place |= {f"{name}.view": "none", f"{INJECTED}.view": "final_spectra"}
        parts.append(Part(name, None, {**settings, **place}, {"after": name}))
    return Design("injection", {"after": list(after)}, parts)


def _with_selection(parent: StoredRun) -> Recipe:
    recipe = recipe_of(parent.run)
    if not recipe.source:
        raise RecipeError(
            f"run {parent.label} selects no nights or cycles; sweep its settings instead"
        )
    return recipe


def _resampling(parent: StoredRun) -> tuple[list[str], dict[str, Any]]:
    """Return the kept nights, and the settings that put a resampling step before their average."""
    _with_selection(parent)
    nights, last = parent.kept_nights(), parent.nights_step()
    if last is None or last == parent.final_step() or last == SELECT:
        raise RecipeError(f"run {parent.label} has no average over nights to resample")
    if len(nights) < 2:
        raise SelectionError(f"run {parent.label} keeps {len(nights)} night, too few to resample")
    return nights, {f"{_RESAMPLED}.step": "resample", f"{_RESAMPLED}.after": last}


def _refuse_too_many(count: int, advice: str) -> None:
    if count > MOST_PARTS:
        raise RecipeError(f"a study can have at most {MOST_PARTS} parts: {advice}")


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))

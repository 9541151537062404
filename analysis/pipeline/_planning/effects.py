"""Finding the parts of a recipe that can have no effect, and a place for a step that has none."""

import copy
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from edges_archive.analysis.pipeline._definition import (
    RESERVED_KEYS,
    Recipe,
    Step,
    find_step,
)


@dataclass(frozen=True)
class PlanWarning:
    """A doubt about one step of a recipe, found before any work."""

    step: str
    message: str


@dataclass(frozen=True)
class _SpectrumStep:
    """A step that takes spectra, with the views that show what leaves it."""

    name: str
    step: Step
    views: list[object]

    @property
    def makes_a_result(self) -> bool:
        return bool(self.views or self.step.provides) or self.step.gives == "tables"


def placed(
    recipe: Recipe, is_sound: Callable[[Recipe, str], bool]
) -> tuple[Recipe, list[PlanWarning]]:
    """Move each added flagging step that would come too late to where its flags count.

    ``is_sound`` says whether a trial recipe can be planned without a doubt about that step.
    """
    moves = []
    for name in recipe.unplaced:
        late = {one.name: one.step for one in _after_last_result(recipe)}
        if name not in late or late[name].gives != "flags":
            continue
        for other in _places_for(recipe, name, late[name]):
            trial = copy.deepcopy(recipe)
            trial.move(name, "before", other)
            if is_sound(trial, name):
                recipe = trial
                message = (
                    f"it would change nothing at the end of the recipe, so it was put before "
                    f"{other}; choose its place with after or before"
                )
                moves.append(PlanWarning(name, message))
                break
    return recipe, moves


def late_steps(recipe: Recipe) -> dict[str, PlanWarning]:
    """Return a warning for each step that comes after everything that could use its spectra."""
    warnings = {}
    for late in _after_last_result(recipe):
        places = _places_for(recipe, late.name, late.step)
        message = "it comes after the recipe's results, and changes none of them; move it up"
        if places:
            message += f", as with --set {late.name}.before={places[0]}"
        warnings[late.name] = PlanWarning(late.name, message)
    return warnings


def unused_models(recipe: Recipe) -> list[PlanWarning]:
    """Warn of a model that is replaced, or that only a fit follows, before anything uses it."""
    warnings = []
    steps = _spectrum_steps(recipe)
    for one, following in itertools.pairwise(steps):
        if one.step.name != "fit_model" or one.views:
            continue
        if following.step.name == "fit_model":
            message = f"its model has no effect, since {following.name} replaces it; skip one"
            warnings.append(PlanWarning(one.name, message))
        elif following is steps[-1] and following.step.name == "fit":
            message = f"its model has no effect on the fit; set {following.name}.foreground instead"
            warnings.append(PlanWarning(one.name, message))
    return warnings


def unused_overrides(recipe: Recipe, left_out: Mapping[str, str]) -> list[PlanWarning]:
    """Warn of keys that the user gave to steps that do not run. ``left_out`` says why not."""
    warnings = []
    for name, keys in recipe.overrides.items():
        idle = [key for key in keys if key not in RESERVED_KEYS]
        if idle and name in left_out:
            warnings.append(PlanWarning(name, f"{idle[0]} has no effect, since {left_out[name]}"))
    return warnings


def _spectrum_steps(recipe: Recipe) -> list[_SpectrumStep]:
    found: list[_SpectrumStep] = []
    for name, table in recipe.steps.items():
        if not table.get("skip") and (step := find_step(table.function)).takes_spectra:
            found.append(_SpectrumStep(name, step, []))
        if found:
            found[-1].views.extend(table.views)
    return found


def _after_last_result(recipe: Recipe) -> list[_SpectrumStep]:
    steps = _spectrum_steps(recipe)
    results = [one for one in steps if one.makes_a_result]
    # Without a final spectrum or a fit, whatever leaves the last step is the result.
    is_finished = any(
        "final_spectra" in one.views or (one.step.across_nights and one.step.gives == "tables")
        for one in results
    )
    if not is_finished:
        return []
    late = steps[steps.index(results[-1]) + 1 :]
    # A step that does not say what it gives may make tables from all that comes before it.
    unknown = [position for position, one in enumerate(late) if one.step.gives == "unknown"]
    return late[max(unknown, default=0) :]


def _places_for(recipe: Recipe, name: str, step: Step) -> list[str]:
    """Return the steps before which one could go, with the most likely first."""
    others = [one for one in _spectrum_steps(recipe) if one.name != name]
    reducers = [one.name for one in others if one.step.reduces]
    ratios = [one.name for one in others if one.step.name == "dicke"]
    models = [one.name for one in others if one.step.name == "fit_model"]
    across = [one.name for one in others if one.step.across_nights]
    on_cycles = reducers[:1] + ratios[:1]
    on_nights = models[-1:] + across[:1]
    if step.across_nights or (step.needs and step.needs.model):
        return across[:1]
    if step.judge:
        return on_cycles + on_nights
    return on_nights + on_cycles

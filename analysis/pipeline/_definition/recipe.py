"""Recipes: assembling them from TOML, and changing them."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edges_archive.analysis.pipeline._definition.settings import REQUIRED, canonical
from edges_archive.analysis.pipeline._definition.step import find_step
from edges_archive.analysis.pipeline._definition.toml_tables import StepTable, as_list, read_toml
from edges_archive.store._support import PLAIN_SPACES, RecipeError, suggest

BUILT_IN = Path(__file__).with_name("recipes")
SOURCES = ("integrations", "imported_nights", "run_nights")
SELECT = "select"
SELECTION = "selection"

_STEP_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_SIDES: tuple[Literal["after", "before"], ...] = ("after", "before")
_DEEPEST_INCLUDE = 16


@dataclass
class Recipe:
    """A selection, and steps in order.

    ``unplaced`` names the steps that were added to another recipe without ``after`` or
    ``before``. They stand last until the plan finds them a better place. ``overrides`` has the keys
    that the user changed in each step, so that the plan can say if one is never used.
    """

    name: str
    description: str = ""
    source: str | None = None
    where: list[str] = field(default_factory=list)
    steps: dict[str, StepTable] = field(default_factory=dict)
    unplaced: list[str] = field(default_factory=list)
    overrides: dict[str, list[str]] = field(default_factory=dict)

    def changed(
        self,
        where: str | None = None,
        settings: Mapping[str, object] | None = None,
        skip: Iterable[str] = (),
    ) -> "Recipe":
        """Return a copy with a further cut, ``STEP.KEY`` settings, and steps left out."""
        recipe = copy.deepcopy(self)
        keys_by_step: dict[str, dict[str, object]] = {}
        for dotted, value in (settings or {}).items():
            name, _, key = dotted.partition(".")
            if not key:
                raise RecipeError(
                    f"a setting is named STEP.KEY, such as rfi.threshold, not {name!r}"
                )
            keys_by_step.setdefault(name, {})[key] = value
        for name, keys in keys_by_step.items():
            recipe._set(name, keys)
        if isinstance(skip, str):
            skip = [skip]
        for name in skip:
            recipe._table_of(name)["skip"] = True
        if where:
            if not recipe.source:
                raise RecipeError(
                    f"recipe {self.name} selects no nights, so --where has nothing to cut"
                )
            recipe.where.append(where.translate(PLAIN_SPACES))
        return recipe

    def move(self, name: str, side: Literal["after", "before"], other: object) -> None:
        """Put a step directly after or before another."""
        table = self.steps.pop(name)
        self._table_of(other)
        position = list(self.steps).index(str(other))
        if side == "after":
            position += 1
        items = list(self.steps.items())
        items.insert(position, (name, table))
        self.steps = dict(items)
        if name in self.unplaced:
            self.unplaced.remove(name)

    def _set(self, name: str, keys: Mapping[str, object]) -> None:
        """Apply the ``--set`` options that name one step."""
        if name == SELECT:
            self._select(keys, f"--set {SELECT}")
            return
        if name not in self.steps and "step" not in keys:
            if keys.keys() & set(_SIDES):
                raise RecipeError(f"to add the step {name!r}, also --set {name}.step=FUNCTION")
            self._table_of(name)
        self._merge(name, {key: keys[key] for key in keys if "." not in key}, is_addition=True)
        self._note_overrides(name, keys)
        for key, value in keys.items():
            if "." in key:
                self._set_nested(name, key, value)

    def _note_overrides(self, name: str, keys: Iterable[str]) -> None:
        self.overrides.setdefault(name, []).extend(key for key in keys if key not in _SIDES)

    def _set_nested(self, name: str, dotted: str, value: object) -> None:
        """Change one key of a setting that is a table, and keep its other keys."""
        first, *inner, last = dotted.split(".")
        table: dict[str, object] = self.steps[name]
        declared = find_step(self.steps[name].function).settings.get(first)
        if first not in table and declared and declared.default is not REQUIRED:
            table[first] = canonical(declared.default) or {}
        for key in (first, *inner):
            nested = canonical(table.get(key, {}))
            if not isinstance(nested, dict):
                raise RecipeError(f"{name}.{key} is not a table, so has no key {last!r}")
            table[key] = nested
            table = nested
        table[last] = value

    def _table_of(self, name: object) -> StepTable:
        if not isinstance(name, str) or name not in self.steps:
            raise RecipeError(
                f"recipe {self.name} has no step {name!r}; {suggest(str(name), self.steps)}"
            )
        return self.steps[name]

    def _select(self, table: Mapping[str, object], label: str) -> None:
        for key in table:
            if key not in ("from", "where"):
                raise RecipeError(f"{label} has no key {key!r}; {suggest(key, ('from', 'where'))}")
        source = str(table.get("from", self.source or SOURCES[0]))
        if source not in SOURCES:
            raise RecipeError(
                f"{label}: nothing to select from {source!r}; {suggest(source, SOURCES)}"
            )
        if source != self.source:
            # The cuts on one source mean nothing for another.
            self.where = []
        cuts = as_list(table.get("where", self.where))
        if not all(isinstance(cut, str) for cut in cuts):
            raise RecipeError(f"{label}: where must be SQL in quotes")
        self.source = source
        self.where = [cut.translate(PLAIN_SPACES) for cut in cuts]

    def _merge(self, name: str, keys: Mapping[str, object], *, is_addition: bool) -> None:
        """Add a step, or change the one of that name."""
        if not _STEP_NAME.fullmatch(name) or name == SELECTION:
            raise RecipeError(f"{name!r} cannot name a step: use letters, digits and _")
        if is_addition and name not in self.steps:
            self.unplaced.append(name)
        table = self.steps.get(name, StepTable(step=name))
        function = keys.get("step", table.function)
        if not isinstance(function, str):
            raise RecipeError(f"{name}.step must be a step function's name in quotes")
        if function != table.function:
            # Another function has other settings.
            table = StepTable({key: table[key] for key in table if key == "view"})
        table.update({key: value for key, value in keys.items() if key not in _SIDES})
        self.steps[name] = table
        for side in _SIDES:
            if side in keys:
                self.move(name, side, keys[side])
        order = list(self.steps)
        if "after" in keys and order.index(name) < order.index(str(keys["after"])):
            raise RecipeError(
                f"step {name} cannot go both after {keys['after']} and before {keys['before']}"
            )


def built_in_recipes() -> list[str]:
    """Return the names of the recipes that come with the package."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_recipe(recipe: str | Path, folder: Path = Path(), depth: int = 0) -> Recipe:
    """Return a built-in recipe, or the one in a TOML file."""
    if isinstance(recipe, str) and recipe in built_in_recipes():
        path = BUILT_IN / f"{recipe}.toml"
    else:
        path = folder / recipe
    if not path.is_file():
        raise RecipeError(
            f"{str(recipe)!r} is neither a file nor a built-in recipe; "
            f"{suggest(str(recipe), built_in_recipes())}"
        )
    if depth > _DEEPEST_INCLUDE:
        raise RecipeError(f"{path} includes itself")
    return _assemble(path.stem, read_toml(path), str(path), path.parent, depth)


def parse_recipe(name: str, text: str) -> Recipe:
    """Return a run's stored recipe. It may be a stranger's, so it cannot include a file."""
    try:
        return _assemble(name, tomllib.loads(text), f"the recipe of {name}", None, 0)
    except tomllib.TOMLDecodeError as error:
        raise RecipeError(f"the recipe of {name} is not TOML: {error}") from None


def _assemble(
    name: str, document: dict[str, object], label: str, folder: Path | None, depth: int
) -> Recipe:
    """Build a recipe from a TOML document. ``label`` names the document in errors."""

    def included(other: object) -> Recipe:
        if folder is None or not isinstance(other, str):
            raise RecipeError(f"{label} cannot include {other!r}")
        return load_recipe(other, folder, depth + 1)

    extends_another = "include" in document
    recipe = Recipe(name)
    if extends_another:
        recipe = included(document.pop("include"))
    recipe.name = name
    recipe.description = str(document.pop("description", ""))
    for key, table in document.items():
        if not isinstance(table, dict):
            raise RecipeError(
                f"{label}: {key!r} is not a [step]; {suggest(key, ('description', 'include'))}"
            )
        if key == SELECT:
            recipe._select(table, f"{label}: [{SELECT}]")
        elif "include" in table:
            if len(table) > 1:
                raise RecipeError(f"{label}: [{key}] includes a recipe, so takes no other key")
            for inner, keys in included(table["include"]).steps.items():
                if inner in recipe.steps:
                    raise RecipeError(f"{label}: [{key}] brings a second step named {inner!r}")
                recipe.steps[inner] = keys
        else:
            recipe._merge(key, table, is_addition=extends_another)
            if extends_another and folder != BUILT_IN and not table.get("skip"):
                recipe._note_overrides(key, table)
    if not recipe.steps:
        raise RecipeError(f"{label} has no steps")
    return recipe

"""Recipes: reading their TOML, and changing them."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edges_archive.analysis.pipeline._definition import settings as _settings
from edges_archive.analysis.pipeline._definition.step import find_step
from edges_archive.store._support import RecipeError, suggest

BUILT_IN = Path(__file__).with_name("recipes")
SOURCES = ("integrations", "imported_nights")
SELECT = "select"
SELECTION = "selection"

_STEP_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_MOST_BYTES = 1 << 22
_DEEPEST_INCLUDE = 16


@dataclass
class Recipe:
    """A selection and steps in order. Each step is its TOML table, with ``step`` filled in."""

    name: str
    description: str = ""
    source: str | None = None
    where: list[str] = field(default_factory=list)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)

    def changed(
        self,
        where: str | None = None,
        settings: Mapping[str, Any] | None = None,
        skip: Iterable[str] = (),
    ) -> "Recipe":
        """Return a copy with a further cut, ``STEP.KEY`` settings, and steps left out."""
        recipe = copy.deepcopy(self)
        by_step: dict[str, dict[str, Any]] = {}
        for dotted, value in (settings or {}).items():
            name, _, key = dotted.partition(".")
            if not key:
                raise RecipeError(
                    f"a setting is named STEP.KEY, such as rfi.threshold, not {name!r}"
                )
            by_step.setdefault(name, {})[key] = value
        for name, keys in by_step.items():
            recipe._set(name, keys)
        for name in [skip] if isinstance(skip, str) else skip:
            recipe._known(name)["skip"] = True
        if where and not recipe.source:
            raise RecipeError(
                f"recipe {self.name} selects no nights, so --where has nothing to cut"
            )
        recipe.where += [where] if where else []
        return recipe

    def _set(self, name: str, keys: dict[str, Any]) -> None:
        if name == SELECT:
            self._select(keys, f"--set {SELECT}")
            return
        if "step" not in keys:
            if name not in self.steps and keys.keys() & {"after", "before"}:
                raise RecipeError(f"to add the step {name!r}, also --set {name}.step=FUNCTION")
            self._known(name)
        self._merge(name, {key: value for key, value in keys.items() if "." not in key})
        for dotted in (key for key in keys if "." in key):
            first, *inner, last = dotted.split(".")
            table = self.steps[name]
            declared = find_step(table["step"]).settings.get(first)
            if first not in table and declared and declared.default is not _settings.REQUIRED:
                table[first] = _settings.canonical(declared.default) or {}
            for key in (first, *inner):
                table[key] = _settings.canonical(table.get(key, {}))
                table = table[key]
                if not isinstance(table, dict):
                    raise RecipeError(f"{name}.{key} is not a table, so has no key {last!r}")
            table[last] = keys[dotted]

    def _known(self, name: Any) -> dict[str, Any]:
        if not isinstance(name, str) or name not in self.steps:
            raise RecipeError(
                f"recipe {self.name} has no step {name!r}; {suggest(str(name), self.steps)}"
            )
        return self.steps[name]

    def _select(self, table: Mapping[str, Any], label: str) -> None:
        for key in table.keys() - {"from", "where"}:
            raise RecipeError(f"{label} has no key {key!r}; {suggest(key, ('from', 'where'))}")
        source = table.get("from", self.source or SOURCES[0])
        if source not in SOURCES:
            raise RecipeError(
                f"{label}: nothing to select from {source!r}; {suggest(str(source), SOURCES)}"
            )
        where = table.get("where", self.where if source == self.source else [])
        self.source, self.where = source, list(where) if isinstance(where, list) else [where]
        if not all(isinstance(cut, str) for cut in self.where):
            raise RecipeError(f"{label}: where must be SQL in quotes")

    def _merge(self, name: str, table: Mapping[str, Any]) -> None:
        """Add a step, or change the one of that name."""
        if not _STEP_NAME.fullmatch(name) or name == SELECTION:
            raise RecipeError(f"{name!r} cannot name a step: use letters, digits and _")
        table, old = dict(table), self.steps.get(name, {"step": name})
        if not isinstance(table.get("step", ""), str):
            raise RecipeError(f"{name}.step must be a step function's name in quotes")
        if table.get("step", old["step"]) != old["step"]:
            old = {key: old[key] for key in ("view",) if key in old}
        place = {key: table.pop(key) for key in ("after", "before") if key in table}
        self.steps[name] = old | table
        for side, other in place.items():
            moved = self.steps.pop(name)
            self._known(other)
            items = list(self.steps.items())
            items.insert(list(self.steps).index(other) + (side == "after"), (name, moved))
            self.steps = dict(items)


def built_in_recipes() -> list[str]:
    """Return the names of the recipes that come with the package."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_recipe(recipe: str | Path, folder: Path = Path(), depth: int = 0) -> Recipe:
    """Return a built-in recipe, or the one in a TOML file."""
    is_ours = isinstance(recipe, str) and recipe in built_in_recipes()
    path = BUILT_IN / f"{recipe}.toml" if is_ours else folder / recipe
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


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as any editor may have saved it."""
    with path.open("rb") as stream:
        data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise RecipeError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large to be a recipe")
    wide = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else None
    wide = wide or {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0))
    try:
        text = data.decode(wide or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        curly = "; it has curly quotes, which TOML does not take" if "\u201c" in text else ""
        raise RecipeError(f"{path} is not TOML: {error}{curly}") from None


def parse_value(text: str) -> Any:
    """Return the value of ``--set``: TOML if it reads as that, or else the text itself."""
    # TOML would take an EDGES stamp, such as 2022_319_14, for a number.
    if re.fullmatch(r"(19|20)\d\d_\d{3}(_\d\d)*", text):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _assemble(
    name: str, document: dict[str, Any], label: str, folder: Path | None, depth: int
) -> Recipe:
    def included(other: Any) -> Recipe:
        if folder is None or not isinstance(other, str):
            raise RecipeError(f"{label} cannot include {other!r}")
        return load_recipe(other, folder, depth + 1)

    recipe = included(document.pop("include")) if "include" in document else Recipe(name)
    recipe.name, recipe.description = name, str(document.pop("description", ""))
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
            recipe._merge(key, table)
    if not recipe.steps:
        raise RecipeError(f"{label} has no steps")
    return recipe

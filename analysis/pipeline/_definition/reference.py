"""A step's entry in the reference: its keys, with the meanings that its docstring gives them."""

import dataclasses
import inspect
import json
import re
import types
import typing
from dataclasses import dataclass
from typing import Any

from edges_archive.analysis.pipeline._definition.settings import REQUIRED, canonical, for_toml
from edges_archive.analysis.pipeline._definition.step import Step

# A numpydoc heading: a line of text over a line of dashes.
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)
_TYPE_WORDS = {float: "number", int: "integer", str: "text", bool: "boolean", type(None): "none"}


@dataclass(frozen=True)
class KeyReference:
    """One key of a step's table. ``default`` is TOML, or None if the key must be given.

    ``fields`` are the keys inside a setting that is itself a table, such as a linear model.
    """

    name: str
    takes: str
    default: str | None
    meaning: str
    fields: tuple["KeyReference", ...] = ()


@dataclass(frozen=True)
class StepReference:
    """What a user needs to know to put a step in a recipe."""

    name: str
    summary: str
    description: str
    traits: list[str]
    inputs: list[KeyReference]
    settings: list[KeyReference]


def step_reference(step: Step) -> StepReference:
    """Describe a step from its signature, and the ``Parameters`` section of its docstring."""
    meanings = parameter_meanings(step.function)
    description = _HEADING.split(inspect.getdoc(step.function) or "")[0].strip()
    inputs = []
    for spec in step.other_inputs:
        takes = f"SQL that finds the {spec.kind}"
        default = None
        if spec.default:
            default = json.dumps(" ".join(spec.default.split()))
        if spec.kind == "role":
            takes = "an earlier step"
            default = "the latest that provides it"
        if spec.optional:
            takes += ", or none"
        inputs.append(KeyReference(spec.name, takes, default, meanings.get(spec.name, "")))
    settings = [
        _key(name, setting.type, setting.default, meanings.get(name, ""))
        for name, setting in step.settings.items()
    ]
    return StepReference(
        name=step.name,
        summary=" ".join(description.partition("\n\n")[0].split()),
        description=description,
        traits=_traits(step),
        inputs=inputs,
        settings=settings,
    )


def parameter_meanings(documented: object) -> dict[str, str]:
    """Return the text under each name in the ``Parameters`` section of a docstring."""
    _, *parts = _HEADING.split(inspect.getdoc(documented) or "")
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    meanings: dict[str, str] = {}
    names: list[str] = []
    for line in sections.get("Parameters", "").splitlines():
        if line.startswith(" "):
            for name in names:
                meanings[name] = f"{meanings.get(name, '')} {line.strip()}".lstrip()
        elif line:
            names = [name.strip() for name in line.partition(":")[0].split(",")]
    return meanings


def _traits(step: Step) -> list[str]:
    traits = [f"version {step.version}"]
    if step.judge:
        traits.append("a filter")
    if step.reduces:
        traits.append("a reducer")
    if step.across_nights:
        traits.append("works across nights")
    if step.provides:
        traits.append(f"provides {step.provides}")
    return traits


def _key(name: str, kind: Any, default: object, meaning: str) -> KeyReference:
    spelt = None if default is REQUIRED else _toml(for_toml(_in_brief(default)))
    return KeyReference(name, _type_words(kind), spelt, meaning, _fields_of(kind))


def _in_brief(default: object) -> object:
    """Return a default as a user would write it, without the keys that may be left out."""
    if not dataclasses.is_dataclass(default):
        return canonical(default)
    return {
        field.name: _in_brief(getattr(default, field.name))
        for field in dataclasses.fields(default)
        if getattr(default, field.name) != field.default
    }


def _fields_of(kind: Any) -> tuple[KeyReference, ...]:
    """Return the keys of the table that a setting can be, one level deep."""
    if not dataclasses.is_dataclass(kind):
        for inner in typing.get_args(kind):
            if fields := _fields_of(inner):
                return fields
        return ()
    hints = typing.get_type_hints(kind)
    meanings = parameter_meanings(kind)
    keys = []
    for field in dataclasses.fields(kind):
        default = None
        if field.default is not dataclasses.MISSING:
            default = _toml(for_toml(_in_brief(field.default)))
        elif field.default_factory is not dataclasses.MISSING:
            default = _toml(for_toml(_in_brief(field.default_factory())))
        takes = _type_words(hints[field.name])
        keys.append(KeyReference(field.name, takes, default, meanings.get(field.name, "")))
    return tuple(keys)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


def _type_words(kind: Any) -> str:
    """Spell a type in TOML's terms, and the same way in every version of Python."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return ", ".join(map(json.dumps, inner))
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_type_words, inner)))
    if origin is tuple and ... not in inner:
        return f"[{', '.join(map(_type_words, inner))}]"
    if origin in (list, tuple):
        return f"[{_type_words(inner[0])}, ...]"
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return f"{kind.__name__} table"
    if origin is dict:
        return "table"
    return _TYPE_WORDS.get(kind, "anything")

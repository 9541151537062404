"""Everything that users may rely on, a line each. Running this adds new lines to the record."""

import dataclasses
import importlib
import inspect
import re
import typing
from pathlib import Path

import edges_archive
from docs.generate import MODULES, choices, commands
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import RESERVED_KEYS
from edges_archive.analysis.pipeline._definition.recipe import built_in_recipes, load_recipe
from edges_archive.analysis.pipeline._definition.step import Step
from edges_archive.catalog._sql import MACROS
from edges_archive.catalog._views import dictionary
from edges_archive.store._tables.schema import SQL_TYPES

RECORD = Path(__file__).with_name("surface.txt")
# Classes that a step is given, and never makes.
GIVEN = ("Cycles", "File", "Source")
# Classes that users get from a method, and never make.
RESULTS = (
    *("Built", "Campaign", "Cleaned", "Copied", "Demo", "Fetched", "Imported", "Ingested"),
    *("Lineage", "Publication", "Reproduction", "Retracted", "RunDiff", "RunSummary", "Status"),
    *("Study", "Verdict", "Verification", "Assigned", "Budget", "Flagged", "Withdrawn"),
)
# Classes that are found inside those.
PARTS = ("Comparison", "Damage", "LineageFile", "LineageStep", "Spare")


def _parameters(name, function):
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        if not parameter.name.startswith("_"):
            place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
            yield f"{name}({parameter.name}{place})"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) is optional"


def _members(name, owner):
    for key, member in inspect.getmembers(owner):
        if not key.startswith("_"):
            is_function = inspect.isfunction(member)
            yield from _parameters(f"{name}.{key}", member) if is_function else [f"{name}.{key}"]
    if dataclasses.is_dataclass(owner):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(owner) if f.name[0] != "_")


def _python():
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            name, item = f"{module.__name__}.{key}", getattr(module, key)
            is_class = inspect.isclass(item) and not issubclass(item, Exception)
            is_class = is_class and item.__module__.startswith("edges_archive")
            is_called = (is_class and key not in (*GIVEN, *RESULTS, *PARTS)) or inspect.isfunction(
                item
            )
            yield from _parameters(name, item) if is_called else [name]
            yield from _members(name, item) if is_class else ()
    options = list(inspect.signature(Step.__init__).parameters)[1:]
    yield from (f"edges_archive.step({name})" for name in options if name != "function")
    for name in (*RESULTS, *PARTS):
        yield from _members(name, getattr(edges_archive, name))


def _choices(name, kind):
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{name} = {choice}" for choice in typing.get_args(kind))
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    else:
        for inner in typing.get_args(kind):
            yield from _choices(name, inner)


def _recipes():
    yield from (f"key {key}" for key in (*RESERVED_KEYS, "after", "before", "include"))
    for name in built_in_recipes():
        yield from (f"recipe {name} {step}" for step in load_recipe(name).steps)
    for name in steps.__all__:
        step = getattr(steps, name)
        yield from (f"step {name}({spec.name} at {i})" for i, spec in enumerate(step.inputs))
        for key, setting in step.settings.items():
            yield f"step {name}.{key}"
            yield from _choices(f"step {name}.{key}", setting.type)


def current():
    """Return today's surface."""
    lines = {*(f"python {line}" for line in _python()), *_recipes()}
    for name, command in commands():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        lines |= {f"command {name} argument {i} {p.name}" for i, p in enumerate(arguments)}
        for option in (p for p in command.params if p not in arguments):
            lines |= {f"command {name} {flag}" for flag in option.opts}
            lines |= {f"command {name} {option.opts[0]} {choice}" for choice in choices(option)}
    lines |= {f"sql {v.name}.{c.name} {SQL_TYPES[c.type]}" for v in dictionary() for c in v.columns}
    return lines | {"sql " + re.search(r"MACRO (.*?) AS", macro)[1] for macro in MACROS}


def recorded():
    """Return the surface that has been promised."""
    return set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    RECORD.touch()
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | current())))

"""Writes the manual's reference pages from the code: ``make docs``."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import types
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer

from edges_archive._cli import app
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import settings
from edges_archive.analysis.pipeline._definition.recipe import built_in_recipes, load_recipe
from edges_archive.analysis.pipeline._definition.step import Step
from edges_archive.catalog._views import dictionary
from edges_archive.store._tables.schema import SQL_TYPES

NOTICE = "<!-- Written by docs/generate.py; change the code, then run make docs. -->"
SCIENCE = (
    *("astrometry", "averaging", "beam", "flagging", "inference"),
    *("models", "networks", "receiver", "simulation", "pipeline"),
)
MODULES = (
    *("edges_archive", "edges_archive.analysis"),
    *(f"edges_archive.analysis.{name}" for name in SCIENCE),
    *("edges_archive.ingest", "edges_archive.release.figures"),
)


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> Iterator[str]:
    """Yield the lines of a Markdown table, and a blank one."""
    header = list(header)
    yield f"| {' | '.join(header)} |"
    yield "|---" * len(header) + "|"
    for row in rows:
        yield "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in row) + " |"
    yield ""


def summary(item: Any) -> str:
    """Return a docstring's first paragraph."""
    return (inspect.getdoc(item) or "").partition("\n\n")[0].replace("``", "`")


def commands(group: Any = None, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every command with its full name."""
    for name, command in sorted((group or typer.main.get_command(app)).commands.items()):
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def choices(option: Any) -> list[str]:
    """Return the values that an option takes, if they are a fixed few."""
    kind = option.type_descriptor.annotation
    for one in (kind, *typing.get_args(kind)):
        if typing.get_origin(one) is typing.Literal:
            return list(typing.get_args(one))
        if isinstance(one, enum.EnumType):
            return [member.value for member in one]
    return []


def schema_page() -> Iterator[str]:
    yield "# Schema\n"
    yield (
        "Views with a `run` column show each run's latest version. The schema `history` has the "
        "same views with every version. A plug-in's table gets a view of its own name.\n"
    )
    yield from table(
        ("Macro", "Gives"),
        [
            ("`legacy_lst(time)`", "B18's approximate sidereal time, in hours"),
            ("`legacy_gha(time)`", "B18's approximate hour angle of the Galactic centre, in hours"),
            ("`hours_between(hours, start, end)`", "Whether an hour is in a range that may wrap"),
        ],
    )
    views = sorted(dictionary(), key=lambda view: view.name)
    yield ", ".join(f"[`{view.name}`](#{view.name})" for view in views) + "\n"
    for view in views:
        yield f"## {view.name}\n\n{view.meaning}\n"
        rows = ((f"`{c.name}`", SQL_TYPES[c.type], c.unit, c.meaning) for c in view.columns)
        yield from table(("Column", "Type", "Unit", "Meaning"), rows)


def steps_page() -> Iterator[str]:
    yield "# Built-in recipes and steps\n"
    yield "[Recipes](recipes.md) explains the TOML, and how to change a setting.\n"
    rows = []
    for name in built_in_recipes():
        recipe = load_recipe(name)
        names = (
            f"[{key}](#{keys['step']})"
            for key, keys in recipe.steps.items()
            if not keys.get("skip")
        )
        rows.append((f"`{name}`", recipe.description, ", ".join(names)))
    yield from table(("Recipe", "Does", "Steps"), rows)
    for name in steps.__all__:
        yield from _step_section(getattr(steps, name))


def _step_section(step: Step) -> Iterator[str]:
    traits = {
        f"Version {step.version}": True,
        "a filter": step.judge,
        "a reducer": step.reduces,
        "works across nights": step.across_nights,
        f"provides `{step.provides}`": step.provides,
    }
    yield f"## {step.name}\n\n{inspect.getdoc(step.function)}\n"
    yield "; ".join(text for text, holds in traits.items() if holds) + ".\n"
    rows = [
        (
            f"`{spec.name}`",
            ("optional " if spec.optional else "") + spec.kind,
            f"`{spec.default}`" if spec.default else "",
        )
        for spec in step.inputs[step.takes_spectra :]
    ]
    for setting in step.settings.values():
        required = setting.default is settings.REQUIRED
        default = "required" if required else f"`{_toml(settings.canonical(setting.default))}`"
        rows.append((f"`{setting.name}`", _type(setting.type), default))
    yield from table(("Key", "Takes", "Default"), rows) if rows else ()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps("none" if value is None else value)


def _type(kind: Any) -> str:
    """Spell a type the same way in every version of Python."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return ", ".join(map(json.dumps, inner))
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_type, inner)))
    if origin is tuple and ... not in inner:
        return f"[{', '.join(map(_type, inner))}]"
    if origin in (list, tuple):
        return f"[{_type(inner[0])}, ...]"
    if dataclasses.is_dataclass(kind):
        return f"{kind.__name__} table"
    names = {float: "number", int: "integer", str: "text", bool: "boolean", type(None): "none"}
    return names.get(kind, "table" if origin is dict else "anything")


def commands_page() -> Iterator[str]:
    yield "# Commands\n"
    yield (
        "Results go to standard output, and progress and warnings to standard error. The exit "
        "status is 0 for success, 1 for a refusal or a failed check, 2 for wrong usage, and "
        "70 for a bug, whose traceback `EDGES_ARCHIVE_TRACEBACK=1` shows. A "
        "release can stand for `ARCHIVE` in any command that only reads. `RUN` is a name, for "
        "its latest version, or `name@version`.\n"
    )
    for name, command in commands():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        usage = " ".join(p.metavar or p.name.upper() for p in arguments)
        yield f"## {name}\n\n`edges-archive {name} {usage}`\n\n{inspect.cleandoc(command.help)}\n"
        rows = [
            (
                f"`{' '.join(filter(None, (p.opts[0], p.metavar or '|'.join(choices(p)))))}`",
                p.help or "",
            )
            for p in command.params
            if p not in arguments
        ]
        yield from table(("Option", "Meaning"), rows) if rows else ()
        yield re.sub(r"Example: (.*)", r"Example: `\1`", command.epilog) + "\n"


def api_page() -> Iterator[str]:
    yield "# Public Python names\n"
    yield "`help` gives the arguments. What is neither here nor a [step](steps.md) is private.\n"
    for name in MODULES:
        module = importlib.import_module(name)
        yield f"## {name}\n"
        items = {key: getattr(module, key) for key in module.__all__}
        if "Archive" in items:
            methods = inspect.getmembers(items["Archive"], inspect.isfunction)
            items |= {f"Archive.{key}": method for key, method in methods if key[0] != "_"}
        rows = (
            (f"`{key}`", summary(item) if inspect.isclass(item) or inspect.isfunction(item) else "")
            for key, item in items.items()
        )
        yield from table(("Name", "Summary"), rows)


def pages() -> dict[Path, str]:
    """Return each generated page's text."""
    makers = {
        "schema": schema_page,
        "steps": steps_page,
        "commands": commands_page,
        "api": api_page,
    }
    return {
        Path(__file__).with_name(f"{name}.md"): "\n".join([NOTICE, *make()]).rstrip() + "\n"
        for name, make in makers.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")

"""Writes the manual's reference pages from the code: ``make docs``."""

import dataclasses
import enum
import importlib
import inspect
import itertools
import re
import textwrap
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli_w
import typer

from edges_archive._cli import app
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import KeyReference, step_reference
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
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)
_LISTING_SECTIONS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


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
    about = step_reference(step)
    yield f"## {about.name}\n\n{_markdown(about.description)}\n"
    yield "; ".join(about.traits) + ".\n"
    rows = [row for key in (*about.inputs, *about.settings) for row in _key_rows(key)]
    if rows:
        yield from table(("Key", "Meaning", "Takes", "Default"), rows)


def _key_rows(key: KeyReference, prefix: str = "") -> Iterator[tuple[str, ...]]:
    default = "required" if key.default is None else f"`{key.default}`"
    yield f"`{prefix}{key.name}`", _markdown(key.meaning), key.takes, default
    for inner in key.fields:
        yield from _key_rows(inner, f"{prefix}{key.name}.")


def _markdown(text: str) -> str:
    return text.replace("``", "`")


def commands_page() -> Iterator[str]:
    yield "# Commands\n"
    yield (
        "Results go to standard output, and progress and warnings to standard error. The exit "
        "status is 0 for success, 1 for a refusal or a failed check, 2 for wrong usage, "
        "130 after Ctrl-C, and 70 for a bug, whose traceback `EDGES_ARCHIVE_TRACEBACK=1` shows. A "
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


def public_names() -> Iterator[tuple[str, str, Any]]:
    """Yield each public module's names once each, every class followed by its methods."""
    seen = set()
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and id(item) in seen:
                continue
            seen.add(id(item))
            yield module_name, name, item
            if is_ours(item) and inspect.isclass(item):
                for key, member in vars(item).items():
                    is_method = inspect.isroutine(member) or isinstance(member, property)
                    if is_method and not key.startswith("_"):
                        yield module_name, f"{name}.{key}", getattr(item, key)


def is_ours(item: Any) -> bool:
    """Say whether something is a function or class that this project defines."""
    is_definition = inspect.isclass(item) or inspect.isroutine(item)
    return is_definition and item.__module__.startswith("edges_archive")


def sections_of(item: Any) -> dict[str, str]:
    """Return the sections of a numpydoc docstring. The text before the first has the key ""."""
    first, *rest = _HEADING.split(inspect.getdoc(item) or "")
    return {"": first, **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries_of(section: str) -> list[tuple[str, str]]:
    """Return each entry of a section such as Parameters: its first line, and the text below."""
    found = re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", section, re.MULTILINE)
    return [(head, " ".join(text.split())) for head, text in found]


def _signature(name: str, item: Any) -> str:
    """Return a call's arguments, spelled the same way in every version of Python."""
    words = []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any("*" in word for word in words):
            words.append("*")
        word = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            is_plain = isinstance(parameter.default, str | int | float | tuple | None)
            word += f"={parameter.default!r}" if is_plain else "=..."
        words.append(word)
    return "\n    ".join(textwrap.wrap(f"{name}({', '.join(words)})", 92, break_long_words=False))


def _docstring_lines(item: Any) -> Iterator[str]:
    for heading, text in sections_of(item).items():
        if heading in _LISTING_SECTIONS:
            yield f"**{heading}**\n"
            for head, meaning in entries_of(text):
                name, _, kind = head.partition(" : ")
                kind = f" ({kind})" if kind else ""
                yield _markdown(f"- `{name}`{kind}: {meaning}").rstrip(": ")
            yield ""
        elif heading == "Examples":
            yield f"```text\n{text.strip()}\n```\n"
        else:
            yield _markdown(text.strip()) + "\n"


def api_page() -> Iterator[str]:
    yield "# Python reference\n"
    yield "`help` shows the same text. What is neither here nor a [step](steps.md) is private.\n"
    for module_name, items in itertools.groupby(public_names(), key=lambda found: found[0]):
        yield f"## {module_name}\n\n{summary(importlib.import_module(module_name))}\n"
        for _, name, item in items:
            yield f"### {name}\n"
            is_made_by_users = not inspect.isclass(item) or "Parameters" in sections_of(item)
            if is_ours(item) and is_made_by_users:
                yield f"```text\n{_signature(name, item)}\n```\n"
            if is_ours(item) or isinstance(item, property):
                yield from _docstring_lines(item)
            elif isinstance(item, tuple) or dataclasses.is_dataclass(item):
                yield f"`{item!r}`\n"


def cookbook_queries() -> str:
    """Return the cookbook's questions and queries as TOML, for the SQL page of ``serve``."""
    text = Path(__file__).with_name("cookbook.md").read_text("utf-8")
    queries = [
        {
            "question": " ".join(words.split()).partition("? ")[0].rstrip("?") + "?",
            "sql": sql.strip(),
        }
        for words, sql in re.findall(r"\n\n((?:[^\n`#].*\n)+)\n```sql\n((?s:.*?))```", text)
        if "?" in words and ".parquet'" not in sql
    ]
    notice = "# Written by docs/generate.py from docs/cookbook.md; change that, then run make docs."
    return f"{notice}\n\n{tomli_w.dumps({'queries': queries}, multiline_strings=True)}"


def pages() -> dict[Path, str]:
    """Return each generated page's text."""
    makers = {
        "schema": schema_page,
        "steps": steps_page,
        "commands": commands_page,
        "api": api_page,
    }
    here = Path(__file__).parent
    texts = {
        here / f"{name}.md": "\n".join([NOTICE, *make()]).rstrip() + "\n"
        for name, make in makers.items()
    }
    return texts | {here.parent / "app" / "_web" / "cookbook.toml": cookbook_queries()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")

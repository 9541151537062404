"""The command that describes steps and their settings."""

import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from edges_archive._cli._common import Plugins, app, load_plugins

if TYPE_CHECKING:
    from edges_archive.analysis.pipeline._definition import KeyReference, Step

_WIDTH = 96


@app.command(epilog="Example: edges-archive steps night_rms")
def steps(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[STEP]", help="A step's function, or a built-in recipe."),
    ] = None,
    plugin: Plugins = None,
) -> None:
    """List the steps, or show one step's settings with their meanings and units."""
    from edges_archive.analysis.pipeline import _definition

    load_plugins(plugin)
    if name is None:
        for function in _definition.step_names():
            _print_summary(function, _definition.find_step(function))
    elif name in _definition.built_in_recipes():
        for label, table in _definition.load_recipe(name).steps.items():
            if label != table.function:
                label += f" ({table.function})"
            if table.get("skip"):
                label += " [skipped]"
            _print_summary(label, _definition.find_step(table.function))
    else:
        _print_step(_definition.find_step(name))


def _print_summary(label: str, step: "Step") -> None:
    from edges_archive.analysis.pipeline._definition import step_reference

    print(f"{label:<26} {_plain(step_reference(step).summary)}".rstrip())


def _print_step(step: "Step") -> None:
    from edges_archive.analysis.pipeline._definition import step_reference

    reference = step_reference(step)
    print(f"{reference.name} ({'; '.join(reference.traits)})\n")
    print(_plain(reference.description))
    sections = {"Inputs": reference.inputs, "Settings": reference.settings}
    for fields in dict.fromkeys(key.fields for key in reference.settings if key.fields):
        names = ", ".join(key.name for key in reference.settings if key.fields == fields)
        sections[f"Keys inside {names}"] = list(fields)
    for heading, keys in sections.items():
        if keys:
            print(f"\n{heading}")
        for key in keys:
            _print_key(key)


def _print_key(key: "KeyReference") -> None:
    default = "must be given" if key.default is None else f"default {key.default}"
    print(_wrapped(f"{key.name}: {key.takes}; {default}", 2))
    if key.meaning:
        print(_wrapped(key.meaning, 6))


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(
        _plain(text), _WIDTH, initial_indent=" " * indent, subsequent_indent=" " * 6
    )


def _plain(text: str) -> str:
    return text.replace("`", "")

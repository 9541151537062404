"""The templates that reports and ``serve`` share, and the filters that they use."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path

import jinja2
import msgspec
from markupsafe import Markup

from edges_archive.release._report._parts import NightPicker, inline_svg

TEMPLATES = Path(__file__).parent


def environment(*more_folders: Path, console: str | None = None) -> jinja2.Environment:
    """Return templates that escape all text. Queries link to ``console``, if there is one."""
    made = jinja2.Environment(
        loader=jinja2.FileSystemLoader([*more_folders, TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
    numbers = itertools.count(1)
    made.filters["svg"] = lambda svg: inline_svg(svg, f"s{next(numbers)}")
    made.filters["cell"] = _cell
    made.filters["data"] = _data
    made.filters["settings"] = _settings
    made.globals["console"] = console
    return made


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.5g}"
    if type(value) is int:
        return f"{value:,}"
    return str(value)


def _data(value: object) -> Markup:
    """Return JSON that cannot end the script element that holds it."""
    if isinstance(value, NightPicker):
        value = msgspec.structs.replace(value, sql=[])
    return Markup(msgspec.json.encode(value).decode().replace("<", r"\u003c"))


def _settings(settings: Mapping[str, object]) -> str:
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
    return "\n".join(lines)

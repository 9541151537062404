"""What the pages share: their frame, their links and their plots."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlencode

import jinja2
from msgspec import Struct

from edges_archive.release._report import environment


@dataclass(frozen=True)
class Page:
    """A template's name, and the values to fill it with."""

    template: str
    title: str
    values: Mapping[str, object]
    status: int = 200


class PlotLine(Struct):
    """One line of a plot. Curves of one ``group`` share a colour."""

    name: str
    x: list[float]
    y: list[float | None]
    group: str = ""
    as_points: bool = False


class LinePlot(Struct):
    """A plot for the browser to draw, with the queries that gave its numbers."""

    heading: str
    y_label: str
    curves: list[PlotLine]
    sql: list[str]
    x_label: str = "Frequency (MHz)"


def render(page: Page, archive_name: str) -> bytes:
    """Return a page's HTML. A file name need not be valid text, so odd bytes are replaced."""
    template = _templates().get_template(f"{page.template}.html.j2")
    html = template.render(title=page.title, archive_name=archive_name, **page.values)
    return html.encode(errors="replace")


def address(*parts: object, **parameters: object) -> str:
    """Return one of our addresses. Parameters that are None are left out."""
    path = "/" + "/".join(quote(str(part), safe="@") for part in parts)
    given = {name: value for name, value in parameters.items() if value is not None}
    if not given:
        return path
    return f"{path}?{urlencode(given, doseq=True)}"


@functools.cache
def _templates() -> jinja2.Environment:
    templates = environment(Path(__file__).with_name("templates"), console="/sql")
    templates.globals["address"] = address
    return templates

"""What a page is made of, and the archive as a page sees it."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from markupsafe import Markup
from msgspec import Struct

from edges_archive.catalog import Catalog, Lineage, Session
from edges_archive.release.figures import ArchiveFigure, NothingToDrawError, QuerySource, encoded
from edges_archive.store import Store
from edges_archive.store._journal import Reading

MOST_ROWS = 200


class Snapshot:
    """One commit of an archive. It remembers results, since figures ask the same things."""

    def __init__(self, store: Store, catalog: Catalog | None = None) -> None:
        self.state = store.state()
        self.root = store.root
        self._store = store
        self._catalog = catalog or Catalog(store.root, self.state)
        self._session: Session | None = None
        self._results: dict[str, pa.Table] = {}

    def sql(self, query: str) -> pa.Table:
        """Return the result of one of our own queries."""
        if query not in self._results:
            self._session = self._session or self._catalog.session(sealed=True)
            self._results[query] = self._session.execute(query).to_arrow_table()
        return self._results[query]

    def close(self) -> None:
        """Close the connection, if a query needed one."""
        if self._session:
            self._session.close()
            self._session = None


@dataclass(frozen=True)
class Picture:
    """A figure, with a second layout for wide screens if it has one."""

    heading: str
    caption: str
    sql: Sequence[str]
    svg: str
    is_tall: bool = False
    # Too wide to be read if it were shrunk to a phone, so it scrolls there.
    is_broad: bool = False
    wide_svg: str = ""
    table: "ReportTable | None" = None


@dataclass(frozen=True)
class ReportTable:
    """Rows of values, and how many more there are."""

    heading: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    sql: Sequence[str] = ()
    more: int = 0


class PickedNight(Struct, omit_defaults=True):
    """One night of a picker, as the page's script reads it.

    Each of ``rows`` is a name, a finding, 1 if data were removed, and perhaps a link.
    ``residuals`` are whole multiples of ``step_mk``, and ``flagged`` indexes them.
    """

    date: str
    label: str
    rows: list[list[str | int]]
    status: str = ""
    why: str = ""
    step_mk: float | None = None
    residuals: list[int | None] | None = None
    flagged: list[int] | None = None
    waterfalls: list["Thumbnail"] = []


class Thumbnail(Struct):
    """A small waterfall as a PNG in a data address, with the ranges of its axes."""

    title: str
    image: str
    hours: tuple[float, float]
    band_mhz: tuple[float, float]


class NightPicker(Struct, omit_defaults=True):
    """Nights to choose among. ``first`` is the date that is shown at first."""

    question: str
    nights: list[PickedNight]
    columns: list[str]
    first: str | None = None
    freq_mhz: list[float] = []
    sql: list[str] = []


@dataclass(frozen=True)
class Provenance:
    """A run's selection as SQL, and its lineage."""

    selection: str
    lineage: Lineage


@dataclass(frozen=True)
class RunCard:
    """A run's headline figures, in a page about the archive."""

    anchor: str
    label: str
    description: str
    facts: dict[str, str]
    command: str


@dataclass(frozen=True)
class Link:
    """Some words, and an address that may be empty."""

    text: str
    address: str


@dataclass(frozen=True)
class FrontMatter:
    """What a release says of itself. The addresses of ``downloads`` are paths in the release."""

    authors: Sequence[str]
    description: Sequence[str]
    citation: str
    license: Link
    credits: Sequence[Link]
    downloads: Sequence[Link]


@dataclass
class ReportSection:
    """One titled part of a chapter."""

    heading: str
    pictures: list[Picture] = field(default_factory=list)
    tables: list[ReportTable] = field(default_factory=list)
    nights: NightPicker | None = None
    provenance: Provenance | None = None
    runs: list[RunCard] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.pictures or self.tables or self.nights or self.provenance or self.runs)


@dataclass(frozen=True)
class Chapter:
    """All about one run, or about the archive."""

    kind: str
    title: str
    description: str
    facts: dict[str, str]
    warnings: Sequence[str]
    sections: Sequence[ReportSection]


def simulation_notice(readings: Iterable[Reading]) -> list[str]:
    """Return a warning if a raw file's header says that it was simulated, as the demo's do."""
    headers = (reading.metadata.get("header") for reading in readings)
    if any(isinstance(header, dict) and header.get("site") == "simulated" for header in headers):
        return ["Simulated data: the headers of raw files behind this page say so."]
    return []


def picture(figure: ArchiveFigure) -> Picture:
    """Return a figure as it goes into a page."""
    svg, is_tall = encoded(figure, "svg").decode(), figure.get_figheight() >= figure.get_figwidth()
    is_broad = bool(figure.get_figwidth() > 6)
    return Picture(figure.heading, figure.caption, figure.sql, svg, bool(is_tall), is_broad)


def pictures(drawers: Iterable[Callable[..., ArchiveFigure]], *arguments: Any) -> list[Picture]:
    """Draw these figures, leaving out those with nothing to show."""
    drawn = []
    for draw in drawers:
        try:
            drawn.append(picture(draw(*arguments)))
        except NothingToDrawError:
            continue
    return drawn


def tables(archive: Snapshot, heading: str, sql: str, fewest: int = 1) -> list[ReportTable]:
    """Return a query's result as a table without its empty columns, or none if it is too short."""
    source = QuerySource(archive)
    rows = source.rows(sql)
    if len(rows) < fewest:
        return []
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    cells = [[row[name] for name in names] for row in rows[:MOST_ROWS]]
    return [ReportTable(heading, names, cells, source.queries, len(rows) - len(cells))]


_TAG = re.compile(r"<[^>]*>")
_LONG_NUMBER = re.compile(r"(\.\d\d)\d+")


def inline_svg(svg: str, prefix: str) -> Markup:
    """Return matplotlib's SVG, which has escaped its text, smaller and fit to share a page."""
    svg = re.sub(r"<(style|metadata)\b.*?</\1>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    ids: dict[str, int] = {}

    def renamed(found: re.Match[str]) -> str:
        return f"{found[1]}{prefix}-{ids.setdefault(found[2], len(ids))}"

    def tidied(found: re.Match[str]) -> str:
        tag = " ".join(found[0].split())
        tag = re.sub(
            r'^<g id="[^"]*"| xmlns(:\w+)?="[^"]*"', lambda m: "<g" * (m[0][0] == "<"), tag
        )
        tag = re.sub(r'( id="|href="#|url\(#)([^")]+)', renamed, tag)
        tag = re.sub(r"font-family: [^;\"]*;? ?", "", tag)
        return re.sub(r' (d|x|y)="[^"]*"', lambda m: _LONG_NUMBER.sub(r"\1", m[0]), tag)

    return Markup(re.sub(r">\s*\n\s*<", "><", _TAG.sub(tidied, svg)).strip())

"""The three kinds of relation, and the part of an archive that a query needs of them.

A ``View`` is fixed SQL. It reads ``JournalTable``s, whose rows come from the journal, and
``StoredRows``, which are macros over Parquet files. Only those two depend on the archive.
"""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from edges_archive.catalog._sql import TableRow
from edges_archive.store._journal import RunKey
from edges_archive.store._tables import Column, ColumnType

if TYPE_CHECKING:
    from edges_archive.catalog._views.contents import Contents

_Member = TypeVar("_Member")


@dataclass(frozen=True)
class Scope:
    """The part of an archive that a query can see. None stands for no restriction.

    Rows outside the scope may be left out, since the query would discard them anyway.
    """

    runs: frozenset[RunKey] | None = None
    nights: frozenset[str] | None = None
    result_views: frozenset[str] | None = None
    file_ids: frozenset[str] | None = None
    # The paths of the stored files of raw spectra.
    blocks: frozenset[str] | None = None
    channels: frozenset[int] | None = None
    needs_weather: bool = True
    # For tables that only grow: leave out what this commit and earlier ones added.
    after_commit: int = 0

    def union(self, other: "Scope") -> "Scope":
        """Return a scope that holds both."""
        return Scope(
            runs=_union(self.runs, other.runs),
            nights=_union(self.nights, other.nights),
            result_views=_union(self.result_views, other.result_views),
            file_ids=_union(self.file_ids, other.file_ids),
            blocks=_union(self.blocks, other.blocks),
            channels=_union(self.channels, other.channels),
            needs_weather=self.needs_weather or other.needs_weather,
            after_commit=min(self.after_commit, other.after_commit),
        )

    def only(self, fields: Iterable[str]) -> "Scope":
        """Return the scope with every other field unrestricted."""
        return dataclasses.replace(EVERYTHING, **{name: getattr(self, name) for name in fields})


EVERYTHING = Scope()


def allows(restriction: frozenset[_Member] | None, item: _Member) -> bool:
    """Say whether one of a scope's fields lets an item through."""
    return restriction is None or item in restriction


def _union(
    first: frozenset[_Member] | None, second: frozenset[_Member] | None
) -> frozenset[_Member] | None:
    if first is None or second is None:
        return None
    return first | second


@dataclass(frozen=True, kw_only=True)
class Relation:
    """A table, view or table macro. ``uses`` names the others that its SQL reads."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    uses: tuple[str, ...] = ()
    # The fields of a Scope that can make it smaller.
    narrowed_by: tuple[str, ...] = ()

    @property
    def column_names(self) -> list[str]:
        """The names of its columns, in order."""
        return [column.name for column in self.columns]


@dataclass(frozen=True, kw_only=True)
class View(Relation):
    """A query that is the same in every archive."""

    sql: str


@dataclass(frozen=True, kw_only=True)
class JournalTable(Relation):
    """A table whose rows come from the journal."""

    rows: Callable[["Contents", Scope], Iterable[TableRow]]


@dataclass(frozen=True, kw_only=True)
class StoredRows(Relation):
    """A macro that reads Parquet files. ``query`` gives its SQL."""

    query: Callable[["Contents", Scope], str]


def column(name: str, meaning: str, kind: ColumnType = "string", unit: str = "") -> Column:
    """Declare a column, which is text unless said otherwise."""
    return Column(name, kind, unit, meaning)


RUN = column("run", "The run's name")
VERSION = column("version", "The run's version, from 1", "int32")
STEP = column("step", "The step's name in the recipe")
YDAY = column("yday", "The night as year and day, such as 2016:250")
NIGHT_ID = column(
    "night_id", "Joins one to one within a run: a raw night's date, or an imported spectrum's time"
)
FILENAME = column("filename", "The path of the Parquet file that holds the row")
BLOB_NAME = column("name", "The Parquet file's name")
BLOB_NAME_LENGTH = len("0123456789abcdef01234567.parquet")

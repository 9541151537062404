"""Saying in one line what is wrong with a query."""

import difflib
import re
from collections.abc import Sequence

from edges_archive.catalog._views import (
    Relation,
    dictionary,
)
from edges_archive.store._support import suggest

_MISSING_TABLE = re.compile(r'Table with name "?([^"\s]+)"? does not exist')
_MISSING_COLUMN = re.compile(
    r'column "([^"]+)" (?:was )?not found|does not have a column named "([^"]+)"'
)
_YDAY_AS_DATE = re.compile(r"""(?:date|timestamp) field.*?["'](\d{4}:\d{1,3})["']""")
_MOST_CHARACTERS = 600
_MOST_VIEWS_NAMED = 4


def cause_of(message: str, named: Sequence[Relation], other_views: Sequence[str] = ()) -> str:
    """Return DuckDB's error as one line. ``named`` are the views that the query names."""
    if found := _MISSING_TABLE.search(message):
        known = [*(relation.name for relation in dictionary()), *other_views]
        if difflib.get_close_matches(found[1].lower(), known, n=1):
            return f"no view {found[1]!r}; {suggest(found[1], known)}"
        return f'no view {found[1]!r}; "SHOW TABLES" lists them'
    if found := _MISSING_COLUMN.search(message):
        return _no_column(found[1] or found[2], message, named)
    if found := _YDAY_AS_DATE.search(message):
        return f"{found[1]!r} is not a date; write it as YYYY-MM-DD, or compare it with yday"
    return " ".join(message.partition("\n\nLINE ")[0].split())[:_MOST_CHARACTERS]


def _no_column(name: str, message: str, named: Sequence[Relation]) -> str:
    declared = [column for relation in named for column in relation.column_names]
    # DuckDB lists only the nearest few, but it knows those of subqueries and plug-ins too.
    listed = re.search(r"Candidate bindings: (.*)", message)
    nearest = [
        one.rpartition(".")[2] for one in re.findall(r'"([^"]+)"', listed[1] if listed else "")
    ]
    if name.lower() in declared:
        return f"no column {name!r} at that point of the query; check its table, or its subquery"

    opening = f"no column {name!r}"
    is_one_view = len(named) == 1 and set(nearest) <= set(declared)
    if is_one_view:
        opening = f"{named[0].name.replace('internal.cycles', 'integrations')} has {opening}"
    elsewhere = [view.name for view in dictionary() if name.lower() in view.column_names]
    close = difflib.get_close_matches(name.lower(), [*declared, *nearest], n=1)
    if close and not elsewhere:
        return f"{opening}; did you mean {close[0]!r}?"

    advice = ['"DESCRIBE view" lists the columns of a view']
    if is_one_view:
        advice = [f"its columns are {', '.join(declared)}"]
    if named and named[0].name == "channels" and "integrations" in elsewhere:
        advice.append(f"for {name}, join integrations USING (file_id, cycle)")
    elif elsewhere:
        advice.append(f"{name} is in {', '.join(elsewhere[:_MOST_VIEWS_NAMED])}")
    return "; ".join([opening, *advice])

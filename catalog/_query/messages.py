"""Saying in one line what is wrong with a query, and why a result is empty."""

import difflib
import re
from collections.abc import Iterator, Sequence

from edges_archive.catalog._query.syntax import Node, Statement, nodes_in, table_name
from edges_archive.catalog._views import (
    RELATIONS,
    RESULT_TABLES,
    Contents,
    Relation,
    dictionary,
    shown_blobs,
)
from edges_archive.store._journal import Run, label
from edges_archive.store._support import counted, suggest
from edges_archive.store._tables import TABLES

_MISSING_TABLE = re.compile(r'Table with name "?([^"\s]+)"? does not exist')
_MISSING_COLUMN = re.compile(
    r'column "([^"]+)" (?:was )?not found|does not have a column named "([^"]+)"'
)
_YDAY_AS_DATE = re.compile(r"""(?:date|timestamp) field.*?["'](\d{4}:\d{1,3})["']""")
_MOST_CHARACTERS = 600
_MOST_VIEWS_NAMED = 4
_VIEWS_OF_CYCLES = ("nights", "integrations", "channels", "quicklook")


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


def why_empty(statement: Statement, contents: Contents) -> list[str]:
    """Return what may explain a result with no rows, a line each. Often nothing does."""
    tables = [node for node in nodes_in(statement.tree) if node.get("type") == "BASE_TABLE"]
    names = [name for name in dict.fromkeys(map(table_name, tables)) if name in RELATIONS]
    hints: list[str] = []
    views_of_runs = [name for name in names if "run" in RELATIONS[name].column_names]
    if views_of_runs and views_of_runs != ["retractions"]:
        hints += _about_runs(statement.tree, contents, views_of_runs)
    for name in names:
        if hint := _about_empty_view(name, contents):
            hints.append(hint)
    return list(dict.fromkeys(hints))


def _compared_with(tree: Node | None, column: str) -> Iterator[str]:
    """Yield the constants in ``column = ...`` and ``column IN (...)``."""
    for node in nodes_in(tree):
        if node.get("type") == "COMPARE_EQUAL":
            operands = [node.get("left", {}), node.get("right", {})]
        elif node.get("type") == "COMPARE_IN":
            operands = node["children"]
        else:
            continue
        names = [str(one["column_names"][-1]).lower() for one in operands if "column_names" in one]
        if column in names:
            for operand in operands:
                if text := operand.get("literal", {}).get("text"):
                    yield str(text)


def _about_runs(tree: Node | None, contents: Contents, views: list[str]) -> Iterator[str]:
    state, latest = contents.state, contents.latest_versions
    if not latest:
        yield "this archive has no runs yet; 'edges-archive run' makes one"
        return
    view = views[0].removeprefix("history.")
    for reference in _compared_with(tree, "run"):
        name, _, version = reference.partition("@")
        if name not in latest and any(name == retracted for retracted, _ in state.retracted_runs):
            yield f"run {name!r} was retracted; see the view retractions"
        elif name not in latest:
            yield f"there is no run {name!r}; {suggest(name, latest)}"
        elif version:
            yield (
                f"in SQL a run's name and version are two columns: for {reference!r}, write "
                f"FROM history.{view} WHERE run = '{name}' AND version = {version}"
            )
        else:
            yield from _about_one_run(tree, contents, state.runs[name, latest[name]], views)


def _about_one_run(
    tree: Node | None, contents: Contents, run: Run, views: list[str]
) -> Iterator[str]:
    is_latest_only = not views[0].startswith("history.")
    if is_latest_only and set(_compared_with(tree, "version")) - {str(run.version)}:
        yield (
            f"{views[0]} shows only the latest version of {run.run!r}, which is {run.version}; "
            f"earlier ones are in history.{views[0]}"
        )
        return
    held = sorted({shown.view for shown in shown_blobs(contents.state, run)})
    for view in views:
        if view in RESULT_TABLES and view not in held:
            yield f"run {label(run)} has no {view}; it has {', '.join(held) or 'no tables'}"
        elif view == "run_nights" and not contents.nights_of(run):
            yield f"run {label(run)} selected no nights; it has {', '.join(held) or 'no tables'}"


def _about_empty_view(name: str, contents: Contents) -> str | None:
    state = contents.state
    has_cycles = name in (*_VIEWS_OF_CYCLES, "imported_nights") and state.input_blobs("cycles")
    if name in _VIEWS_OF_CYCLES and not has_cycles:
        if imported := state.input_blobs("imported_spectra"):
            files = counted(len({one.file_id for one in imported}), "file")
            return (
                f"{name} shows raw cycles, and this archive has none; the nights of its {files} "
                "of imported spectra are in imported_nights, and a run's verdicts in run_nights"
            )
        return f"{name} shows raw cycles, and this archive has none"
    if name == "imported_nights" and not state.input_blobs("imported_spectra"):
        if has_cycles:
            return "this archive has no imported nights; those of its raw cycles are in nights"
        return "this archive has no imported nights"
    is_measurement = name in TABLES and TABLES[name].origin == "input" and name != "problems"
    if is_measurement and not state.input_blobs(name):
        return f"no ingested file has rows for {name}; the view files lists what there is"
    return None

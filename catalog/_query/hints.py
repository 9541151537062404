"""Why a query that is right may still give no rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from edges_archive.catalog._query.syntax import Statement, nodes_in, table_name
from edges_archive.catalog._views import RELATIONS, RESULT_TABLES, Contents, shown_blobs
from edges_archive.store._journal import Run, State, label
from edges_archive.store._support import suggest
from edges_archive.store._tables import TABLES

_VIEWS_OF_CYCLES = ("nights", "integrations", "channels", "quicklook")
_MEASUREMENTS = {name for name, table in TABLES.items() if table.origin == "input"} - {"problems"}


@dataclass(frozen=True)
class Hint:
    """One line of explanation. It is a surprise if the query can hardly have been meant."""

    text: str
    is_surprise: bool = False


def why_empty(
    statement: Statement, parameters: Mapping[str, object], contents: Contents
) -> list[Hint]:
    """Return what may explain a result with no rows. Often nothing does."""
    tables = [node for node in nodes_in(statement.tree) if node.get("type") == "BASE_TABLE"]
    names = [name for name in dict.fromkeys(map(table_name, reversed(tables))) if name in RELATIONS]
    views_of_runs = [n for n in names if "run" in RELATIONS[n].column_names and n != "retractions"]
    hints: list[Hint] = []
    if views_of_runs and not contents.latest_versions:
        hints.append(Hint("this archive has no runs; 'edges-archive run' makes one"))
    elif views_of_runs:
        versions = set(_compared_with("version", statement, parameters))
        for reference in _compared_with("run", statement, parameters):
            hints += _about_run(reference, versions, views_of_runs, contents)
    for name in names:
        hints += _about_view(name, contents.state)
    return list(dict.fromkeys(hints))


def _compared_with(
    column: str, statement: Statement, parameters: Mapping[str, object]
) -> Iterator[str]:
    """Yield the values in ``column = ...`` and ``column IN (...)``, as text."""
    for node in nodes_in(statement.tree):
        if node.get("type") == "COMPARE_EQUAL":
            operands = [node.get("left", {}), node.get("right", {})]
        elif node.get("type") == "COMPARE_IN":
            operands = node["children"]
        else:
            continue
        names = [str(one["column_names"][-1]).lower() for one in operands if "column_names" in one]
        if column not in names:
            continue
        for operand in operands:
            if operand.get("class") == "PARAMETER":
                yield str(parameters.get(str(operand["identifier"]).lower()))
            elif text := operand.get("literal", {}).get("text"):
                yield str(text)


def _about_run(
    reference: str, versions: set[str], views: list[str], contents: Contents
) -> Iterator[Hint]:
    state, latest = contents.state, contents.latest_versions
    name, _, version = reference.partition("@")
    history = f"history.{views[0].removeprefix('history.')}"
    if name not in latest and any(name == retracted for retracted, _ in state.retracted_runs):
        yield Hint(f"run {name!r} was retracted; see the view retractions", is_surprise=True)
    elif name not in latest:
        yield Hint(f"there is no run {name!r}; {suggest(name, latest)}", is_surprise=True)
    elif version:
        yield Hint(
            f"in SQL a run's name and version are two columns: for {reference!r}, write "
            f"FROM {history} WHERE run = '{name}' AND version = {version}",
            is_surprise=True,
        )
    elif views[0] != history and versions - {str(latest[name])}:
        yield Hint(
            f"{views[0]} shows only the latest version of {name!r}, which is {latest[name]}; "
            f"earlier ones are in {history}",
            is_surprise=True,
        )
    else:
        yield from _about_tables_of(state.runs[name, latest[name]], views, contents)


def _about_tables_of(run: Run, views: list[str], contents: Contents) -> Iterator[Hint]:
    held = sorted({shown.view for shown in shown_blobs(contents.state, run)})
    instead = f"it has {', '.join(held) or 'no tables'}"
    for view in views:
        if view in RESULT_TABLES and view not in held:
            yield Hint(f"run {label(run)} has no {view}; {instead}")
        elif view == "run_nights" and not contents.nights_of(run):
            yield Hint(f"run {label(run)} selected no nights; {instead}")


def _about_view(name: str, state: State) -> Iterator[Hint]:
    if name in _VIEWS_OF_CYCLES and not state.input_blobs("cycles"):
        cause = f"{name} shows raw cycles, and this archive has none"
        if state.input_blobs("imported_spectra"):
            cure = "its nights are in imported_nights, and a run's verdicts on them in run_nights"
            yield Hint(f"{cause}; {cure}", is_surprise=True)
        else:
            yield Hint(cause)
    elif name == "imported_nights" and not state.input_blobs("imported_spectra"):
        cause = "this archive has no imported nights"
        if state.input_blobs("cycles"):
            yield Hint(f"{cause}; the nights of its raw cycles are in nights", is_surprise=True)
        else:
            yield Hint(cause)
    elif name in _MEASUREMENTS and not state.input_blobs(name):
        yield Hint(f"no ingested file has rows for {name}; the view files lists what there is")

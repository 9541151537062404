"""What a run takes from other runs: calibrations, nights, cuts and flags."""

import contextlib
import json
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path

import tomli_w
from msgspec.structs import replace

from edges_archive.analysis.pipeline import _studies
from edges_archive.store._journal import Run, State, label
from edges_archive.store._support import SelectionError

# The recipe keys whose values name other runs.
_RUN_KEYS = ("from_run", "flags_from")


def reading_ids(run: Run) -> set[str]:
    """Return the readings that a run's predicates matched."""
    files = {file.reading_id for found in run.bindings.files.values() for file in found}
    return files | {rows.reading_id for found in run.bindings.rows.values() for rows in found}


def borrowed_ids(run: Run) -> list[str]:
    """Return the products that a run took from other runs."""
    bindings = run.bindings
    return [
        *bindings.products.values(),
        *(night.product_id for night in bindings.run_nights),
        *(product_id for found in bindings.flags_from.values() for product_id in found),
    ]


def product_ids(run: Run) -> list[str]:
    """Return the products that a run made or borrowed."""
    made = [product_id for step in run.steps for product_id in step.products]
    return made + borrowed_ids(run)


def with_lenders(root: Path, state: State, named: list[Run]) -> list[Run]:
    """Add the runs that these borrow from or are studies of, so that they can be repeated."""
    runs = {(run.run, run.version): run for run in named}
    pending = list(named)
    while pending:
        run = pending.pop(0)
        for lender in (*_lenders(state, run), *_studied(root, state, run)):
            if (lender.run, lender.version) not in runs:
                runs[lender.run, lender.version] = lender
                pending.append(lender)
    return list(runs.values())


def _studied(root: Path, state: State, run: Run) -> list[Run]:
    """Return the run that a study or a budget varies, and a study's parts, unless retracted."""
    if _studies.is_study(run):
        with contextlib.suppress(SelectionError):
            return _studies.runs_of_study(root, state, run)
    if "kind" in run.origin:
        with contextlib.suppress(SelectionError):
            return [state.find_run(str(run.origin.get("parent")))]
    return []


def _lenders(state: State, run: Run) -> list[Run]:
    """Return, for each borrowed product, the version named or else the last that then had it."""
    references: set[str] = set()

    def note(reference: str) -> str:
        references.add(reference)
        return reference

    _map_references(run, note)
    names = {reference.partition("@")[0] for reference in references}
    until = state.born[run.run, run.version].sequence
    keys = [key for key in state.runs if key[0] in names and state.born[key].sequence < until]
    candidates = [state.runs[key] for key in keys]
    candidates.sort(key=lambda other: (label(other) in references, other.version))
    lender_of = {product_id: other for other in candidates for product_id in product_ids(other)}
    lenders = [lender_of[product_id] for product_id in borrowed_ids(run) if product_id in lender_of]
    return list({label(lender): lender for lender in lenders}.values())


def with_sources_renamed(run: Run, names: Mapping[str, str]) -> Run:
    """Return a run that calls the runs that it borrows from, and its parent, by new names."""

    def renamed(reference: str) -> str:
        name, at, version = reference.partition("@")
        return names.get(name, name) + at + version

    run = _map_references(run, renamed)
    if isinstance(parent := run.origin.get("parent"), str):
        run = replace(run, origin={**run.origin, "parent": renamed(parent)})
    return run


def _map_references(run: Run, change: Callable[[str], str]) -> Run:
    """Pass every mention of another run through ``change``."""
    recipe = tomllib.loads(run.recipe_toml)
    changed = _in_table(recipe, change)
    if changed != recipe:
        run = replace(run, recipe_toml=tomli_w.dumps(changed))

    seasons = []
    for season in run.bindings.seasons:
        settings = json.loads(season.settings)
        if (changed := _in_table(settings, change)) != settings:
            season = replace(season, settings=json.dumps(changed, sort_keys=True))
        # A file's path has no version, and a run's name here always has.
        sources = {
            role: change(source) if "@" in source else source
            for role, source in season.sources.items()
        }
        seasons.append(replace(season, sources=sources))
    nights = [
        replace(night, run=change(f"{night.run}@{night.version}").partition("@")[0])
        for night in run.bindings.run_nights
    ]
    return replace(run, bindings=replace(run.bindings, seasons=seasons, run_nights=nights))


def _in_table(table: Mapping[str, object], change: Callable[[str], str]) -> dict[str, object]:
    changed = dict(table)
    for key, value in table.items():
        names_runs = key.rpartition(".")[2] in _RUN_KEYS
        if isinstance(value, dict):
            changed[key] = _in_table(value, change)
        elif names_runs and isinstance(value, str):
            changed[key] = change(value)
        elif names_runs and isinstance(value, list):
            changed[key] = [change(str(item)) for item in value]
    return changed

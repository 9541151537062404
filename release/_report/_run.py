"""The chapter on one run."""

import dataclasses
import datetime
import json
import tomllib
from typing import Any

from edges_archive.catalog import Lineage, lineage_of, literal
from edges_archive.release import figures
from edges_archive.release._report._parts import (
    Chapter,
    Picture,
    Section,
    Snapshot,
    picture,
    pictures,
    simulation_notice,
    tables,
)
from edges_archive.release._report._verdicts import NightVerdict, nights_of, picker
from edges_archive.release.figures import (
    NothingToDrawError,
    RunSource,
    fitted_values,
    main_model,
    of_run,
)
from edges_archive.store._journal import Run
from edges_archive.store._support import SelectionError
from edges_archive.store._tables import TABLES

_NIGHTS = (figures.night_residuals, figures.night_cuts, figures.z_scores)
_FLAGS = (figures.filters, figures.rfi_occupancy, figures.samples, figures.selection)
_CALIBRATION = (
    figures.calibration_temperatures,
    figures.calibration_residuals,
    figures.reflections,
    figures.load_warmup,
    figures.noise_wave_correlations,
    figures.antenna_reflection,
    figures.antenna_stability,
    figures.beam_factors,
)
_VIEWS = (
    *("runs", "run_products", "products", "lineage", "final_spectra", "night_models"),
    *(table.name for table in TABLES.values() if table.origin == "result"),
)
_MOST_WARNINGS = 20
_MOST_FILES = 2000


def run_chapter(archive: Snapshot, run: Run, night: datetime.date | None) -> Chapter:
    """Return all that can be shown of a run. A ``night`` is picked, and gets a waterfall."""
    label = f"{run.run}@{run.version}"
    archive.expect(f"history.{view}" for view in _VIEWS)
    source = RunSource(archive, label)
    nights = nights_of(source)
    on_nights = Section("Nights", nights=picker(source, nights) if nights else None)
    if night:
        if all(one.date != str(night) for one in nights.values()):
            raise SelectionError(f"run {label} did not select the night {night}")
        assert on_nights.nights
        on_nights.nights["first"] = str(night)
    on_nights.pictures = pictures(_NIGHTS, archive, label)
    on_nights.pictures += pictures([figures.waterfall] if night else [], archive, night)
    recipe, lineage = tomllib.loads(run.recipe_toml), lineage_of(archive.state, run)
    sections = [
        Section("Result", _result(archive, label), _fit_tables(archive, source.own)),
        on_nights,
        Section("Flags", pictures(_FLAGS, archive, label)),
        # A study's parts may each have a calibration of their own.
        Section("Calibration", pictures(_CALIBRATION * ("kind" not in run.origin), archive, label)),
        Section("Variations", _variations(archive, run, label)),
        Section("Provenance", provenance=_provenance(lineage, recipe)),
    ]
    about = [str(recipe.get("description", "")).rstrip(".")]
    about += [f"Recipe {run.recipe}" if run.recipe_toml else ""]
    about += [f"A variation of {source.parent}" if source.parent else ""]
    description = " ".join(f"{sentence}." for sentence in about if sentence)
    facts = _facts(RunSource(archive, label), nights)
    behind = {file.file_id for file in lineage.files}
    readings = (one for one in archive.state.readings.values() if one.file_id in behind)
    warnings = simulation_notice(readings) + _warnings(archive, run)
    return Chapter("Run", label, description, facts, warnings, list(filter(None, sections)))


def _result(archive: Snapshot, label: str) -> list[Picture]:
    try:
        wide, narrow = (figures.spectrum(archive, label, wide=w) for w in (True, False))
    except NothingToDrawError:
        return []
    headline = picture(narrow)
    if wide.get_figwidth() > narrow.get_figwidth():
        headline = dataclasses.replace(headline, wide_svg=picture(wide).svg)
    return [headline, *pictures([figures.lst_bins], archive, label)]


def _fit_tables(archive: Snapshot, own: str) -> list[Any]:
    scores = f"""
        SELECT step, lst_bin_hours, model, n_parameters, rms_k, foreground_rms_k, bic, log_evidence
        FROM history.fit_scores WHERE {own} ORDER BY step, lst_bin_hours, rival, bic, model"""
    return tables(archive, "Fitted models", scores, fewest=2)


def _variations(archive: Snapshot, run: Run, label: str) -> list[Picture]:
    """Draw the run's own parts, and the latest version of each study that varies it."""
    studies = archive.sql(f"""
        SELECT run, max(version) AS version FROM history.runs
        SEMI JOIN history.variations USING (run, version)
        WHERE parent = {literal(label)} OR ({of_run(run.run, run.version)})
        GROUP BY run ORDER BY run""").to_pylist()
    drawn = []
    for study in studies:
        name, version = study["run"], study["version"]
        parts = f"""
            SELECT part, lst_bin_hours, n_nights, n_integrations, amplitude_k, amplitude_error_k,
                centre_mhz, width_mhz, rms_k, difference_rms_k, noise_rms_k, recovered_fraction,
                part_run, message
            FROM history.variations WHERE {of_run(name, version)}
            ORDER BY position, lst_bin_hours"""
        (table,) = tables(archive, "Each part", parts)
        failed = Picture(f"{name}@{version}", "No part has a final spectrum to draw.", (), "")
        (one,) = pictures([figures.variations], archive, f"{name}@{version}") or [failed]
        drawn.append(dataclasses.replace(one, table=table))
    return drawn


def _facts(source: RunSource, nights: dict[Any, NightVerdict]) -> dict[str, str]:
    facts = {}
    if where := main_model(source):
        scores = source.rows(f"SELECT rms_k FROM history.fit_scores WHERE {where}")
        if len(scores) == 1:
            facts = {name.capitalize(): text for name, text in fitted_values(source, where).items()}
            facts["Residual RMS"] = f"{scores[0]['rms_k'] * 1000:.1f} mK"
    if nights:
        facts["Nights kept"] = f"{sum(n.kept for n in nights.values()):,} of {len(nights):,}"
    (cycles,) = source.rows(
        "SELECT count(*) FILTER (kept) AS kept, count(*) AS selected "
        f"FROM history.selections WHERE {source.own}"
    )
    if cycles["selected"]:
        facts["Cycles passed"] = f"{cycles['kept']:,} of {cycles['selected']:,}"
    return facts


def _warnings(archive: Snapshot, run: Run) -> list[str]:
    products = archive.state.products
    found = dict.fromkeys(
        f"Step {step.name}: {warning}"
        for step in run.steps
        for product_id in step.products
        for warning in products[product_id].warnings
    )
    more = len(found) - _MOST_WARNINGS
    return [*list(found)[:_MOST_WARNINGS], *([f"And {more:,} more."] if more > 0 else [])]


def _provenance(lineage: Lineage, recipe: dict[str, Any]) -> dict[str, Any]:
    select = recipe.get("select", {})
    where = select.get("where", [])
    cuts = [cut.strip() for cut in ([where] if isinstance(where, str) else where)]
    selection = f"SELECT * FROM {select.get('from', 'integrations')}" if select else ""
    if cuts:
        selection += "\nWHERE " + "\nAND ".join(f"({_closed(cut)})" for cut in cuts)
    steps = [
        {
            "step": step,
            "settings": [
                f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in step.settings.items()
            ],
        }
        for step in reversed(lineage.steps)
    ]
    return {
        "selection": selection,
        "recipe": lineage.recipe_toml,
        "steps": steps,
        "files": lineage.files[:_MOST_FILES],
        "n_files": len(lineage.files),
        "software": ", ".join(f"{name} {v}" for name, v in sorted(lineage.software.items())),
    }


def _closed(predicate: str) -> str:
    """Keep a comment on the last line from swallowing the bracket after it."""
    return predicate + "\n" * ("--" in predicate.rpartition("\n")[2])

"""The chapter on one run."""

import dataclasses
import datetime
import tomllib
from collections.abc import Callable

from edges_archive.catalog import Lineage, lineage_of
from edges_archive.release import figures
from edges_archive.release._report._parts import (
    Chapter,
    Picture,
    Provenance,
    ReportSection,
    ReportTable,
    Snapshot,
    picture,
    pictures,
    simulation_notice,
    tables,
)
from edges_archive.release._report._verdicts import nights_of, picker
from edges_archive.release.figures import (
    ArchiveFigure,
    NothingToDrawError,
    RunSource,
    fitted_values,
    main_model,
    of_run,
)
from edges_archive.store._journal import Run
from edges_archive.store._support import SelectionError

RESULT_FIGURES = (figures.lst_bins, figures.rivals, figures.fit_noise, figures.published_profiles)
NIGHT_FIGURES = (figures.night_residuals, figures.night_cuts, figures.z_scores)
FLAG_FIGURES = (figures.filters, figures.rfi_occupancy, figures.samples, figures.selection)
CALIBRATION_FIGURES = (
    figures.calibration_temperatures,
    figures.calibration_residuals,
    figures.reflections,
    figures.load_warmup,
    figures.noise_wave_coefficients,
    figures.noise_wave_correlations,
    figures.noise_wave_bands,
    figures.antenna_reflection,
    figures.antenna_stability,
    figures.beam_factors,
)
_MOST_WARNINGS = 20


def run_chapter(archive: Snapshot, run: Run, night: datetime.date | None) -> Chapter:
    """Return all that can be shown of a run. A ``night`` is picked, and gets a waterfall."""
    label = f"{run.run}@{run.version}"
    source = RunSource(archive, label)
    nights = nights_of(source)
    on_nights = ReportSection("Nights", nights=picker(source, nights) if nights else None)
    if night:
        if all(one.date != str(night) for one in nights.values()):
            raise SelectionError(f"run {label} did not select the night {night}")
        assert on_nights.nights
        on_nights.nights.first = str(night)
    on_nights.pictures = pictures(NIGHT_FIGURES, archive, label)
    on_nights.pictures += pictures([figures.waterfall] if night else [], archive, night)
    lineage = lineage_of(archive.state, run)
    sections = [
        ReportSection("Result", _result(archive, label), fit_tables(archive, source.own)),
        on_nights,
        ReportSection("Flags", pictures(FLAG_FIGURES, archive, label)),
        # A study's parts may each have a calibration of their own.
        ReportSection(
            "Calibration",
            pictures(CALIBRATION_FIGURES * ("kind" not in run.origin), archive, label),
        ),
        ReportSection("Variations", _variations(archive, run)),
        ReportSection("Provenance", provenance=provenance_of(lineage)),
    ]
    return Chapter(
        kind="Run",
        title=label,
        description=description_of(run),
        facts=facts_of(RunSource(archive, label)),
        warnings=warnings_of(archive, run, lineage),
        sections=list(filter(None, sections)),
    )


def description_of(run: Run) -> str:
    """Return a sentence or two on what a run is."""
    sentences = [str(tomllib.loads(run.recipe_toml).get("description", "")).rstrip(".")]
    if run.recipe_toml:
        sentences.append(f"Recipe {run.recipe}")
    if "parent" in run.origin:
        sentences.append(f"A variation of {run.origin['parent']}")
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def _result(archive: Snapshot, label: str) -> list[Picture]:
    try:
        wide, narrow = (figures.spectrum(archive, label, wide=w) for w in (True, False))
    except NothingToDrawError:
        return []
    headline = picture(narrow)
    if wide.get_figwidth() > narrow.get_figwidth():
        headline = dataclasses.replace(headline, wide_svg=picture(wide).svg)
    return [headline, *pictures(RESULT_FIGURES, archive, label)]


def fit_tables(archive: Snapshot, own: str) -> list[ReportTable]:
    """Return the scores of a run's models, if it fitted several."""
    scores = f"""
        SELECT step, lst_bin_hours, model, n_parameters, rms_k, foreground_rms_k, chi2, dof,
            bic, log_evidence
        FROM history.fit_scores WHERE {own} ORDER BY step, lst_bin_hours, rival, bic, model"""
    return tables(archive, "Fitted models", scores, fewest=2)


def studies_of(archive: Snapshot, run: Run) -> list[tuple[str, int]]:
    """Return the run if it is a study, and the latest version of each study that varies it."""
    studies = {}
    for other in archive.state.run_headers():
        is_own = (other.run, other.version) == (run.run, run.version)
        is_about_it = is_own or other.origin.get("parent") == f"{run.run}@{run.version}"
        if is_about_it and "kind" in other.origin and "part" not in other.origin:
            studies[other.run] = other.version
    return sorted(studies.items())


def study_figure(archive: Snapshot, name: str, version: int) -> Callable[..., ArchiveFigure]:
    """Return the function that draws a study."""
    if archive.state.runs[name, version].origin["kind"] == "budget":
        return figures.budget
    return figures.variations


def study_tables(archive: Snapshot, name: str, version: int) -> list[ReportTable]:
    """Return a row for each part of a study, or for each source of error in a budget."""
    if study_figure(archive, name, version) is figures.budget:
        sources = f"""
            SELECT source, change, parameter, lst_bin_hours, shift, sigma, assumed, n_draws
            FROM history.budgets WHERE {of_run(name, version)}
            ORDER BY parameter, lst_bin_hours, sigma DESC, source, change"""
        return tables(archive, "Each source of error", sources)
    parts = f"""
        SELECT part, lst_bin_hours, n_nights, n_integrations, amplitude_k, amplitude_error_k,
            centre_mhz, width_mhz, rms_k, difference_rms_k, noise_rms_k, recovered_fraction,
            part_run, message
        FROM history.variations WHERE {of_run(name, version)}
        ORDER BY position, lst_bin_hours"""
    return tables(archive, "Each part", parts)


def _variations(archive: Snapshot, run: Run) -> list[Picture]:
    drawn = []
    for name, version in studies_of(archive, run):
        for table in study_tables(archive, name, version):
            failed = Picture(f"{name}@{version}", "No part has a final spectrum to draw.", (), "")
            draw = study_figure(archive, name, version)
            (one,) = pictures([draw], archive, f"{name}@{version}") or [failed]
            drawn.append(dataclasses.replace(one, table=table))
    return drawn


def facts_of(source: RunSource) -> dict[str, str]:
    """Return a run's headline figures."""
    facts = {}
    if where := main_model(source):
        scores = source.rows(f"SELECT rms_k FROM history.fit_scores WHERE {where}")
        if len(scores) == 1:
            facts = {name.capitalize(): text for name, text in fitted_values(source, where).items()}
            facts["Residual RMS"] = f"{scores[0]['rms_k'] * 1000:.1f} mK"
    (nights,) = source.rows(
        "SELECT count(*) FILTER (kept) AS kept, count(*) AS selected "
        f"FROM history.run_nights WHERE {source.own}"
    )
    if nights["selected"]:
        facts["Nights kept"] = f"{nights['kept']:,} of {nights['selected']:,}"
    (cycles,) = source.rows(
        "SELECT count(*) FILTER (kept) AS kept, count(*) AS selected "
        f"FROM history.selections WHERE {source.own}"
    )
    if cycles["selected"]:
        facts["Cycles passed"] = f"{cycles['kept']:,} of {cycles['selected']:,}"
    return facts


def warnings_of(archive: Snapshot, run: Run, lineage: Lineage) -> list[str]:
    """Return what a reader should know before believing a run."""
    behind = {file.file_id for file in lineage.files}
    readings = (one for one in archive.state.readings.values() if one.file_id in behind)
    found = simulation_notice(readings)
    for row in archive.sql(f"""
        SELECT step, message FROM history.run_warnings WHERE {of_run(run.run, run.version)}
        GROUP BY ALL ORDER BY step NULLS FIRST, message""").to_pylist():
        found.append(f"Step {row['step']}: {row['message']}" if row["step"] else row["message"])
    for bound in run.bindings.flags:
        author = f" by {bound.flag.author}" if bound.flag.author else ""
        found.append(f"Data were flagged{author}: {bound.flag.reason}")
    found = list(dict.fromkeys(found))
    if len(found) > _MOST_WARNINGS:
        return [*found[:_MOST_WARNINGS], f"And {len(found) - _MOST_WARNINGS:,} more."]
    return found


def provenance_of(lineage: Lineage) -> Provenance:
    """Return a lineage with its selection written as one query."""
    select = tomllib.loads(lineage.recipe_toml).get("select")
    if not select:
        return Provenance("", lineage)
    selection = f"SELECT * FROM {select.get('from', 'integrations')}"
    cuts = select.get("where", [])
    if isinstance(cuts, str):
        cuts = [cuts]
    if cuts:
        selection += "\nWHERE " + "\nAND ".join(f"({_closed(cut.strip())})" for cut in cuts)
    return Provenance(selection, lineage)


def _closed(predicate: str) -> str:
    """Keep a comment on the last line from swallowing the bracket after it."""
    return predicate + "\n" * ("--" in predicate.rpartition("\n")[2])

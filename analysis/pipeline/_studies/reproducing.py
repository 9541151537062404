"""Reproducing a study: first the runs that it compares, and then the comparison itself."""

import dataclasses
import tempfile
from pathlib import Path

import msgspec

from edges_archive.analysis.pipeline._results import (
    Reproduction,
    StoredRun,
    compare_products,
    reproduce_runs,
)
from edges_archive.analysis.pipeline._studies.compare import Comparer
from edges_archive.analysis.pipeline._studies.cut_bias import BiasSettings, bias_findings
from edges_archive.analysis.pipeline._studies.study import COMMANDS, Findings, VariationRow
from edges_archive.store._files import read_table
from edges_archive.store._journal import Product, Run, State, label
from edges_archive.store._support import ArchiveError, Progress


def is_study(run: Run) -> bool:
    """Say whether a run is a jackknife, a sweep, an injection or a measurement of bias."""
    return not run.recipe_toml and run.recipe in COMMANDS.values()


def runs_of_study(root: Path, state: State, study: Run) -> list[Run]:
    """Return the run that a study varies and then its parts, less any that are gone."""
    found = [_find(state, name) for name in _names_of_runs(root, state, study)]
    return [run for run in found if run is not None]


def reproduce_study(
    root: Path,
    state: State,
    run: Run,
    tolerance: float,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Recompute a study's runs, sharing what they share, and then its own tables."""
    names = _names_of_runs(root, state, run)
    runs = {label(one): one for one in runs_of_study(root, state, run)}
    if absent := [name for name in names if name not in runs]:
        raise ArchiveError(
            f"{label(run)} cannot be reproduced without the run {absent[0]}, which is not here"
        )
    compared = reproduce_runs(
        root, state, list(runs.values()), tolerance, workers=workers, progress=progress
    )
    stored = _product_of(state, run)
    findings = _found_again(
        root, state, stored, StoredRun(root, state, runs[names[0]]), runs, progress
    )
    with tempfile.TemporaryDirectory(prefix="edges-archive-") as folder:
        fresh = msgspec.structs.replace(stored, blobs=findings.write(Path(folder)))
        own = compare_products(run.recipe, root, stored, Path(folder), fresh, tolerance)
    return Reproduction(run.run, run.version, tolerance, (*compared, own))


def _found_again(
    root: Path,
    state: State,
    stored: Product,
    parent: StoredRun,
    runs: dict[str, Run],
    progress: Progress | None,
) -> Findings:
    record = state.steps[stored.step_id]
    rows = _stored_rows(root, stored)
    kind = rows[0].kind
    if kind == "bias":
        try:
            settings = msgspec.json.decode(record.settings, type=BiasSettings)
        except msgspec.DecodeError as error:
            raise ArchiveError(f"the settings of the study cannot be read: {error}") from None
        return bias_findings(parent, settings, progress)
    comparer = Comparer(parent, kind)
    for row in {row.position: row for row in rows}.values():
        if row.part_run is None:
            comparer.rows.append(row)  # a part that kept nothing left no run
        else:
            labels = VariationRow(
                kind=kind, position=row.position, part=row.part, settings=row.settings
            )
            comparer.add(labels, StoredRun(root, state, runs[row.part_run]))
    findings = comparer.findings()
    if kind == "injection" and record.version == "1":
        as_version_1 = [
            msgspec.structs.replace(row, recovered_fraction=row.spectrum_fraction)
            for row in findings.rows
        ]
        return dataclasses.replace(findings, rows=as_version_1)
    return findings


def _names_of_runs(root: Path, state: State, study: Run) -> list[str]:
    parts = [row.part_run for row in _stored_rows(root, _product_of(state, study)) if row.part_run]
    return list(dict.fromkeys([str(study.origin.get("parent")), *parts]))


def _find(state: State, name: str) -> Run | None:
    run, _, version = name.rpartition("@")
    return state.runs.get((run, int(version))) if version.isdecimal() else None


def _product_of(state: State, study: Run) -> Product:
    return state.products[study.steps[-1].products[0]]


def _stored_rows(root: Path, product: Product) -> list[VariationRow]:
    blobs = [blob for blob in product.blobs if blob.table == "variations"]
    records = [record for blob in blobs for record in read_table(root, blob).to_pylist()]
    try:
        rows = msgspec.convert(records, list[VariationRow])
    except msgspec.ValidationError as error:
        raise ArchiveError(f"the study's table of variations cannot be read: {error}") from None
    if not rows:
        raise ArchiveError("the study has no table of variations")
    return rows

"""The page of calibrations: several laid over each other, and the nights that use each."""

from dataclasses import dataclass

import numpy as np

from edges_archive._web.pages import LinePlot, Page, PlotLine
from edges_archive._web.viewer import Viewer
from edges_archive.catalog import literal
from edges_archive.release._report import main_runs
from edges_archive.release.figures import QuerySource, groups

_MOST_SHOWN = 8
_SHOWN_AT_FIRST = 3
# One run can hold several calibrations, one for each of its seasons.
_NAME = "run || '@' || version || coalesce(', ' || nullif(step, {usual}), '')"
_SOLUTIONS = {
    "t_ns_k": "Noise source",
    "t_load_k": "Internal load",
    "t_unc_k": "Uncorrelated noise wave",
    "t_cos_k": "Cosine noise wave",
    "t_sin_k": "Sine noise wave",
}


@dataclass(frozen=True)
class CalibrationUse:
    """The nights of one run that took a calibration."""

    run: str
    role: str
    n_nights: int
    first: str
    last: str


@dataclass(frozen=True)
class CalibrationRow:
    """A run that holds a receiver calibration or an antenna sweep."""

    label: str
    is_shown: bool
    uses: list[CalibrationUse]


def page(viewer: Viewer) -> Page:
    """Return the page for the runs in ``show``, or else for the newest few."""
    labels = _runs_with_calibrations(viewer)
    found = [viewer.state.find_run(label) for label in viewer.parameters("show")[:_MOST_SHOWN]]
    shown = [f"{run.run}@{run.version}" for run in found] or labels[:_SHOWN_AT_FIRST]
    uses = _uses(viewer)
    listed = dict.fromkeys([*labels, *shown, *uses])
    values = {
        "rows": [CalibrationRow(label, label in shown, uses.get(label, [])) for label in listed],
        "choosable": {*labels, *shown},
        "as_change": viewer.parameter("change") is not None,
        "plots": _plots(viewer, shown) if shown else [],
    }
    return Page("calibrations", "Calibrations", values)


def _runs_with_calibrations(viewer: Viewer) -> list[str]:
    """Return each version of a run that solved or fitted one, the newest first."""
    state = viewer.state
    names = {header.run for header in main_runs(state)}
    headers = [header for header in state.run_headers() if header.run in names]
    labels = []
    for header in sorted(headers, key=lambda header: header.commit.sequence, reverse=True):
        run = state.runs[header.run, header.version]
        firsts = [state.products[step.products[0]] for step in run.steps if step.products]
        held = {blob.table for product in firsts for blob in product.blobs}
        if held & {"calibrations", "reflection_fits"}:
            labels.append(f"{run.run}@{run.version}")
    return labels


def _uses(viewer: Viewer) -> dict[str, list[CalibrationUse]]:
    names = [literal(header.run) for header in main_runs(viewer.state)]
    uses: dict[str, list[CalibrationUse]] = {}
    for role in ("receiver", "antenna_s11"):
        for row in viewer.rows(f"""
            SELECT {role} AS source, run || '@' || version AS label, count(*) AS n_nights,
                min(night)::VARCHAR AS first, max(night)::VARCHAR AS last
            FROM run_nights WHERE run IN ({", ".join(names) or "NULL"}) AND {role} IS NOT NULL
            GROUP BY ALL ORDER BY ALL"""):
            use = CalibrationUse(row["label"], role, row["n_nights"], row["first"], row["last"])
            uses.setdefault(row["source"], []).append(use)
    return uses


def _plots(viewer: Viewer, labels: list[str]) -> list[LinePlot]:
    runs = ", ".join(literal(label.partition("@")[0]) for label in labels)
    where = f"run IN ({runs}) AND run || '@' || version IN ({', '.join(map(literal, labels))})"
    plots = _solutions(viewer, where)

    source = QuerySource(viewer)
    residuals = source.columns(f"""
        SELECT source, {_NAME.format(usual="'receiver'")} AS name, freq_mhz, residual_k
        FROM history.calibrated_loads WHERE {where} ORDER BY ALL""")
    for load, found in groups(residuals, "source").items():
        curves = [
            PlotLine(name, one["freq_mhz"].tolist(), one["residual_k"].tolist(), name)
            for name, one in groups(found, "name").items()
        ]
        plots.append(
            LinePlot(f"Residual of {load}", "Calibrated less true (K)", curves, source.queries)
        )

    source = QuerySource(viewer)
    reflections = source.columns(f"""
        SELECT quantity, run || '@' || version AS name, step, freq_mhz,
            10 * log10(nullif(re * re + im * im, 0)) AS raw_db,
            10 * log10(nullif(model_re * model_re + model_im * model_im, 0)) AS model_db
        FROM history.reflection_fits WHERE {where} ORDER BY ALL""")
    for quantity, found in groups(reflections, "quantity").items():
        curves = []
        for name, of_run in groups(found, "name").items():
            for one in groups(of_run, "step").values():
                freq_mhz = one["freq_mhz"].tolist()
                curves.append(
                    PlotLine(f"{name}, measured", freq_mhz, one["raw_db"].tolist(), name, True)
                )
                curves.append(PlotLine(f"{name}, model", freq_mhz, one["model_db"].tolist(), name))
        plots.append(LinePlot(f"S11 of {quantity}", "Magnitude (dB)", curves, source.queries))
    return plots


def _solutions(viewer: Viewer, where: str) -> list[LinePlot]:
    source = QuerySource(viewer)
    found = source.columns(f"""
        SELECT {_NAME.format(usual="'receiver'")} AS name, freq_mhz, {", ".join(_SOLUTIONS)}
        FROM history.calibrations WHERE {where} ORDER BY ALL""")
    solutions = groups(found, "name")
    if not solutions:
        return []
    as_change = viewer.parameter("change") is not None
    reference_name, reference = next(iter(solutions.items()))
    plots = []
    for column, heading in _SOLUTIONS.items():
        curves = []
        for name, one in solutions.items():
            values_k = one[column]
            if as_change:
                values_k = values_k - np.interp(
                    one["freq_mhz"], reference["freq_mhz"], reference[column], np.nan, np.nan
                )
            # The curves are smooth, and a solution can have thousands of channels.
            every = slice(None, None, len(values_k) // 400 + 1)
            curves.append(
                PlotLine(name, one["freq_mhz"][every].tolist(), values_k[every].tolist(), name)
            )
        y_label = f"Less that of {reference_name} (K)" if as_change else "Temperature (K)"
        plots.append(LinePlot(heading, y_label, curves, source.queries))
    return plots

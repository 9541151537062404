"""The receiver's calibration and the antenna's reflection, a run's own or borrowed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import (
    Columns,
    NothingToDrawError,
    Queryable,
    RunSource,
    groups,
)
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain

_SOURCES = ("ambient", "hot_load", "open", "short", "receiver")
_TEMPERATURES = {
    "t_ns_k": "Noise source",
    "t_load_k": "Internal load",
    "t_unc_k": "Uncorrelated wave",
    "t_cos_k": "Cosine wave",
    "t_sin_k": "Sine wave",
}
_LAB = "quantity <> 'antenna' AND NOT regexp_matches(quantity, '^(cable|switch)_')"
_ANTENNA = "quantity = 'antenna'"
_MOST_POINTS = 2000


def finish_calibration(
    figure: ArchiveFigure, source: RunSource, where: str, heading: str, caption: str
) -> ArchiveFigure:
    """Attach the heading and caption, which names the run that lent the calibration."""
    if not where.startswith(f"{source.own} "):
        caption += f" From run {source.lender(where)}, whose calibration this run uses."
    figure.align_ylabels()
    return style.finish(figure, source, heading, caption)


def _by_source(columns: Columns, key: str) -> list[tuple[str, str, Columns]]:
    """Return each source's label, colour and rows. The usual ones always have the same colour."""
    found = groups(columns, key)
    names = [*_SOURCES, *sorted(set(found) - set(_SOURCES))]
    return [
        (plain(name.replace("_", " "), 16), style.COLOURS[place % len(style.COLOURS)], found[name])
        for place, name in enumerate(names)
        if name in found
    ]


@style.styled
def calibration_temperatures(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the five temperatures of the receiver's noise-wave solution.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        A panel for each temperature.

    Raises
    ------
    SelectionError
        If the run has no receiver calibration.
    """
    source = RunSource(archive, run)
    where = source.where_or_borrowed("calibrations", "receiver calibration")
    found = source.columns(f"""
        SELECT freq_mhz, {", ".join(_TEMPERATURES)}
        FROM history.calibrations WHERE {where} ORDER BY freq_mhz""")
    figure, panels = style.stack(*[0.95] * len(_TEMPERATURES))
    for axes, (name, title) in zip(panels, _TEMPERATURES.items(), strict=True):
        axes.plot(found["freq_mhz"], found[name])
        axes.set_title(title)
        axes.margins(y=0.15)
    figure.supylabel("Temperature (K)", fontsize="medium")
    panels[-1].set_xlabel(style.FREQUENCY)
    caption = "The solution: the receiver's two internal references and its three noise waves."
    return finish_calibration(figure, source, where, "Calibration temperatures", caption)


@style.styled
def calibration_residuals(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw each lab source's calibrated temperature less its physical one.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        A panel for each source.

    Raises
    ------
    SelectionError
        If the run has no calibrated lab sources.
    """
    source = RunSource(archive, run)
    where = source.where_or_borrowed("calibrated_loads", "calibrated lab sources")
    found = source.columns(f"""
        SELECT source, freq_mhz, residual_k, in_solution
        FROM history.calibrated_loads WHERE {where} ORDER BY source, freq_mhz""")
    loads = _by_source(found, "source")
    figure, panels = style.stack(*[1.15] * len(loads))
    for axes, (name, colour, load) in zip(panels, loads, strict=True):
        residual_mk = load["residual_k"] * MILLI
        many = len(residual_mk) > _MOST_POINTS
        axes.plot(load["freq_mhz"], residual_mk, color=colour, linewidth=0.6, rasterized=many)
        style.zero_line(axes)
        axes.set_title(name.capitalize() + ("" if load["in_solution"].all() else " (not fitted)"))
        axes.set_title(f"RMS {style.rms(residual_mk):,.1f} mK", loc="right")
    figure.supylabel("Residual (mK)", fontsize="medium")
    panels[-1].set_xlabel(style.FREQUENCY)
    caption = "Each lab source, calibrated with the solution, less its physical temperature."
    return finish_calibration(figure, source, where, "Calibration residuals", caption)


def _reflections(source: RunSource, what: str, condition: str) -> tuple[str, Columns]:
    """Return the measured points beside their model, or else the model alone."""
    try:
        view, measured = "reflection_fits", "re, im, model_re, model_im"
        where = source.where_or_borrowed(view, what, condition)
    except NothingToDrawError:
        view, measured = "modelled_reflections", "re AS model_re, im AS model_im"
        where = source.where_or_borrowed(view, what, condition)
    return where, source.columns(f"""
        SELECT quantity, freq_mhz, {measured} FROM history.{view}
        WHERE {where}
            AND {condition}
        ORDER BY quantity, freq_mhz""")


def _draw_reflection(panels: list[Axes], rows: Columns, **look: Any) -> None:
    freq, model = rows["freq_mhz"], rows["model_re"] + 1j * rows["model_im"]
    magnitude = np.where(model == 0, np.nan, abs(model))
    panels[0].plot(freq, 20 * np.log10(magnitude), **look)
    panels[0].set_ylabel("Magnitude (dB)")
    panels[1].plot(freq, np.degrees(np.unwrap(np.angle(model))), **look)
    panels[1].set_ylabel("Phase (deg)")
    if "re" in rows:
        distance = abs(rows["re"] + 1j * rows["im"] - model)
        panels[2].plot(freq, 1e6 * distance, linewidth=0.6, color=look["color"])
        panels[2].set_ylabel("Misfit (10⁻⁶)")
    panels[-1].set_xlabel(style.FREQUENCY)


def _reflection_caption(whose: str, rows: Columns) -> str:
    caption = f"The smooth model of the reflection of {whose}, with its phase unwrapped."
    if "re" in rows:
        caption += " The misfit is the distance of each measured point from the model."
    return caption


def _reflection_panels(rows: Columns, height_in: float) -> tuple[ArchiveFigure, list[Axes]]:
    """Return panels for magnitude and phase, and for the misfit if there are measured points."""
    count = 3 if "re" in rows else 2
    return style.stack(*[height_in] * count)


@style.styled
def reflections(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the reflections of the lab sources and the receiver, and how well they were fitted.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        Panels of magnitude, phase and misfit.

    Raises
    ------
    SelectionError
        If the run has no lab reflections.
    """
    source = RunSource(archive, run)
    where, found = _reflections(source, "lab reflections", _LAB)
    figure, panels = _reflection_panels(found, 1.5)
    for name, colour, rows in _by_source(found, "quantity"):
        _draw_reflection(
            panels, rows, color=colour, label=name, linestyle="--" if name == "short" else "-"
        )
    style.legend_above(figure, panels[0], 5 if len(panels[0].lines) <= 5 else 3)
    caption = _reflection_caption("each lab source and the receiver", found)
    return finish_calibration(figure, source, where, "Reflections", caption)


@style.styled
def antenna_reflection(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the antenna's reflection, and how well it was fitted.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        Panels of magnitude, phase and misfit.

    Raises
    ------
    SelectionError
        If the run has no antenna reflection.
    """
    source = RunSource(archive, run)
    where, found = _reflections(source, "antenna reflection", _ANTENNA)
    figure, panels = _reflection_panels(found, 1.3)
    _draw_reflection(panels, found, color=style.BLUE)
    return finish_calibration(
        figure, source, where, "Antenna S11", _reflection_caption("the antenna", found)
    )


@style.styled
def antenna_stability(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw how far each sweep of a series lay from the antenna's mean reflection.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        Panels of the deviation and the switch's temperature.

    Raises
    ------
    SelectionError
        If the run has no series of antenna sweeps.
    """
    source = RunSource(archive, run)
    where = source.where_or_borrowed("antenna_sweeps", "series of antenna sweeps")
    found = source.columns(f"""
        SELECT sweep_number, deviation, switch_k, kept
        FROM history.antenna_sweeps WHERE {where} ORDER BY sweep_number""")
    curves = {"Deviation (10⁻⁶)": 1e6 * found["deviation"]}
    if np.isfinite(found["switch_k"]).any():
        curves["Switch (K)"] = found["switch_k"]
    figure, panels = style.stack(*[1.5] * len(curves))
    number, kept = found["sweep_number"], found["kept"]
    for axes, (label, values) in zip(panels, curves.items(), strict=True):
        for word, rows, colour in (("Averaged", kept, style.BLUE), ("Left out", ~kept, style.GREY)):
            many = len(number) > 200
            axes.plot(number[rows], values[rows], ".", label=word, color=colour, rasterized=many)
        axes.set_ylabel(label)
    panels[-1].set_xlabel("Sweep (number)")
    style.legend_above(figure, panels[0])
    caption = "Each calibrated sweep's RMS distance from the mean reflection, over the fit's range."
    return finish_calibration(figure, source, where, "Antenna S11 stability", caption)


@style.styled
def load_warmup(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw how each lab source's spectrum and thermistor settled.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        The run's name, or ``name@version``. Its calibration may be borrowed from another run.

    Returns
    -------
    ArchiveFigure
        Panels of Q and of the thermistors against time.

    Raises
    ------
    SelectionError
        If the run has no raw lab spectra or thermistors.
    """
    source = RunSource(archive, run)
    kinds = {
        "load_warmup": ("q", "Change in Q (10⁻³)", MILLI),
        "load_readings": ("temperature_k", "Change in thermistor (K)", 1.0),
    }
    series = []
    for view, (column, label, scale) in kinds.items():
        try:
            where = source.where_or_borrowed(view, "warm-up", "elapsed_s IS NOT NULL")
        except NothingToDrawError:
            continue
        found = source.columns(f"""
            SELECT source, elapsed_s / 3600 AS hours, kept,
                {column} - coalesce(avg({column}) FILTER (kept) OVER (PARTITION BY source),
                    avg({column}) OVER (PARTITION BY source)) AS change
            FROM history.{view}
            WHERE {where}
            ORDER BY ALL""")
        series.append((found, label, scale))
    if not series:
        raise source.lacks("record of its lab sources against time")
    figure, panels = style.stack(*[1.9] * len(series))
    for axes, (found, label, scale) in zip(panels, series, strict=True):
        _settling(axes, found, scale)
        axes.set_ylabel(label)
    panels[-1].set_xlabel("Time since the source's first cycle (h)")
    style.legend_above(figure, panels[0])
    caption = (
        "Each lab source against time, less the mean of what was kept. Dotted stretches were left "
        "out of the average. A scale that spans a large change is linear near zero and "
        "logarithmic beyond."
    )
    return finish_calibration(figure, source, where, "Load warm-up", caption)


def _settling(axes: Axes, found: Columns, scale: float) -> None:
    for name, colour, rows in _by_source(found, "source"):
        hours, change = rows["hours"], rows["change"] * scale
        many = len(hours) > _MOST_POINTS / 4
        axes.plot(hours, change, ":", linewidth=0.9, color=colour, rasterized=many)
        marker = "." if len(hours) < 30 else ""
        kept = np.where(rows["kept"], change, np.nan)
        axes.plot(hours, kept, marker=marker, label=name, color=colour, rasterized=many)
    # A hot load starts 100 K from where it settles, which would hide every other curve.
    settled = style.reach(found["change"][found["kept"]] * scale)
    largest = style.reach(found["change"] * scale, 100)
    if largest > 30 * settled:
        linear = 10 ** np.ceil(np.log10(max(settled, largest / 1e4)))
        axes.set_yscale("symlog", linthresh=linear, linscale=1.5)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))

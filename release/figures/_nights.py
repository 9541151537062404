"""The nights: their residuals, the cuts on them, and their beam factors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Columns, Queryable, RunSource, groups
from edges_archive.release.figures._spectrum import offset_curves
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain
from edges_archive.store._support import counted

_MOST_CURVES = 16
_MOST_COLUMNS = 256
_Z_REACH, _Z_STEP = 5.0, 0.2
# Units of the built-in filters' statistics, with the factor that leads to them.
_UNITS = {"night_rms": ("RMS (mK)", MILLI), "night_departure": ("Departure (of the usual)", 1.0)}


def residuals_sql(source: RunSource) -> str:
    """Return the start of a query, in which ``residuals`` has each night's values and verdict."""
    where = source.where("night_models", "nightly residuals", "residual_k IS NOT NULL")
    return f"""
        WITH dropped AS (
            SELECT DISTINCT night, time_utc, lst_bin_hours, true AS dropped
            FROM history.night_flags WHERE {source.own} AND flagged),
        residuals AS (
            SELECT m.night, m.time_utc, m.lst_bin_hours, freq_mhz,
                if(flagged, NULL, residual_k) AS residual_k, dropped IS NULL AS kept
            FROM history.night_models m LEFT JOIN dropped d
                ON (m.night, m.time_utc, m.lst_bin_hours)
                IS NOT DISTINCT FROM (d.night, d.time_utc, d.lst_bin_hours)
            WHERE {where})"""


def frequency_sql(source: RunSource) -> str:
    """Return the expression for a column of a picture, which joins channels if they are many."""
    where = source.where("night_models", "nightly residuals", "residual_k IS NOT NULL")
    (found,) = source.look_up(
        "SELECT count(DISTINCT freq_mhz) AS n, max(freq_mhz) - min(freq_mhz) AS span "
        f"FROM history.night_models WHERE {where}"
    )
    if found["n"] <= _MOST_COLUMNS:
        return "freq_mhz"
    width = f"{found['span'] / _MOST_COLUMNS:.2g}"
    return f"round(freq_mhz / {width}) * {width}::DOUBLE"


def is_imported(source: RunSource) -> bool:
    """Say whether the nights came from another program; two of them may then share a date."""
    select = source.steps.get("select")
    return bool(select and select.settings.get("from") == "imported_nights")


@style.styled
def night_residuals(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw what each night's own foreground model leaves, for kept and dropped nights.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If the run has nothing to show.
    """
    source = RunSource(archive, run)
    stamp, freq = "time_utc" if is_imported(source) else "night", frequency_sql(source)
    found = source.columns(f"""{residuals_sql(source)}
        SELECT {stamp} AS stamp, kept, {freq} AS freq_mhz, avg(residual_k) AS residual_k
        FROM residuals GROUP BY ALL ORDER BY ALL""")
    channels, column = np.unique(found["freq_mhz"], return_inverse=True)
    keys, row = np.unique(np.rec.fromarrays([found["stamp"], found["kept"]]), return_inverse=True)
    image = np.full((len(keys), len(channels)), np.nan)
    image[row, column] = found["residual_k"]
    used = np.isfinite(image).any(axis=1)
    if not used.any():
        raise source.lacks("nightly residuals")
    image, kept, dates = image[used], keys["f1"][used], keys["f0"][used].astype("datetime64[D]")
    caption = "Each night's spectrum less its own smooth model"
    if len(image) > _MOST_CURVES:
        figure = _night_images(channels, image * MILLI, dates, kept)
        caption += ", a row each, in order of date. Grey values were flagged before that fit."
    else:
        figure = _night_curves(channels, image, dates, kept)
        caption += ". Each curve's zero is the line beside its date."
    if freq != "freq_mhz":
        caption += " Neighbouring channels are averaged."
    if source.look_up(
        f"SELECT 1 FROM history.night_models WHERE {source.own} AND lst_bin_hours >= 0 LIMIT 1"
    ):
        caption += " A night's kept LST bins are averaged together, as are its dropped ones."
    return style.finish(figure, source, "Nightly residuals", caption)


def _sides(kept: Any) -> dict[str, Any]:
    return {name: rows for name, rows in (("Kept", kept), ("Dropped", ~kept)) if rows.any()}


def _night_curves(freq_mhz: Any, image_k: Any, dates: Any, kept: Any) -> ArchiveFigure:
    sides = _sides(kept)
    figure, panels = style.stack(*(0.42 * rows.sum() + 0.9 for rows in sides.values()))
    for axes, (name, rows) in zip(panels, sides.items(), strict=True):
        colour = style.INK if name == "Kept" else style.RED
        nights = zip(dates[rows], image_k[rows], strict=True)
        step_mk = offset_curves(axes, [(str(date), freq_mhz, k, colour) for date, k in nights])
        axes.set_title(f"{name}: residuals, {step_mk:,g} mK between lines")
        axes.label_outer()
    return figure


def _night_images(freq_mhz: Any, image_mk: Any, dates: Any, kept: Any) -> ArchiveFigure:
    sides = _sides(kept)
    figure, panels = style.stack(*(0.7 + 3.4 * rows.mean() for rows in sides.values()))
    limit = style.reach(image_mk, 98)
    half = np.ptp(freq_mhz) / max(len(freq_mhz) - 1, 1) / 2 or 0.5
    for axes, (name, rows) in zip(panels, sides.items(), strict=True):
        count = int(rows.sum())
        shown = axes.imshow(
            image_mk[rows],
            style.colour_map("RdBu_r"),
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="none",
            extent=(freq_mhz[0] - half, freq_mhz[-1] + half, count - 0.5, -0.5),
        )
        ticks = np.unique(np.linspace(0, count - 1, 2 + int(5 * rows.mean())).astype(int))
        axes.set_yticks(ticks, [str(date) for date in dates[rows][ticks]], fontsize=9)
        axes.set_title(f"{name}: {counted(count, 'night')}")
    panels[-1].set_xlabel(style.FREQUENCY)
    figure.colorbar(shown, ax=panels, label="Residual (mK)", extend="both", aspect=35, pad=0.02)
    return figure


@style.styled
def night_cuts(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw each night's statistic against the threshold, for every filter on nights.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If the run has nothing to show.
    """
    source = RunSource(archive, run)
    found = source.columns(f"""
        SELECT filter, night, statistic, flagged FROM history.night_flags
        WHERE {source.own} AND night IS NOT NULL AND isfinite(statistic)
        ORDER BY ALL""")
    if not found:
        raise source.lacks("filter on nights")
    filters = groups(found, "filter")
    figure, panels = style.stack(*[2.1] * len(filters))
    for axes, name in zip(panels, source.in_order(filters), strict=True):
        _cut(axes, source, name, filters[name])
    style.date_axis(panels[-1], found["night"])
    style.legend_above(figure, panels[0])
    caption = "What each filter on nights measured, and where it cut. A point is one spectrum."
    return style.finish(figure, source, "Cuts on nights", caption)


def _cut(axes: Axes, source: RunSource, name: str, verdicts: Columns) -> None:
    label, scale = _UNITS.get(source.steps[name].function, ("Statistic (threshold's unit)", 1.0))
    values, flagged = verdicts["statistic"] * scale, verdicts["flagged"]
    sides = (("Kept", ~flagged, "o", style.BLUE), ("Dropped", flagged, "x", style.RED))
    for word, rows, marker, colour in sides:
        look: dict[str, Any] = {"color": colour, "markersize": 3.5, "rasterized": len(values) > 500}
        axes.plot(verdicts["night"][rows], values[rows], marker, label=word, **look)
    for key, limit in source.limits(name).items():
        axes.axhline(limit * scale, color=style.INK, ls="--", lw=0.8, label=key.capitalize())
    if values.min() > 0 and values.max() > 4 * values.min():
        axes.set_yscale("log")
        style.log_axis(axes.yaxis, values)
    axes.set_title(f"{plain(name)} dropped {flagged.sum():,} of {len(flagged):,}")
    axes.set_ylabel(label)


@style.styled
def z_scores(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the histogram of the kept nights' residuals, each over its own spectrum's RMS.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If the run has nothing to show.
    """
    source = RunSource(archive, run)
    found = source.columns(f"""{residuals_sql(source)},
        scores AS (
            SELECT residual_k / nullif(sqrt(avg(residual_k ^ 2) OVER (
                PARTITION BY night, time_utc, lst_bin_hours)), 0) AS z
            FROM residuals WHERE kept)
        SELECT (floor(z / {_Z_STEP}) + 0.5) * {_Z_STEP} AS z, count(*) AS n_values
        FROM scores WHERE z IS NOT NULL GROUP BY 1 ORDER BY 1""")
    if not found:
        raise source.lacks("residuals of kept nights")
    z, counts = found["z"], found["n_values"]
    inside, total = abs(z) < _Z_REACH, int(counts.sum())
    figure, (axes,) = style.stack(2.4)
    axes.bar(z[inside], counts[inside], _Z_STEP, color=style.SKY, ec="white", lw=0.4, label="Data")
    grid = np.linspace(-_Z_REACH, _Z_REACH, 201)
    normal = total * _Z_STEP * np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(grid, normal, color=style.INK, label="Unit normal")
    caption = f"The {total:,} residuals of the kept nights, each over its spectrum's RMS."
    for step in (step for step in source.steps.values() if step.function == "night_rfi"):
        limit = source.limits(step.name)["threshold"]
        axes.axvline(limit, color=style.RED, linestyle="--", label=plain(step.name, 16))
        if step.settings.get("two_sided"):
            axes.axvline(-limit, color=style.RED, linestyle="--")
        caption += f" The step {step.name} flags values beyond the dashed line, at {limit:g}."
    if not inside.all():
        caption += f" Off the scale: {counts[~inside].sum():,}."
    axes.set(xlabel="Z-score (RMS of the night)", ylabel="Values (count)")
    axes.set_xlim(-_Z_REACH, _Z_REACH)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    style.legend_above(figure, axes, 3)
    return style.finish(figure, source, "Z-scores", caption)


@style.styled
def beam_factors(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the beam chromaticity factor that the nights were divided by.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If the run has nothing to show.
    """
    source = RunSource(archive, run)
    found = source.columns(f"""
        SELECT freq_mhz, min(factor) AS least, median(factor) AS median, max(factor) AS most
        FROM history.beam_factors
        WHERE {source.where("beam_factors", "beam factors")} AND isfinite(factor)
        GROUP BY freq_mhz ORDER BY freq_mhz""")
    if not found:
        raise source.lacks("beam factors")
    least, median, most = (100 * (found[key] - 1) for key in ("least", "median", "most"))
    figure, (axes,) = style.stack(2.0)
    axes.fill_between(found["freq_mhz"], least, most, color=style.BLUE, alpha=0.2, linewidth=0)
    axes.plot(found["freq_mhz"], median)
    style.zero_line(axes)
    axes.set(xlabel=style.FREQUENCY, ylabel="Beam factor less 1 (%)")
    caption = "The beam correction that each spectrum was divided by: its median and full range."
    return style.finish(figure, source, "Beam factor", caption)

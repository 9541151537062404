"""What the filters removed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from edges_archive.catalog import literal
from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Queryable, RunSource, groups
from edges_archive.release.figures._style import ArchiveFigure, plain
from edges_archive.store._support import counted

# These flag a fixed band or what has no data, so they say nothing of interference.
_NOT_RFI = ("flag_bands", "fit_model", "average_nights")
_MOST_MARKS = 1000


@style.styled
def filters(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the share of cycles, spectra or values that each filter flagged.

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
    cycles = source.rows(f"""
        SELECT filter, count(*) FILTER (flagged) AS flagged, count(*) AS examined
        FROM history.integration_flags WHERE {source.own} GROUP BY ALL""")
    spectra = source.rows(f"""
        SELECT filter, count(*) FILTER (flagged) AS flagged, count(*) AS examined
        FROM history.night_flags WHERE {source.own} GROUP BY ALL""")
    values = source.rows(f"""
        SELECT r.step AS filter, sum((notes ->> 'values_flagged')::BIGINT)::BIGINT AS flagged,
            sum((notes ->> 'values')::BIGINT)::BIGINT AS examined
        FROM history.run_products r JOIN products USING (product_id)
        WHERE {source.own} GROUP BY ALL HAVING flagged IS NOT NULL AND examined > 0""")
    order = list(source.steps)
    kinds = {
        title: sorted(rows, key=lambda row: order.index(row["filter"]))
        for title, rows in (("cycles", cycles), ("values", values), ("averaged spectra", spectra))
        if rows
    }
    if not kinds:
        raise source.lacks("filters")
    caption = "What each step flagged, in the recipe's order. A value is a channel of a spectrum."
    if len(cycles) > 1:
        kinds["cycles"] += source.rows(f"""
            SELECT 'any of these' AS filter, count(*) FILTER (NOT kept) AS flagged,
                count(*) AS examined
            FROM history.selections WHERE {source.own} GROUP BY ALL""")
        caption += " Every filter on cycles sees every selected cycle, so their shares overlap."
    figure, panels = style.stack(*(0.24 * len(r) + 0.35 for r in kinds.values()), sharex=False)
    colours = {"cycles": style.BLUE, "values": style.GREEN, "averaged spectra": style.RED}
    for axes, (title, rows) in zip(panels, kinds.items(), strict=True):
        _bars(axes, rows, colours[title])
        axes.set_title(title.capitalize())
    panels[-1].set_xlabel("Flagged (%)")
    return style.finish(figure, source, "What each filter removed", caption)


def _bars(axes: Axes, rows: list[dict[str, Any]], colour: str) -> None:
    shares = [100 * row["flagged"] / row["examined"] for row in rows]
    bars = axes.barh(range(len(rows)), shares, 0.66, color=colour)
    counts = [f"{row['flagged']:,} of {row['examined']:,}" for row in rows]
    axes.bar_label(bars, counts, padding=3, fontsize=9)
    axes.set_yticks(range(len(rows)), [plain(row["filter"], 16) for row in rows])
    room = 1 / (0.94 - 0.026 * max(map(len, counts)))
    axes.set(xlim=(0, (max(shares) or 1) * room), ylim=(len(rows) - 0.45, -0.55))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(100, axes.get_xlim()[1])])
    axes.tick_params(top=False, right=False, left=False)
    axes.spines[["top", "right"]].set_visible(False)


@style.styled
def rfi_occupancy(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw how often each channel was flagged, for each step that flags by the data.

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
    names = ", ".join(literal(s.name) for s in source.steps.values() if s.function not in _NOT_RFI)
    found = source.columns(f"""
        SELECT filter, freq_mhz, count(*) AS n_flagged FROM history.channel_flags
        WHERE {source.own} AND filter IN ({names or "NULL"})
        GROUP BY ALL ORDER BY ALL""")
    if not found:
        raise source.lacks("channels flagged as interference")
    steps = groups(found, "filter")
    seen = _spectra_seen(source)
    figure, panels = style.stack(*[1.55] * len(steps))
    for axes, name in zip(panels, source.in_order(steps), strict=True):
        freq, counts = steps[name]["freq_mhz"], steps[name]["n_flagged"]
        total = max(seen[name], counts.max())
        many = len(freq) > _MOST_MARKS / 5
        width = 0.6 if many else 1.6
        axes.vlines(freq, 0, 100 * counts / total, color=style.RED, lw=width, rasterized=many)
        axes.set_title(f"{plain(name)}, of {counted(total, 'spectrum', 'spectra')}")
        axes.set(ylabel="Occupancy (%)", ylim=(0, None))
    # The axis spans the band, so that clean channels are seen to be clean.
    band = source.columns(f"""
        SELECT DISTINCT freq_mhz FROM history.final_spectra WHERE {source.own} ORDER BY ALL""")
    if band:
        panels[-1].update_datalim([(edge, 0) for edge in band["freq_mhz"][[0, -1]]])
        panels[-1].autoscale(axis="x")
    panels[-1].set_xlabel(style.FREQUENCY)
    caption = (
        "The share of spectra in which a step flagged each channel, among those that no earlier "
        "filter had dropped. Channels that were already flagged do not count again."
    )
    return style.finish(figure, source, "RFI occupancy", caption)


def _spectra_seen(source: RunSource) -> dict[str, int]:
    """Return how many cycles or averaged spectra were left on reaching each step."""
    rows = source.rows(f"""
        SELECT position, r.step, sum((notes ->> 'kept')::BIGINT)::BIGINT AS cycles_left,
            sum((notes ->> 'rows_left')::BIGINT)::BIGINT AS averages_left
        FROM history.run_products r JOIN products USING (product_id)
        WHERE {source.own} GROUP BY ALL ORDER BY position""")
    cycles = sum(row["cycles_left"] or 0 for row in rows if row["step"] == "selection")
    seen, before = {}, None
    for row in rows:
        after = row["averages_left"]
        seen[row["step"]] = before or after or cycles
        before = before if after is None else after
    return seen


@style.styled
def selection(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw where the selected cycles lie in date and LST, and the share of them that was kept.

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
        SELECT night, floor(lst_hours * {style.LST_CELLS / 24:g})::INTEGER AS lst_cell,
            100 * avg(kept::INTEGER) AS kept_percent
        FROM history.selections WHERE {source.own} AND isfinite(lst_hours)
        GROUP BY ALL ORDER BY ALL""")
    if not found:
        raise source.lacks("selected cycles")
    figure, (axes,) = style.stack(2.5)
    shown = style.date_lst_image(
        axes, found, found["kept_percent"], [style.RED, "#f0d58c", style.BLUE], 100
    )
    style.date_axis(axes, np.unique(found["night"]))
    figure.colorbar(shown, label="Cycles kept (%)", pad=0.02)
    caption = (
        "The selected cycles, in half hours of sidereal time, and the share that passed every "
        "filter on cycles. Nothing was selected where the chart is blank."
    )
    return style.finish(figure, source, "Selected cycles", caption)

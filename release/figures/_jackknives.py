"""Splits, leave-one-out jackknives and bootstraps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Columns
from edges_archive.release.figures._spectrum import with_error
from edges_archive.release.figures._study import DIFFERENCE, DIP, NIGHTS, RMS, Quantity, StudyParts
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain
from edges_archive.store._support import counted

_MOST_PANELS = 12


def draw_split(parts: StudyParts) -> tuple[ArchiveFigure, str]:
    """Return the figure of a split, and its caption."""
    spectra = dict(list(parts.spectra().items())[:_MOST_PANELS])
    dip = parts.measured(*DIP) or [NIGHTS]
    heights = [1.15 * len(spectra) + 0.5, 0.3 * min(len(parts.names), 40) + 0.7]
    if not spectra:
        figure = style.blank(heights[-1])
        _forest(parts, list(figure.subplots(1, len(dip), sharey=True, squeeze=False)[0]), dip)
        return figure, "The result in each part, with standard errors."
    figure = style.blank(sum(heights))
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    panels = top.subplots(len(spectra), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (name, part) in zip(panels, spectra.items(), strict=True):
        freq, noise = part["freq_mhz"], part["noise_k"] * MILLI
        axes.fill_between(freq, -noise, noise, color=style.PALE, linewidth=0)
        axes.plot(freq, part["residual_k"] * MILLI, linewidth=0.9)
        style.zero_line(axes)
        nights = parts.table["n_nights"][parts.names.index(name)]
        kept = f", {counted(int(nights), 'night')}" if np.isfinite(nights) else ""
        axes.set_title(plain(name, 13 if kept else 22) + kept)
        axes.set_title(_against_noise(part), loc="right", fontsize=9)
    panels[-1].set_xlabel(style.FREQUENCY)
    top.supylabel("Part less the whole (mK)", fontsize="medium")
    _forest(parts, list(bottom.subplots(1, len(dip), sharey=True, squeeze=False)[0]), dip)
    some = f" (the first {_MOST_PANELS})" if len(parts.names) > _MOST_PANELS else ""
    return figure, (
        f"Above: each part's final spectrum{some} less that of the whole run, after removing a "
        "foreground fitted to the difference. The grey band is the noise expected of that "
        "difference (±1 standard deviation). Below: each part's result, with standard errors."
    )


def _against_noise(part: Columns) -> str:
    seen, noise = (style.rms(part[key]) * MILLI for key in ("residual_k", "noise_k"))
    return f"RMS {seen:.3g} mK" + (f", noise {noise:.3g} mK" if np.isfinite(noise) else "")


def _forest(parts: StudyParts, panels: list[Axes], quantities: list[Quantity]) -> None:
    rows = np.arange(len(parts.names))
    for axes, quantity in zip(panels, quantities, strict=True):
        axes.errorbar(parts.values(quantity), rows, xerr=parts.errors(quantity), fmt="o")
        parts.mark_parent(axes.axvline, quantity)
        axes.set_xlabel(quantity.label)
        axes.margins(x=0.15)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], prune="both"))
    named = rows[:: len(rows) // 41 + 1]
    panels[0].set_yticks(named, [plain(parts.names[row], 14) for row in named])
    panels[0].set_ylim(len(rows) - 0.4, -0.6)


def draw_resampled(parts: StudyParts) -> tuple[ArchiveFigure, str]:
    """Return the figure of a leave-one-out jackknife or a bootstrap, and its caption."""
    quantities = parts.measured(*DIP, RMS) or parts.measured(DIFFERENCE) or [NIGHTS]
    left_out = parts.table["kind"][0] == "leave_one_out"
    centres = parts.table["centre_mhz"]
    # A jackknife's error holds only for an estimate that moves smoothly with the data.
    stepped = left_out and np.isfinite(centres).all() and len(set(centres)) < len(centres)
    n_rows = (len(quantities) + 1) // 2
    figure = style.blank(1.75 * (n_rows + left_out))
    grid = figure.add_gridspec(n_rows + left_out, min(2, len(quantities)))
    for number, quantity in enumerate(quantities):
        axes = figure.add_subplot(grid[left_out + number // 2, number % 2])
        values = parts.values(quantity)
        values = values[np.isfinite(values)]
        axes.hist(values, _edges(values), color=style.SKY, edgecolor="white", linewidth=0.4)
        parts.mark_parent(axes.axvline, quantity)
        # Leaving out one of n moves the result by far less than its error.
        error = values.std() * np.sqrt(len(values) - 1) if left_out else _deviation(values)
        axes.set_title(f"Mean {with_error(values.mean(), None if stepped else error)}")
        axes.set(xlabel=quantity.label, ylabel="" if number % 2 else "Count")
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    if not left_out:
        return figure, (
            f"The result of {counted(len(parts.names), 'draw')} of the nights, with replacement. "
            "Over each panel are the draws' mean and standard deviation."
        )
    figures = (
        "is the mean. A fit on a grid moves in steps, so this spread gives no standard error."
        if stepped
        else "are the mean and the jackknife standard error, which is the spread times √(n - 1)."
    )
    return figure, (
        f"The result with each of {counted(len(parts.names), 'night')} left out in turn."
        f"{_influence(parts, figure.add_subplot(grid[0, :]), quantities[0])} Over each histogram "
        f"{figures}"
    )


def _deviation(values: Any) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def _edges(values: Any) -> Any:
    """Return histogram edges. A grid search gives few distinct values, which get a bar each."""
    distinct = np.unique(values.round(9))
    span = np.ptp(distinct)
    step = np.diff(distinct).min() if span else abs(distinct[0]) / 1000 or 1.0
    step *= max(1, np.ceil(span / step / 18))
    return distinct[0] + step * (np.arange(-1, np.floor(span / step + 0.5) + 3) - 0.499)


def _influence(parts: StudyParts, axes: Axes, quantity: Quantity) -> str:
    values = parts.values(quantity)
    try:
        places: Any = np.array([name[:10] for name in parts.names], "datetime64[D]")
        style.date_axis(axes, places)
    except ValueError:
        places = np.arange(len(values)) + 1
    axes.plot(places, values, "o", markersize=3)
    parts.mark_parent(axes.axhline, quantity)
    axes.set(xlabel="Night left out", ylabel=quantity.label)
    usual = parts.parent.get(quantity.column, np.nanmean(values) / quantity.scale) * quantity.scale
    most = int(np.nanargmax(abs(values - usual)))
    name, _, unit = quantity.label.rstrip(")").partition(" (")
    change = f"{values[most] - usual:+.3g} {unit}".strip()
    return f" The largest effect ({name.lower()}, {change}) is that of {parts.names[most]}."

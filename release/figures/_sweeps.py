"""Sweeps over settings."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._study import (
    DIFFERENCE,
    DIP,
    MOST_SERIES,
    NIGHTS,
    RMS,
    Quantity,
    StudyParts,
)
from edges_archive.release.figures._style import ArchiveFigure, plain

_MARKERS = "os^Dv<>p"
# Settings whose names do not end in their unit.
_SETTING_UNITS = {
    "night_rms.threshold": " (K)",
    "night_rfi.threshold": " (sigma)",
    "rfi.threshold": " (sigma)",
    "orbcomm.threshold": " (dB)",
    "fm.threshold": " (K)",
    "rms.threshold": " (K)",
}


def draw_sweep(parts: StudyParts) -> tuple[ArchiveFigure, str]:
    """Return the figure of a sweep, and its caption."""
    settings = [json.loads(text or "{}") for text in parts.table["settings"]]
    keys = list(dict.fromkeys(key for one in settings for key in one))
    levels = {key: list(dict.fromkeys(_text(one.get(key)) for one in settings)) for key in keys}
    keys = [key for key in keys if len(levels[key]) > 1] or keys[:1]
    quantities = parts.measured(*DIP, RMS) or parts.measured(DIFFERENCE)
    if not quantities or len(np.unique(parts.values(NIGHTS))) > 1:
        quantities.append(NIGHTS)
    height = 1.05 * len(quantities) + 1.0
    figure = style.blank(height * max(len(keys), 1))
    blocks = figure.subfigures(max(len(keys), 1), squeeze=False)[:, 0]
    for block, key in zip(blocks, keys or ["part"], strict=True):
        panels = list(block.subplots(len(quantities), sharex=True, squeeze=False)[:, 0])
        swept = [one.get(key) for one in settings] if keys else parts.names
        others = [
            ", ".join(f"{k} = {_text(one.get(k))}" for k in keys if k != key) for one in settings
        ]
        _against(parts, panels, quantities, _places(panels[-1], swept), others)
        panels[-1].set_xlabel(plain(key, 48) + _SETTING_UNITS.get(key, ""))
        block.align_ylabels(panels)
        if 1 < len(set(others)) <= MOST_SERIES:
            longest = max(map(len, others))
            style.legend_above(block, panels[0], 2 if longest <= 28 else 1)
    lines = " A line joins runs that share the other settings." if len(keys) > 1 else ""
    return figure, f"The result against {' and '.join(keys)}, with standard errors.{lines}"


def _text(value: Any) -> str:
    """Spell a setting's value briefly."""
    if isinstance(value, dict):
        return " ".join(v if isinstance(v, str) else f"{k}={_text(v)}" for k, v in value.items())
    if isinstance(value, list):
        is_range = len(value) == 2 and all(type(item) in (int, float) for item in value)
        return ("\N{EN DASH}" if is_range else ", ").join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)


def _places(axes: Axes, values: list[Any]) -> Any:
    """Return each value's place on the x axis: itself if all are numbers, or else its turn."""
    if all(type(value) in (int, float) and np.isfinite(value) for value in values):
        places = np.array(values, float)
        if places.min() > 0 and places.max() > 20 * places.min():
            axes.set_xscale("log")
            style.log_axis(axes.xaxis, places)
        else:
            whole = all(type(value) is int for value in values)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=whole, steps=[1, 2, 5, 10]))
        axes.margins(x=0.06)
        return places
    texts = [_text(value) for value in values]
    names = list(dict.fromkeys(texts))
    width = 44 // len(names)
    if max(len(word) for name in names for word in name.split() or [""]) <= width:
        axes.set_xticks(range(len(names)), [plain(name, width, 3) for name in names])
    else:
        axes.set_xticks(range(len(names)), [plain(n, 18) for n in names], rotation=40, ha="right")
    axes.set_xlim(-0.5, len(names) - 0.5)
    return np.array([names.index(text) for text in texts])


def _against(
    parts: StudyParts,
    panels: list[Axes],
    quantities: list[Quantity],
    places: Any,
    series: list[str],
) -> None:
    names = list(dict.fromkeys(series))
    by_turn = places.dtype.kind == "i"
    for number, name in enumerate(names):
        rows = np.flatnonzero([one == name for one in series])
        rows = rows[np.argsort(places[rows], kind="stable")]
        shift = 0.4 * (number - (len(names) - 1) / 2) / len(names) if by_turn else 0
        for axes, quantity in zip(panels, quantities, strict=True):
            axes.errorbar(
                places[rows] + shift,
                parts.values(quantity)[rows],
                parts.errors(quantity)[rows] if quantity.error else None,
                marker=_MARKERS[number % len(_MARKERS)],
                fillstyle="none" if number else "full",
                markersize=5.5 if number else 4,
                linestyle="" if by_turn and len(names) == 1 else "-",
                color=style.COLOURS[number] if len(names) <= MOST_SERIES else style.BLUE,
                linewidth=0.9,
                label=plain(name, 56),
            )
    for axes, quantity in zip(panels, quantities, strict=True):
        parts.mark_parent(axes.axhline, quantity)
        axes.set_ylabel(quantity.label.replace(" (", "\n("))
        axes.margins(y=0.15)

"""Jackknives, sweeps and injections, beside the run that they vary."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import (
    Columns,
    Queryable,
    RunSource,
    groups,
    in_bin,
    of_run,
)
from edges_archive.release.figures._spectrum import with_error
from edges_archive.release.figures._style import MILLI, ArchiveFigure, counted, plain
from edges_archive.store._errors import SelectionError

_MOST_PANELS = 12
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
_MOST_SERIES = len(style.COLOURS)


@dataclass(frozen=True)
class _Quantity:
    column: str
    error: str | None
    label: str
    scale: float = 1.0


_DIP = (
    _Quantity("amplitude_k", "amplitude_error_k", "Depth (mK)", MILLI),
    _Quantity("centre_mhz", "centre_error_mhz", "Centre (MHz)"),
    _Quantity("width_mhz", "width_error_mhz", "Width (MHz)"),
)
_RMS = _Quantity("rms_k", None, "RMS (mK)", MILLI)
_DIFFERENCE = _Quantity("difference_rms_k", None, "Change, RMS (mK)", MILLI)
_NIGHTS = _Quantity("n_nights", None, "Nights kept")


class _Parts:
    """The parts in one LST bin, and the fit of the run that they vary."""

    def __init__(self, source: RunSource, lst_bin_hours: float | None) -> None:
        self.source = source
        bins = source.look_up(
            f"SELECT lst_bin_hours FROM history.variations WHERE {source.own} "
            "GROUP BY ALL ORDER BY sum(n_integrations) DESC NULLS LAST, lst_bin_hours"
        )
        if not bins:
            raise source.lacks("jackknife, sweep or injection")
        self.hours = bins[0]["lst_bin_hours"] if lst_bin_hours is None else lst_bin_hours
        self.where = source.own + in_bin(self.hours)
        self.table = source.columns(f"""
            SELECT kind, part, settings, n_nights, amplitude_k, amplitude_error_k,
                centre_mhz, centre_error_mhz, width_mhz, width_error_mhz, rms_k,
                difference_rms_k, noise_rms_k, recovered_fraction, message
            FROM history.variations WHERE {self.where} ORDER BY position""")
        if not self.table:
            raise SelectionError(f"run {source.label} has no LST bin at {self.hours:g} h")
        results = [self.values(one) for one in (*_DIP, _RMS, _DIFFERENCE)]
        done = np.isfinite(results).any(axis=0) | (self.values(_NIGHTS) > 0)
        if not done.any():
            raise source.lacks("part with a result")
        self.failed = self.table["part"][~done].tolist()
        self.table = {name: column[done] for name, column in self.table.items()}
        self.names = self.table["part"].tolist()
        self.parent = self._parent_fit()

    def _parent_fit(self) -> dict[str, float]:
        name, _, version = (self.source.parent or "").partition("@")
        if not version:
            return {}
        rows = self.source.rows(f"""
            SELECT parameter, value FROM history.fits
            JOIN history.fit_scores USING (run, version, step, model)
            JOIN history.run_products USING (run, version, step)
            WHERE {of_run(name, int(version))} AND NOT rival{self._same_bin()}
            ORDER BY position, parameter""")
        return {row["parameter"]: row["value"] for row in rows if row["value"] is not None}

    def _same_bin(self) -> str:
        one = in_bin(self.hours)
        return "".join(one.replace("lst_bin", f"{t}.lst_bin") for t in ("fits", "fit_scores"))

    def spectra(self) -> dict[str, Columns]:
        found = self.source.columns(f"""
            SELECT part, freq_mhz, difference_k, residual_k, noise_k, injected_k
            FROM history.variation_spectra WHERE {self.where} ORDER BY part, freq_mhz""")
        by_part = groups(found, "part")
        return {name: by_part[name] for name in self.names if name in by_part}

    def values(self, quantity: _Quantity) -> Any:
        return self.table[quantity.column].astype(float) * quantity.scale

    def errors(self, quantity: _Quantity) -> Any:
        if not quantity.error:
            return np.zeros(len(self.names))
        return np.nan_to_num(self.table[quantity.error], posinf=0.0) * quantity.scale

    def measured(self, *quantities: _Quantity) -> list[_Quantity]:
        return [one for one in quantities if np.isfinite(self.values(one)).any()]

    def mark_parent(self, line: Any, quantity: _Quantity) -> None:
        if quantity.column in self.parent:
            value = self.parent[quantity.column] * quantity.scale
            line(value, color=style.INK, linestyle="--", linewidth=0.7, zorder=1.5)


@style.styled
def variations(
    archive: Queryable, run: str, *, lst_bin_hours: float | None = None
) -> ArchiveFigure:
    """Draw a stored jackknife, sweep or injection. The LST bin is by default the fullest."""
    parts = _Parts(RunSource(archive, run), lst_bin_hours)
    kind = parts.table["kind"][0]
    heading, draw = {
        "split": ("Jackknife", _split),
        "leave_one_out": ("Leaving out each night", _resampled),
        "bootstrap": ("Bootstrap of the nights", _resampled),
        "sweep": ("Sweep", _sweep),
        "injection": ("Injection", _injection),
    }[kind]
    figure, caption = draw(parts)
    if parts.parent and kind != "injection":
        caption += f" Dashed lines are the fit of {parts.source.parent}."
    if parts.failed:
        more = "; and others" * (len(parts.failed) > _MOST_SERIES)
        caption += f" With no result: {'; '.join(parts.failed[:_MOST_SERIES])}{more}."
    if parts.hours is not None:
        caption += f" This is the bin at LST {parts.hours:g} h."
    return style.finish(figure, parts.source, f"{heading}: {parts.source.label}", caption)


def _split(parts: _Parts) -> tuple[ArchiveFigure, str]:
    spectra = dict(list(parts.spectra().items())[:_MOST_PANELS])
    dip = parts.measured(*_DIP) or [_NIGHTS]
    heights = [1.15 * len(spectra) + 0.5, 0.3 * min(len(parts.names), 40) + 0.7]
    figure = style.blank(sum(heights[not spectra :]))
    if not spectra:
        _forest(parts, list(figure.subplots(1, len(dip), sharey=True, squeeze=False)[0]), dip)
        return figure, "The result in each part, with standard errors."
    top, bottom = figure.subfigures(2, height_ratios=heights)
    panels = top.subplots(len(spectra), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (name, part) in zip(panels, spectra.items(), strict=True):
        freq, noise = part["freq_mhz"], part["noise_k"] * MILLI
        axes.fill_between(freq, -noise, noise, color=style.PALE, linewidth=0)
        axes.plot(freq, part["residual_k"] * MILLI, linewidth=0.9)
        style.zero_line(axes)
        nights = parts.table["n_nights"][parts.names.index(name)]
        kept = f", {counted(int(nights), 'night')}" if np.isfinite(nights) else ""
        axes.set_title(plain(name, 13 if kept else 22) + kept)
        axes.set_title(_against_noise(part), loc="right", fontsize=8.5)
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


def _forest(parts: _Parts, panels: list[Axes], quantities: list[_Quantity]) -> None:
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


def _resampled(parts: _Parts) -> tuple[ArchiveFigure, str]:
    quantities = parts.measured(*_DIP, _RMS) or parts.measured(_DIFFERENCE) or [_NIGHTS]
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


def _influence(parts: _Parts, axes: Axes, quantity: _Quantity) -> str:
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


def _sweep(parts: _Parts) -> tuple[ArchiveFigure, str]:
    settings = [json.loads(text or "{}") for text in parts.table["settings"]]
    keys = list(dict.fromkeys(key for one in settings for key in one))
    levels = {key: list(dict.fromkeys(_text(one.get(key)) for one in settings)) for key in keys}
    keys = [key for key in keys if len(levels[key]) > 1] or keys[:1]
    quantities = parts.measured(*_DIP, _RMS) or parts.measured(_DIFFERENCE)
    if not quantities or len(np.unique(parts.values(_NIGHTS))) > 1:
        quantities.append(_NIGHTS)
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
        if 1 < len(set(others)) <= _MOST_SERIES:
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
    parts: _Parts, panels: list[Axes], quantities: list[_Quantity], places: Any, series: list[str]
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
                color=style.COLOURS[number] if len(names) <= _MOST_SERIES else style.BLUE,
                linewidth=0.9,
                label=plain(name, 56),
            )
    for axes, quantity in zip(panels, quantities, strict=True):
        parts.mark_parent(axes.axhline, quantity)
        axes.set_ylabel(quantity.label.replace(" (", "\n("))
        axes.margins(y=0.15)


def _injection(parts: _Parts) -> tuple[ArchiveFigure, str]:
    from edges_archive.analysis.pipeline._difference import without_foreground

    spectra = dict(list(parts.spectra().items())[:_MOST_SERIES])
    if not spectra:
        raise parts.source.lacks("injected spectrum")
    figure, (top, bottom) = style.stack(2.3, 1.2)
    discounted = ""
    fractions = dict(zip(parts.names, parts.table["recovered_fraction"], strict=True))
    for colour, (name, part) in zip(style.COLOURS, spectra.items(), strict=False):
        freq, injected, returned = (part[k] for k in ("freq_mhz", "injected_k", "difference_k"))
        # A remark beside a fraction says that other nights passed, with another foreground.
        if np.isfinite(fractions[name]) and parts.table["message"][parts.names.index(name)]:
            returned = injected + without_foreground(freq, returned - injected)
            discounted = " Where it changed which nights pass, a foreground is discounted."
        first = "Injected" if colour == style.COLOURS[0] else None
        top.plot(freq, injected * MILLI, color=style.PALE, linewidth=4.5, zorder=1, label=first)
        share = f": {fractions[name]:.1%}" if np.isfinite(fractions[name]) else ""
        label = f"After {plain(name, 14)}"
        top.plot(freq, returned * MILLI, color=colour, label=label + share)
        bottom.plot(freq, (returned - injected) * MILLI, color=colour, linewidth=0.9)
    style.zero_line(bottom)
    # Rounding error is not worth magnifying.
    limit = max(0.01, *map(abs, bottom.get_ylim()))
    bottom.set_ylim(-limit, limit)
    top.set_ylabel("Signal (mK)")
    bottom.set(xlabel=style.FREQUENCY, ylabel="Returned less\ninjected (mK)")
    figure.align_ylabels()
    style.legend_above(figure, top, 2)
    return figure, (
        f"The signal that was injected, and the change it made in the final spectrum of "
        f"{parts.source.parent}. The legend gives the step that it was added after, and the fraction that came back.{discounted}"
    )

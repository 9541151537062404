"""The final spectrum: its fit, its LST bins and its samples."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from edges_archive.catalog import literal
from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import (
    Columns,
    NothingToDrawError,
    Queryable,
    RunSource,
    groups,
    in_bin,
)
from edges_archive.release.figures._style import MILLI, ArchiveFigure
from edges_archive.store._support import SelectionError

_PARAMETERS = {
    "amplitude_k": ("amplitude", "mK", MILLI),
    "centre_mhz": ("centre", "MHz", 1.0),
    "width_mhz": ("width", "MHz", 1.0),
    "period_mhz": ("period", "MHz", 1.0),
}


def fullest_bins(source: RunSource, where: str) -> list[float | None]:
    """Return the LST bins that hold one spectrum with data, the fullest first."""
    rows = source.look_up(
        f"SELECT lst_bin_hours FROM history.final_spectra WHERE {where} GROUP BY ALL "
        "HAVING count(*) = count(DISTINCT freq_mhz) AND bool_or(NOT flagged) "
        "ORDER BY round(sum(nsamples) FILTER (NOT flagged)) DESC, lst_bin_hours"
    )
    if not rows:
        raise source.lacks("average over nights")
    return [row["lst_bin_hours"] for row in rows]


def main_model(source: RunSource, narrowed: str = "") -> str | None:
    """Return the predicate for the last fit's own model, if the run has a fit."""
    try:
        where = source.where("fit_scores", "fit") + narrowed
    except NothingToDrawError:
        return None
    rows = source.look_up(f"SELECT model FROM history.fit_scores WHERE {where} AND NOT rival")
    return f"{where} AND model = {literal(rows[0]['model'])}" if rows else None


def with_error(value: float, error: float | None) -> str:
    """Return a value to the two significant figures of its error."""
    if not error or not np.isfinite(error):
        return f"{value:.4g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def fitted_values(source: RunSource, where: str) -> dict[str, str]:
    """Return the fitted shape's parameters as text, with errors and units."""
    rows = source.rows(f"""
        SELECT parameter, value, error FROM history.fits
        WHERE {where}
        ORDER BY parameter""")
    found = {row["parameter"]: row for row in rows if row["value"] is not None}
    return {
        name: f"{with_error(row['value'] * scale, (row['error'] or 0) * scale)} {unit}"
        for key, (name, unit, scale) in _PARAMETERS.items()
        if (row := found.get(key))
    }


@style.styled
def spectrum(
    archive: Queryable, run: str, *, lst_bin_hours: float | None = None, wide: bool = True
) -> ArchiveFigure:
    """Draw the final spectrum, its residuals and its fit, like figure 1 of Bowman et al. (2018).

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.
    lst_bin_hours : float, optional
        The centre of the LST bin to draw, in hours. By default it is the fullest.
    wide : bool
        If false, the panels stand in one column.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If the run has no average over nights, or no such bin.
    """
    source = RunSource(archive, run)
    where = source.where("final_spectra", "final spectrum")
    fullest = fullest_bins(source, where)[0]
    hours = fullest if lst_bin_hours is None else lst_bin_hours
    final = source.columns(f"""
        SELECT freq_mhz, if(flagged, NULL, temperature_k) AS temperature_k,
            if(flagged, NULL, residual_k) AS residual_k
        FROM history.final_spectra
        WHERE {where}{in_bin(hours)}
        ORDER BY freq_mhz""")
    if not final:
        raise SelectionError(f"run {source.label} has no LST bin at {hours:g} h")
    place = "" if hours is None else f" in the bin at LST {hours:g} h"
    fit = main_model(source, in_bin(hours))
    if not fit:
        return _unfitted(source, final, place)
    curves = source.columns(f"""
        SELECT model, freq_mhz, foreground_residual_k, residual_k, signal_k
        FROM history.fit_curves
        WHERE {fit}
        ORDER BY freq_mhz""")
    values = fitted_values(source, fit)
    has_signal = bool(np.nan_to_num(curves["signal_k"]).any())
    layout = "a;b"
    if has_signal:
        layout = "aa;bc;de" if wide else "a;b;c;d;e"
    figure = style.blank(1.4 * layout.count(";") + (2.6 if wide else 2.3), 7.4 if wide else 4.6)
    panels = figure.subplot_mosaic(layout, gridspec_kw={"wspace": 0.05})
    _temperature(panels["a"], final)
    panels["a"].set_title("(a) Spectrum")
    _fit_panels(panels, curves, values)
    for name, axes in panels.items():
        axes.set_xlim(panels["a"].get_xlim())
        if name in layout.rpartition(";")[2]:
            axes.set_xlabel(style.FREQUENCY)
    figure.align_ylabels()
    caption = f"(a) The mean of the kept nights{place}. (b) What the foreground alone leaves."
    if has_signal:
        found = ", ".join(f"{name} {text}" for name, text in values.items())
        caption += (
            f" (c) What is left by foreground and signal, fitted together. (d) That signal: "
            f"{found}. (e) The signal plus the residuals of (c). Errors are statistical only."
        )
    caption += f" The model is {curves['model'][0]}."
    return style.finish(figure, source, "Spectrum and fit", caption)


def _temperature(axes: Axes, final: Columns) -> None:
    axes.plot(final["freq_mhz"], final["temperature_k"], color=style.INK, linewidth=1.3)
    axes.set_ylabel("Temperature (K)")


def _fit_panels(panels: dict[Any, Axes], curves: Columns, values: dict[str, str]) -> None:
    signal, residual = curves["signal_k"], curves["residual_k"]
    shown = {
        "b": ("Less foreground", curves["foreground_residual_k"], style.INK),
        "c": ("Less signal too", residual, style.INK),
        "d": ("Fitted signal", signal, style.RED),
        "e": ("Signal plus residuals", signal + residual, style.BLUE),
    }
    for name, (title, kelvin, colour) in shown.items():
        if axes := panels.get(name):
            axes.plot(curves["freq_mhz"], kelvin * MILLI, color=colour)
            axes.set_title(f"({name}) {title}")
            axes.set_ylabel("Residual (mK)" if name in "bc" else "Signal (mK)")
            style.zero_line(axes)
            if name in "bc":
                axes.set_title(f"RMS {style.rms(kelvin) * MILLI:.3g} mK", loc="right")
    if "e" in panels:
        panels["e"].plot(curves["freq_mhz"], signal * MILLI, color=style.RED, lw=0.7, zorder=1.5)
        panels["d"].set_title(values.get("amplitude", ""), loc="right")
        panels["c"].sharey(panels["b"])
        panels["d"].sharey(panels["e"])
        for name in "be":
            panels[name].autoscale(axis="y")


def _unfitted(source: RunSource, final: Columns, place: str) -> ArchiveFigure:
    modelled = bool(np.isfinite(final["residual_k"]).any())
    figure, panels = style.stack(1.8, 1.8) if modelled else style.stack(1.8)
    _temperature(panels[0], final)
    caption = f"The final spectrum{place}."
    if modelled:
        panels[1].plot(final["freq_mhz"], final["residual_k"] * MILLI, color=style.INK)
        panels[1].set_ylabel("Residual (mK)")
        style.zero_line(panels[1])
        caption += " Below it is what its smooth model leaves."
    panels[-1].set_xlabel(style.FREQUENCY)
    return style.finish(figure, source, "Spectrum", caption)


@style.styled
def lst_bins(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw each LST bin's residuals, and the amplitude fitted in each.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If the run has fewer than two LST bins.
    """
    source = RunSource(archive, run)
    where = source.where("final_spectra", "final spectrum")
    if len(fullest_bins(source, where)) < 2:
        raise source.lacks("LST bins to compare")
    fit = main_model(source)
    view, residual = ("fit_curves", "foreground_residual_k")
    if not fit:
        view, residual = "final_spectra", "if(flagged, NULL, residual_k)"
    found = source.columns(f"""
        SELECT lst_bin_hours, freq_mhz, {residual} AS residual_k FROM history.{view}
        WHERE {fit or where}
        ORDER BY lst_bin_hours, freq_mhz""")
    if not np.isfinite(found["residual_k"]).any():
        raise source.lacks("residuals in its LST bins")
    depths = fit and source.columns(f"""
        SELECT lst_bin_hours, value, error FROM history.fits
        WHERE {fit} AND parameter = 'amplitude_k'
        ORDER BY lst_bin_hours""")
    bins = groups(found, "lst_bin_hours")
    curves = [
        (f"{hours:g} h", one["freq_mhz"], one["residual_k"], style.INK)
        for hours, one in bins.items()
        if np.isfinite(one["residual_k"]).any()
    ]
    heights = [min(7.0, 0.3 * len(curves) + 1.2), *([1.6] if depths else [])]
    figure, panels = style.stack(*heights, sharex=False)
    spacing = offset_curves(panels[0], curves)
    panels[0].set_ylabel("LST")
    caption = f"Each LST bin less its foreground. The curves are {spacing:g} mK apart."
    if depths:
        errors = np.nan_to_num(depths["error"], posinf=0.0) * MILLI
        panels[1].errorbar(depths["lst_bin_hours"], depths["value"] * MILLI, errors, fmt="o")
        panels[1].set(xlabel="LST (h)", ylabel="Amplitude (mK)")
        caption += " Below is the amplitude fitted in each, with its standard error."
    return style.finish(figure, source, "LST bins", caption)


def offset_curves(axes: Axes, curves: list[tuple[str, Any, Any, str]]) -> float:
    """Draw (label, MHz, K, colour) curves one under another, and return their spacing in mK."""
    usual = 1.3 * MILLI * float(np.median([style.reach(curve[2]) for curve in curves]))
    decade = 10 ** np.floor(np.log10(usual))
    spacing = float(decade * next(m for m in (1, 2, 3, 5, 10) if m * decade >= usual * 0.999))
    for row, (_, freq, kelvin, colour) in enumerate(curves):
        axes.axhline(-row * spacing, color=style.PALE, linewidth=0.7, zorder=0.5)
        axes.plot(freq, kelvin * MILLI - row * spacing, color=colour, linewidth=0.8)
    named = np.arange(0, len(curves), len(curves) // 31 + 1)
    axes.set_yticks(-spacing * named, [curves[row][0] for row in named])
    # A line beyond each end gives the scale even to a lone curve.
    for row in (-1, len(curves)):
        axes.axhline(-row * spacing, color=style.PALE, linewidth=0.7, zorder=0.5)
    axes.margins(y=0.03)
    axes.set_xlabel(style.FREQUENCY)
    axes.set_title(f"Residuals, {spacing:,g} mK between lines")
    return spacing


@style.styled
def samples(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the number of samples behind each channel of the final spectrum.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If the run has no final spectrum.
    """
    source = RunSource(archive, run)
    found = source.columns(f"""
        SELECT freq_mhz, sum(if(flagged, 0, nsamples)) AS nsamples FROM history.final_spectra
        WHERE {source.where("final_spectra", "final spectrum")}
        GROUP BY freq_mhz ORDER BY freq_mhz""")
    freq, counts = found["freq_mhz"], found["nsamples"]
    most = counts.max() or 1.0
    figure, (axes,) = style.stack(2.1)
    axes.fill_between(freq, counts, step="mid", color=style.BLUE, alpha=0.15, linewidth=0)
    axes.step(freq, counts, where="mid")
    axes.set(xlabel=style.FREQUENCY, ylabel="Samples (count)", ylim=(0, most * 1.08))
    axes.tick_params(right=False)
    scale: Any = (lambda count: 100 * count / most, lambda percent: percent * most / 100)
    share = axes.secondary_yaxis("right", scale)
    share.set_ylabel("Of the fullest channel (%)")
    select = source.steps.get("select")
    imported = select and select.settings.get("from") == "imported_nights"
    meaning = (
        "For imported nights these are the sums of the files' own weights."
        if imported
        else "A sample is one raw channel of one cycle."
    )
    caption = f"Samples behind each channel of the final spectrum. {meaning}"
    return style.finish(figure, source, "Samples per channel", caption)

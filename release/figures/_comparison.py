"""A run's result beside another run's, B18's published profiles, its rivals and its noise."""

import numpy as np

from edges_archive.analysis.inference import B18_FOREGROUND
from edges_archive.analysis.models import LinearModel
from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Queryable, RunSource, groups, in_bin
from edges_archive.release.figures._spectrum import fullest_bins, main_model, offset_curves
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain
from edges_archive.store._support import SelectionError


@style.styled
def comparison(
    archive: Queryable,
    first: str,
    second: str,
    *,
    lst_bin_hours: float | None = None,
    foreground: LinearModel = B18_FOREGROUND,
) -> ArchiveFigure:
    """Draw two runs' final spectra in three panels: difference, residuals, and their difference.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    first, second : str
        The runs, each a name or ``name@version``.
    lst_bin_hours : float, optional
        The centre of the LST bin to draw, in hours. By default it is the first run's fullest.
    foreground : LinearModel
        The model that is fitted to each spectrum, on the channels that both have.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If a run has no average over nights, or the two share too few channels.
    """
    source, other = RunSource(archive, first), RunSource(archive, second)
    ours, theirs = (one.where("final_spectra", "final spectrum") for one in (source, other))
    fullest = fullest_bins(source, ours)[0]
    fullest_bins(other, theirs)
    hours = fullest if lst_bin_hours is None else lst_bin_hours
    one_bin = in_bin(hours) or " AND lst_bin_hours IS NULL"
    both = source.columns(f"""
        SELECT a.freq_mhz, a.temperature_k AS first_k, b.temperature_k AS second_k
        FROM (FROM history.final_spectra WHERE {ours}{one_bin} AND NOT flagged) a
        JOIN (FROM history.final_spectra WHERE {theirs}{one_bin} AND NOT flagged) b
            ON abs(a.freq_mhz - b.freq_mhz) < 1e-5
        ORDER BY a.freq_mhz""")
    if not both or len(both["freq_mhz"]) <= foreground.n_terms:
        raise source.lacks(f"channels and LST bin in common with {other.label}")
    freq = both["freq_mhz"]
    spectra_k = np.array([both["first_k"], both["second_k"]])
    try:
        residuals_mk = MILLI * foreground.fit(freq, spectra_k).residuals
    except ValueError as error:
        raise SelectionError(str(error)) from None

    figure, (top, middle, bottom) = style.stack(1.5, 1.9, 1.5)
    difference_k = spectra_k[1] - spectra_k[0]
    scale, unit = (1.0, "K") if abs(difference_k).max() >= 1 else (MILLI, "mK")
    top.plot(freq, difference_k * scale, color=style.BLUE)
    top.set(title="(a) Second less first", ylabel=f"Difference ({unit})")
    for run, residual, colour in zip(
        (source, other), residuals_mk, (style.INK, style.BLUE), strict=True
    ):
        middle.plot(freq, residual, color=colour, label=plain(run.label))
    middle.set(title="(b) Each less its foreground", ylabel="Residual (mK)")
    change_mk = residuals_mk[1] - residuals_mk[0]
    bottom.plot(freq, change_mk, color=style.BLUE)
    bottom.set(title="(c) Difference of residuals", ylabel="Difference (mK)")
    bottom.set_title(f"RMS {style.rms(change_mk):.3g} mK", loc="right")
    bottom.set_xlabel(style.FREQUENCY)
    for axes in (top, middle, bottom):
        style.zero_line(axes)
    figure.align_ylabels()
    style.legend_above(figure, middle, 2)
    place = "" if hours is None else f" in the bin at LST {hours:g} h"
    caption = (
        f"(a) The final spectrum of {other.label} less that of {source.label}{place}. (b) What a "
        f"{foreground} foreground leaves of each. (c) The difference of those residuals, which is "
        "the part of (a) that can move a fitted dip."
    )
    return style.finish(figure, source, f"From {source.label} to {other.label}", caption)


@style.styled
def published_profiles(
    archive: Queryable, run: str, *, lst_bin_hours: float | None = None
) -> ArchiveFigure:
    """Draw a run's signal plus residuals over those of figure 2 of Bowman et al. (2018).

    The archive must hold that figure's file, figure2_plotdata.csv.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.
    lst_bin_hours : float, optional
        The centre of the LST bin to draw, in hours. By default it is the fullest.

    Returns
    -------
    ArchiveFigure
        The figure. Its legend gives each published case's RMS difference from the run.

    Raises
    ------
    SelectionError
        If the run has no fit, or the file has not been ingested.
    """
    source = RunSource(archive, run)
    fit = _own_fit(source, _one_bin(source, lst_bin_hours))
    published = source.columns("""
        SELECT upper(split_part(t.quantity, '_', 1)) AS b18_case, t.freq_mhz,
            any_value(t.value) AS profile_k
        FROM imported_results t
        JOIN imported_results w USING (file_id, freq_mhz)
        JOIN files USING (file_id)
        WHERE files.kind = 'legacy_profiles' AND ends_with(t.quantity, '_t_21_k')
            AND w.quantity = replace(t.quantity, '_t_21_k', '_weight') AND w.value > 0
        GROUP BY ALL
        ORDER BY ALL""")
    if not published:
        raise source.lacks("published profiles to compare with; ingest figure2_plotdata.csv")
    own = source.columns(f"""
        SELECT freq_mhz, signal_k + residual_k AS profile_k
        FROM history.fit_curves
        WHERE {fit}
        ORDER BY freq_mhz""")
    figure, (top, bottom) = style.stack(2.6, 1.4)
    top.plot(own["freq_mhz"], own["profile_k"] * MILLI, color=style.PALE, linewidth=4.5)
    for colour, (name, case) in zip(
        style.COLOURS, groups(published, "b18_case").items(), strict=False
    ):
        freq = case["freq_mhz"]
        ours_k = np.interp(freq, own["freq_mhz"], own["profile_k"], left=np.nan, right=np.nan)
        gap_mk = MILLI * (case["profile_k"] - ours_k)
        label = f"{plain(name, 8)}: {style.rms(gap_mk):.1f} mK"
        top.plot(freq, case["profile_k"] * MILLI, color=colour, linewidth=0.8, label=label)
        bottom.plot(freq, gap_mk, color=colour, linewidth=0.8)
    style.zero_line(bottom)
    top.set_ylabel("Signal plus residuals (mK)")
    bottom.set(xlabel=style.FREQUENCY, ylabel="Published less\nthis run (mK)")
    figure.align_ylabels()
    style.legend_above(figure, top, 4)
    caption = (
        f"The fitted signal plus residuals of {source.label} (wide, grey), under those of each "
        "case in figure 2 of Bowman et al. (2018). The legend gives the RMS of each difference."
    )
    return style.finish(figure, source, "Against B18's profiles", caption)


@style.styled
def rivals(archive: Queryable, run: str, *, lst_bin_hours: float | None = None) -> ArchiveFigure:
    """Draw what each of a fit's models leaves, from the lowest RMS to the highest.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.
    lst_bin_hours : float, optional
        The centre of the LST bin to draw, in hours. By default it is the fullest.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If the run's fit has no rivals.
    """
    source = RunSource(archive, run)
    where = source.where("fit_scores", "fit") + _one_bin(source, lst_bin_hours)
    scores = source.rows(f"""
        SELECT model, rival, rms_k FROM history.fit_scores
        WHERE {where}
        ORDER BY rms_k, model""")
    if len(scores) < 2:
        raise source.lacks("rival models")
    found = source.columns(f"""
        SELECT model, freq_mhz, residual_k FROM history.fit_curves
        WHERE {where}
        ORDER BY model, freq_mhz""")
    by_model = groups(found, "model")
    curves = []
    for score in scores:
        curve = by_model[score["model"]]
        label = plain(f"{score['model']} ({MILLI * score['rms_k']:.1f} mK)", 48, lines=2)
        colour = style.INK if score["rival"] else style.RED
        curves.append((label, curve["freq_mhz"], curve["residual_k"], colour))
    figure = style.blank(0.42 * len(curves) + 1.1, 7.4)
    spacing_mk = offset_curves(figure.subplots(), curves)
    caption = (
        f"What each model leaves, with its RMS. The curves are {spacing_mk:g} mK apart, and the "
        "run's own model is in red. A model with more parameters is expected to leave less."
    )
    return style.finish(figure, source, "Rival models", caption)


@style.styled
def fit_noise(archive: Queryable, run: str, *, lst_bin_hours: float | None = None) -> ArchiveFigure:
    """Draw a fit's residuals against the noise that the scatter of the nights implies.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    run : str
        A run's name, or ``name@version``.
    lst_bin_hours : float, optional
        The centre of the LST bin to draw, in hours. By default it is the fullest.

    Returns
    -------
    ArchiveFigure
        The figure, with its caption and queries.

    Raises
    ------
    SelectionError
        If the run was not fitted with ``noise = "nights"``.
    """
    source = RunSource(archive, run)
    one_bin = _one_bin(source, lst_bin_hours)
    noise = source.columns(f"""
        SELECT freq_mhz, error_k FROM history.night_noise
        WHERE {source.where("night_noise", "noise from its nights")}{one_bin}
        ORDER BY freq_mhz""")
    fit = _own_fit(source, one_bin)
    (score, *_) = source.rows(f"SELECT model, chi2, dof FROM history.fit_scores WHERE {fit}")
    if not noise or score["chi2"] is None:
        raise source.lacks("fit with the noise of its nights")
    curve = source.columns(f"""
        SELECT freq_mhz, residual_k FROM history.fit_curves
        WHERE {fit}
        ORDER BY freq_mhz""")
    figure, (axes,) = style.stack(2.2)
    error_mk = noise["error_k"] * MILLI
    axes.fill_between(noise["freq_mhz"], -error_mk, error_mk, color=style.SKY, alpha=0.4, lw=0)
    axes.plot(curve["freq_mhz"], curve["residual_k"] * MILLI, color=style.INK, linewidth=0.9)
    style.zero_line(axes)
    axes.set(xlabel=style.FREQUENCY, ylabel="Residual (mK)")
    axes.set_title(f"χ² = {score['chi2']:.0f} for {score['dof']} degrees of freedom")
    caption = (
        f"What {score['model']} leaves. The band is the standard error of the average, from the "
        "scatter of its nights."
    )
    return style.finish(figure, source, "Residuals and noise", caption)


def _one_bin(source: RunSource, lst_bin_hours: float | None) -> str:
    """Return what narrows a predicate to the given LST bin, or else to the fullest."""
    fullest = fullest_bins(source, source.where("final_spectra", "final spectrum"))[0]
    return in_bin(fullest if lst_bin_hours is None else lst_bin_hours)


def _own_fit(source: RunSource, one_bin: str) -> str:
    fit = main_model(source, one_bin)
    if not fit:
        raise source.lacks("fit")
    return fit

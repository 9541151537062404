"""Jackknives, sweeps, injections and biases, beside the run that they vary."""

import numpy as np

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._jackknives import draw_resampled, draw_split
from edges_archive.release.figures._source import Queryable, RunSource, groups, in_bin
from edges_archive.release.figures._study import AMPLITUDE, MOST_SERIES, StudyParts
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain
from edges_archive.release.figures._sweeps import draw_sweep


@style.styled
def variations(
    archive: Queryable, run: str, *, lst_bin_hours: float | None = None
) -> ArchiveFigure:
    """Draw a stored jackknife, sweep, injection or measurement of bias.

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
        If the run is not a study, or has no such bin.
    """
    parts = StudyParts(RunSource(archive, run), lst_bin_hours)
    kind = parts.table["kind"][0]
    heading, draw = {
        "split": ("Jackknife", draw_split),
        "leave_one_out": ("Leaving out each night", draw_resampled),
        "bootstrap": ("Bootstrap of the nights", draw_resampled),
        "sweep": ("Sweep", draw_sweep),
        "injection": ("Injection", _draw_injection),
        "bias": ("Bias of the cuts", _draw_bias),
    }[kind]
    figure, caption = draw(parts)
    if parts.parent and kind not in ("injection", "bias"):
        caption += f" Dashed lines are the fit of {parts.source.parent}."
    if parts.failed:
        more = "; and others" * (len(parts.failed) > MOST_SERIES)
        caption += f" With no result: {'; '.join(parts.failed[:MOST_SERIES])}{more}."
    if parts.hours is not None:
        caption += f" This is the bin at LST {parts.hours:g} h."
    return style.finish(figure, parts.source, f"{heading}: {parts.source.label}", caption)


def _draw_injection(parts: StudyParts) -> tuple[ArchiveFigure, str]:
    from edges_archive.analysis.pipeline._studies import OTHER_NIGHTS, without_foreground

    spectra = dict(list(parts.spectra().items())[:MOST_SERIES])
    if not spectra:
        raise parts.source.lacks("injected spectrum")
    figure, (top, bottom) = style.stack(2.3, 1.2)
    discounted = ""
    in_spectrum, in_fit = parts.table["spectrum_fraction"], parts.table["recovered_fraction"]
    if np.isnan(in_spectrum).all():
        # Version 1 of an injection stored only the spectrum's share, as its recovered fraction.
        in_spectrum, in_fit = in_fit, in_spectrum
    fractions = dict(zip(parts.names, in_spectrum, strict=True))
    rises = [
        f"{fraction:.1%} after {name}"
        for name, fraction in zip(parts.names, in_fit, strict=True)
        if name in spectra and np.isfinite(fraction)
    ]
    fitted = f" Of the depth added, the fitted depth rose by {', '.join(rises)}." if rises else ""
    for colour, (name, part) in zip(style.COLOURS, spectra.items(), strict=False):
        freq, injected, returned = (part[k] for k in ("freq_mhz", "injected_k", "difference_k"))
        if str(parts.table["message"][parts.names.index(name)]).startswith(OTHER_NIGHTS):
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
        f"{parts.source.parent}. The legend gives the step that it was added after, and the "
        f"multiple of the signal in that change.{discounted}{fitted}"
    )


def _draw_bias(parts: StudyParts) -> tuple[ArchiveFigure, str]:
    source = parts.source
    draws = source.columns(f"""
        SELECT part, draw, amplitude_k FROM history.bias_draws
        WHERE {source.own}{in_bin(parts.hours)}
        ORDER BY part, draw""")
    by_part = groups(draws, "part")
    means, errors = parts.values(AMPLITUDE), parts.errors(AMPLITUDE)
    known_mk = means[0] / parts.table["recovered_fraction"][0]
    figure, (axes,) = style.stack(0.5 * len(parts.names) + 0.5)
    for row, name in enumerate(parts.names):
        depths = by_part[name]["amplitude_k"] * MILLI
        heights = row + np.linspace(-0.25, 0.25, len(depths))
        axes.plot(depths, heights, ".", color=style.SKY, markersize=3)
    rows = np.arange(len(parts.names))
    axes.errorbar(means, rows, xerr=errors, fmt="o", color=style.INK)
    axes.axvline(known_mk, color=style.INK, linestyle="--", linewidth=0.7)
    axes.set_yticks(rows, [plain(name, 20) for name in parts.names])
    axes.set(xlabel="Fitted depth (mK)", ylim=(len(rows) - 0.5, -0.5))
    return figure, (
        f"The depth fitted to mock nights, made from the residuals of {source.parent} around a "
        f"known dip of {known_mk:.4g} mK (dashed). Small dots are draws, and large ones their mean."
    )

"""Jackknives, sweeps and injections, beside the run that they vary."""

import numpy as np

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._jackknives import draw_resampled, draw_split
from edges_archive.release.figures._source import Queryable, RunSource
from edges_archive.release.figures._study import MOST_SERIES, Parts
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain
from edges_archive.release.figures._sweeps import draw_sweep


@style.styled
def variations(
    archive: Queryable, run: str, *, lst_bin_hours: float | None = None
) -> ArchiveFigure:
    """Draw a stored jackknife, sweep or injection. The LST bin is by default the fullest."""
    parts = Parts(RunSource(archive, run), lst_bin_hours)
    kind = parts.table["kind"][0]
    heading, draw = {
        "split": ("Jackknife", draw_split),
        "leave_one_out": ("Leaving out each night", draw_resampled),
        "bootstrap": ("Bootstrap of the nights", draw_resampled),
        "sweep": ("Sweep", draw_sweep),
        "injection": ("Injection", _draw_injection),
    }[kind]
    figure, caption = draw(parts)
    if parts.parent and kind != "injection":
        caption += f" Dashed lines are the fit of {parts.source.parent}."
    if parts.failed:
        more = "; and others" * (len(parts.failed) > MOST_SERIES)
        caption += f" With no result: {'; '.join(parts.failed[:MOST_SERIES])}{more}."
    if parts.hours is not None:
        caption += f" This is the bin at LST {parts.hours:g} h."
    return style.finish(figure, parts.source, f"{heading}: {parts.source.label}", caption)


def _draw_injection(parts: Parts) -> tuple[ArchiveFigure, str]:
    from edges_archive.analysis.pipeline._studies import without_foreground

    spectra = dict(list(parts.spectra().items())[:MOST_SERIES])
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
        f"{parts.source.parent}. The legend gives the step that it was added after, and the "
        f"fraction that came back.{discounted}"
    )

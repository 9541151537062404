"""How spectra show in Jupyter: a table of what they are, and a small plot."""

import html
from collections.abc import Mapping

import numpy as np

from edges_archive.analysis._basics.units import Floats

_WIDTH, _HEIGHT, _MARGIN = 480, 120, 16
_MOST_POINTS = 480


def table_html(title: str, rows: Mapping[str, str]) -> str:
    """Return a table with a label and a text in each row."""
    left = '<{0} style="text-align:left">{1}</{0}>'
    lines = [
        f"<tr>{left.format('th', html.escape(label))}{left.format('td', html.escape(text))}</tr>"
        for label, text in rows.items()
    ]
    return f"<strong>{html.escape(title)}</strong><table>{''.join(lines)}</table>"


def curve_svg(freq_mhz: Floats, values: Floats, label: str) -> str:
    """Return a plot of one spectrum, or nothing if it has under two finite values."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return ""
    known = known[:: -(-len(known) // _MOST_POINTS)]
    freq, values = freq_mhz[known], values[known]
    x = _WIDTH * (freq - freq[0]) / np.ptp(freq)
    y = _MARGIN + _HEIGHT * (values.max() - values) / (np.ptp(values) or 1)
    points = " ".join(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True))
    caption = html.escape(f"{label}: {values.min():.5g} to {values.max():.5g}")
    bottom = _HEIGHT + 2 * _MARGIN - 2
    return (
        f'<svg width="{_WIDTH}" height="{bottom + 2}" role="img" aria-label="{caption}" '
        'font-size="11" fill="currentColor">'
        f'<text x="{_WIDTH}" y="11" text-anchor="end">{caption}</text>'
        f'<polyline points="{points}" fill="none" stroke="#1f77b4"/>'
        f'<text x="0" y="{bottom}">{freq[0]:.4g} MHz</text>'
        f'<text x="{_WIDTH}" y="{bottom}" text-anchor="end">{freq[-1]:.4g} MHz</text></svg>'
    )

"""The figures' common look."""

import contextlib
import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.dates
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from edges_archive.release.figures._source import Columns, QuerySource
from edges_archive.store._support import printable

# Okabe and Ito's colours, which stay distinct in the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
)
INK, GREY, PALE = "#1b1f24", "#7a828c", "#e3e6ea"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, INK, GREY)
FREQUENCY = "Frequency (MHz)"
MILLI = 1000.0
# Narrow enough for a journal's column, and for its text to be read on a phone.
COLUMN_IN = 4.6
LST_CELLS = 48

_RC: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.xmargin": 0.02,
    "axes.ymargin": 0.08,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 0.9,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "edges-archive",
    "timezone": "UTC",
}
_NO_METADATA: dict[str, dict[str, None]] = {
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "Producer", "CreationDate")),
    "png": {"Software": None},
}

P = ParamSpec("P")


class ArchiveFigure(Figure):
    """A matplotlib figure with its ``heading``, its ``caption`` and the queries (``sql``) in it."""

    heading: str = ""
    caption: str = ""
    sql: tuple[str, ...] = ()

    def _repr_png_(self) -> bytes:
        # Without pyplot, a notebook would not know how to show a figure.
        return encoded(self, "png")


@contextlib.contextmanager
def _look() -> Iterator[None]:
    """Apply our style in place of the user's, so that a report does not depend on who made it."""
    with mpl.style.context("default"), mpl.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def styled(draw: Callable[P, ArchiveFigure]) -> Callable[P, ArchiveFigure]:
    """Make a function draw in the common style."""

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> ArchiveFigure:
        with _look():
            return draw(*args, **kwargs)

    return wrapper


def encoded(figure: Figure, form: str) -> bytes:
    """Return a figure as a png, pdf or svg file that holds no date."""
    stream = io.BytesIO()
    with _look():
        # With a layout engine still attached, saving would draw everything twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(stream, format=form, metadata=_NO_METADATA[form])
        figure.set_layout_engine(engine)
    return stream.getvalue()


def blank(height_in: float, width_in: float = COLUMN_IN) -> ArchiveFigure:
    """Return a figure with no axes."""
    return ArchiveFigure(figsize=(width_in, height_in), layout="constrained")


def stack(*heights_in: float, sharex: bool = True) -> tuple[ArchiveFigure, list[Axes]]:
    """Return a figure of panels one above the other."""
    figure = blank(sum(heights_in) + 0.5)
    grid = figure.subplots(len(heights_in), sharex=sharex, height_ratios=heights_in, squeeze=False)
    return figure, list(grid[:, 0])


def finish(figure: ArchiveFigure, source: QuerySource, heading: str, caption: str) -> ArchiveFigure:
    """Attach what a reader needs beside the picture."""
    figure.heading, figure.caption = heading, " ".join(caption.split())
    figure.sql = tuple(source.queries)
    return figure


def plain(text: object, width: int = 28, lines: int = 1) -> str:
    """Return a user's text as a label: short, never math, and never hidden from a legend."""
    parts = textwrap.wrap(printable(str(text)), width) if lines > 1 else [printable(str(text))]
    if len(parts) > lines or (parts and len(parts[-1]) > width):
        parts = [*parts[: lines - 1], parts[lines - 1][: width - 1] + "…"]
    label = "\n".join(parts).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def zero_line(axes: Axes) -> None:
    """Mark zero, behind the data."""
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0.5)


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put one panel's legend over the figure, where it covers nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def date_axis(axes: Axes, dates: Any) -> None:
    """Label the x axis with UTC dates that span these."""
    first, last = np.min(dates).astype("datetime64[D]"), np.max(dates).astype("datetime64[D]")
    days = int((last - first) / np.timedelta64(1, "D"))
    margin = np.timedelta64(int(24 * (0.6 + days / 50)), "h")
    axes.set_xlim(first - margin, last + margin)
    if days < 12:
        ticks = np.arange(first, last + 1, days // 4 + 1)
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
    else:
        locator = mpl.dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(mpl.dates.ConciseDateFormatter(locator))
    axes.set_xlabel("Night (UTC date)")


def log_axis(axis: Any, values: Any) -> None:
    """Label a logarithmic axis with plain numbers."""
    span = np.nanmax(values) / np.nanmin(values)
    subs = (1,) if span > 300 else (1, 2, 5) if span > 12 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(mpl.ticker.LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def rms(values: Any) -> float:
    """Return the root mean square of the values that are numbers."""
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if len(finite) else float("nan")


def reach(values: Any, percentile: float = 99.0) -> float:
    """Return a positive limit that holds most of the values' sizes."""
    finite = np.abs(values[np.isfinite(values)])
    return (float(np.percentile(finite, percentile)) if len(finite) else 0.0) or 1.0


def colour_map(name: str) -> Any:
    """Return a colour map in which missing values are grey."""
    return mpl.colormaps[name].with_extremes(bad=PALE)


def date_lst_image(axes: Axes, cells: Columns, values: Any, colours: list[str], most: float) -> Any:
    """Draw a value for each ``night`` and ``lst_cell``."""
    nights = cells["night"].astype("datetime64[D]")
    days = (nights - nights.min()).astype(int)
    image = np.full((LST_CELLS, days.max() + 1), np.nan)
    image[cells["lst_cell"] % LST_CELLS, days] = values
    first = float(mpl.dates.date2num(nights.min())) - 0.5
    axes.set(ylabel="LST (h)", yticks=range(0, 25, 6))
    extent = (first, first + image.shape[1], 0, 24)
    look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
    scale = LinearSegmentedColormap.from_list("", colours)
    return axes.imshow(image, scale, vmin=0, vmax=most, extent=extent, **look)

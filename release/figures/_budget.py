"""A run's error budget."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import Columns, Queryable, RunSource, groups, in_bin
from edges_archive.release.figures._style import MILLI, ArchiveFigure, plain

_MOST_PANELS = 3
_COLOURS = {"Assumed size": style.ORANGE, "Measured": style.BLUE, "Total": style.INK}


@style.styled
def budget(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw how far each source of error moves each fitted parameter.

    Parameters
    ----------
    archive : Archive
        The archive that holds the budget.
    run : str
        The budget's name, or ``name@version``.

    Returns
    -------
    ArchiveFigure
        A panel for each of the first three parameters, in the first LST bin if there are bins.

    Raises
    ------
    SelectionError
        If the run is not a budget.
    """
    source = RunSource(archive, run)
    where = source.where("budgets", "error budget")
    (first,) = source.look_up(
        f"SELECT min(lst_bin_hours) AS hours FROM history.budgets WHERE {where}"
    )
    found = source.columns(f"""
        SELECT parameter, source, shift, sigma, assumed,
            shift IS NULL OR n_draws IS NOT NULL AS is_scatter
        FROM history.budgets
        WHERE {where}{in_bin(first["hours"])}
        ORDER BY NOT contains(parameter, 'amplitude'), parameter, source = 'total', sigma""")
    parameters = list(groups(found, "parameter").items())[:_MOST_PANELS]
    order = parameters[0][1]["source"].tolist()
    figure = style.blank(1.2 + 0.21 * len(order), 2.2 + 2.0 * len(parameters))
    panels = figure.subplots(1, len(parameters), sharey=True, squeeze=False)[0]
    for axes, (name, rows) in zip(panels, parameters, strict=True):
        _draw_bars(axes, name, rows, order)
    panels[0].set_yticks(range(len(order)), [plain(name.replace("_", " ")) for name in order])
    panels[0].set_ylim(len(order) - 0.4, -0.6)
    handles = [Patch(color=colour, label=label) for label, colour in _COLOURS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    caption = (
        "The shift of each parameter when one input changes, with nights and flags fixed. A bar on "
        "both sides of zero is a standard deviation. The total adds them all in quadrature, so it "
        "rests on the assumed sizes."
    )
    if first["hours"] is not None:
        caption += f" This is the LST bin at {first['hours']:g} h."
    return style.finish(figure, source, "Error budget", caption)


def _draw_bars(axes: Axes, parameter: str, rows: Columns, order: list[str]) -> None:
    scale, label = 1.0, f"Shift of {parameter}"
    if parameter.endswith("_k"):
        scale, label = MILLI, f"Shift of {parameter.removesuffix('_k')} (mK)"
    elif parameter.endswith("_mhz"):
        label = f"Shift of {parameter.removesuffix('_mhz')} (MHz)"
    kinds = np.where(rows["assumed"], "Assumed size", "Measured")
    kinds[rows["source"] == "total"] = "Total"
    axes.barh(
        [order.index(name) for name in rows["source"]],
        scale * np.where(rows["is_scatter"], 2 * rows["sigma"], rows["shift"]),
        left=scale * np.where(rows["is_scatter"], -rows["sigma"], 0),
        height=0.7,
        color=[_COLOURS[kind] for kind in kinds],
    )
    axes.use_sticky_edges = False
    axes.margins(x=0.06)
    axes.axvline(0, color=style.GREY, linewidth=0.5)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel(plain(label))

"""How well the lab's data can tell the three noise waves apart."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.receiver import (
    curves,
    noise_wave_factors,
    wave_design,
)
from edges_archive.release.figures import _style as style
from edges_archive.release.figures._calibration import finish_calibration
from edges_archive.release.figures._source import Queryable, RunSource
from edges_archive.release.figures._style import ArchiveFigure, plain

_FAMILIES = ("t_ns", "t_load", "t_unc", "t_cos", "t_sin")
_FACTORS = ("Ka: source", "Ku: uncorrelated wave", "Kc: cosine wave", "Ks: sine wave")
_CABLES = {"open": "-", "short": "--"}
# For B18's band these are 50, 40 and 30 MHz, as in the pipeline paper.
_BAND_FRACTIONS = (1.0, 0.8, 0.6)


@style.styled
def noise_wave_coefficients(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the K coefficients of the open and the shorted cable.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        A run that solved for a receiver, or that borrows such a solution.

    Returns
    -------
    ArchiveFigure
        A panel for each of Ka, Ku, Kc and Ks.

    Raises
    ------
    SelectionError
        If the run has no lab reflections.
    """
    source = RunSource(archive, run)
    where = _where_reflections(source)
    found = curves(source.columns(_reflections_sql(where)))
    figure, panels = style.stack(*[1.05] * len(_FACTORS))
    for name, line in _CABLES.items():
        factors = noise_wave_factors(found[name].values, found["receiver"].values)
        for axes, factor in zip(panels, factors, strict=True):
            axes.plot(found[name].freq_mhz, factor, line, label=f"{name} cable")
    for axes, title in zip(panels, _FACTORS, strict=True):
        axes.set_title(title)
    figure.supylabel("Coefficient (dimensionless)", fontsize="medium")
    panels[-1].set_xlabel(style.FREQUENCY)
    style.legend_above(figure, panels[0])
    caption = (
        "What multiplies the source's temperature and each noise wave, for the two long cables. "
        "The cosine and sine waves can be told apart only through the turning points of Kc and Ks."
    )
    return finish_calibration(figure, source, where, "K coefficients", caption)


def _where_reflections(source: RunSource) -> str:
    return source.where_or_borrowed("modelled_reflections", "lab reflections", "quantity = 'open'")


def _reflections_sql(where: str) -> str:
    return f"""
        SELECT quantity, freq_mhz, re, im
        FROM history.modelled_reflections
        WHERE {where}
        ORDER BY quantity, freq_mhz"""


@style.styled
def noise_wave_correlations(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the correlations between the coefficients of the noise-wave solution.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        A run that solved for a receiver, or that borrows such a solution.

    Returns
    -------
    ArchiveFigure
        The correlation matrix.

    Raises
    ------
    SelectionError
        If the run has no covariances of a solution.
    """
    source = RunSource(archive, run)
    where = source.where_or_borrowed("calibration_covariances", "noise-wave covariances")
    rows = source.rows(f"""
        SELECT parameter, other, correlation FROM history.calibration_covariances
        WHERE {where}""")
    names = sorted({row["parameter"] for row in rows}, key=_coefficient_order)
    matrix = np.full((len(names), len(names)), np.nan)
    for row in rows:
        matrix[names.index(row["parameter"]), names.index(row["other"])] = row["correlation"]
    figure, (axes,) = style.stack(3.3)
    shown = _draw_matrix(axes, matrix, names)
    axes.set_xlabel("Coefficient, lowest order first")
    figure.colorbar(shown, label="Correlation (dimensionless)", pad=0.02, shrink=0.85)
    caption = (
        "Correlations between the polynomial coefficients that were solved together. Colour away "
        "from the diagonal blocks means that the lab data cannot tell two temperatures apart."
    )
    return finish_calibration(figure, source, where, "Noise-wave correlations", caption)


@style.styled
def noise_wave_bands(archive: Queryable, run: str) -> ArchiveFigure:
    """Draw the noise waves' correlations over the whole band, and over two narrower ones.

    Parameters
    ----------
    archive : Archive
        The archive that holds the run.
    run : str
        A run that solved for a receiver, or that borrows such a solution.

    Returns
    -------
    ArchiveFigure
        Three correlation matrices, each with its turning points and its condition number.

    Raises
    ------
    SelectionError
        If the run has no solution from lab data.
    """
    source = RunSource(archive, run)
    where = source.where_or_borrowed("calibration_parameters", "noise-wave solution")
    rows = source.rows(f"SELECT parameter, value FROM history.calibration_parameters WHERE {where}")
    solved = {row["parameter"]: row["value"] for row in rows}
    wave_terms = sum(name.startswith("t_unc_") for name in solved)
    reflections = curves(source.columns(_reflections_sql(_where_reflections(source))))
    freq_mhz, receiver = reflections["receiver"]
    middle_mhz, half_mhz = (freq_mhz[0] + freq_mhz[-1]) / 2, np.ptp(freq_mhz) / 2
    figure = style.blank(2.9, 8.2)
    panels = figure.subplots(1, len(_BAND_FRACTIONS))
    for axes, fraction in zip(panels, _BAND_FRACTIONS, strict=True):
        inside = abs(freq_mhz - middle_mhz) <= fraction * half_mhz + 1e-9
        band_mhz = freq_mhz[inside]
        title = f"{band_mhz[0]:.0f}-{band_mhz[-1]:.0f} MHz"
        cables = [reflections[name].values[inside] for name in _CABLES]
        try:
            design = wave_design(band_mhz, cables, receiver[inside], wave_terms, solved["delay_ns"])
        except ValueError:
            axes.set_title(f"{title}\nis singular")
            axes.set_axis_off()
            continue
        shown = _draw_matrix(axes, design.correlation, list(design.parameters))
        axes.set_title(
            f"{title}\n{design.turning_points:.1f} turning points per term\n"
            f"condition number {design.condition_number:.1e}"
        )
    figure.supxlabel("Coefficient, lowest order first", fontsize="medium")
    figure.colorbar(shown, ax=panels, label="Correlation (dimensionless)", pad=0.02, shrink=0.85)
    caption = (
        "Correlations between the noise waves' coefficients, as the two cables determine them over "
        "narrower and narrower bands. Below one turning point of Kc and Ks for each term, the "
        "cosine and sine waves become degenerate."
    )
    return finish_calibration(figure, source, where, "Noise-wave correlations by band", caption)


def _draw_matrix(axes: Axes, matrix: Floats, names: list[str]) -> AxesImage:
    shown = axes.imshow(matrix, style.colour_map("RdBu_r"), vmin=-1, vmax=1, interpolation="none")
    families = np.array([name.rpartition("_")[0] for name in names])
    places = {family: np.flatnonzero(families == family) for family in dict.fromkeys(families)}
    middles = [found.mean() for found in places.values()]
    labels = [plain(family.capitalize()) for family in places]
    axes.set_xticks(middles, labels)
    axes.set_yticks(middles, labels)
    axes.tick_params(length=0)
    for found in list(places.values())[1:]:
        axes.axhline(found[0] - 0.5, color=style.INK, linewidth=0.6)
        axes.axvline(found[0] - 0.5, color=style.INK, linewidth=0.6)
    return shown


def _coefficient_order(name: str) -> tuple[int, int, str]:
    family = name.rpartition("_")[0]
    return [*_FAMILIES, family].index(family), len(name), name

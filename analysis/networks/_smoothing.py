"""Taking VNA points, and other smooth tables, to the channels of a spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Bools, Complexes, Floats, plain
from edges_archive.analysis.models import LinearFit, LinearModel

# B18's grid. Its receiver sits on the lower edge, so a wider grid changes the result.
_DELAYS_NS = np.arange(-10, 1001) / 10
# Frequencies in text files are printed to six decimals.
PRINTED_MHZ = 1e-6


@dataclass(frozen=True, eq=False)
class ReflectionFit:
    """A smooth model of a reflection, and the points that it was fitted to.

    Parameters
    ----------
    freq_mhz : ndarray
        The fitted frequencies, in MHz.
    reflection : ndarray of complex
        The measured reflection at each.
    delay_ns : float
        The delay that was taken out before fitting, in ns.
    fit : LinearFit
        The fit to what was left.
    """

    freq_mhz: Floats
    reflection: Complexes
    delay_ns: float
    fit: LinearFit

    @property
    def rms(self) -> float:
        """The root mean square of the complex residuals."""
        return float(self.fit.rms)

    def evaluate(self, freq_mhz: ArrayLike) -> Complexes:
        """Return the model's reflection.

        Parameters
        ----------
        freq_mhz : array_like
            Frequencies in MHz. The model is not to be trusted beyond the fitted ones.

        Returns
        -------
        ndarray of complex
            The reflection at each frequency.
        """
        freq = np.asarray(plain(freq_mhz, "MHz"), float)
        return self.fit.evaluate(freq) * phasor(freq, -self.delay_ns)


def fit_reflection(
    freq_mhz: ArrayLike,
    reflection: ArrayLike,
    model: LinearModel,
    *,
    fit_range_mhz: tuple[float, float] | None = None,
    delay_ns: float | None = None,
) -> ReflectionFit:
    """Take a delay out of a reflection, and fit what is left with a linear model.

    Parameters
    ----------
    freq_mhz : array_like, shape (points,)
        Frequencies in MHz.
    reflection : array_like, shape (points,)
        The complex reflection. Points that are not finite are left out.
    model : LinearModel
        The model of the real and of the imaginary part.
    fit_range_mhz : (float, float), optional
        The lowest and highest frequency to fit, in MHz.
    delay_ns : float, optional
        The delay, in ns. By default it is the one from -1 to 100 ns, in steps of 0.1 ns, that
        makes the points add up most coherently.

    Returns
    -------
    ReflectionFit
        The fitted model.

    Raises
    ------
    ValueError
        If the range holds too few points for the model.

    Examples
    --------
    >>> freq_mhz = np.linspace(50, 100, 51)
    >>> echo = 0.2 * np.exp(-2j * np.pi * freq_mhz * 0.025)
    >>> fit_reflection(freq_mhz, echo, LinearModel("poly", 3)).delay_ns
    25.0
    """
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    values = np.asarray(reflection, complex)
    if freq.ndim != 1 or freq.shape != values.shape:
        raise ValueError(f"{freq.shape} frequencies do not match {values.shape} reflections")
    used = np.isfinite(values)
    if fit_range_mhz is not None:
        low, high = (float(plain(edge, "MHz")) for edge in fit_range_mhz)
        used &= (freq >= low - PRINTED_MHZ) & (freq <= high + PRINTED_MHZ)
        if not used.any():
            raise ValueError(
                f"the fit range {low:g}-{high:g} MHz holds no point of the sweep "
                f"({freq.min():g}-{freq.max():g} MHz)"
            )
    freq, values = freq[used], values[used]
    if delay_ns is None:
        delay_ns = _DELAYS_NS[abs(phasor(freq, _DELAYS_NS[:, None]) @ values).argmax()]
    delay = float(plain(delay_ns, "ns"))
    return ReflectionFit(freq, values, delay, model.fit(freq, values * phasor(freq, delay)))


def interpolate(freq_mhz: ArrayLike, values: ArrayLike, wanted_mhz: ArrayLike) -> NDArray[Any]:
    """Return a finely sampled smooth curve at other frequencies.

    Frequencies that are in the table get its values exactly. Others get a quintic spline's.

    Parameters
    ----------
    freq_mhz : array_like, shape (points,)
        The table's frequencies in MHz, increasing.
    values : array_like, shape (..., points)
        One or more real or complex curves.
    wanted_mhz : array_like, shape (wanted,)
        The new frequencies, in MHz.

    Returns
    -------
    ndarray, shape (..., wanted)
        The curves. More than one step beyond either end of the table they are NaN.

    Raises
    ------
    ValueError
        If the table has fewer than two points, or a value that is not finite.
    """
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    wanted = np.atleast_1d(np.asarray(plain(wanted_mhz, "MHz"), float))
    table = np.asarray(values)
    if len(freq) < 2 or not (np.diff(freq) > 0).all() or not np.isfinite(table).all():
        raise ValueError("a table needs finite values at two or more increasing frequencies")
    nearest = np.searchsorted(freq, wanted - PRINTED_MHZ).clip(max=len(freq) - 1)
    result = table[..., nearest] + 0.0
    inside = covered(freq, wanted)
    between = inside & (abs(freq[nearest] - wanted) > PRINTED_MHZ)
    if between.any():
        result[..., between] = _quintic(freq, table, wanted[between])
    result[..., ~inside] = np.nan
    return result


def _quintic(freq_mhz: Floats, table: NDArray[Any], wanted_mhz: Floats) -> NDArray[Any]:
    """Return the quintic spline through a table, at other frequencies."""
    if not _is_fine(freq_mhz, table):
        from scipy.interpolate import make_interp_spline

        degree = min(5, len(freq_mhz) - 1)
        return make_interp_spline(freq_mhz, table, k=degree, axis=-1)(wanted_mhz)
    # On a fine table the polynomial through the six nearest points is the same, to rounding. That
    # spares importing scipy, which would be a third of a short run's start-up.
    position = (wanted_mhz - freq_mhz[0]) * ((len(freq_mhz) - 1) / (freq_mhz[-1] - freq_mhz[0]))
    first = (np.floor(position).astype(int) - 2).clip(0, len(freq_mhz) - 6)
    offset = position - first
    result = table[..., first]
    differences, factor = table, np.ones(len(offset))
    for order in range(1, 6):  # Newton's forward differences
        differences = np.diff(differences)
        factor = factor * (offset - order + 1) / order
        result = result + factor * differences[..., first]
    return result


def _is_fine(freq_mhz: Floats, table: NDArray[Any]) -> bool:
    """Say whether a table is evenly spaced, and so smooth that its sixth differences vanish."""
    if len(freq_mhz) < 7 or np.ptp(np.diff(freq_mhz)) > 1e-12:
        return False
    return bool((abs(np.diff(table, 6)).max(axis=-1) <= 1e-11 * abs(table).max(axis=-1)).all())


def covered(freq_mhz: Floats, wanted_mhz: Floats) -> Bools:
    """Say which frequencies are less than one step outside a table, as those of its band are."""
    below = above = 0.0
    if len(freq_mhz) > 1:
        below, above = np.diff(freq_mhz)[[0, -1]] - 2 * PRINTED_MHZ
    return (wanted_mhz >= freq_mhz[0] - below) & (wanted_mhz <= freq_mhz[-1] + above)


def phasor(freq_mhz: Floats, delay_ns: Any) -> Complexes:
    """Return exp(i omega tau)."""
    return np.exp(2e-3j * np.pi * freq_mhz * delay_ns)

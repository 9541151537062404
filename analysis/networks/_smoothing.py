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
    """A smooth model of a reflection, and the points that it was fitted to."""

    freq_mhz: Floats
    reflection: Complexes
    delay_ns: float
    fit: LinearFit

    @property
    def rms(self) -> float:
        """The root mean square of the complex residuals."""
        return float(self.fit.rms)

    def evaluate(self, freq_mhz: ArrayLike) -> Complexes:
        """Return the reflection at any frequencies. Beyond the fitted ones it soon runs wild."""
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

    Without ``delay_ns``, the delay is the one from -1 to 100 ns, in steps of 0.1 ns, that makes
    the points add up most coherently. Points that are not finite are left out.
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
    """Return a finely sampled smooth curve, or each row of several, at other frequencies.

    Frequencies that are in the table get its values exactly, and others a quintic spline's.
    More than one step beyond either end, the result is NaN.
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
        from scipy.interpolate import make_interp_spline

        spline = make_interp_spline(freq, table, k=min(5, len(freq) - 1), axis=-1)
        result[..., between] = spline(wanted[between])
    result[..., ~inside] = np.nan
    return result


def covered(freq_mhz: Floats, wanted_mhz: Floats) -> Bools:
    """Say which frequencies are less than one step outside a table, as those of its band are."""
    steps = np.diff(freq_mhz)[[0, -1]] - 2 * PRINTED_MHZ if len(freq_mhz) > 1 else (0, 0)
    return (wanted_mhz >= freq_mhz[0] - steps[0]) & (wanted_mhz <= freq_mhz[-1] + steps[1])


def phasor(freq_mhz: Floats, delay_ns: Any) -> Complexes:
    """Return exp(i omega tau)."""
    return np.exp(2e-3j * np.pi * freq_mhz * delay_ns)

"""What every solver is given and returns, and the pieces that ours share."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Complexes, Floats, plain
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import add_loss, phasor, remove_loss
from edges_archive.analysis.receiver._calibration import Calibration, noise_wave_factors

B18_DELAYS_NS = tuple(float(-delay) for delay in range(10))
WAVES = ("t_unc", "t_cos", "t_sin")
# A swing of a factor below this is the ripple of a fitted model, not a turning point.
_SMALLEST_SWING = 0.01


@dataclass(frozen=True, eq=False)
class Load:
    """A calibration source. Each argument has a value for every channel, or one for all.

    Parameters
    ----------
    q : array_like
        The source's mean Q. A channel where it is NaN is not used.
    reflection : array_like
        Its complex reflection, at the receiver's input.
    temperature_k : array_like
        Its physical temperature, in K.
    gain : array_like
        The gain, 1 - loss, of a cable between the source and the receiver.
    cable_k : float
        That cable's temperature, in K.
    weights : array_like
        Weights in proportion to the samples behind Q.
    """

    q: Any
    reflection: Any
    temperature_k: Any
    gain: Any = 1.0
    cable_k: float = 296.0
    weights: Any = 1.0

    @property
    def input_k(self) -> Floats:
        """The temperature at the receiver's input."""
        return add_loss(self.temperature_k, self.gain, self.cable_k)

    def calibrated_k(self, calibration: Calibration) -> Floats:
        """Return the source's own temperature as a calibration measures it.

        Parameters
        ----------
        calibration : Calibration
            The receiver's calibration, on the source's channels.

        Returns
        -------
        ndarray
            The temperature in K, with the cable's loss removed.
        """
        at_input = calibration.temperature_k(self.q, self.reflection)
        return remove_loss(at_input, self.gain, self.cable_k)


@dataclass(frozen=True, eq=False)
class Solution:
    """A calibration, and how well the sources determine it.

    Parameters
    ----------
    calibration : Calibration
        The five temperatures.
    delay_ns : float
        The delay chosen for the noise waves, in ns.
    rms_k : float
        The weighted rms residual of the fit, in K.
    parameters : tuple of str
        Names of the coefficients that were solved together, such as "t_cos_2".
    coefficients : ndarray, shape (parameters,)
        Their values in K, for powers of f / (the band's centre). Those of the noise waves are
        taken before the delay's rotation.
    covariance : ndarray, shape (parameters, parameters)
        Their covariance in K^2, for noise scaled to the residuals.
    condition_number : float
        That of the weighted design matrix, with columns of unit length.
    turning_points : float
        Turning points of Kc and Ks for each noise-wave term. Below 1 the waves are degenerate.
    """

    calibration: Calibration
    delay_ns: float = 0.0
    rms_k: float = np.nan
    parameters: tuple[str, ...] = ()
    coefficients: Floats = dataclasses.field(default_factory=lambda: np.empty(0))
    covariance: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 0)))
    condition_number: float = np.nan
    turning_points: float = np.nan

    @property
    def correlation(self) -> Floats:
        """The parameters' correlation matrix."""
        errors = np.sqrt(np.diag(self.covariance))
        scale = np.outer(errors, errors)
        return np.divide(self.covariance, scale, out=np.full_like(scale, np.nan), where=scale > 0)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the solution."""
        if not self.turning_points < 1:
            return []
        return [
            f"the reflections have only {self.turning_points:.2g} turning points per noise-wave "
            "term, so T_cos and T_sin are nearly degenerate; widen the band or lower wave_terms"
        ]


Solver = Callable[..., Solution | Calibration]


def solve_receiver(
    freq_mhz: ArrayLike,
    loads: Mapping[str, Load],
    receiver: ArrayLike,
    *,
    solver: Literal["iterative", "one_shot"] | Solver = "iterative",
    **options: Any,
) -> Solution:
    """Calibrate a receiver, with one of the built-in solvers or your own.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    loads : mapping of str to Load
        The calibration sources, by name.
    receiver : array_like, shape (channels,)
        The receiver's complex reflection.
    solver : {"iterative", "one_shot"} or callable
        Your own is called as ``solver(freq_mhz, loads, receiver, **options)``, with checked arrays
        of one length. It returns a `Solution` or just a `Calibration`.
    **options
        Settings of the solver; see `solve_iterative` and `solve_one_shot`.

    Returns
    -------
    Solution
        The calibration and its quality.

    Raises
    ------
    ValueError
        If the arrays do not agree, or the sources do not determine a calibration.

    Examples
    --------
    >>> freq_mhz = np.linspace(50, 100, 101)
    >>> true = Calibration(freq_mhz, 1500, 301, 180, -9, 11, reflection=0.01j)
    >>> echo = 0.9 * np.exp(-2j * np.pi * freq_mhz * 0.06)
    >>> bench = {"ambient": (296, 0), "hot_load": (399, 0), "open": (296, echo)}
    >>> bench["short"] = (296, -echo)
    >>> loads = {name: Load(true.q(t, s11), s11, t) for name, (t, s11) in bench.items()}
    >>> round(float(solve_receiver(freq_mhz, loads, 0.01j).calibration.t_ns_k[50]), 2)
    1500.0
    """
    from edges_archive.analysis.receiver import solve_iterative, solve_one_shot

    solve: Solver
    if callable(solver):
        solve = solver
    elif solver == "iterative":
        solve = solve_iterative
    elif solver == "one_shot":
        solve = solve_one_shot
    else:
        raise ValueError(f"solver must be 'iterative', 'one_shot' or a function, not {solver!r}")
    result = solve(*checked(freq_mhz, loads, receiver), **options)
    if isinstance(result, Calibration):
        return Solution(result)
    if not isinstance(result, Solution):
        raise ValueError(f"a solver returns a Calibration, not {type(result).__name__}")
    return result


def checked(
    freq_mhz: ArrayLike, loads: Mapping[str, Load], receiver: ArrayLike
) -> tuple[Floats, dict[str, Load], Complexes]:
    """Return a solver's inputs as plain arrays of one length. Q is NaN where it has no weight."""
    freq = np.atleast_1d(np.asarray(plain(freq_mhz, "MHz"), float))
    if freq.ndim != 1 or not len(freq) or not (np.diff(freq, prepend=0) > 0).all():
        raise ValueError("freq_mhz must be one row of increasing, positive frequencies")

    def column(name: str, values: Any, kind: type = float, finite: bool = True) -> Any:
        array: Any = np.asarray(values, kind)
        if array.shape not in ((), freq.shape):
            raise ValueError(f"{name} has shape {array.shape}, for {len(freq)} channels")
        if finite and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite in every channel")
        return np.broadcast_to(array, freq.shape)

    full = {}
    for name, load in loads.items():
        q = column(f"Q of {name}", load.q, finite=False)
        weights = column(f"the weight of {name}", load.weights, finite=False)
        usable: Bools = np.isfinite(q) & np.isfinite(weights) & (weights > 0)
        full[name] = Load(
            np.where(usable, q, np.nan),
            column(f"the reflection of {name}", load.reflection, complex),
            column(f"the temperature of {name}", plain(load.temperature_k, "K")),
            column(f"the gain of {name}", load.gain),
            float(plain(load.cable_k, "K")),
            np.where(usable, weights, 0.0),
        )
    return freq, full, column("the receiver's reflection", receiver, complex)


def polynomial(freq_mhz: Floats, terms: int, spacing: float = 1.0) -> LinearModel:
    """Return the model of a receiver temperature."""
    centre_mhz = (freq_mhz[0] + freq_mhz[-1]) / 2
    return LinearModel("poly", terms, spacing=spacing, reference_mhz=centre_mhz)


def trial_delays(delays_ns: Iterable[float]) -> list[float]:
    """Return the noise-wave delays to try."""
    delays = [float(plain(delay, "ns")) for delay in delays_ns]
    if not delays or not np.isfinite(delays).all():
        raise ValueError("delays_ns must hold at least one delay, and only finite ones")
    return delays


def wave_columns(factors: Sequence[Floats], turn: Complexes, terms: Floats) -> Floats:
    """Return the design matrix of the three noise waves for one source, given exp(i w tau)."""
    _, ku, kc, ks = factors
    turned = (kc + 1j * ks) * turn
    return np.hstack([factor[:, None] * terms for factor in (ku, turned.real, turned.imag)])


def waves_k(coefficients: Floats, freq_mhz: Floats, delay_ns: float, terms: Floats) -> Floats:
    """Return T_unc, T_cos and T_sin, with the delay's rotation included."""
    unc, cos, sin = coefficients.reshape(3, -1) @ terms.T
    turned = (cos + 1j * sin) * phasor(freq_mhz, -delay_ns)
    return np.array([unc, turned.real, turned.imag])


def turning_points(loads: Iterable[Load], receiver: Complexes) -> float:
    """Count the turning points of Kc and Ks: their mean, for the source that has the most."""
    factors = [noise_wave_factors(load.reflection, receiver)[2:] for load in loads]
    swing = _SMALLEST_SWING * np.abs(factors).max()
    return max(_turns(kc, swing) + _turns(ks, swing) for kc, ks in factors) / 2


def _turns(curve: Floats, swing: float) -> int:
    slope = np.sign(np.diff(curve))
    stops = curve[[0, *(np.flatnonzero(np.diff(slope)) + 1), -1]]
    moves = np.diff(stops)
    return int(np.count_nonzero(np.diff(np.sign(moves[abs(moves) > swing]))))


class System:
    """A weighted linear system, factorised once for any number of targets."""

    def __init__(self, columns: Floats, weights: Floats, what: str) -> None:
        self._used = weights > 0
        self._root = np.sqrt(weights[self._used])
        matrix = columns[self._used] * self._root[:, None]
        rows, unknowns = matrix.shape
        if rows <= unknowns:
            raise ValueError(f"{what} has {unknowns} terms for only {rows} usable values")
        self._lengths = np.linalg.norm(matrix, axis=0)
        self._lengths[self._lengths == 0] = 1
        self._u, self._s, self._vt = np.linalg.svd(matrix / self._lengths, full_matrices=False)
        if self._s[-1] <= unknowns * np.finfo(float).eps * self._s[0]:
            raise ValueError(f"{what} is singular; use fewer terms, or sources that differ more")
        self.condition_number = float(self._s[0] / self._s[-1])

    def try_delay(self, delay_ns: float, target: Floats) -> "DelayTrial":
        """Fit a target. ``delay_ns`` is the noise-wave delay that the columns were made for."""
        weighted = target[self._used] * self._root
        projected = weighted @ self._u
        left = weighted - self._u @ projected
        coefficients = (projected / self._s) @ self._vt / self._lengths
        return DelayTrial(delay_ns, self, coefficients, squares=float(left @ left))

    def covariance(self, squares: float) -> Floats:
        """Return the coefficients' covariance, for noise that leaves this sum of squares."""
        root = self._vt / self._s[:, None] / self._lengths
        return root.T @ root * squares / (len(self._root) - len(self._s))

    def rms(self, squares: float) -> float:
        """Return the weighted root mean square residual."""
        return float(np.sqrt(squares / (self._root @ self._root)))


@dataclass(frozen=True)
class DelayTrial:
    """The fit behind one noise-wave delay, with its weighted sum of squared residuals."""

    delay_ns: float
    system: System
    coefficients: Floats
    squares: float

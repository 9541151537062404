"""Open-short-load calibration of a VNA, and of the switch inside an EDGES-2 receiver.

Readings of standards are always in the order open, short, match.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, plain
from edges_archive.analysis.networks._two_port import TwoPort

_IDEAL = (1.0, -1.0, 0.0)
_INDISTINGUISHABLE = 1e-9


def solve_osl(readings: Sequence[ArrayLike], standards: Sequence[ArrayLike] = _IDEAL) -> TwoPort:
    """Solve for the two-port between a VNA and three known standards.

    With a kit at the far end of a cable, on a calibrated VNA, that two-port is the cable.

    Parameters
    ----------
    readings : sequence of array_like
        What the VNA read on the open, the short and the match, at each frequency.
    standards : sequence of array_like
        Their true reflections. By default the ideal 1, -1 and 0.

    Returns
    -------
    TwoPort
        The network that turns the true reflections into the readings.

    Raises
    ------
    ValueError
        If a value is not finite, or two standards cannot be told apart.
    """
    if len(readings) != 3 or len(standards) != 3:
        raise ValueError("an OSL solution needs three standards: open, short and match")
    arrays = np.broadcast_arrays(*(np.asarray(v, complex) for v in (*readings, *standards)))
    read, true = np.stack(arrays[:3], axis=-1), np.stack(arrays[3:], axis=-1)
    for name, values in (("readings", read), ("standards", true)):
        if not np.isfinite(values).all():
            raise ValueError(f"the {name} of an OSL solution must be finite")
        if (abs(values - np.roll(values, 1, axis=-1)) < _INDISTINGUISHABLE).any():
            raise ValueError(f"the OSL solution is singular: two of its {name} are the same")
    equations = np.stack([np.ones_like(true), true, true * read], axis=-1)
    s11, mixed, s22 = np.moveaxis(np.linalg.solve(equations, read[..., None])[..., 0], -1, 0)
    return TwoPort(s11, mixed + s11 * s22, s22)


def calibrate_sweep(
    device: ArrayLike,
    readings: Sequence[ArrayLike],
    standards: Sequence[ArrayLike] = _IDEAL,
    *,
    switch: TwoPort | None = None,
) -> Complexes:
    """Return a device's reflection, from its raw reading and those of three standards.

    Arrays may have a row for each repeat. Average the result, not the readings.

    Parameters
    ----------
    device : array_like
        What the VNA read on the device, at each frequency.
    readings : sequence of array_like
        What it read on the open, the short and the match.
    standards : sequence of array_like
        Their true reflections. Leave a receiver's internal standards ideal.
    switch : TwoPort, optional
        The receiver's internal switch, for a source that was measured through it.

    Returns
    -------
    ndarray of complex
        The reflection, with the shape of ``device``.

    Raises
    ------
    ValueError
        As `solve_osl` does.
    """
    reflection = solve_osl(readings, standards).deembed(device)
    if switch is None:
        return reflection
    return switch.deembed(reflection)


def internal_switch(
    internal: Sequence[ArrayLike], external: Sequence[ArrayLike], standards: Sequence[ArrayLike]
) -> TwoPort:
    """Return the path from a receiver's internal standards to its input.

    Parameters
    ----------
    internal : sequence of array_like
        Readings of the internal open, short and match.
    external : sequence of array_like
        Readings of a kit's open, short and match at the receiver's input.
    standards : sequence of array_like
        The true reflections of that kit.

    Returns
    -------
    TwoPort
        The switch.

    Raises
    ------
    ValueError
        As `solve_osl` does.
    """
    vna = solve_osl(internal)
    return solve_osl([vna.deembed(reading) for reading in external], standards)


def interpolate_switch(
    switches: Sequence[TwoPort],
    measured_k: ArrayLike,
    wanted_k: ArrayLike,
    *,
    extrapolate: bool = False,
) -> TwoPort:
    """Interpolate linearly between the switch's measurements on either side of a temperature.

    Parameters
    ----------
    switches : sequence of TwoPort
        The measurements. Those at one temperature are averaged.
    measured_k : array_like
        The temperature of each, in K.
    wanted_k : array_like
        One or more temperatures, in K.
    extrapolate : bool
        Whether to go beyond the measured temperatures.

    Returns
    -------
    TwoPort
        The switch. Several wanted temperatures give a row each.

    Raises
    ------
    ValueError
        If a temperature is not finite, or is not covered and ``extrapolate`` is false.
    """
    measured = np.asarray(plain(measured_k, "K"), float)
    wanted = np.asarray(plain(wanted_k, "K"), float)
    if measured.shape != (len(switches),) or not len(switches):
        raise ValueError("each switch measurement needs one temperature")
    if not (np.isfinite(measured).all() and np.isfinite(wanted).all()):
        raise ValueError("switch temperatures must be finite")
    known = np.unique(measured)
    outside = wanted[abs(wanted - wanted.clip(known[0], known[-1])) > 1e-9]
    if len(outside) and not extrapolate:
        raise ValueError(
            f"the switch was measured at {', '.join(f'{t:g}' for t in known)} K, which does not "
            f"cover {outside[0]:g} K; set extrapolate to go beyond"
        )
    stacked = np.array([[part.s11, part.s12s21, part.s22] for part in switches])
    means = np.array([stacked[measured == value].mean(axis=0) for value in known])
    if len(known) == 1:
        return TwoPort(*np.moveaxis(means[np.zeros(wanted.shape, int)], wanted.ndim, 0))
    lower = (np.searchsorted(known, wanted) - 1).clip(0, len(known) - 2)
    share = (wanted - known[lower]) / (known[lower + 1] - known[lower])
    share = share.reshape(wanted.shape + (1,) * (means.ndim - 1))
    mixed = (1 - share) * means[lower] + share * means[lower + 1]
    return TwoPort(*np.moveaxis(mixed, wanted.ndim, 0))

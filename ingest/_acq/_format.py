"""Cycles as ACQ text, spelt as the spectrometers spell it."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pybase64
from numpy.typing import ArrayLike, NDArray

K_NO_POWER = 16_700_000
_UNUSED_CHANNELS = 10
_SECOND_FIELD = {"pxspec": "resolution   24.414", "fastspec": "data_drops        0"}


def k_of_power(power: ArrayLike) -> NDArray[np.int32]:
    """Return the integers that stand for linear powers, with channels 0-9 blanked as usual."""
    with np.errstate(divide="ignore"):
        k = np.rint(-1e6 * np.log10(np.maximum(power, 0.0))).clip(0, K_NO_POWER).astype(np.int32)
    k[..., :_UNUSED_CHANNELS] = K_NO_POWER
    return k


def format_payload(k: NDArray[Any]) -> bytes:
    """Return integers as base64, four characters each."""
    big_endian = np.ascontiguousarray(k, ">u4").view(np.uint8).reshape(-1, 4)
    packed = np.empty((len(big_endian), 3), np.uint8)
    for byte in range(3):  # several times quicker than one copy with an inner length of three
        packed[:, byte] = big_endian[:, byte + 1]
    return pybase64.b64encode(packed.reshape(-1).data)


def format_header(values: Mapping[str, object]) -> bytes:
    """Return a fastspec header, with keys such as ``site`` and ``instrument``."""
    lines = ["; FASTSPEC v1.1.0", *(f";--{key}: {value}" for key, value in values.items())]
    return "".join(f"{line}\n" for line in lines).encode("latin-1")


def format_cycles(
    time_utc: ArrayLike,
    k: ArrayLike,
    *,
    adcmax: ArrayLike = 0.3,
    adcmin: ArrayLike = -0.3,
    upper_mhz: float = 200.0,
    n_blocks: int = 40960,
    writer: Literal["pxspec", "fastspec"] = "pxspec",
) -> bytes:
    """Return the entries of cycles, given integers of shape (cycles, 3 positions, channels).

    ``time_utc``, ``adcmax`` and ``adcmin`` are one value, one per cycle, or (cycles, 3). The
    channels divide 0 to ``upper_mhz`` evenly. fastspec gives a cycle's positions one stamp.
    """
    k = np.asarray(k)
    if k.ndim != 3 or k.shape[1] != 3 or k.dtype.kind not in "iu" or not k.shape[2]:
        raise ValueError("k must be integers of shape (cycles, 3, channels)")
    if k.size and (k.min() < 0 or k.max() >= 1 << 24):
        raise ValueError("k must fit in 24 bits")
    times = _per_entry(np.asarray(time_utc, "M8[s]"), len(k))
    highs = _per_entry(np.asarray(adcmax), len(k))
    lows = _per_entry(np.asarray(adcmin), len(k))
    second = _SECOND_FIELD[writer]
    channels = k.shape[2]
    pieces = []
    for at in np.ndindex(k.shape[:2]):
        front = (
            f"# swpos {at[1]} {second} adcmax {highs[at]:8.5f} adcmin {lows[at]:8.5f} "
            f"temp  0 C nblk {n_blocks} nspec {channels}\n"
            f"{times[at].item():%Y:%j:%H:%M:%S} {at[1]} {0:8.3f} {upper_mhz / channels:8.6f} "
            f"{upper_mhz:8.3f} {highs[at]:4.1f} spectrum "
        )
        pieces += [front.encode(), format_payload(k[at]), b"\n"]
    return b"".join(pieces)


def _per_entry(values: NDArray[Any], n_cycles: int) -> NDArray[Any]:
    """Spread one value, or one for each cycle, over the cycles' three positions."""
    if values.ndim == 1:
        values = values[:, None]
    return np.broadcast_to(values, (n_cycles, 3))

"""Writes nights of 256 channels: ``python -m benchmarks.narrow FOLDER NIGHTS CYCLES``.

It is a program of its own because a command's peak memory counts that of its parent.
"""

import sys
from pathlib import Path

import numpy as np

from edges_archive.ingest._acq import format_cycles, k_of_power

_CHANNELS = 256
_FIRST_NIGHT = np.datetime64("2016-09-06T00:00:00")


def write_night(folder: Path, number: int, cycles: int) -> None:
    """Write a power law with noise. One cycle in ten has an FM spike, and one in twenty clips."""
    rng = np.random.default_rng(number)
    freq_mhz = np.maximum(np.arange(_CHANNELS) * 200 / _CHANNELS, 30)
    sky_k = 1500 * (freq_mhz / 75) ** -2.55 + rng.normal(0, 1, (cycles, _CHANNELS))
    sky_k[rng.random(cycles) < 0.1, _CHANNELS // 2] += 500
    q = (sky_k - 300) / 1000
    power = 1e-9 * np.stack([1 + q, np.ones_like(q), np.full_like(q, 2)], axis=1)
    seconds = 86400 * number + np.arange(cycles)[:, None] * (86000 // cycles) + [0, 13, 26]
    stamps = _FIRST_NIGHT + seconds.astype("timedelta64[s]")
    adcmax = np.where(rng.random(cycles) < 0.05, 0.4, 0.3)
    text = format_cycles(stamps, k_of_power(power), adcmax=adcmax)
    (folder / f"{stamps[0, 0].item():%Y_%j}_00.acq").write_bytes(text)


if __name__ == "__main__":
    out, (nights, cycles) = Path(sys.argv[1]), map(int, sys.argv[2:])
    out.mkdir(parents=True)
    for night in range(nights):
        write_night(out, night, cycles)

"""A simulated campaign of a few kilobytes, for tests of the machinery rather than the science."""

import numpy as np

from edges_archive import Archive
from edges_archive.ingest._acq import format_cycles, k_of_power

CHANNELS = 256
FREQ_MHZ = np.arange(CHANNELS) * 200 / CHANNELS
CYCLES = 24
# Each night, this cycle's ADC level is 0.4, and that one has a spike of 500 K at 100 MHz.
LOUD_CYCLE, SPIKED_CYCLE = 3, 7

RECIPE = """
[select]
where = "source = 'antenna'"

[adc]

[dicke]

[fm]

[average]
step = "average_cycles"
band_mhz = [50.0, 100.0]
view = "night_spectra"

[night_model]
step = "fit_model"
model = { basis = "linphys", terms = 5, beta = -2.55 }
view = "night_models"

[night_rms]
threshold = 1.0

[average_nights]
view = "final_spectra"

[fit]
"""


def sky_k(day, cycles=CYCLES):
    """Return a day's temperatures: a power law with a 0.5 K dip, and 0.1 K of noise a cycle."""
    from edges_archive.analysis.inference import Signal

    freq_mhz = np.maximum(FREQ_MHZ, 30)
    noise = np.random.default_rng(day).normal(0, 0.1, (cycles, CHANNELS))
    values = 1500 * (freq_mhz / 75) ** -2.55 + Signal().evaluate(freq_mhz) + noise
    values[SPIKED_CYCLE % cycles, CHANNELS // 2] += 500
    return values


def times_utc(day, cycles=CYCLES):
    """Return a day's stamps, spread evenly over it."""
    start = np.datetime64("2016-09-01T00:10:00") + np.timedelta64(day, "D")
    return start + np.arange(cycles) * np.timedelta64(85000 // cycles, "s")


def write_day(folder, day, cycles=CYCLES):
    """Write one day as a pxspec file, and return its path."""
    q = (sky_k(day, cycles) - 300) / 1000
    power = 1e-9 * np.stack([1 + q, np.ones_like(q), np.full_like(q, 2)], axis=1)
    stamps = times_utc(day, cycles)[:, None] + np.array([0, 13, 26], "timedelta64[s]")
    adcmax = np.where(np.arange(cycles) == LOUD_CYCLE, 0.4, 0.3)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"2016_{245 + day}_00.acq"
    path.write_bytes(format_cycles(stamps, k_of_power(power), adcmax=adcmax))
    return path


def tiny_archive(folder, days=4, run=True):
    """Return an archive in ``folder`` of the days in ``raw``, with the run of ``tiny.toml``."""
    paths = [write_day(folder / "raw", day) for day in range(days)]
    (folder / "tiny.toml").write_text(RECIPE)
    archive = Archive(folder / "archive", create=True)
    assert not archive.ingest(paths, workers=1).refused
    if run:
        archive.run(folder / "tiny.toml", workers=1)
    return archive

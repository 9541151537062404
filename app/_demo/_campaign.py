"""A whole simulated campaign, written as the instruments would write it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from edges_archive._demo._edges3_files import write_edges3
from edges_archive._demo._lab_files import SWEEP_MHZ, touchstone, write, write_lab
from edges_archive._demo._sky_files import write_beam, write_sky
from edges_archive.analysis._basics import Times
from edges_archive.analysis.astrometry import legacy_gha_hours
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.simulation import (
    FAULTS,
    Field,
    antenna_reflection,
    model_receiver,
    sweep_noise,
    switch_powers,
)
from edges_archive.ingest._acq import format_cycles, k_of_power
from edges_archive.store._support import ArchiveError

DEFAULT_SIGNAL = Signal()

_CHANNELS = 32768
_FEWEST_CYCLES, _MOST_CYCLES = 4, 500
# A night's cycles share this many spectra, so that a short night is as quiet as a long one.
_BLOCKS_PER_NIGHT = 400_000_000
_POSITION_S = np.array([0, 12, 24], "timedelta64[s]")
_CYCLES_AT_ONCE = 64


@dataclass(frozen=True)
class Campaign:
    """The truth behind simulated files.

    Attributes
    ----------
    folder : Path
        Where the files are.
    signal : Signal
        The signal that was added to the sky.
    nights : tuple of datetime64
        The UTC date of each night.
    faults : dict of datetime64 to str
        The time of each bad cycle, with the ``b18`` filter that should reject it.
    bad_nights : tuple of datetime64
        The nights that should fail ``night_rms``.
    """

    folder: Path
    signal: Signal
    nights: tuple[np.datetime64, ...]
    faults: dict[np.datetime64, str]
    bad_nights: tuple[np.datetime64, ...]


def simulate_campaign(
    folder: str | os.PathLike[str],
    *,
    nights: int = 6,
    cycles: int = 32,
    seed: int = 0,
    signal: Signal = DEFAULT_SIGNAL,
    first_night: str = "2020-12-01",
    instrument: Literal["low", "edges3"] = "low",
) -> Campaign:
    """Write a simulated campaign as raw files, and return the truth behind it.

    The folder gets all that ``edges2-receiver`` and ``b18`` need: ``field`` (an ACQ file for each
    night), ``lab`` (an observation in the standard layout), ``antenna``, ``beam`` and ``sky``.
    Every fifth night is bad as a whole. The noise is far below a real cycle's, and is the same
    for a night however many cycles it has.

    With ``instrument="edges3"`` the folder is an EDGES-3 disk for the recipe ``edges3``, with no
    bad cycles or nights. The antenna is swept, and drifts, every day. The receiver drifts every
    third day, and is calibrated once in those three. One more calibration is left incomplete.

    Parameters
    ----------
    folder : path
        A new or empty folder.
    nights : int
        Number of nights. A night does not depend on how many follow it.
    cycles : int
        Cycles in each night, from 4 to 500, at 0.4 MB each. Two are outside B18's hour angles,
        and one in six of the rest is bad.
    seed : int
        Seed of the noise.
    signal : Signal
        The signal to add to the sky.
    first_night : str
        The first UTC date.
    instrument : {"low", "edges3"}
        B18's low-band instrument, or EDGES-3.

    Returns
    -------
    Campaign
        What was simulated.

    Raises
    ------
    ValueError
        If a number is out of range.
    ArchiveError
        If the folder is not empty.
    """
    if nights < 1 or not _FEWEST_CYCLES <= cycles <= _MOST_CYCLES or seed < 0:
        raise ValueError(
            f"a campaign needs at least 1 night, {_FEWEST_CYCLES} to {_MOST_CYCLES} cycles a night "
            "and a seed that is not negative"
        )
    if instrument not in ("low", "edges3"):
        raise ValueError(f"instrument must be 'low' or 'edges3', not {instrument!r}")
    root, days = Path(folder), np.datetime64(first_night, "D") + np.arange(nights)
    if root.exists() and any(root.iterdir()):
        raise ArchiveError(f"{root} is not empty; name a new folder for the simulated files")
    freq_mhz = np.arange(_CHANNELS) * 200 / _CHANNELS
    if instrument == "edges3":
        write_edges3(root, days, cycles, seed, signal, freq_mhz)
        return Campaign(root, signal, nights=tuple(days), faults={}, bad_nights=())
    generator = np.random.default_rng([seed, 0])
    write_lab(root / "lab", days[0] - 30, freq_mhz, generator)
    measured = antenna_reflection(SWEEP_MHZ) + sweep_noise(len(SWEEP_MHZ), generator)
    write(root / "antenna" / "simulated_low_antenna.s1p", touchstone(measured))
    field = Field(freq_mhz, write_beam(root / "beam"), write_sky(root / "sky"), signal)
    (root / "field").mkdir()
    faults: dict[np.datetime64, str] = {}
    bad_nights = days[4::5]
    for number, day in enumerate(days):
        generator = np.random.default_rng([seed, 1 + number])
        times, planned = _schedule(day, cycles, number, generator)
        path = root / "field" / f"{day.item():%Y_%j}_00.acq"
        _write_night(path, field, times, planned, day in bad_nights, generator)
        faults |= {time: fault for time, fault in zip(times, planned, strict=True) if fault}
    return Campaign(root, signal, tuple(days), faults, tuple(bad_nights))


def _schedule(
    day: np.datetime64, cycles: int, number: int, generator: np.random.Generator
) -> tuple[Times, list[str]]:
    """Return a day's cycle times in order, and each one's fault or ""."""
    bad = (cycles - 2) // 6
    good = cycles - 2 - bad
    # Bad cycles fall between evenly spaced good ones, as B18's beam factor assumes no gaps.
    places = [*np.arange(good) + 0.5, *generator.choice(np.arange(1, good), bad, replace=False)]
    gha_hours = np.array([*(6 + 12 * np.array(places) / good), 5.0, 19.0])
    solar_s = (gha_hours - legacy_gha_hours(day)) % 24 * 3600 / 1.00273791
    faults = np.full(cycles, "", object)
    faults[good:-2] = [FAULTS[(number * bad + k) % len(FAULTS)] for k in range(bad)]
    order = solar_s.argsort()
    return day + solar_s[order].astype("timedelta64[s]"), faults[order].tolist()


def _write_night(
    path: Path,
    field: Field,
    times: Times,
    faults: list[str],
    damp: bool,
    generator: np.random.Generator,
) -> None:
    receiver, n_blocks = model_receiver(field.freq_mhz), _BLOCKS_PER_NIGHT // len(times)
    with path.open("wb") as file:
        for start in range(0, len(times), _CYCLES_AT_ONCE):
            part = slice(start, start + _CYCLES_AT_ONCE)
            sky_k = field.sky_k(times[part]) + field.interference_k(faults[part], generator)
            q = field.q(sky_k + damp * field.damp_k())
            k = k_of_power(switch_powers(receiver, q, n_blocks, generator))
            peaks = generator.uniform(0.2, 0.3, k.shape[:2]) * [1, 0.4, 0.8]
            peaks[np.equal(faults[part], "adc"), 0] = 0.49
            stamps = times[part, None] + _POSITION_S
            file.write(format_cycles(stamps, k, adcmax=peaks, adcmin=-peaks, n_blocks=n_blocks))

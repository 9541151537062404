"""An EDGES-3 disk: sweeps, spectra of the loads and the antenna, and the temperature log."""

from datetime import datetime
from pathlib import Path

import numpy as np

from edges_archive._demo._lab_files import touchstone, write
from edges_archive.analysis._basics import Floats, Times
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.receiver import Calibration
from edges_archive.analysis.simulation import Edges3, switch_powers
from edges_archive.ingest._acq import format_cycles, format_header, k_of_power

_SWEEP_MHZ = np.linspace(40, 200, 151)
_LABELS = {"ambient": "amb", "hot_load": "hot", "open": "open", "short": "short"}
_ANTENNA_LABELS = ("ant", "O", "S", "L")
_DAYS_BETWEEN_CALIBRATIONS = 3
_LAB_BLOCKS = 2_000_000_000
_BLOCKS_PER_NIGHT = 3_600_000_000
_CYCLES_AT_ONCE = 64
_HOUR = np.timedelta64(1, "h")
_ZERO_CELSIUS_K = 273.15


def write_edges3(
    root: Path, days: Times, cycles: int, seed: int, signal: Signal, freq_mhz: Floats
) -> None:
    """Write a night and an antenna sweep each day, and a calibration on the middle of each three.

    The receiver changes between one three days and the next. On the first day the operator also
    began a calibration, and stopped after the ambient load.
    """
    log = ""
    for number, day in enumerate(days):
        generator = np.random.default_rng([seed, 3, number])
        period, day_in_period = divmod(number, _DAYS_BETWEEN_CALIBRATIONS)
        telescope = Edges3(receiver_drift=period, antenna_drift=number)
        is_calibrated = day_in_period == 1 or (day_in_period == 0 and number == len(days) - 1)
        sources = []
        if is_calibrated:
            sources = list(_LABELS)
        elif number == 0:
            sources = ["ambient"]
        for hour, source in enumerate(sources, 1):
            log += _write_load(root, telescope, source, day + hour * _HOUR, freq_mhz, generator)
        for label, reading in telescope.sweeps(_SWEEP_MHZ, generator).items():
            if is_calibrated or label in _ANTENNA_LABELS:
                write(root / f"{day.item():%Y_%j}_06_{label}.s1p", touchstone(reading, _SWEEP_MHZ))
        seconds = np.linspace(0, 4 * 3600, cycles).astype("timedelta64[s]")
        q = telescope.sky_q(freq_mhz, signal)
        times, blocks = day + 7 * _HOUR + seconds, _BLOCKS_PER_NIGHT // cycles
        _write_spectra(root, "ant", times, q, telescope.receiver(freq_mhz), blocks, generator)
    write(root / "temperature_logger" / "temperature.log", log)


def _write_load(
    root: Path,
    telescope: Edges3,
    source: str,
    start: np.datetime64,
    freq_mhz: Floats,
    generator: np.random.Generator,
) -> str:
    """Write two cycles of one load, and return the log's entry for that time."""
    times = start + np.array([0, 600], "timedelta64[s]")
    q, receiver = telescope.load_q(freq_mhz, source), telescope.receiver(freq_mhz)
    _write_spectra(root, _LABELS[source], times, q, receiver, _LAB_BLOCKS, generator)
    time = datetime.fromisoformat(str(start + np.timedelta64(300, "s")))
    return (
        f"{time:%Y_%j_%H}\n"
        f"{time.ctime()[:-4]}UTC {time.year}\n"
        f"101 {telescope.ambient_k - _ZERO_CELSIUS_K:+.6e}\n"
        f"102 {telescope.hot_k - _ZERO_CELSIUS_K:+.6e}\n"
    )


def _write_spectra(
    root: Path,
    label: str,
    times: Times,
    q: Floats,
    receiver: Calibration,
    n_blocks: int,
    generator: np.random.Generator,
) -> None:
    first = times[0].item()
    path = root / "mro" / label / f"{first:%Y}" / f"{first:%Y_%j_%H_%M_%S}_{label}.acq"
    write(path, format_header({"site": "mro", "instrument": label, "num_channels": len(q)}))
    with path.open("ab") as file:
        for start in range(0, len(times), _CYCLES_AT_ONCE):
            part = times[start : start + _CYCLES_AT_ONCE]
            each = np.broadcast_to(q, (len(part), len(q)))
            k = k_of_power(switch_powers(receiver, each, n_blocks, generator, top_mhz=195))
            file.write(format_cycles(part, k, n_blocks=n_blocks, writer="fastspec"))

"""A lab observation in the standard layout: spectra, sweeps and thermistor logs."""

from pathlib import Path

import numpy as np

from edges_archive.analysis import simulation
from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.receiver import thermistor_ohm
from edges_archive.analysis.simulation import model_receiver, switch_powers
from edges_archive.ingest._acq import format_cycles, format_header, k_of_power
from edges_archive.ingest._discovery import LAB_UTC_OFFSET_HOURS

SWEEP_MHZ = np.linspace(40, 120, 321)

_FOLDERS = {
    "ambient": "Ambient",
    "hot_load": "HotLoad",
    "open": "LongCableOpen",
    "short": "LongCableShorted",
    "receiver": "ReceiverReading",
    "switch": "SwitchingState",
}
# The first two fall in the warm-up that the recipe cuts.
_CYCLE_HOURS = np.array([0.0, 1.0, 2.5, 3.5, 4.5])
_BLOCKS = 200_000_000
_SWITCH_K = 298.15
_THERMISTOR_HEADER = (
    "Date,Time,LNA Voltage,LNA Thermistor (Ohm),LNA (C),SP4T Voltage,SP4T Thermistor (Ohm),"
    "SP4T (C),Load Voltage,Load-thermistor (Ohm),Load (C),Room_Temp(C)"
)


def write_lab(
    folder: Path, first_day: np.datetime64, freq_mhz: Floats, generator: np.random.Generator
) -> None:
    """Write an observation that measures a load a day, and the hot load's cable beside it."""
    root = folder / f"Receiver01_25C_{first_day.item():%Y_%m_%d}_040_to_120MHz"
    for day, (source, load) in enumerate(simulation.LOADS.items()):
        start = first_day + np.timedelta64(24 * day + 16, "h")
        _write_spectra(root / "Spectra", source, load, start, freq_mhz, generator)
        _write_thermistor(root / "Resistance", source, load, start, generator)
    _write_sweeps(root / "S11", first_day, generator)
    cable = simulation.HOT_LOAD_CABLE.network(SWEEP_MHZ)
    header = "# Simulated. MHz, then the real and imaginary parts of s11, s12s21 and s22\n"
    rows = complex_rows(SWEEP_MHZ, cable.s11, cable.s12s21, cable.s22)
    write(folder / "semi_rigid_s_parameters.txt", header + rows)


def write(path: Path, content: str | bytes) -> None:
    """Write a file, making its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def complex_rows(freq: Floats, *columns: Complexes) -> str:
    """Return lines of a frequency and real and imaginary parts."""
    table = np.column_stack([freq, np.column_stack(columns).view(float)])
    return "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in table.tolist())


def touchstone(reflection: Complexes, freq_mhz: Floats = SWEEP_MHZ) -> str:
    """Return a one-port sweep."""
    return "! Simulated\n# Hz S RI R 50\n" + complex_rows(freq_mhz * 1e6, reflection)


def _after(start: np.datetime64, hours: Floats | float) -> np.ndarray:
    return start + np.rint(3600 * np.asarray(hours)).astype("timedelta64[s]")


def _name(source: str, time: np.ndarray) -> str:
    return f"{_FOLDERS[source]}_01_{time.item():%Y_%j_%H_%M_%S}_lab"


def _write_spectra(
    folder: Path,
    source: str,
    load: simulation.LabLoad,
    start: np.datetime64,
    freq_mhz: Floats,
    generator: np.random.Generator,
) -> None:
    receiver, times = model_receiver(freq_mhz), _after(start, _CYCLE_HOURS)
    q = receiver.q(load.delivered_k(freq_mhz, _CYCLE_HOURS), load.reflection(freq_mhz))
    k = k_of_power(switch_powers(receiver, q, _BLOCKS, generator))
    header = format_header({"site": "simulated", "instrument": "lab", "num_channels": len(q.T)})
    entries = format_cycles(times, k, adcmax=0.1, adcmin=-0.1, n_blocks=_BLOCKS, writer="fastspec")
    write(folder / f"{_name(source, times[0])}.acq", header + entries)


def _write_thermistor(
    folder: Path,
    source: str,
    load: simulation.LabLoad,
    start: np.datetime64,
    generator: np.random.Generator,
) -> None:
    hours = np.arange(0, _CYCLE_HOURS[-1] + 0.01, 1 / 12)
    local = _after(start, hours + LAB_UTC_OFFSET_HOURS)
    load_k = load.physical_k(hours) + generator.normal(0, 2e-3, len(hours))

    def channel(temperature_k: float, sensor: str) -> str:
        ohm = float(thermistor_ohm(temperature_k, sensor))
        return f"{5 * ohm / (ohm + 1e4):.6f},{ohm:.6f},{temperature_k - 273.15:.6f}"

    inside = channel(_SWITCH_K, "on_930_44006")
    lines = [
        f"{time:%m/%d/%Y,%H:%M:%S},{inside},{inside},{channel(kelvin, 'tr136_170')},"
        f"{simulation.ROOM_K - 273.15:.2f}"
        for time, kelvin in zip(local.tolist(), load_k, strict=True)
    ]
    write(folder / f"{_name(source, local[0])}.csv", "\n".join([_THERMISTOR_HEADER, *lines, ""]))


def _write_sweeps(folder: Path, day: np.datetime64, generator: np.random.Generator) -> None:
    for source, readings in simulation.sweeps(SWEEP_MHZ, generator).items():
        device = "ReceiverReading" if source == "receiver" else "External"
        for sweep, reflection in readings.items():
            name = device if sweep == "device" else sweep.title().replace("_", "")
            write(folder / f"{_FOLDERS[source]}01" / f"{name}01.s1p", touchstone(reflection))
    kit = f"calkit: AGILENT_{simulation.KIT.upper()}\ndate: {day}\ncalkit_match_resistance:"
    write(
        folder / "ReceiverReading01" / "metadata.yaml", f"{kit} {simulation.RECEIVER_MATCH_OHM}\n"
    )
    write(
        folder / "SwitchingState01" / "metadata.yaml",
        f"external_{kit} {simulation.SWITCH_MATCH_OHM}\ntemperature: {_SWITCH_K - 273.15:.2f}\n",
    )

"""The simulated receiver of ``lab_model``, as the 2015 release and as an EDGES-3 disk."""

import numpy as np

from edges_archive.analysis import networks as nw
from edges_archive.analysis.receiver import thermistor_ohm
from tests.analysis import lab_model as lab

VNA_MHZ = np.linspace(50, 100, 101)
RAW_MHZ = lab.RAW_MHZ.clip(1)
STANDARDS = ("open", "short", "load")
FOLDERS = {
    "ambient": "Ambient",
    "hot_load": "HotLoad",
    "open": "LongCableOpen",
    "short": "LongCableShorted",
}
SERIES_K = np.array([280.0, 293.0, 297.0, 301.0, 306.0])
HOT_LINE = nw.coax("ut141c_sp")


def switch(kelvin):
    warm, x = (kelvin - 300) / 1000, VNA_MHZ / 75
    return 0.01 * x + warm * 0.1j, (0.95 - warm) * (1 - 0.3j * x), 0.02j + warm * x


def raw_q(source, hot_k=399.0):
    gamma, kelvin = lab.reflection(source, RAW_MHZ), 296.0
    if source == "hot_load":
        kelvin += (hot_k - 296) * HOT_LINE.network(RAW_MHZ).gain(gamma)
    return lab.q_of(RAW_MHZ, gamma, kelvin)


def write_set(folder, pattern, gammas, drift=0.0):
    for name, gamma in gammas.items():
        lab.write_sweep(folder / pattern.format(name), VNA_MHZ, lab.vna(VNA_MHZ, gamma, drift))


def kit(ohm):
    true = nw.calkit("85033e", resistance_ohm=ohm).reflections(VNA_MHZ)
    return dict(zip(STANDARDS, true, strict=True))


def write_release(root):
    ideal, sweeps = dict(zip(STANDARDS, (1, -1, 0), strict=True)), root / "S11"
    for day, (source, folder) in enumerate(FOLDERS.items(), 241):
        # The warm-up runs over two files, and is far off.
        for hour, q in ((0, raw_q(source) + 0.1), (2, raw_q(source) + 0.1), (3, raw_q(source))):
            path = root / f"Spectra/{folder}_01_2015_{day}_0{hour}_00_00_lab.acq"
            lab.write_acq(path, [(f"2015:{day}:0{hour}:00:00", q)], "lab")
        seen = lab.seen_through(switch(300.15), lab.reflection(source, VNA_MHZ))
        write_set(sweeps / folder, "{}.S1P", ideal | {f"{folder}_input": seen}, day / 1e4)
    for run, error in ((1, 0.002), (2, -0.002)):
        folder, ohm = sweeps / f"ReceiverReading0{run}", 49.9 + run / 10
        receiver = lab.reflection("receiver", VNA_MHZ) + error
        write_set(folder, "{}.s1p", kit(ohm) | {"LNA": receiver}, run / 100)
        lab.write(folder / "metadata.yaml", f"calkit_match_resistance: {ohm}\n")
    for celsius in (18.67, 27.16, 35.31):
        folder, path = sweeps / f"InternalSwitch/{celsius:.0f}degC", switch(celsius + 273.15)
        outside = {f"{n}_input": lab.seen_through(path, g) for n, g in kit(50.12).items()}
        write_set(folder, "{}.S1P", ideal | outside)
        text = f"temperature: {celsius}\ncalkit_match_resistance: 50.12\n"
        lab.write(folder / "metadata.yaml", text)
    folder = sweeps / "SemiRigidCableHotLoad"
    for name, gamma in kit(50.11).items():
        path = folder / f"{name}_sr_0dBm_500av.S1P"
        lab.write_sweep(path, VNA_MHZ, HOT_LINE.network(VNA_MHZ).embed(gamma))
    lab.write(folder / "metadata.yaml", "calkit_match_resistance: 50.11\n")
    for number, kelvin in enumerate(SERIES_K):
        antenna = lab.reflection("antenna", VNA_MHZ) + (0.05 if number == 0 else 0)
        gammas = dict(enumerate((1, -1, 0, lab.seen_through(switch(kelvin), antenna)), 1))
        write_set(root / "AntennaS11", f"s11_input{{}}_{number:04}.s1p", gammas, number / 100)
    ohm = thermistor_ohm(SERIES_K, "on_930_44006")
    rows = [f"{n} 0 {5 * r / (36000 + r):.12f}\n" for n, r in enumerate(ohm)]
    lab.write(root / "AntennaS11/voltage_20151208_031334.txt", "".join(rows))


def write_edges3(root, year, day, hot_k, stamp):
    freq = np.linspace(40, 200, 151)
    true = dict(zip("OSL", nw.calkit("edges3").reflections(freq), strict=True))
    cable = HOT_LINE.adjusted(
        length_m=4.26 * 0.0254, conductivity_factor=0.085, permittivity_factor=0.9876
    )
    gammas = true | {f"lna_{name}": gamma for name, gamma in true.items()}
    gammas["lna"] = cable.network(freq).deembed(lab.reflection("receiver", freq))
    gammas["ant"] = lab.reflection("antenna", freq)
    log = ""
    for hour, (source, label) in enumerate(
        zip(FOLDERS, ("amb", "hot", "open", "short"), strict=True)
    ):
        gammas[label] = lab.reflection(source, freq)
        path = root / f"mro/{label}/{year}/{year}_{day:03}_0{hour}_00_00_{label}.acq"
        lab.write_acq(path, [(f"{year}:{day:03}:0{hour}:00:00", raw_q(source, hot_k))], label)
        time = (np.datetime64(f"{year}-01-01T0{hour}:02") + np.timedelta64(day - 1, "D")).item()
        log += f"{time:%Y_%j_%H}\n{time:%a %b %d %H:%M:%S UTC %Y}\n"
        log += f"100 +3.0e+01\n101 +2.285e+01\n102 {hot_k - 273.15:+.6e}\n"
    lab.write(root / f"{year}/temperature.log", log)
    for label, gamma in gammas.items():
        reading = lab.vna(freq, gamma, 0.01 * ("lna" in label))
        lab.write_sweep(root / f"{stamp}_{label}.s1p", freq, reading, form="2023")

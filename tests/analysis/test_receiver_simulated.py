"""Layouts of which no whole real example is at hand, simulated with a known answer."""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.analysis import networks as nw
from edges_archive.analysis.receiver import thermistor_ohm
from tests.analysis import lab_model as lab
from tests.support import columns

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
# Averaging by 8 channels damps a 61 ns ripple slightly; unbinned channels have no such bias.
UNBINNED = {"loads.bin_size": 1, "receiver.delays_ns": [-3]}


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


def ingested(folder, *paths):
    archive = Archive(folder / "archive", create=True)
    done = archive.ingest(list(paths), workers=1)
    assert not done.refused
    assert not done.skipped
    return archive


@pytest.fixture(scope="module")
def release_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made") / "release"
    write_release(folder)
    return folder


@pytest.fixture(scope="module")
def release(release_folder):
    return ingested(release_folder.parent, release_folder)


@pytest.fixture(scope="module")
def edges3(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edges3")
    write_edges3(folder / "root", 2023, 70, 390.0, "2023_140_11")
    write_edges3(folder / "root", 2024, 1, 380.0, "2023_364_11")
    return ingested(folder, folder / "root")


def errors_k(archive, run):
    found = columns(archive, f"FROM calibrations WHERE run = '{run}' ORDER BY freq_mhz")
    errors = abs([found[name] for name in lab.NAMES] - lab.temperatures(found["freq_mhz"]))
    print(run, errors.max(axis=1))
    return errors.max(axis=1)


def reflection_error(archive, view, run, quantity):
    found = columns(archive, f"FROM {view} WHERE run = '{run}' AND quantity = '{quantity}'")
    return abs(found["re"] + 1j * found["im"] - lab.reflection(quantity, found["freq_mhz"])).max()


def test_the_raw_release_layout_returns_the_receiver(release):
    assert release.run("b18-raw-receiver", name="raw", settings=UNBINNED, workers=1).warnings == ()
    # The spectrometer rounds each power to 2e-6, which is 1e-5 of the loads' difference.
    assert (errors_k(release, "raw") < [3e-3, 1e-4, 1e-3, 1e-3, 1e-3]).all()
    for quantity in ("receiver", *FOLDERS):
        assert reflection_error(release, "measured_reflections", "raw", quantity) < 1e-12
    query = "FROM measured_reflections WHERE run = 'raw' AND quantity = 'receiver'"
    repeats = columns(release, query)
    assert set(repeats["n_sweeps"]) == {2}
    np.testing.assert_allclose(repeats["scatter"], 0.002)
    assert set(columns(release, "FROM loads WHERE run = 'raw'")["n_integrations"]) == {1}


def antenna_recipe(folder):
    path = folder / "antenna.toml"
    path.write_text('[antenna_s11]\nstep = "series_antenna_s11"\n')
    return path


def test_each_antenna_sweep_is_corrected_at_its_own_temperature(release, tmp_path):
    release.run(antenna_recipe(tmp_path), settings={"antenna_s11.sweep_range": [1, 4]}, workers=1)
    assert reflection_error(release, "measured_reflections", "antenna", "antenna") < 1e-10
    assert reflection_error(release, "modelled_reflections", "antenna", "antenna") < 1e-10
    series = columns(release, "FROM antenna_sweeps WHERE run = 'antenna' ORDER BY sweep_number")
    assert series["kept"].tolist() == [False, True, True, True, True]
    np.testing.assert_allclose(series["switch_k"], SERIES_K)
    np.testing.assert_allclose(series["deviation"], [0.05, 0, 0, 0, 0], atol=1e-10)
    fixed = {"antenna_s11.sweep_range": [1, 1], "antenna_s11.switch_k": 303.0}
    release.run(antenna_recipe(tmp_path), settings=fixed, workers=1)
    assert reflection_error(release, "measured_reflections", "antenna", "antenna") > 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "does not cover 280 K; set extrapolate"),
        ({"sweep_range": [1, 5]}, "sweeps run from 0 to 4"),
        ({"sweep_range": [3, 1]}, "a first and a last"),
        ({"thermistor": "none"}, "with the setting switch_k"),
        ({"series": "name LIKE 's11_input%' AND name <> 's11_input2_0003.s1p'"}, "5 open, 4 short"),
        ({"series": "name LIKE 's11_input%_0003.s1p'"}, "has 5 rows, for 1 sweeps"),
        ({"switch_match_ohm": 0}, "must be positive"),
    ],
)
def test_a_series_that_does_not_add_up_is_refused(release, tmp_path, settings, message):
    settings = {f"antenna_s11.{key}": value for key, value in settings.items()}
    with pytest.raises(ArchiveError, match=message):
        release.run(antenna_recipe(tmp_path), settings=settings, workers=1)


def test_one_setting_chooses_among_lab_folders_and_lineage_names_only_its_files(data, tmp_path):
    (real,) = (data / "lab-2019").iterdir()
    other = tmp_path / "Receiver02_25C_2020_01_01_040_to_200MHz"
    skipped = shutil.ignore_patterns("*.acq", "metadata.yaml", "Notes.txt", "Resistance")
    shutil.copytree(real, other, ignore=skipped, copy_function=shutil.copyfile)
    for folder in (other, *other.rglob("*")):
        folder.chmod(0o755)
    (other / "S11/AntSim201/Open01.s1p").unlink()
    for day, (source, name) in enumerate({**FOLDERS, "simulator1": "AntSim2"}.items(), 1):
        path = other / f"Spectra/{name}_01_2020_00{day}_00_00_00_lab.acq"
        lab.write_acq(path, [(f"2020:00{day}:00:00:00", raw_q(source))], "lab")
    cable = data / "formats/semi_rigid_s_parameters_WITH_HEADER.txt"
    archive = ingested(tmp_path, real / "Spectra", real / "S11", other, cable)
    with pytest.raises(ArchiveError, match=f"{real.name}, {other.name}; .* loads.observation="):
        archive.run("edges2-receiver", workers=1)
    settings = {"loads.observation": other.name, "loads.warmup_s": 0}
    settings["temperatures.assume_missing"] = True
    summary = archive.run("edges2-receiver", settings=settings, workers=1)
    assert "50.1713 ohm, from definition.yaml" in str(summary)
    assert any("has no open sweep beside it" in warning for warning in summary.warnings)
    lineage = str(archive.lineage("edges2-receiver"))
    assert "2020_001" in lineage
    assert "_2019_3" not in lineage


@pytest.mark.parametrize(
    ("day", "stamp"), [("2023:070", "2023_140_11"), ("2024:001", "2023_364_11")]
)
def test_edges3_from_raw_cycles_its_log_and_the_nearest_sweeps(edges3, day, stamp):
    settings = {f"temperatures.{key}_k": "measured" for key in ("ambient", "hot", "cable")}
    settings |= UNBINNED | {"loads.observation": day, "antenna_s11.step": "swept_antenna_s11"}
    settings |= {"s11.receiver_model": {"basis": "poly", "terms": 8}}
    summary = edges3.run("edges3-receiver", name="three", settings=settings, workers=1)
    assert f"observation = {stamp}" in str(summary)
    assert any("70 days from the spectra" in one for one in summary.warnings) == (day == "2023:070")
    assert (errors_k(edges3, "three") < [3e-3, 1e-4, 1e-3, 1e-3, 1e-3]).all()
    assert reflection_error(edges3, "modelled_reflections", "three", "antenna") < 1e-10


def test_raw_edges3_cycles_are_binned_onto_the_legacy_channels(edges3, data):
    summary = edges3.run("edges3-receiver", settings={"loads.observation": "2024:001"}, workers=1)
    assert any("393.22 K, but its readings average 380.00 K" in one for one in summary.warnings)
    rows = np.loadtxt(data / "edges3-2022-316/expected/specal.txt", usecols=(1, 16))
    ours = columns(edges3, "FROM calibrations WHERE run = 'edges3-receiver' ORDER BY freq_mhz")
    np.testing.assert_allclose(ours["freq_mhz"], rows[rows[:, 1] == 1, 0], rtol=0, atol=1e-6)


def test_several_edges3_days_are_listed(edges3):
    with pytest.raises(ArchiveError, match=r"2023:070, 2024:001; .* loads\.observation="):
        edges3.run("edges3-receiver", workers=1)

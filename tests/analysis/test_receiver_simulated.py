"""Layouts of which no whole real example is at hand, simulated with a known answer."""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from tests.analysis import lab_model as lab
from tests.analysis.lab_layouts import FOLDERS, SERIES_K, raw_q, write_edges3, write_release
from tests.support import columns

# Averaging by 8 channels damps a 61 ns ripple slightly; unbinned channels have no such bias.
UNBINNED = {"loads.bin_size": 1, "receiver.delays_ns": [-3]}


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

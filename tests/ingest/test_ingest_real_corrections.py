"""Real files, corrected or grown, give what a fresh ingest of them gives."""

import shutil

import pytest

from tests.ingest.ingest_support import new_archive, put, rows

LAB = "Receiver01_25C_2019_11_26_040_to_200MHz"
OTHER = "Receiver01_25C_2020_01_09_040_to_200MHz"


@pytest.fixture
def lab(data, tmp_path):
    shutil.copytree(data / "lab-2019" / LAB, tmp_path / "disk" / LAB, copy_function=shutil.copyfile)
    for folder in (tmp_path / "disk").glob("**/"):
        folder.chmod(0o755)
    cable = "semi_rigid_s_parameters_WITH_HEADER.txt"
    put(tmp_path / "disk", {cable: (data / "formats" / cable).read_bytes()})
    return tmp_path / "disk" / LAB


def calibration(archive, observation=LAB):
    settings = {"loads.warmup_s": 0, "loads.observation": observation}
    archive.run("edges2-receiver", settings=settings, workers=1)
    return rows(archive, "SELECT t_ns_k, t_load_k FROM calibrations ORDER BY freq_mhz")


def test_a_corrected_log_sweep_and_metadata_give_the_corrected_calibration(lab, tmp_path):
    archive = new_archive(tmp_path)
    archive.ingest(lab.parent)
    before = calibration(archive)

    log = next(lab.glob("Resistance/HotLoad*"))
    titles, *readings = log.read_bytes().splitlines(keepends=True)
    log.write_bytes(b"".join([titles, *readings[::2]]))
    metadata = lab / "S11/ReceiverReading01/metadata.yaml"
    metadata.write_bytes(metadata.read_bytes().replace(b"49.98", b"50.01"))
    shutil.copyfile(lab / "S11/HotLoad01/Match01.s1p", lab / "S11/Ambient01/Match01.s1p")
    done = archive.ingest(lab.parent)
    assert (len(done.superseded), done.outdated_runs) == (3, ["edges2-receiver@1"])

    fresh = new_archive(tmp_path / "fresh")
    fresh.ingest(lab.parent)
    assert calibration(archive) == calibration(fresh) != before


def test_a_campaign_is_calibrated_with_the_sweeps_that_it_includes(lab, tmp_path):
    whole = new_archive(tmp_path / "whole")
    whole.ingest(lab.parent)
    other = lab.with_name(OTHER)
    (other / "S11").mkdir(parents=True)
    for name in ("ReceiverReading01", "SwitchingState01"):
        (lab / "S11" / name).rename(other / "S11" / name)
    shutil.copytree(lab / "S11/HotLoad01", lab / "S11/Ambient02")
    (lab / "definition.yaml").write_text(f"include: [{OTHER}]\ninvalid: [S11/Ambient02]\n")
    archive = new_archive(tmp_path)
    archive.ingest(lab.parent)
    assert calibration(archive) == calibration(whole)


def test_a_weather_log_that_grows_or_is_corrected_counts_once(data, tmp_path):
    lines = (data / "formats/weather_upto_20171125.txt").read_bytes().splitlines(keepends=True)
    archive = new_archive(tmp_path)
    query = "SELECT count(*) FROM sensors WHERE sensor = 'ambient_temperature'"
    for kept in (lines[:400], lines[:1000], lines[100:1000]):
        archive.ingest(put(tmp_path / "disk", {"weather.txt": b"".join(kept)}))
        assert rows(archive, query) == [(len(kept),)]

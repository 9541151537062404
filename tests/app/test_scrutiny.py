import json

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError, SelectionError
from tests import tiny as campaign
from tests.support import cli, columns, rows, value


def parts(study):
    return {row["part"]: row for row in study.table.to_pylist()}


def test_a_split_is_a_run_for_each_value_and_its_noise_is_as_expected(tmp_path):
    archive = campaign.tiny_archive(tmp_path, days=12)
    study = archive.jackknife("tiny", by="sun_alt_deg > 0", workers=1)
    found = parts(study)
    assert (study.run, list(found)) == ("tiny-by-sun_alt_deg-0", ["false", "true"])
    assert sum(part["n_integrations"] for part in found.values()) == 12 * 22
    for part in found.values():
        assert part["amplitude_k"] == pytest.approx(0.5, abs=4 * part["amplitude_error_k"])
        # Each cycle has 0.1 K of noise.
        expected_k = 0.1 * np.sqrt(1 / part["n_integrations"] - 1 / (12 * 22))
        assert part["noise_rms_k"] == pytest.approx(expected_k, rel=0.1)
        assert part["difference_rms_k"] == pytest.approx(expected_k, rel=0.3)
    query = (
        "SELECT DISTINCT sun_alt_deg > 0 FROM selections JOIN integrations USING (file_id, cycle) "
        f"WHERE run = '{study.run}/true'"
    )
    assert value(archive, query)
    assert len(archive.lineage(study.run).files) == 12
    assert archive.jackknife("tiny", by="sun_alt_deg > 0").version == 1


def test_a_part_that_keeps_nothing_says_why(tiny):
    found = parts(tiny.jackknife("tiny", by="CASE WHEN cycle = 3 THEN 'a@''b' END", workers=1))
    assert "step adc removed the last 4 cycles" in found["a@'b"]["message"]
    assert found["null"]["n_integrations"] == 88


def test_leaving_out_a_night_equals_a_run_without_it(tiny, tmp_path):
    study = tiny.jackknife("tiny", leave_one_out=True)
    assert [part["n_nights"] for part in parts(study).values()] == [3] * 4
    tiny.run(tmp_path / "tiny.toml", name="direct", where="night <> '2016-09-02'")
    without, whole = tiny.load(run="direct").data[0], tiny.load(run="tiny").data[0]
    query = "SELECT difference_k FROM variation_spectra WHERE part = '2016-09-02' ORDER BY freq_mhz"
    np.testing.assert_allclose(columns(tiny, query)["difference_k"], without - whole, atol=1e-10)
    assert tiny.reproduce(f"{study.run}/2016-09-02", workers=1).ok
    assert "and 4 derived runs" in str(tiny.status())


def test_a_bootstrap_follows_its_seed(tiny):
    first, again, other = (tiny.jackknife("tiny", bootstrap=5, seed=seed) for seed in (1, 1, 2))
    assert (first.version, again.version, other.version) == (1, 1, 2)
    assert first.table["amplitude_k"] != other.table["amplitude_k"]
    assert first.table["n_nights"].to_pylist() == [4] * 5
    spread = np.std(first.table["amplitude_k"].to_numpy(), ddof=1)
    assert f"standard error {spread:.2g}" in str(first)


def test_a_sweep_shares_the_unchanged_steps(tiny):
    averages = "SELECT count(*) FROM products WHERE step = 'average'"
    study = tiny.sweep(
        "tiny", {"night_rms.threshold": [1e-6, 1.0], "fit.flattening": np.array([5, 7])}
    )
    assert value(tiny, averages) == 4
    found = study.table.to_pylist()
    assert [json.loads(row["settings"])["fit.flattening"] for row in found] == [5, 7, 5, 7]
    assert [row["n_nights"] for row in found] == [0, 0, 4, 4]
    assert found[3]["amplitude_k"] == value(
        tiny, "SELECT value FROM fits WHERE run = 'tiny' AND parameter = 'amplitude_k'"
    )
    assert found[2]["amplitude_k"] != found[3]["amplitude_k"]


def test_an_injected_signal_comes_back_from_every_stage(tiny):
    stages = ["select", "dicke", "average", "average_nights"]
    signal = {"amplitude_k": 0.2, "centre_mhz": 70, "through": []}
    study = tiny.inject("tiny", after=stages, settings=signal, workers=1)
    np.testing.assert_allclose(study.table["spectrum_fraction"], [1] * 4, atol=1e-6)
    assert value(tiny, "SELECT min(injected_k) FROM variation_spectra") == pytest.approx(
        -0.2, abs=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.jackknife("tiny"), "needs one of"),
        (lambda a: a.jackknife("tiny", by="moon_alt"), "did you mean 'moon_alt_deg'"),
        (lambda a: a.jackknife("tiny", bootstrap=10**6), "at most"),
        (lambda a: a.jackknife("tiny", by="night", name="tiny"), "a name of its own"),
        (lambda a: a.sweep("tiny", {"night_rms.threshold": 1}), "a list of values"),
        (lambda a: a.sweep("tiny", {"night_rms.threshold": [1, "x"]}), "threshold = 'x' is wrong"),
        (lambda a: a.sweep("tiny", {"night_rms.threshold": [0]}), "no part has a result"),
        (lambda a: a.inject("tiny", after="dike"), "did you mean 'dicke'"),
    ],
)
def test_a_wrong_study_is_refused_and_stores_no_run(tiny, call, message):
    with pytest.raises(ArchiveError, match=message):
        call(tiny)
    assert tiny.status().runs == {"tiny": 1}


def test_diff_names_what_changed_and_where_it_first_shows(tiny, tmp_path):
    assert "identical" in str(tiny.diff("tiny", "tiny"))
    tiny.run(tmp_path / "tiny.toml", settings={"adc.threshold": 0.5})
    found = tiny.diff("tiny@1", "tiny@2")
    assert found.settings == {"adc.threshold": (0.35, 0.5)}
    assert (found.cycles_gained, found.cycles_lost, found.first_different_step) == (4, 0, "adc")
    change_mk = 1e3 * (tiny.load(run="tiny@2").data - tiny.load(run="tiny@1").data)
    assert found.change_mk["largest"] == pytest.approx(abs(change_mk).max())
    assert found.change_mk["residual_rms"] < found.change_mk["rms"]

    tiny.ingest([campaign.write_day(tmp_path / "raw", 9)])
    tiny.run(tmp_path / "tiny.toml", where="night > '2016-09-01'", skip=["night_rms"], workers=1)
    found = tiny.diff("tiny@1", "tiny@3")
    assert (found.nights_gained, found.nights_lost) == (("2016-09-10",), ("2016-09-01",))
    assert found.files_gained[0].startswith("2016_254_00.acq")
    assert (list(found.steps), list(found.settings)) == (["night_rms"], ["select.where"])
    assert found.first_different_step == "select"


def test_diff_names_the_software_that_changed(tiny, tmp_path, monkeypatch):
    from edges_archive.store import _store

    newer = _store.software_versions() | {"numpy": "99"}
    monkeypatch.setattr(_store, "software_versions", lambda: newer)
    tiny.run(tmp_path / "tiny.toml", settings={"fit.flattening": 5})
    assert tiny.diff("tiny@1", "tiny@2").software == {
        "numpy": (np.__version__, f"{np.__version__} and 99")
    }


def test_the_commands_on_the_real_nights(data, tmp_path):
    archive = Archive(tmp_path / "b18", create=True)
    archive.ingest([data / "b18" / "nightly"])
    archive.run("b18-nightly")
    cli("jackknife", archive.path, "b18-nightly", "--leave-one-out", "--name", "each")
    query = "SELECT count(*), min(n_nights), max(n_nights) FROM variations WHERE run = 'each'"
    assert rows(archive, query) == [(62, 61, 61)]

    grid = ["--set", "night_rms.threshold=0.17,0.2", "--set", "fit.foreground.basis=linphys,linlog"]
    shown = cli(
        "sweep", archive.path, "b18-nightly", *grid, "--plot", tmp_path / "sweep.png"
    ).stdout
    assert "0.53374" in shown
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    cli("inject", archive.path, "b18-nightly", "--after", "night_rfi", "--set", "amplitude_k=0.1")
    assert value(
        archive, "SELECT spectrum_fraction FROM variations WHERE kind = 'injection'"
    ) == pytest.approx(1)

    archive.run("b18-nightly", settings={"night_rms.threshold": 0.1705})
    shown = cli("diff", archive.path, "b18-nightly@1", "b18-nightly@2").stdout
    assert "Nights gained (1): 2017-01-06" in shown
    cli("jackknife", archive.path, "b18-nightly", status=2)


def test_the_same_night_in_two_files_is_not_counted_twice(data, tmp_path):
    original = data / "b18" / "nightly" / "spesum2_H2Case.txt"
    (tmp_path / "spesum_copy.txt").write_text("".join(original.read_text().splitlines(True)[:128]))
    archive = Archive(tmp_path / "b18", create=True)
    archive.ingest([original, tmp_path / "spesum_copy.txt"], workers=1)
    with pytest.raises(SelectionError, match=r"is in several files.*--where"):
        archive.run("b18-nightly")

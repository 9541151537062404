"""The demo and its simulator. The truth that was simulated is the reference."""

import subprocess

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from edges_archive._demo import simulate_campaign
from edges_archive._demo._run import run_demo
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.simulation import antenna_reflection, model_receiver
from tests.support import cli, columns


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "Zoë's demo [1]"
    return folder, cli("demo", folder, "--workers", 1)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    dip = Signal(amplitude_k=0.3, centre_mhz=72, width_mhz=15)
    truth = simulate_campaign(
        folder / "raw", nights=5, cycles=8, seed=7, signal=dip, first_night="2019-06-29"
    )
    archive = Archive(folder / "archive", create=True)
    done = archive.ingest(truth.folder, workers=1)
    assert not done.refused
    assert not done.skipped
    archive.run("edges2-receiver", workers=1)
    # Five cycles are too few to pass for B18's even grid of LSTs.
    settings = {"receiver.from_run": "edges2-receiver", "beam.lsts": "unflagged"}
    archive.run("b18", settings=settings, workers=1)
    return truth, archive


def test_the_demo_recovers_its_dip_and_says_it_is_simulated(demo):
    folder, done = demo
    assert done.stdout.startswith("These data are simulated")
    lines = [line.split() for line in done.stdout.splitlines() if "+/-" in line]
    assert [line[0] for line in lines] == ["depth", "centre", "width"]
    for *_, injected, recovered, _, error in lines:
        assert abs(float(recovered) - float(injected)) < 3 * float(error) < 0.15 * float(injected)
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "night_rms" in (folder / "report.html").read_text(encoding="utf-8")


def test_the_demo_warns_of_nothing_in_an_oddly_named_folder(demo):
    assert "warning" not in demo[1].stderr


def test_its_suggestions_work_when_pasted(demo):
    *commands, last = [line for line in demo[1].stdout.splitlines() if "edges-archive " in line]
    assert " serve " in last
    assert demo[1].stdout.endswith(f"{last}\n")
    outputs = [subprocess.check_output(line, shell=True, text=True) for line in commands]
    expected = ("2020-12-05", "orbcomm", "96", "2020_336_00.acq", "no-beam@1")
    assert [word in output for word, output in zip(expected, outputs, strict=True)] == [True] * 5


def test_a_second_demo_reuses_the_first(demo):
    again = run_demo(demo[0], workers=1)
    assert (again.summary.version, again.summary.computed) == (1, 0)


def test_a_foreign_folder_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for place in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ArchiveError, match="is not the demo's"):
            run_demo(place)
    with pytest.raises(ArchiveError, match="not empty"):
        simulate_campaign(tmp_path)
    with pytest.raises(ValueError, match="cycles a night"):
        simulate_campaign(tmp_path / "new", cycles=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_filters_reject_exactly_what_was_spoilt(small):
    truth, archive = small
    found = columns(
        archive,
        "SELECT time_utc, filter FROM integration_flags JOIN integrations USING (file_id, cycle) "
        "WHERE flagged ORDER BY time_utc",
    )
    assert list(zip(found["time_utc"], found["filter"], strict=True)) == list(truth.faults.items())
    assert len(set(truth.faults.values())) == 5
    dropped = columns(archive, "SELECT night FROM night_flags WHERE flagged")["night"]
    assert tuple(dropped) == truth.bad_nights != ()
    assert columns(archive, "SELECT count(*) AS n FROM selections")["n"] == 5 * (8 - 2)


def test_the_lab_folder_gives_back_the_receiver_and_antenna(small):
    found = columns(small[1], "FROM calibrations WHERE run = 'edges2-receiver' ORDER BY freq_mhz")
    true = model_receiver(found["freq_mhz"])
    np.testing.assert_allclose(found["t_ns_k"], true.t_ns_k, rtol=5e-5)
    for name in ("t_load_k", "t_unc_k", "t_cos_k", "t_sin_k"):
        np.testing.assert_allclose(found[name], getattr(true, name), rtol=0, atol=0.03)
    antenna = columns(small[1], "FROM modelled_reflections WHERE quantity = 'antenna'")
    true_antenna = antenna_reflection(antenna["freq_mhz"])
    np.testing.assert_allclose(antenna["re"] + 1j * antenna["im"], true_antenna, rtol=0, atol=1e-5)


def test_another_seed_date_and_dip_are_recovered(small):
    truth, archive = small
    rows = archive.sql("FROM fits WHERE error IS NOT NULL").to_pylist()
    assert len(rows) == 3
    for row in rows:
        true = getattr(truth.signal, row["parameter"])
        assert abs(row["value"] - true) < 3 * row["error"] < 0.2 * true


def test_a_seed_fixes_every_byte_and_others_read_the_files(small, tmp_path):
    import skrf
    from read_acq import decode_file

    truth = small[0]
    options = {"nights": 1, "cycles": 8, "signal": truth.signal, "first_night": "2019-06-29"}
    simulate_campaign(tmp_path, seed=7, **options)
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        assert path.read_bytes() == (truth.folder / path.relative_to(tmp_path)).read_bytes()
    q, *_ = decode_file(next(tmp_path.glob("field/*.acq")), progress=False)
    ours = columns(
        small[1],
        "SELECT q FROM channels WHERE channel = 12288 AND file_id IN "
        "(SELECT file_id FROM files WHERE name = '2019_180_00.acq') ORDER BY cycle",
    )
    np.testing.assert_allclose(q[12288], ours["q"], rtol=1e-9)
    sweep = skrf.Network(next(tmp_path.glob("antenna/*")))
    np.testing.assert_allclose(sweep.s[:, 0, 0], antenna_reflection(sweep.f / 1e6), atol=2e-5)


def test_stored_beam_terms_give_the_factor_of_the_full_sum(small):
    archive = small[1]
    smooth = {"beam.lsts": "grid", "beam.sampling": "bilinear"}
    archive.run("b18@1", name="summed", settings=smooth, workers=1)
    stored = {"beam_terms.step": "beam_terms", "beam_terms.before": "beam"}
    stored |= {"beam_terms.sampling": "bilinear", "beam.step": "gridded_beam"}
    archive.run("b18@1", name="stored", settings=stored, workers=1)
    summed, interpolated = (
        columns(archive, f"FROM beam_factors WHERE run = '{run}' ORDER BY night, freq_mhz")[
            "factor"
        ]
        for run in ("summed", "stored")
    )
    assert 0 < abs(summed - interpolated).max() < 2e-6


def test_b18_prefers_its_own_beam_and_sky(small, tmp_path):
    truth, archive = small
    (beam,), (sky,) = (list(truth.folder.glob(f"{kind}/*")) for kind in ("beam", "sky"))
    (tmp_path / "newniv.txt").write_bytes(beam.read_bytes().replace(b" -60.00000", b" -59.00000"))
    (tmp_path / "408-all-noh").write_bytes(
        sky.read_bytes().replace(b"not a survey", b"no real map!")
    )
    archive.ingest(list(tmp_path.iterdir()), survey_mhz=408, workers=1)
    archive.run("b18", name="own", settings={"receiver.from_run": "edges2-receiver"}, workers=1)
    lineage = str(archive.lineage("own"))
    assert "newniv.txt" in lineage
    assert "408-all-noh" in lineage
    assert beam.name not in lineage

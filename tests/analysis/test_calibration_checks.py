"""Calibration steps follow what files say, and refuse or doubt what cannot be meant."""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError, Facts
from edges_archive.analysis import Spectra, networks
from edges_archive.analysis.beam import Beam, BeamSky, SkyMap
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import load_recipe
from edges_archive.analysis.pipeline._planning import make_plan
from tests.analysis.test_calibration_steps import ANTENNA, RECEIVER, Ingested
from tests.support import cli, cli_rows, value

FREQ_MHZ = np.linspace(55, 95, 41)
Q = Spectra(FREQ_MHZ, 1.2 * (FREQ_MHZ / 75) ** -2.5, unit="q")


def plan_warnings(recipe, settings):
    plan = make_plan(load_recipe(recipe).changed(settings=settings))
    return " ".join(warning.message for warning in plan.warnings)


@pytest.mark.parametrize(
    "recipe", ["b18-receiver", "b18-raw-receiver", "edges3", "b18-recalibrated", "b18-revised"]
)
def test_built_in_recipes_doubt_nothing(recipe):
    assert plan_warnings(recipe, {}) == ""


@pytest.mark.parametrize(
    ("recipe", "settings", "message"),
    [
        ("b18-nightly", {"again.step": "imported_beam", "again.before": "band"}, "another program"),
        ("b18", {"temperatures.ambient_k": 23}, "ambient_k = 23 is outside the usual"),
        ("b18", {"balun_loss.ambient_k": 23}, "check that it is in K"),
        ("b18", {"temperatures.window": "all"}, "window has no effect"),
        ("b18", {"receiver.solver": "one_shot", "receiver.iterations": 3}, "iterations has no"),
        ("b18", {"beam.lsts": [3], "beam.averaging": "mean_of_ratios"}, "with a single LST"),
        ("edges2-receiver", {"sweeps.extrapolate": True}, "without switch_k"),
        ("edges2-receiver", {"sweeps.switch_k": 27}, "check that it is in K"),
        ("edges3-receiver", {"sweeps.line_length_m": 4.26}, "check that it is in m"),
    ],
)
def test_doubtful_settings_warn_before_any_work(recipe, settings, message):
    assert message in plan_warnings(recipe, settings)


@pytest.mark.parametrize(
    ("recipe", "settings", "message"),
    [
        ("b18", {"again.step": "calibrate", "again.after": "beam"}, "already calibrated"),
        ("b18", {"again.step": "balun_loss", "again.before": "beam"}, "applied twice"),
        ("b18", {"again.step": "imported_beam", "again.after": "beam"}, "applied twice"),
        ("b18", {"antenna_s11.delay_ns": 26.8e-9}, "give it in ns"),
        ("b18", {"receiver.delays_ns": [-3e-9]}, "give it in ns"),
        ("edges2-receiver", {"sweeps.match_delay_ps": 30e-12}, "give it in ps"),
        ("edges2-receiver", {"sweeps.switch_match_ohm": 0.05}, "give it in ohm"),
        ("b18-recalibrated", {"decalibrate.skip": True}, "already calibrated"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(recipe, settings, message):
    with pytest.raises(ArchiveError, match=message):
        plan_warnings(recipe, settings)


def test_corrections_keep_their_order_in_a_notebook(caplog):
    early = steps.balun_loss(steps.dicke(Q), ANTENNA)
    assert "put calibrate before it" in caplog.text
    with pytest.raises(ArchiveError, match="balun loss before being calibrated"):
        steps.calibrate(early, RECEIVER, ANTENNA)
    sky = steps.balun_loss(steps.calibrate(Q, RECEIVER, ANTENNA), ANTENNA)
    legacy = Ingested({"freq_mhz": FREQ_MHZ, "gain": np.full(41, 0.99)})
    legacy.source = "balun"
    with pytest.raises(ArchiveError, match="already corrected for balun loss"):
        steps.table_loss(sky, legacy)
    steps.network_loss(sky, ANTENNA, lines=["sc3792"])
    assert "the loss of sc3792 was removed already" in caplog.text


def test_decalibrate_undoes_only_what_was_done():
    at_input = steps.calibrate(Q, RECEIVER, ANTENNA)
    back = steps.decalibrate(steps.balun_loss(at_input, ANTENNA), RECEIVER, ANTENNA)
    np.testing.assert_allclose(back.data, Q.data, rtol=1e-14)
    assert (back.unit, back.facts.level, back.facts.corrections) == ("q", "q", ())
    with pytest.raises(ArchiveError, match="it would undo balun loss"):
        steps.decalibrate(at_input, RECEIVER, ANTENNA)
    with pytest.raises(ArchiveError, match="needs calibrated temperatures"):
        steps.decalibrate(Q, RECEIVER, ANTENNA)


def test_calibrate_takes_the_dicke_scale_from_the_spectra():
    facts = Facts(level="approximate", t_ns_k=400, t_load_k=290)
    approximate = Spectra(FREQ_MHZ, 400 * Q.data + 290, facts=facts)
    found, true = (steps.calibrate(one, RECEIVER, ANTENNA).data for one in (approximate, Q))
    np.testing.assert_allclose(found, true, rtol=1e-14)


def test_other_reference_impedances_are_converted_as_in_scikit_rf():
    import skrf

    matrices = np.random.default_rng(0).normal(0, 0.2, (5, 2, 2, 2)) @ [1, 1j]
    network = skrf.Network(f=np.arange(1, 6), s=matrices, z0=np.tile([75, 40], (5, 1)), f_unit="Hz")
    network.renormalize(50)
    np.testing.assert_allclose(networks.renormalised(matrices, [75, 40]), network.s, atol=1e-12)
    matched_to_75 = Ingested({"freq_mhz": FREQ_MHZ, "re": 0 * FREQ_MHZ, "im": 0}, reference_ohm=75)
    found = steps.table_antenna_s11(matched_to_75)["modelled_reflections"]
    np.testing.assert_allclose(found["re"], 0.2)


def test_the_quick_nearest_cells_are_those_of_the_angles():
    generator = np.random.default_rng(1)
    beam = Beam([50, 75, 100], generator.random((3, 45, 31)))
    l_deg, b_deg, kelvin = generator.uniform([0, -90, 10], [360, 90, 900], (5000, 3)).T
    quick, slow = (BeamSky(beam, SkyMap(408, l_deg, b_deg, kelvin)) for _ in range(2))
    slow._nearest = None
    hours = generator.uniform(0, 24, 11)
    np.testing.assert_allclose(quick.temperatures_k(hours), slow.temperatures_k(hours), rtol=1e-13)


T_NS = "SELECT t_ns_k FROM calibrations ORDER BY abs(freq_mhz - 75) LIMIT 1"


def test_the_wrong_dicke_scale_warns_and_the_right_one_mends_it(data, tmp_path):
    raw = shutil.copytree(
        data / "edges3-2022-316/raw", tmp_path / "edges3", copy_function=shutil.copyfile
    )
    for path in raw.glob("sp*.txt"):
        rows = [line.split() for line in path.read_text().splitlines()]
        lines = (
            f"{f} {(float(t) - 300) * 0.4 + 300:.8f} {' '.join(more)}\n" for f, t, *more in rows
        )
        path.write_text("".join(lines))
    archive = tmp_path / "archive"
    cli("ingest", archive, raw, "--workers", 1)
    assert "--dicke-scale 400,300" in cli("run", archive, "edges3-receiver").stderr
    assert float(cli_rows(archive, T_NS)[0]["t_ns_k"]) == pytest.approx(3090.36, abs=0.3)
    cli("ingest", archive, raw, "--dicke-scale", "400,300", "--workers", 1)
    assert "T_NS" not in cli("run", archive, "edges3-receiver").stderr
    assert float(cli_rows(archive, T_NS)[0]["t_ns_k"]) == pytest.approx(1236.15, abs=0.1)


@pytest.fixture
def lab_folder(data, tmp_path):
    return shutil.copytree(data / "lab-2019", tmp_path / "lab", copy_function=shutil.copyfile)


def solve(archive):
    settings = {"loads.warmup_s": 0, "temperatures.window": "all"}
    return archive.run("edges2-receiver", settings=settings, skip=["hot_cable"], workers=1)


def test_the_labs_own_definition_gives_the_match_resistances(shared, lab_folder, tmp_path):
    (folder,) = lab_folder.glob("Receiver*")
    for path in folder.rglob("metadata.yaml"):
        path.unlink()
    shutil.copyfile(shared / "cases/made/autocal/definition.yaml", folder / "definition.yaml")
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(lab_folder, workers=1)
    summary = str(solve(archive))
    assert "ReceiverReading01_match = 50.0045 ohm, from definition.yaml" in summary
    assert "SwitchingState01_match = 50.1713 ohm, from definition.yaml" in summary


def cooled(path):
    header, *lines = path.read_text().splitlines()
    rows = [line.split(",") for line in lines]
    for row in rows:
        row[9] = f"{float(row[9]) * 1.1:.6f}"
    return "\n".join([header, *map(",".join, rows), ""])


def test_a_corrected_log_gives_the_corrected_answer_and_a_rival_is_refused(lab_folder, tmp_path):
    hot = "SELECT temperature_k FROM load_temperatures WHERE source = 'hot_load'"
    archive, fresh = (Archive(tmp_path / name, create=True) for name in ("archive", "fresh"))
    archive.ingest(lab_folder, workers=1)
    solve(archive)
    before = value(archive, hot)
    (log,) = lab_folder.rglob("HotLoad*.csv")
    log.write_text(cooled(log))
    for one in (archive, fresh):
        one.ingest(lab_folder, workers=1)
        solve(one)
    assert value(archive, hot) == value(fresh, hot) < before - 1
    log.with_name(log.name.replace("_lab", "_copy_lab")).write_text(cooled(log))
    archive.ingest(lab_folder, workers=1)
    with pytest.raises(ArchiveError, match="give hot_load different temperatures"):
        solve(archive)


@pytest.mark.parametrize("points", [2001, 40])
def test_interpolation_is_the_quintic_spline_on_fine_and_coarse_tables(points):
    from scipy.interpolate import make_interp_spline

    freq_mhz, wanted_mhz = np.linspace(50, 100, points), np.linspace(49.99, 100.01, 777)
    curves = 0.2 * np.exp(-2j * np.pi * np.outer([0.027, 0.01], freq_mhz))
    expected = make_interp_spline(freq_mhz, curves, k=5, axis=-1)(wanted_mhz)
    assert abs(networks.interpolate(freq_mhz, curves, wanted_mhz) - expected).max() < 1e-13

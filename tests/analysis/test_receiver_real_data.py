"""The receiver recipes on real lab data, all in one archive, against the two other pipelines."""

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline import step, steps
from edges_archive.analysis.receiver import (
    Calibration,
    solution_tables,
    solve_iterative,
    solver_inputs,
)
from tests.analysis.lab_model import NAMES
from tests.support import cli, cli_rows, columns, read_csv

SOURCES = ("ambient", "hot_load", "open", "short")
CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
PEER = {
    "loads.warmup_s": 0,
    "temperatures.window": "all",
    "sweeps.match_delay_ps": 38,
    "sweeps.switch_model": "none",
}
TO_ROUNDING = [1e-3, 2e-6, 2e-6, 2e-6, 2e-6]


@pytest.fixture(scope="module")
def path(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("labs") / "archive"
    folders = ["b18/lab", "b18/antenna", "b18/expected", "lab-2015", "lab-2019", "edges3-2022-316"]
    cli("ingest", path, *(data / name for name in folders), "--workers", 1)
    return path


@pytest.fixture(scope="module")
def archive(path):
    return Archive(path)


def run(archive, recipe, name, settings=None, **options):
    return archive.run(recipe, name=name, settings=settings, workers=1, **options)


def table(archive, view, run, where="true"):
    return columns(archive, f"FROM {view} WHERE run = '{run}' AND {where} ORDER BY freq_mhz")


def curve(archive, view, run, quantity):
    found = table(archive, view, run, f"quantity = '{quantity}'")
    return found["re"] + 1j * found["im"]


def calibration(found):
    values = {key: np.asarray(found[key], float) for key in found if key.endswith(("_k", "e", "m"))}
    gamma = values["receiver_re"] + 1j * values["receiver_im"]
    return Calibration(np.asarray(found["freq_mhz"], float), *(values[n] for n in NAMES), gamma)


def by_command(path, run):
    names = ", ".join(("freq_mhz", *NAMES, "receiver_re", "receiver_im"))
    rows = cli_rows(path, f"SELECT {names} FROM calibrations WHERE run = '{run}' ORDER BY 1")
    return calibration({key: [row[key] for row in rows] for key in rows[0]})


def stored(archive, run):
    names = ", ".join(("freq_mhz", *NAMES, "receiver_re", "receiver_im"))
    query = f"SELECT {names} FROM calibrations WHERE run = '{run}' ORDER BY 1"
    return calibration(columns(archive, query))


def specal(path):
    rows = np.loadtxt(path, usecols=(1, 3, 4, 6, 8, 10, 12, 14, 16))
    freq, re, im, scale, offset, unc, cos, sin, _ = rows[rows[:, -1] == 1].T
    return Calibration(freq, 1000 * scale, 300 - offset, unc, cos, sin, re + 1j * im)


def differences(ours, theirs):
    assert abs(ours.freq_mhz - theirs.freq_mhz).max() < 1e-6
    return np.array([abs(getattr(ours, name) - getattr(theirs, name)).max() for name in NAMES])


def sky_effect_mk(ours, theirs, data):
    """Return the largest and the rms change of a calibrated sky, through the B18 antenna."""
    rows = read_csv(data / "synthetic-field/antenna_s11.csv")
    antenna, sky_k = rows["real"] + 1j * rows["imag"], 1750 * (rows["freq_mhz"] / 75) ** -2.5
    change = 1000 * (ours.temperature_k(theirs.q(sky_k, antenna), antenna) - sky_k)
    return abs(change).max(), np.sqrt(np.mean(change**2))


def within(label, difference, tolerance):
    """Check a difference, and print it for ``pytest -s``."""
    print(label, *(f"{value:.2g}" for value in np.ravel(difference)))
    assert (np.asarray(difference) < tolerance).all(), f"{label}: {difference}"


def largest(ours, theirs):
    return abs(ours - theirs).max()


@pytest.mark.parametrize(
    ("name", "options"),
    [("specal.txt", []), ("specal_final_case2.txt", ["--set", "s11.legacy_origin=true"])],
)
def test_b18_receiver_matches_the_legacy_solutions(path, data, name, options):
    cli("run", path, "b18-receiver", "--name", name[:-4], *options)
    ours, theirs = by_command(path, name[:-4]), specal(data / "b18/expected" / name)
    within(name, differences(ours, theirs), TO_ROUNDING)
    within("receiver", largest(ours.reflection, theirs.reflection), 1e-6)
    within("sky effect", sky_effect_mk(ours, theirs, data), [5, 1])


def test_b18s_smooth_reflections_and_hot_load_loss(archive, data):
    run(archive, "b18-receiver", "b18")
    rows = np.loadtxt(data / "b18/expected/s11_modelled.txt")
    band = (rows[:, 0] >= 50) & (rows[:, 0] <= 100)
    names = (*SOURCES, "receiver", *CABLE)
    ours = np.array([curve(archive, "modelled_reflections", "b18", name) for name in names])
    within("s11", largest(ours.T, rows[band, 1::2] + 1j * rows[band, 2::2]), 1e-8)
    gain = table(archive, "calibrated_loads", "b18", "source = 'hot_load'")["gain"]
    within(
        "gain", largest(gain, np.loadtxt(data / "b18/expected/hot_load_loss.txt")[band, 1]), 1e-8
    )
    query = "SELECT sqrt(avg(residual_k ** 2)) AS k FROM calibrated_loads WHERE run = 'b18'"
    scatter = columns(archive, f"{query} GROUP BY source ORDER BY source")["k"]
    np.testing.assert_allclose(scatter, [0.063, 0.064, 0.79, 0.67], rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "largest_mk", "rms_mk"),
    [
        ({"receiver.spacing": 1}, 66, 24),
        ({"receiver.iterations": 2}, 379, None),
        ({"receiver.smooth_in_loop": True}, 0.9, 0.3),
        ({"receiver.delays_ns": [0]}, 88, 13),
        ({"receiver.hot_loss": "forward"}, 0, 0),
        ({"receiver.solver": "one_shot"}, 122, 20),
    ],
)
def test_each_option_moves_the_sky_as_an_independent_program_found(
    archive, data, settings, largest_mk, rms_mk
):
    run(archive, "b18-receiver", "b18")
    run(archive, "b18-receiver", "option", settings)
    found = sky_effect_mk(stored(archive, "option"), stored(archive, "b18"), data)
    assert found[0] == pytest.approx(largest_mk, rel=0.01, abs=0.05)
    assert rms_mk is None or found[1] == pytest.approx(rms_mk, rel=0.04, abs=0.05)


def test_edges2_receiver_matches_the_peer(path, archive, data):
    options = [word for key, value in PEER.items() for word in ("--set", f"{key}={value}")]
    said = cli("run", path, "edges2-receiver", "--name", "peer", *options).stdout
    assert "49.98 ohm, from metadata.yaml" in said
    peer = {p.stem: read_csv(p) for p in (data / "peer-results/lab-2019").glob("*.csv")}
    ours, theirs = by_command(path, "peer"), peer["calibration"]
    within("2019", [largest(getattr(ours, name), theirs[name[:-2]]) for name in NAMES], 1e-5)
    gain = table(archive, "calibrated_loads", "peer", "source = 'hot_load'")["gain"]
    within("gain", largest(gain, theirs["hot_cable_gain"]), 1e-9)
    check = table(archive, "calibrated_loads", "peer", "NOT in_solution")["temperature_k"]
    within("simulator", largest(check, peer["antsim2_calibrated"]["temperature_k"]), 1e-5)

    def reflection_difference(quantity, rows, name):
        found = table(archive, "measured_reflections", "peer", f"quantity = '{quantity}'")
        band = np.isin(found["freq_mhz"], rows["freq_mhz"])
        ours = (found["re"] + 1j * found["im"])[band]
        return largest(ours, rows[f"{name}_re"] + 1j * rows[f"{name}_im"])

    for name in ("s11", "s12s21", "s22"):
        within(name, reflection_difference(f"switch_{name}", peer["internal_switch"], name), 1e-9)
    within("receiver", reflection_difference("receiver", peer["s11_calibrated"], "receiver"), 1e-9)
    for name, kelvin in peer["temperatures"].tolist():
        source = name.replace("antsim", "simulator")
        within(name, reflection_difference(source, peer["s11_calibrated"], name), 1e-9)
        q = table(archive, "load_spectra", "peer", f"source = '{source}'")["q"]
        within("q", largest(q, peer["averaged_q"][name]), 1e-10)
        query = f"FROM load_temperatures WHERE run = 'peer' AND source = '{source}'"
        within("kelvin", largest(columns(archive, query)["temperature_k"], kelvin), 1e-6)


def test_a_warm_up_that_leaves_nothing_names_its_setting(path):
    (line,) = cli("run", path, "edges2-receiver", status=1).stderr.splitlines()
    assert "7200 s left no cycle" in line
    assert "--set loads.warmup_s" in line


def test_the_warm_up_cut_applies_to_cycles_and_thermistors_alike(archive):
    run(archive, "edges2-receiver", "warm", {"loads.warmup_s": 300})
    where = "WHERE run = 'warm' AND source = 'hot_load' ORDER BY time_utc"
    cycles = columns(archive, f"FROM load_warmup {where}")
    assert cycles["kept"].tolist() == [False] * 7 + [True] * 13
    readings = columns(archive, f"FROM load_readings {where}")
    first, last = cycles["time_utc"][[7, -1]]
    during = (readings["time_utc"] >= first) & (readings["time_utc"] <= last)
    assert 0 < during.sum() < len(during) == 499
    query = "FROM load_temperatures WHERE run = 'warm' AND source = 'hot_load'"
    used = columns(archive, query)["temperature_k"]
    assert used == pytest.approx(readings["temperature_k"][during].mean())


@pytest.mark.parametrize(
    ("model", "loads", "cables"), [({}, 2e-5, 5e-5), ({"sweeps.switch_model": "none"}, 4e-5, 1e-4)]
)
def test_the_raw_2015_sweeps_give_the_b18_table(archive, data, model, loads, cables):
    settings = {"sweeps.step": "edges2_sweeps", "sweeps.observation": "lab-2015"}
    settings |= {"sweeps.receiver_match_ohm": 49.98, "sweeps.switch_match_ohm": 50.12}
    run(archive, "b18-receiver", "raw", settings | model | {"sweeps.runs.receiver": 2})
    rows = np.loadtxt(next((data / "b18/lab").glob("s11_*")))
    expected = (rows[:, 1:11:2] + 1j * rows[:, 2:11:2]).T
    ours = [curve(archive, "measured_reflections", "raw", name) for name in ("receiver", *SOURCES)]
    within("2015", abs(ours - expected).max(axis=1), [5e-4, loads, loads, cables, cables])


def test_edges3_receiver_matches_the_legacy_results(archive, data):
    expected = data / "edges3-2022-316/expected"
    assert run(archive, "edges3-receiver", "three").warnings == ()
    found = differences(stored(archive, "three"), specal(expected / "specal.txt"))
    within("edges3", found, [5e-3, 1e-4, 5e-5, 5e-5, 5e-5])
    labels = ("amb", "hot", "open", "short", "lna", "ant")
    for name, label in zip((*SOURCES, "receiver", "antenna"), labels, strict=True):
        rows = np.genfromtxt(
            expected / f"s11{label}.csv", delimiter=",", skip_header=1, skip_footer=1
        )
        ours = curve(archive, "measured_reflections", "three", name)
        within(name, largest(ours, rows[:, 1] + 1j * rows[:, 2]), 1e-9)
    rows = np.loadtxt(expected / "s11_modelled.txt")
    rows = rows[(rows[:, 0] >= 50) & (rows[:, 0] <= 190)]
    ours = [curve(archive, "modelled_reflections", "three", n) for n in (*SOURCES, "receiver")]
    within("smooth", largest(np.transpose(ours), rows[:, 1::2] + 1j * rows[:, 2::2]), 5e-8)
    for name, tolerance in zip(SOURCES, (2e-4, 2e-4, 3e-3, 3e-3), strict=True):
        rows = np.loadtxt(expected / f"calibrated_{name.removesuffix('_load')}.txt")
        rows = rows[(rows[:, 0] >= 50) & (rows[:, 0] <= 190)]
        ours = table(archive, "calibrated_loads", "three", f"source = '{name}'")["temperature_k"]
        within(name, largest(ours, rows[:, 2]), tolerance)


def test_undated_edges3_spectra_do_not_borrow_temperatures_in_silence(archive):
    no_log = {"temperatures.readings": "false", "temperatures.hot_k": 390}
    (warning,) = run(archive, "edges3-receiver", "undated", no_log).warnings
    assert "2022:316, but that day's ambient_k = 306.5, cable_k = 306.5 stand in" in warning


def test_a_lab_folder_without_its_cable_says_where_to_get_one(data, tmp_path):
    alone = Archive(tmp_path / "alone", create=True)
    alone.ingest(data / "lab-2019", workers=1)
    with pytest.raises(ArchiveError, match=r"hot load's cable.*fetch b18.*--skip hot_cable"):
        run(alone, "edges2-receiver", "none", PEER)
    assert run(alone, "edges2-receiver", "lossless", PEER, skip=["hot_cable"]).version == 1


def test_edges3_temperatures_can_come_from_its_log(archive):
    settings = {"temperatures.hot_k": "measured", "temperatures.window": "all"}
    summary = run(archive, "edges3-receiver", "log", settings | {"s11.fit_range_mhz": [48, 198]})
    query = "FROM load_temperatures WHERE run = 'log' AND measured"
    assert columns(archive, query)["temperature_k"] == pytest.approx([118.9347 + 273.15])
    assert any("306.5 K, but its readings average 303.34 K" in one for one in summary.warnings)


def test_a_plug_in_solver_and_the_reach_table(archive):
    @step(provides="receiver")
    def two_passes(loads, temperatures, s11):
        freq, sources, receiver = solver_inputs(loads, temperatures, s11)
        return solution_tables(solve_iterative(freq, sources, receiver, iterations=2), sources)

    run(archive, "b18-receiver", "mine", {"receiver.step": "two_passes", "reach.step": "reach"})
    run(archive, "b18-receiver", "ours", {"receiver.iterations": 2})
    mine = stored(archive, "mine")
    assert differences(mine, stored(archive, "ours")).max() < 1e-9
    x = table(archive, "reach_coefficients", "mine", "source = 'open'")
    total = sum(x[f"x_{name[2:-2]}"] * getattr(mine, name) for name in NAMES)
    calibrated = table(archive, "calibrated_loads", "mine", "source = 'open'")["temperature_k"]
    assert largest(total, calibrated) < 1e-9


def test_a_specal_file_can_stand_for_the_solution(archive, data):
    settings = {"receiver.step": "imported_receiver"}
    settings["receiver.solution"] = "name = 'specal_final_case2.txt'"
    run(archive, "b18-receiver", "file", settings)
    printed = specal(data / "b18/expected/specal_final_case2.txt")
    assert differences(stored(archive, "file"), printed).max() < 1e-12
    # Refitting takes out most of the rounding.
    refit = {"receiver.model": {"basis": "fourier", "terms": 27}}
    run(archive, "b18-receiver", "file", settings | refit)
    run(archive, "b18-receiver", "exact", {"s11.legacy_origin": True})
    assert sky_effect_mk(stored(archive, "file"), stored(archive, "exact"), data)[1] < 0.15


def test_our_calibration_takes_a_binned_day_to_the_peers_sky(archive, data):
    """The peer's binned day, through our own solution, antenna model and balun."""
    run(archive, "b18-receiver", "field", {"antenna_s11.step": "antenna_s11"})
    antenna = {
        "modelled_reflections": table(
            archive, "modelled_reflections", "field", "quantity='antenna'"
        )
    }
    day = read_csv(data / "synthetic-field/2016_250_binned.csv")
    spectra = Spectra(day["freq_mhz"], day["legacy_t_k"])
    found = steps.calibrate(
        spectra, {"calibrations": table(archive, "calibrations", "field")}, antenna
    )
    band = day["freq_mhz"] >= 50
    assert found.flags["calibrate"][0].tolist() == (~band).tolist()
    rows = read_csv(data / "synthetic-field/antenna_s11.csv")
    q, legacy = (day["legacy_t_k"][band] - 300) / 1000, specal(data / "b18/expected/specal.txt")
    gain = np.loadtxt(data / "b18/expected/loss.txt")[:, 1]
    sky_k = (legacy.temperature_k(q, rows["real"] + 1j * rows["imag"]) - 296 * (1 - gain)) / gain
    change = steps.balun_loss(found, antenna).data[0, band] - sky_k
    within("sky", [abs(change).max(), change.std()], [5e-3, 1e-3])


@pytest.mark.parametrize(
    ("settings", "skip", "message"),
    [
        ({"s11.fit_range_mhz": [55, 95]}, [], "narrows the band to 55.042-94.983 MHz"),
        ({"loads.band_mhz": [60, 90]}, [], "turning points per noise-wave term"),
        ({}, ["hot_cable"], "has no loss"),
        (
            {"temperatures.hot_k": "measured", "temperatures.assume_missing": True},
            [],
            "hot_load has no temperature reading, so 399 K is assumed",
        ),
    ],
)
def test_doubtful_settings_give_a_warning(archive, settings, skip, message):
    assert message in " ".join(run(archive, "b18-receiver", "odd", settings, skip=skip).warnings)


@pytest.mark.parametrize(
    ("recipe", "settings", "message"),
    [
        ("b18", {"loads.band_mhz": [50, 150]}, "reaches outside the spectrum of ambient"),
        ("b18", {"loads.band_mhz": [45, 100]}, "measured over 50-100 MHz, which does not cover"),
        ("b18", {"loads.band_mhz": [100, 50]}, "band_mhz must be"),
        ("b18", {"loads.smooth_range_mhz": [60, 90]}, "must contain band_mhz"),
        ("b18", {"loads.files": "name LIKE 'spe_%r.txt' AND source <> 'open'"}, "none of open"),
        ("b18", {"loads.files": "name = 'spamb.txt'"}, "no source is known"),
        ("b18", {"loads.files": "kind = 'averaged_spectrum'"}, "edges3-2022-316/raw, lab; choose"),
        (
            "b18",
            {"loads.files": "kind = 'averaged_spectrum'", "loads.join_observations": True},
            "ambient has several spectra",
        ),
        ("b18", {"s11.fit_range_mhz": [90, 60]}, "fit_range_mhz must be"),
        ("b18", {"s11.fit_range_mhz": [50, 52]}, "ambient: a 27-term fourier .* the 9 channels"),
        ("b18", {"s11.delays_ns.opne": 60}, "no reflection of 'opne'"),
        ("b18", {"s11.hot_line": "ut141c_sp"}, "both measured and modelled"),
        ("b18", {"temperatures.hot_k": 200}, "hot_k must be above ambient_k"),
        ("b18", {"temperatures.cable_k": -3}, "cable_k must be above 0 K"),
        ("b18", {"temperatures.cable_k": "measured"}, "open has no temperature reading"),
        ("b18", {"receiver.wave_terms": 0}, "wave_terms must be positive"),
        ("b18", {"receiver.sources": ["open"]}, "only with solver = 'one_shot'"),
        ("b18", {"receiver.solver": "one_shot", "receiver.sources": ["hot"]}, "no spectrum and"),
        ("b18", {"sweeps.step": "edges2_sweeps"}, "2 observations: .*sweeps.observation"),
        ("b18", {"hot_cable.table": "path = 'edges3-2022-316/expected/s11_modelled.txt'"}, "cable"),
        ("edges2", PEER | {"loads.observation": "Receiver01"}, "no spectra of the observation"),
        ("edges2", PEER | {"loads.runs.open": 2}, "open has spectra of runs 1"),
        ("edges2", PEER | {"loads.cycles": "source = 'open'"}, "selects no cycle of ambient"),
        ("edges2", PEER | {"sweeps.runs.open": 2}, "open has sweeps of runs 1, not 2"),
        ("edges2", PEER | {"sweeps.runs.lna": 1}, "runs names lna"),
        ("edges2", PEER | {"sweeps.repeat": 2}, "switch has no whole set"),
        ("edges2", PEER | {"sweeps.kit": "maury"}, "no calkit 'maury'"),
        ("edges2", PEER | {"sweeps.switch_k": 290}, "measured at 300.31 K"),
        ("edges2", PEER | {"sweeps.switch_observation": "lab-2015"}, "different frequencies"),
        ("edges3", {"temperatures.hot_k": "measured"}, "temperatures.window=all"),
        ("edges3", {"sweeps.files": "layout = 'edges3' AND name NOT LIKE '%_L.s1p'"}, "no match"),
        ("edges3", {"sweeps.files": "layout = 'edges3' AND name NOT LIKE '%hot%'"}, "of hot_load"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(archive, recipe, settings, message):
    with pytest.raises(ArchiveError, match=message):
        run(archive, f"{recipe}-receiver", "refused", settings)

"""Recalibrating B18's real nights, and their error budget, through the installed command.

The targets are from prototypes that share no code with this package.
"""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.release import figures
from tests.support import cli, cli_rows, value

RECIPE = "b18-recalibrated"
DEPTH = "SELECT value FROM fits WHERE run = '{}' AND parameter = 'amplitude_k'"
# Setting: nights and depth with the cuts made again; depth with B18's nights and flags.
CHOICES = {
    "receiver.load_terms=5": (84, 0.41558, 0.3865),
    "receiver.load_terms=7": (37, 0.50617, 0.5912),
    "receiver.wave_terms=6": (57, 0.56866, 0.5763),
    "receiver.delays_ns=[0]": (65, 0.51221, 0.5088),
    "antenna_s11.model.terms=12": (61, 0.54601, 0.5476),
    "temperatures.hot_k=400": (57, 0.5456, 0.5551),
}
SHIFTS_MK = {
    "antenna_s11_real": -31.0,
    "antenna_s11_imaginary": -18.7,
    "antenna_s11_magnitude": 30.9,
    "antenna_s11_delay": 20.7,
    "receiver_s11_imaginary": -16.6,
    "receiver_s11_delay": 14.7,
    "hot_load_temperature": 1.1,
    "open_temperature": 1.7,
    "balun_loss": 33.6,
    "balun_temperature": 4.6,
    "beam": 38.0,
}


@pytest.fixture(scope="module")
def plain(data, tmp_path_factory):
    """What `fetch b18` brings, less the beam, with the recipe run unchanged."""
    path = tmp_path_factory.mktemp("recalibration") / "archive"
    cli("ingest", path, data / "b18", "--workers", 1)
    return path, cli("run", path, RECIPE)


@pytest.fixture(scope="module")
def tabulated(shared, plain):
    path = shutil.copytree(plain[0], plain[0].with_name("tabulated"))
    cli("ingest", path, shared / "cases/real/beamcorr.txt", "--workers", 1)
    assert "beamcorr.txt" in cli("run", path, RECIPE).stderr
    return path


def test_unchanged_it_gives_the_nights_back_and_says_what_it_assumed(plain):
    path, done = plain
    assert "62 of 138 kept" in done.stdout
    assert "amplitude_k = 0.54369" in done.stdout
    (warning,) = done.stderr.splitlines()
    assert "beam factor is assumed to be 1" in warning
    archive = Archive(path)
    before, after = (archive.load(run=RECIPE, step=step) for step in ("select", "beam"))
    assert abs(after.data - before.data).max() < 1e-9


@pytest.mark.parametrize("setting", CHOICES)
def test_another_calibration_lets_other_nights_through(plain, setting):
    nights, depth_k, _ = CHOICES[setting]
    done = cli("run", plain[0], RECIPE, "--name", "other", "--set", setting)
    assert f"{nights} of 138 kept" in done.stdout
    assert value(Archive(plain[0]), DEPTH.format("other")) == pytest.approx(depth_k, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "depth_k", "tolerance_k"),
    [
        *((("--set", setting), found[2], 1e-3) for setting, found in CHOICES.items()),
        (("--skip", "balun_loss"), 0.5437 - 0.328, 2e-3),
        (("--skip", "beam"), 0.5437 + 0.391, 2e-3),
    ],
    ids=str,
)
def test_another_calibration_of_the_same_nights(tabulated, options, depth_k, tolerance_k):
    done = cli("run", tabulated, RECIPE, "--name", "same", "--cuts-from", RECIPE, *options)
    assert "62 of 138 kept" in done.stdout
    assert value(Archive(tabulated), DEPTH.format("same")) == pytest.approx(
        depth_k, abs=tolerance_k
    )


def test_a_beam_correction_that_was_not_taken_out_is_not_made_again(plain):
    settings = {"beam.step": "imported_beam", "beam.factors": "kind = 'vna'"}
    with pytest.raises(ArchiveError, match="still hold their original beam correction"):
        Archive(plain[0]).run(RECIPE, name="twice", settings=settings)


@pytest.fixture(scope="module")
def budget(tabulated):
    plot = tabulated.with_name("budget.png")
    done = cli("budget", tabulated, RECIPE, "--name", "budget", "--plot", plot, "--workers", 1)
    assert plot.read_bytes().startswith(b"\x89PNG")
    query = "FROM budgets WHERE run = 'budget' AND parameter = 'amplitude_k'"
    return done, {row["source"]: row for row in cli_rows(tabulated, query)}


def test_each_assumed_change_shifts_the_depth(budget):
    done, found = budget
    assert done.stderr == ""
    assert {name: 1000 * float(found[name]["shift"]) for name in SHIFTS_MK} == pytest.approx(
        SHIFTS_MK, abs=0.5
    )
    assert {name for name in found if found[name]["assumed"] == "false"} == {"lab_noise", "fit"}
    sigmas = {name: float(row["sigma"]) for name, row in found.items()}
    assert sigmas.pop("total") == pytest.approx(np.linalg.norm(list(sigmas.values())))


def test_noise_in_the_lab_is_the_largest_error(tabulated, budget):
    # 200 draws give a scatter to 5%.
    assert float(budget[1]["lab_noise"]["sigma"]) == pytest.approx(0.135, rel=0.1)
    assert float(budget[1]["fit"]["sigma"]) == pytest.approx(0.019, abs=1e-3)
    (again,) = cli_rows(tabulated, "FROM budget_fits WHERE parameter = 'amplitude_k'")
    assert float(again["value"]) == pytest.approx(0.578, abs=0.005)
    assert float(again["error"]) == pytest.approx(0.031, abs=0.002)


@pytest.mark.parametrize(("terms", "sigma_k"), [(6, 0.044), (7, 0.0005)])
def test_more_foreground_terms_absorb_that_noise(tabulated, tmp_path, terms, sigma_k):
    (tmp_path / "noise.toml").write_text("defaults = false\n[lab_noise]\n")
    foreground = f"fit.foreground={{basis = 'linlog', terms = {terms}}}"
    cli("run", tabulated, RECIPE, "--name", "linlog", "--set", foreground)
    options = ("--uncertainties", tmp_path / "noise.toml", "--draws", 49, "--workers", 1)
    cli("budget", tabulated, "linlog", *options)
    query = """
        SELECT sigma FROM budgets
        WHERE run = 'linlog-budget' AND source = 'lab_noise' AND parameter = 'amplitude_k'"""
    # 49 draws give a scatter to 10%.
    assert value(Archive(tabulated), query) == pytest.approx(sigma_k, rel=0.25)


def test_a_seed_fixes_the_draws_on_any_number_of_cores(plain, tmp_path):
    own = tmp_path / "own.toml"
    own.write_text(
        "defaults = false\n[lab_noise]\n[antenna_s11_real]\ndraw = true\nassumed = false"
    )
    archive = Archive(plain[0])
    one, two = (archive.budget(RECIPE, uncertainties=own, draws=16, workers=n) for n in (1, 2))
    assert (one.table, one.version) == (two.table, two.version)
    assert "uncertain by 18%" in " ".join(one.warnings)
    drawn = one.table.to_pylist()[1]
    assert (drawn["source"], drawn["assumed"], drawn["n_draws"]) == ("antenna_s11_real", False, 16)
    assert drawn["sigma"] == pytest.approx(0.031, rel=0.5)
    other = archive.budget(RECIPE, uncertainties=own, draws=2, seed=1, workers=1)
    assert other.table != archive.budget(RECIPE, uncertainties=own, draws=2, workers=1).table
    assert archive.reproduce(other.run, workers=1).ok


def test_a_budget_says_what_its_total_leaves_out(plain):
    warnings = " ".join(Archive(plain[0]).budget(RECIPE, draws=0).warnings)
    assert "leaves out beam" in warnings
    assert "leaves out lab_noise" in warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[antenna_s11_real]\nreel = 1e-4", "no key 'reel'"),
        ("[antena_s11_real]\nreal = 1e-4", "needs an input.*antenna_s11_real"),
        ("[antenna_s11_delay]\ndelay_ps = 1e-11", "check its unit"),
        ("[balun_loss]\nfraction = 10", "check its unit"),
        ("[beam]\ntemperature_k = 1", "takes one size, named fraction"),
        ("[ground]\ninput = 'ground'\nfraction = 0.1", "has no input 'ground'"),
        ("[total]\ninput = 'open'\ntemperature_k = 1", "the budget's own"),
        ("draws = 3", "must be a table"),
    ],
)
def test_a_slip_in_the_uncertainties_is_refused(plain, tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(ArchiveError, match=message):
        Archive(plain[0]).budget(RECIPE, uncertainties=tmp_path / "own.toml")


def test_a_run_that_calibrates_nothing_has_no_budget(plain):
    archive = Archive(plain[0])
    archive.run("b18-nightly")
    with pytest.raises(ArchiveError, match="run b18-recalibrated and make the budget of that"):
        archive.budget("b18-nightly")


def test_the_noise_waves_grow_degenerate_as_the_band_narrows(plain):
    archive = Archive(plain[0])
    panels = figures.noise_wave_bands(archive, RECIPE).axes[:3]
    titles = [axes.get_title("left").splitlines() for axes in panels]
    assert [title[0] for title in titles] == ["50-100 MHz", "55-95 MHz", "60-90 MHz"]
    assert titles[0][1:] == ["1.2 turning points per term", "condition number 2.9e+04"]
    matrices = [axes.images[0].get_array() for axes in panels]
    assert np.diff([abs(matrix[5:10, 10:]).mean() for matrix in matrices]).min() > 0
    query = f"""
        SELECT correlation FROM calibration_covariances
        WHERE run = '{RECIPE}' AND step = 'receiver'
            AND parameter = 't_cos_0' AND other = 't_sin_1'"""
    assert matrices[0][5, 11] == pytest.approx(value(archive, query), abs=1e-6)


def test_the_k_coefficients_are_those_of_the_legacy_reflections(plain, data):
    legacy = np.loadtxt(data / "b18/expected/s11_modelled.txt")
    legacy = legacy[(legacy[:, 0] >= 50) & (legacy[:, 0] <= 100)]
    cable, receiver = (legacy[:, n] + 1j * legacy[:, n + 1] for n in (5, 9))
    _, uncorrelated, *_ = figures.noise_wave_coefficients(Archive(plain[0]), RECIPE).axes
    expected = abs(cable / (1 - cable * receiver)) ** 2
    np.testing.assert_allclose(uncorrelated.lines[0].get_ydata(), expected, atol=1e-4)

"""The critics' models and the nights' noise on B18's real nights, through the installed command.

The targets come from NumPy and SciPy prototypes that share no code with the fitter.
"""

import json

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError, Spectra
from edges_archive.analysis.inference import Signal
from edges_archive.analysis.pipeline import steps
from edges_archive.release import figures
from tests.support import cli, columns, rows, value

SIMS = "Sims & Pober 2020: 7-term logpoly"
BEVINS = "Bevins et al. 2021: 11-term maxsmooth"
HILLS = "Hills et al. 2018: physical + flattened_gaussian"


@pytest.fixture(scope="module")
def nights(data, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("dip") / "archive", create=True)
    archive.ingest(data / "b18" / "nightly", workers=1)
    return archive


@pytest.fixture(scope="module")
def rivals(nights):
    cli("run", nights.path, "b18-rivals")
    found = {}
    query = "SELECT model, parameter, value, error FROM fits WHERE run = 'b18-rivals'"
    for model, parameter, number, error in rows(nights, query):
        found.setdefault(model, {}).update({parameter: number, f"{parameter} error": error})
    return found


@pytest.mark.parametrize(
    ("model", "rms_mk", "printed"),
    [
        (SIMS, 41.478, {}),
        (
            f"{SIMS} + flattened_gaussian",
            23.114,
            {"amplitude_k": "0.5434", "centre_mhz": "78.114", "width_mhz": "18.851"},
        ),
        (
            f"{SIMS} + damped_sinusoid",
            20.485,
            {"amplitude_k": "0.0573", "period_mhz": "12.388", "index": "-1.24"},
        ),
        (
            f"{SIMS} + flattened_gaussian + damped_sinusoid",
            19.723,
            {
                "amplitude_k": "0.56",
                "centre_mhz": "79.1",
                "width_mhz": "18.5",
                "damped_sinusoid.period_mhz": "11.26",
            },
        ),
        (BEVINS, 40.385, {}),
        (f"{BEVINS} + sinusoid", 20.04, {"amplitude_k": "0.0566", "period_mhz": "12.116"}),
        (
            f"{BEVINS} + flattened_gaussian",
            20.23,
            {"amplitude_k": "0.5394", "centre_mhz": "78.062", "width_mhz": "18.603"},
        ),
        (HILLS, 24.316, {"amplitude_k": "0.53976"}),
        ("Hills et al. 2018: 7-term linlog + sinusoid", 21.82, {}),
        (
            "Bradley et al. 2019: 2-term linlog + three resonances",
            20.736,
            {
                "centre_mhz": "73.63",
                "resonance_2.centre_mhz": "84.20",
                "resonance_3.centre_mhz": "112.6",
                "quality": "3.98",
                "resonance_2.quality": "3.73",
                "resonance_3.quality": "1.28",
            },
        ),
        (
            "SARAS 3 (Singh et al. 2022): 7-term linlog + fixed profile, 55-85 MHz",
            None,
            {"scale": "1.219", "scale error": "0.095"},
        ),
    ],
)
def test_each_rival_meets_its_target(rivals, model, rms_mk, printed):
    found = rivals[model]
    if rms_mk:
        assert 1e3 * found["rms_k"] == pytest.approx(rms_mk, abs=0.02)
    for name, text in printed.items():
        assert found[name] == pytest.approx(float(text), abs=10 ** -len(text.partition(".")[2]))


def test_the_rivals_coefficients_and_ranking(nights, rivals):
    scores = "FROM fit_scores WHERE run = 'b18-rivals'"
    physical = value(nights, f"SELECT foreground_coefficients {scores} AND model = '{HILLS}'")
    assert physical == pytest.approx([870.08, -0.36637, -0.50200, -0.08952, 799.18], rel=1e-4)
    smooth = value(nights, f"SELECT foreground_coefficients {scores} AND model = '{BEVINS}'")
    signs = [np.sign(np.polynomial.Polynomial(smooth).deriv(order)(1)) for order in range(2, 10)]
    assert signs == [1, -1] * 4
    ranked = columns(nights, f"SELECT model {scores} AND n_channels = 123 ORDER BY bic")["model"]
    assert ranked[[0, -1]].tolist() == [f"{SIMS} + damped_sinusoid", "5-term linphys"]
    drawn = [
        label.get_text() for label in figures.rivals(nights, "b18-rivals").axes[0].get_yticklabels()
    ]
    assert (len(drawn), drawn[-1]) == (len(rivals), "5-term linphys (86.7 mK)")
    without_a_paper = [model for model in ranked if ":" not in model]
    assert without_a_paper[0] == "5-term linlog + flattened_gaussian"


def test_with_the_nights_noise_b18s_model_does_not_describe_the_data(nights):
    done = cli("run", nights.path, "b18-nightly", "--name", "noise", "--set", "fit.noise=nights")
    assert "for 115 degrees of freedom: the model does not describe the data" in done.stdout
    ((chi2, dof),) = rows(nights, "SELECT chi2, dof FROM fit_scores WHERE run = 'noise'")
    assert (339 <= chi2 <= 346, dof) == (True, 115)
    query = "SELECT value, error FROM fits WHERE run = 'noise' AND parameter = 'amplitude_k'"
    assert rows(nights, query) == [(pytest.approx(0.52, abs=0.005), pytest.approx(0.010, abs=5e-4))]
    query = "FROM night_noise WHERE run = 'noise' AND error_k IS NOT NULL ORDER BY freq_mhz"
    noise = columns(nights, query)
    assert noise["error_k"][[0, -1]] == pytest.approx([0.025, 0.010], abs=0.001)
    assert 0.25 < noise["correlation"][0][0] < 0.30
    assert f"{chi2:.0f} for 115" in figures.fit_noise(nights, "noise").axes[0].get_title("left")


def test_a_posterior_reports_its_own_median_and_says_that_it_presses_on_a_bound(nights):
    settings = {"method": "posterior", "amplitude_prior_k": [0, 0.209], "live_points": 50}
    settings |= {"centre_mhz": 78.3, "width_mhz": 18.7}
    summary = nights.run(
        "b18-nightly", name="tight", settings={f"fit.{key}": one for key, one in settings.items()}
    )
    assert "presses on a bound of the prior of amplitude_k" in " ".join(summary.warnings)
    assert "amplitude_k: median 0.20" in str(summary)
    own = "WHERE run = 'tight' AND parameter = 'amplitude_k'"
    ((low, median, high, at_limit),) = rows(
        nights, f"SELECT low_95, median, high_95, at_limit FROM fit_quantiles {own}"
    )
    assert 0.19 < low < median < high < 0.209
    assert at_limit
    assert value(nights, f"SELECT value FROM fits {own}") == pytest.approx(median)
    assert value(nights, "SELECT min(signal_k) FROM fit_curves WHERE run = 'tight'") > -0.2091


def test_the_optimum_keeps_its_record_and_the_corrected_grid_has_a_new_version(nights):
    nights.run("b18-nightly", name="optimum", settings={"fit.method": "optimum"})
    nights.run("b18-nightly", name="grid")
    query = "SELECT p.step_version, settings FROM run_products r JOIN products p USING (product_id)"
    ((version, settings),) = rows(nights, f"{query} WHERE run = 'optimum' AND r.step = 'fit'")
    assert version == "1"
    assert not {"noise", "amplitude_k", "coefficients"} & json.loads(settings).keys()
    assert rows(nights, f"{query} WHERE run = 'grid' AND r.step = 'fit'")[0][0] == "2"


FREQ = np.linspace(51, 99, 97)
NOISE_K = np.random.default_rng(0).normal(0, 0.02, 97)
SPECTRUM = Spectra(FREQ, 1750 * (FREQ / 75) ** -2.55 + Signal().evaluate(FREQ) + NOISE_K)


@pytest.mark.parametrize(
    ("step", "settings", "warning"),
    [
        ("fit", {"foreground": {"basis": "poly", "terms": 9, "beta": -2}}, "beta has no effect"),
        ("fit", {"foreground": {"basis": "logpoly", "terms": 3, "spacing": 2}}, "spacing has no"),
        ("fit", {"period_mhz": 12}, "period_mhz has no effect"),
        ("fit", {"signal": {"shape": "gaussian", "quality": 2}}, "quality has no effect"),
        ("fit", {"rivals": [{"signal": "none", "flattening": 3}]}, "flattening has no effect"),
        ("fit", {"amplitude_prior_k": [0, 1]}, "amplitude_k bounds a best fit"),
        ("fit", {"foreground_prior_k": 1}, "foreground_prior_k has no effect"),
        ("fit", {"noise_k": 20}, "the noise is overstated"),
        ("fit", {"noise_k": 0.01}, "does not describe the data"),
        ("fit", {"rivals": [{"band_mhz": [110, 120]}]}, "has no fit: no channel from 110"),
        ("inject", {"signal": "sinusoid", "width_mhz": 3}, "width_mhz has no effect"),
        ("inject", {"centre_mhz": 780}, "nearly zero in every channel"),
        ("inject", {"width_mhz": 19e3}, "nearly constant"),
        ("inject", {"amplitude_k": 500}, "is in K"),
    ],
)
def test_a_doubtful_setting_gets_a_warning(step, settings, warning, caplog):
    getattr(steps, step)(SPECTRUM, **settings)
    assert warning in caplog.text


def test_a_fit_of_uncalibrated_spectra_gets_a_warning(caplog):
    steps.fit(SPECTRUM.replace(facts=SPECTRUM.facts.replace(level="approximate")))
    assert "not calibrated" in caplog.text


def test_a_fit_that_agrees_with_its_known_noise_gets_none(caplog):
    scores = steps.fit(SPECTRUM, noise_k=0.02)["fit_scores"]
    assert scores["chi2"] == pytest.approx(97 * scores["rms_k"] ** 2 / 0.02**2)
    assert (scores["dof"], caplog.text) == (89, "")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit.width_mhz": 19e6}, "width_mhz"),
        ({"fit.width_mhz": [0.01, 0.03]}, "too narrow"),
        ({"fit.noise": "nights", "fit.noise_k": 0.02}, "leave out noise_k"),
        ({"fit.method": "posterior", "fit.foreground.basis": "maxsmooth"}, "has no posterior"),
        ({"fit.coefficients": {"b7": 0}}, "b0 to b4"),
        ({"fit.signal": ["gaussian", "ripple"]}, "signal"),
        ({"fit.noise": "nights", "average_nights.skip": True}, "needs an average_nights step"),
    ],
)
def test_a_fit_with_no_meaning_is_refused(nights, settings, message):
    with pytest.raises(ArchiveError, match=message):
        nights.run("b18-nightly", name="wrong", settings=settings)

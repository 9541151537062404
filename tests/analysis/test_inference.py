"""Fits against B18's published curves, a table of independent fits, and known answers."""

import subprocess
import sys

import numpy as np
import pytest
from astropy import units

from edges_archive.analysis.inference import (
    Signal,
    SkyModel,
    fit_signal,
    recovered_fraction,
    sample_posterior,
)
from edges_archive.analysis.models import LinearModel

FREQ = np.linspace(51, 99, 97)
X = FREQ / 75
POWER_LAW = 1750 * X**-2.55
DIP = Signal(amplitude_k=0.4, centre_mhz=76.0, width_mhz=17.5)


@pytest.fixture(scope="module")
def figure(data):
    return np.loadtxt(data / "b18/expected/H2-final-average.csv", delimiter=",", skiprows=1).T


@pytest.fixture(scope="module")
def published(figure):
    return figure[0], figure[2], figure[1]


def noise(sigma_k, seed=0, size=FREQ.size):
    return np.random.default_rng(seed).normal(0, sigma_k, size)


def test_the_grid_gives_b18s_figure(figure, published):
    fit = fit_signal(*published)
    assert fit.parameters == {
        "amplitude_k": pytest.approx(0.53374, abs=5e-6),
        "centre_mhz": 78.137207,
        "width_mhz": 18.7,
        "flattening": 7,
    }
    assert fit.rms_k == pytest.approx(0.024645, abs=5e-7)
    assert fit.foreground_rms_k == pytest.approx(0.086680, abs=5e-7)
    assert fit.significance == pytest.approx(37.40, abs=0.005)
    assert (fit.n_channels, fit.n_parameters, fit.at_limit) == (123, 8, ())
    used = figure[1] > 0
    curves = np.array([fit.foreground_residuals_k, fit.residuals_k, fit.signal_k])
    np.testing.assert_allclose(curves[:, used], figure[3:6, used], rtol=0, atol=2e-5)
    assert np.isnan(fit.residuals_k[~used]).all()


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (SkyModel(), (0.5437, 78.329, 18.726, 7, 24.263)),
        (SkyModel(flattening=(4, 10)), (0.5466, 78.332, 18.736, 6.88, 24.261)),
        (
            SkyModel(foreground=LinearModel("linphys", 5), flattening=(4, 10)),
            (0.5530, 78.316, 18.744, 6.78, 24.107),
        ),
        (SkyModel(foreground=LinearModel("linlog", 5)), (0.5788, 78.186, 18.726, 7, 23.467)),
    ],
)
def test_optima_match_to_the_printed_digit(published, model, expected):
    fit = fit_signal(*published, model=model, method="optimum")
    found = [*fit.parameters.values(), 1e3 * fit.rms_k]
    assert tuple(map(round, found, (4, 3, 3, 2, 3))) == expected


@pytest.mark.parametrize("method", ["grid", "optimum"])
def test_a_sinusoid_rivals_the_dip(published, method):
    model = SkyModel("sinusoid", LinearModel("edgespoly", 6))
    fit = fit_signal(*published, model=model, method=method)
    found = (fit.parameters["period_mhz"], 1e3 * fit.parameters["amplitude_k"], 1e3 * fit.rms_k)
    assert tuple(map(round, found, (2, 0, 1))) == (12.27, 57, 26.3)


@pytest.mark.parametrize("shape", ["flattened_gaussian", "gaussian"])
def test_a_dip_has_its_depth_and_its_width_at_half_depth(shape):
    dip = Signal(shape, 500 * units.mK, 0.078 * units.GHz, 20)
    np.testing.assert_allclose(dip.evaluate([68, 78, 88]), [-0.25, -0.5, -0.25])


@pytest.mark.parametrize(
    "signal",
    [
        Signal(amplitude_k=0.3, centre_mhz=71.3, width_mhz=14.27),
        Signal("gaussian", 0.2, 80.1, 12.34),
        Signal("sinusoid", 0.06, period_mhz=9.876, phase_deg=-130),
    ],
)
def test_each_shape_is_recovered_over_the_physical_foreground(signal):
    b = [1700, -0.06, -0.02, 0.015, 12]
    sky = b[0] * X ** (-2.5 + b[1] + b[2] * np.log(X)) * np.exp(-b[3] / X**2) + b[4] / X**2
    model = SkyModel(signal.shape, "physical")
    fit = fit_signal(FREQ, sky + signal.evaluate(FREQ), model=model, method="optimum")
    assert fit.parameters == {k: pytest.approx(getattr(signal, k), 1e-4) for k in fit.parameters}
    np.testing.assert_allclose(fit.foreground_k, sky, rtol=0, atol=1e-4)
    assert fit.rms_k < 1e-6


def test_the_grid_equals_a_plain_search_on_uneven_weighted_channels():
    generator = np.random.default_rng(3)
    freq, weights = np.sort(generator.uniform(55, 95, 40)), generator.uniform(0.2, 3, 40)
    data = 1750 * (freq / 75) ** -2.55 + DIP.evaluate(freq) + noise(0.1, size=40)
    model = SkyModel(width_mhz=(16, 19), centre_mhz=(65, 85))
    trials = []
    for centre in freq[(freq >= 65) & (freq <= 85)]:
        for width in np.arange(160, 191) / 10:
            dip = Signal(amplitude_k=1, centre_mhz=centre, width_mhz=width).evaluate(freq)
            matrix = np.column_stack([dip, model.foreground.design(freq)]) * weights[:, None] ** 0.5
            solution, (squares,), *_ = np.linalg.lstsq(matrix, data * weights**0.5)
            trials += [(squares, solution[0], centre, width, 7)] * int(solution[0] > 0)
    fit = fit_signal(freq, data, weights, model=model)
    assert list(fit.parameters.values()) == pytest.approx(min(trials)[1:], rel=1e-6)
    assert fit.rms_k == pytest.approx((min(trials)[0] / weights.sum()) ** 0.5)


def test_errors_match_scipys_curve_fit():
    from scipy.optimize import curve_fit

    weights = np.linspace(0.5, 2, len(FREQ))
    data = POWER_LAW + DIP.evaluate(FREQ) + noise(0.02) / weights**0.5
    fit = fit_signal(FREQ, data, weights, method="optimum")
    basis = np.linalg.qr(fit.model.foreground.design(FREQ))[0]

    def sky(_, *p):
        return Signal("flattened_gaussian", *p[:3]).evaluate(FREQ) + basis @ p[3:]

    start = [0.4, 76, 17.5, *(POWER_LAW @ basis)]
    best, covariance = curve_fit(sky, FREQ, data, start, weights**-0.5, method="trf", jac="3-point")
    names = ["amplitude_k", "centre_mhz", "width_mhz"]
    np.testing.assert_allclose([fit.parameters[n] for n in names], best[:3], rtol=1e-4)
    np.testing.assert_allclose([fit.errors[n] for n in names], np.diag(covariance)[:3] ** 0.5, 1e-3)
    assert np.isnan(fit.errors["flattening"])


def test_bic_is_the_penalised_likelihood():
    from scipy.stats import norm

    data = POWER_LAW + DIP.evaluate(FREQ) + noise(0.02)
    for noise_k, count in ((None, 9), (0.03, 8)):
        fit = fit_signal(FREQ, data, noise_k=noise_k)
        likelihood = norm(0, noise_k or fit.rms_k).logpdf(fit.residuals_k).sum()
        assert fit.bic == pytest.approx(count * np.log(97) - 2 * likelihood)


def test_nan_is_a_flag():
    data, weights = POWER_LAW + DIP.evaluate(FREQ) + noise(0.02), np.ones(len(FREQ))
    weights[[3, 50]] = 0
    with_gaps = fit_signal(FREQ, np.where(weights, data, np.nan))
    assert with_gaps.parameters == fit_signal(FREQ, data, weights).parameters
    assert with_gaps.n_channels == 95


def test_the_evidence_matches_a_closed_form():
    """With the shape and the noise fixed, the integral over amplitude is Gaussian."""
    from scipy.stats import multivariate_normal

    sigma, foreground = 0.05, LinearModel("linlog", 2)
    data = X**-2.5 + DIP.evaluate(FREQ) + noise(sigma)
    basis = np.linalg.qr(foreground.design(FREQ))[0]
    density = multivariate_normal(cov=sigma**2 * np.eye(97) + data @ data * basis @ basis.T)
    amplitudes = np.linspace(0, 2, 2001)
    logs = density.logpdf(data - amplitudes[:, None] * DIP.evaluate(FREQ) / DIP.amplitude_k)
    weights = np.exp(logs - logs.max())
    model = SkyModel(foreground=foreground, centre_mhz=76, width_mhz=17.5)
    found = sample_posterior(FREQ, data, model=model, noise_k=sigma, live_points=150)
    assert found.log_evidence_error < 0.25
    assert found.log_evidence == pytest.approx(logs.max() + np.log(weights.mean()), abs=0.5)
    drawn = found.samples["amplitude_k"]
    assert drawn.mean() == pytest.approx(np.average(amplitudes, weights=weights), abs=0.002)
    bare = sample_posterior(FREQ, data, model=SkyModel("none", foreground), noise_k=sigma)
    assert (bare.samples, bare.log_evidence) == ({}, pytest.approx(density.logpdf(data)))


def test_the_posterior_of_b18s_spectrum_agrees_with_the_optimum(published):
    best = fit_signal(*published, method="optimum")
    samples = sample_posterior(*published, live_points=60).samples
    for name in ("amplitude_k", "centre_mhz", "width_mhz"):
        error = best.errors[name]
        assert samples[name].mean() == pytest.approx(best.parameters[name], abs=0.3 * error)
        assert samples[name].std() == pytest.approx(error, rel=0.2)
    assert samples["noise_k"].mean() == pytest.approx(0.025, abs=0.001)


def test_recovered_fraction():
    injected = DIP.evaluate(FREQ)
    assert recovered_fraction(FREQ, 0.9 * injected, signal=DIP) == pytest.approx((0.9, 0))
    shifted = 0.9 * injected + 1e-3 * POWER_LAW + noise(0.002)
    shifted[5] = np.nan
    assert abs(recovered_fraction(FREQ, shifted, signal=DIP)[0] - 0.9) > 1
    smooth = LinearModel("linlog", 3)
    fraction, error = recovered_fraction(FREQ, shifted, signal=DIP, foreground=smooth)
    assert 0.001 < error < 0.003
    assert fraction == pytest.approx(0.9, abs=3 * error)


def test_the_default_fit_imports_nothing_slow():
    code = (
        "import sys, numpy as np; from edges_archive.analysis.inference import fit_signal;"
        "f = np.arange(50., 100); fit_signal(f, 1e8 * f**-2.5);"
        "print({'scipy', 'numba', 'astropy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_signal(FREQ[:8], POWER_LAW[:8]), "8 parameters, too many for 8"),
        (lambda: fit_signal(FREQ, POWER_LAW * np.nan), "no channel"),
        (lambda: fit_signal(FREQ, POWER_LAW[1:]), "one length"),
        (lambda: fit_signal(FREQ[::-1], POWER_LAW), "increasing"),
        (lambda: fit_signal(FREQ, POWER_LAW, -X), "negative"),
        (lambda: fit_signal(FREQ, POWER_LAW, method="best"), "method"),
        (lambda: fit_signal(FREQ, POWER_LAW, noise_k=0), "noise_k"),
        (lambda: fit_signal(FREQ, POWER_LAW, model=SkyModel(centre_mhz=150)), "outside the data"),
        (lambda: fit_signal(FREQ, -X, model=SkyModel(foreground="physical")), "above zero"),
        (lambda: sample_posterior(FREQ, POWER_LAW, live_points=3), "live_points"),
        (lambda: sample_posterior(FREQ, POWER_LAW, amplitude_prior_k=(1, 0)), "amplitude_prior_k"),
        (lambda: SkyModel(width_mhz=(30, 10)), "width_mhz"),
        (lambda: SkyModel(flattening=0), "flattening must be positive"),
        (lambda: SkyModel(foreground="linphys"), "LinearModel or 'physical'"),
        (lambda: Signal("box"), "a signal is one of"),
        (lambda: Signal(width_mhz=-1), "width_mhz must be positive"),
        (lambda: recovered_fraction(FREQ, X, signal=Signal("none")), "zero in every"),
    ],
)
def test_nonsense_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

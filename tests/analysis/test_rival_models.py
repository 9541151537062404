"""Sums of signals, constrained foregrounds, priors and correlated noise, against other solvers."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from edges_archive.analysis.inference import (
    Component,
    Foreground,
    Prior,
    Signal,
    SkyModel,
    fit_signal,
    noise_from_nights,
    sample_posterior,
)
from edges_archive.analysis.models import LinearModel

FREQ = np.linspace(51, 99, 97)
X = FREQ / 75
POWER_LAW = 1750 * X**-2.55
DIP = Signal(amplitude_k=0.4, centre_mhz=76.0, width_mhz=17.5)
UNIT_DIP = DIP.evaluate(FREQ) / 0.4
LINLOG = LinearModel("linlog", 3, beta=-2.55)
SKY = POWER_LAW + DIP.evaluate(FREQ) + np.random.default_rng(0).normal(0, 0.02, 97)


def fixed_dip(**changes):
    return SkyModel(**{"foreground": LINLOG, "centre_mhz": 76, "width_mhz": 17.5} | changes)


@pytest.fixture(scope="module")
def published(data):
    table = np.loadtxt(data / "b18/expected/H2-final-average.csv", delimiter=",", skiprows=1).T
    return table[0], table[2], table[1]


def test_the_new_shapes_follow_their_formulas():
    wave = Signal("damped_sinusoid", 0.06, period_mhz=12, phase_deg=30, index=-1.5)
    expected = 0.06 * X**-1.5 * np.sin(2 * np.pi * (FREQ - 75) / 12 + np.pi / 6)
    np.testing.assert_allclose(wave.evaluate(FREQ), expected, atol=1e-15)
    expected = -2 * FREQ**3 * 74 / (FREQ**4 + 9 * (FREQ**2 - 74**2) ** 2)
    np.testing.assert_allclose(Signal("resonance", 2, 74, quality=3).evaluate(FREQ), expected)


def test_a_sum_is_recovered_over_logpoly_and_its_dip_keeps_the_plain_names():
    wave = Signal("damped_sinusoid", 0.06, period_mhz=8.3, phase_deg=-100, index=-1.5)
    terms = [7.4, -2.55, -0.1, 0.05]
    sky = np.exp(np.polyval(terms[::-1], np.log(X))) + DIP.evaluate(FREQ) + wave.evaluate(FREQ)
    model = SkyModel(["damped_sinusoid", "flattened_gaussian"], Foreground("logpoly", 4))
    fit = fit_signal(FREQ, sky, model=model)
    assert fit.method == "optimum"
    assert fit.parameters == pytest.approx(
        {
            "damped_sinusoid.amplitude_k": 0.06,
            "damped_sinusoid.period_mhz": 8.3,
            "damped_sinusoid.index": -1.5,
            "damped_sinusoid.phase_deg": -100,
            "amplitude_k": 0.4,
            "centre_mhz": 76,
            "width_mhz": 17.5,
            "flattening": 7,
        },
        rel=1e-5,
    )
    np.testing.assert_allclose(fit.foreground_coefficients, terms, atol=1e-7)


def test_maxsmooth_is_the_best_of_all_patterns_of_signs():
    """Each pattern is solved here as a bounded fit of the derivatives at the band's ends."""
    terms = 6
    data = 20 * X**-1.0 + np.sin(5 * X)
    powers = np.vander(X, terms, increasing=True)
    least = np.inf
    for signs in itertools.product((1, -1), repeat=terms - 2):
        # A monotonic derivative is nearest to zero at one end, which the next sign decides.
        rows = [np.eye(terms)[0], np.eye(terms)[1]]
        for order, (sign, following) in enumerate(itertools.pairwise([*signs, 1]), 2):
            end = X[0] if sign == following else X[-1]
            basis = [np.polynomial.Polynomial.basis(k).deriv(order)(end) for k in range(terms)]
            rows.append(sign * np.array(basis))
        bounds = ([-np.inf] * 2 + [0] * (terms - 2), np.inf)
        found = optimize.lsq_linear(powers @ np.linalg.inv(rows), data, bounds, "bvls")
        least = min(least, np.sqrt(2 * found.cost / len(X)))
    fit = fit_signal(FREQ, data, model=SkyModel("none", Foreground("maxsmooth", terms)))
    assert fit.rms_k == pytest.approx(least, rel=1e-6)
    assert fit.rms_k > 2 * LinearModel("poly", terms).fit(FREQ, data).rms


@pytest.mark.parametrize(
    ("terms", "band_mhz", "package_rms_mk"),
    [
        (11, (51, 99), 40.390),
        (7, (51, 99), 838.211),
        (9, (60, 99), 36.804),
        (8, (55, 85), 27.848),
        (10, (51, 90), 34.435),
    ],
)
def test_maxsmooth_agrees_with_the_package_of_that_name(published, terms, band_mhz, package_rms_mk):
    """The figures are those of maxsmooth 1.2.4, with fit_type="qp", which tries every pattern."""
    model = SkyModel("none", Foreground("maxsmooth", terms), band_mhz=band_mhz)
    fit = fit_signal(*published, model=model)
    assert 1e3 * fit.rms_k == pytest.approx(package_rms_mk, abs=0.02)
    polynomial = np.polynomial.Polynomial(fit.foreground_coefficients)
    x = published[0][np.isfinite(fit.residuals_k)] / 75
    for order in range(2, terms):
        values = polynomial.deriv(order)(x)
        assert min(values.max(), -values.min()) < 1e-6 * abs(values).max()


@pytest.mark.parametrize(("band_mhz", "rms_mk"), [((60, 99), 48.26), ((65, 95), 40.23)])
def test_the_physical_foreground_finds_its_lowest_minimum(published, band_mhz, rms_mk):
    """The figures are the lowest of 30 random starts of MINPACK."""
    fit = fit_signal(*published, model=SkyModel("none", "physical", band_mhz=band_mhz))
    assert 1e3 * fit.rms_k == pytest.approx(rms_mk, abs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        SkyModel(["resonance"] * 3, LinearModel("linlog", 2), band_mhz=(60, 99)),
        SkyModel(["flattened_gaussian", "sinusoid"], Foreground("logpoly", 6), band_mhz=(55, 95)),
    ],
    ids=str,
)
def test_other_starting_points_find_the_same_minimum(published, model, monkeypatch):
    first = fit_signal(*published, model=model)
    other_draws = np.random.default_rng(5)
    monkeypatch.setattr(np.random, "default_rng", lambda _: other_draws)
    second = fit_signal(*published, model=model)
    assert second.rms_k == pytest.approx(first.rms_k, abs=1e-7)
    assert second.parameters == pytest.approx(first.parameters, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "low", "high"),
    [
        ({"amplitude_k": (0, 0.2)}, {3: 0}, {3: 0.2}),
        ({"coefficients": {"b1": {"low": 0.5}}}, {1: 0.5}, {}),
        (
            {"coefficients": {"b2": (-9, -3)}, "amplitude_k": (0.1, 2)},
            {2: -9, 3: 0.1},
            {2: -3, 3: 2},
        ),
        ({"coefficients": {"b2": 1.0}}, {2: 1 - 1e-12}, {2: 1 + 1e-12}),
    ],
)
def test_bounds_match_scipys_bounded_least_squares(changes, low, high):
    design = np.column_stack([LINLOG.design(FREQ), UNIT_DIP])
    bounds = [low.get(k, -np.inf) for k in range(4)], [high.get(k, np.inf) for k in range(4)]
    expected = optimize.lsq_linear(design, SKY, bounds, "bvls").x
    fit = fit_signal(FREQ, SKY, model=fixed_dip(**changes))
    found = [*fit.foreground_coefficients, fit.parameters["amplitude_k"]]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert bool(fit.at_limit) == (fit.n_parameters == 4)


def test_normal_priors_give_the_closed_form():
    design = np.column_stack([LINLOG.design(FREQ), UNIT_DIP])
    precision = np.diag([0, 0, 1 / 0.05**2, 1 / 0.01**2])
    covariance = np.linalg.inv(design.T @ design / 0.02**2 + precision)
    expected = covariance @ (design.T @ SKY / 0.02**2 + precision @ [0, 0, 0.2, 0.3])
    model = fixed_dip(
        amplitude_k=Prior(mean=0.3, sigma=0.01), coefficients={"b2": Prior(mean=0.2, sigma=0.05)}
    )
    fit = fit_signal(FREQ, SKY, model=model, noise_k=0.02)
    found = [*fit.foreground_coefficients, fit.parameters["amplitude_k"]]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert fit.errors["amplitude_k"] == pytest.approx(covariance[3, 3] ** 0.5)


def test_a_prior_on_the_shape_and_a_fixed_term_of_logpoly_match_a_joint_fit():
    def residuals(p):
        foreground = np.exp(p[0] - 2.55 * np.log(X) + p[1] * np.log(X) ** 2)
        left = SKY - foreground - Signal("flattened_gaussian", *p[2:]).evaluate(FREQ)
        return np.append(left / 0.02, (p[3] - 77) / 0.1)

    start = [np.log(1750), 0, 0.4, 76, 17.5]
    expected = optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-14)
    model = SkyModel(
        foreground=Foreground("logpoly", 3),
        coefficients={"b1": -2.55},
        centre_mhz=Prior(mean=77, sigma=0.1),
    )
    fit = fit_signal(FREQ, SKY, model=model, noise_k=0.02)
    names = ["amplitude_k", "centre_mhz", "width_mhz"]
    np.testing.assert_allclose([fit.parameters[n] for n in names], expected.x[2:], rtol=1e-5)
    errors = np.diag(np.linalg.inv(expected.jac.T @ expected.jac))[2:] ** 0.5
    np.testing.assert_allclose([fit.errors[n] for n in names], errors, rtol=1e-2)
    assert (fit.foreground_coefficients[1], fit.n_parameters) == (-2.55, 5)


@pytest.mark.parametrize(
    "given", [{"amplitude_k": 0.06}, {"phase_deg": 170}, {"phase_deg": (90, 200)}]
)
def test_a_waves_amplitude_or_phase_can_be_given_alone(given):
    wave = Signal("sinusoid", 0.06, period_mhz=9.5, phase_deg=170)
    model = SkyModel(Component("sinusoid", **given), LINLOG)
    fit = fit_signal(FREQ, POWER_LAW + wave.evaluate(FREQ), model=model)
    assert list(fit.parameters.values()) == pytest.approx([0.06, 9.5, 170], rel=1e-5)


def test_a_covariance_gives_generalised_least_squares():
    sigma = np.linspace(0.03, 0.01, 97)
    covariance = np.outer(sigma, sigma) * 0.4 ** abs(np.arange(97) - np.arange(97)[:, None])
    used = np.arange(97) != 40
    design = np.column_stack([LINLOG.design(FREQ), UNIT_DIP])[used]
    inverse = np.linalg.inv(covariance[used][:, used])
    errors = np.linalg.inv(design.T @ inverse @ design)
    best = errors @ design.T @ inverse @ SKY[used]
    left = SKY[used] - design @ best
    fit = fit_signal(FREQ, SKY, used, model=fixed_dip(), covariance_k2=covariance)
    assert fit.parameters["amplitude_k"] == pytest.approx(best[3])
    assert fit.errors["amplitude_k"] == pytest.approx(errors[3, 3] ** 0.5)
    assert (fit.chi2, fit.dof) == (pytest.approx(left @ inverse @ left), 92)
    likelihood = stats.multivariate_normal(cov=covariance[used][:, used]).logpdf(left)
    assert fit.bic == pytest.approx(4 * np.log(96) - 2 * likelihood)


@pytest.mark.parametrize("n_nights", [5, 40])
def test_noise_from_nights_gives_a_fair_chi2_and_errors_that_cover(n_nights):
    generator = np.random.default_rng(1)
    chi2s, pulls = [], []
    for _ in range(80):
        white = generator.normal(size=(n_nights, 98))
        nights = POWER_LAW + DIP.evaluate(FREQ) + 0.1 / X * (white[:, 1:] + 0.3 * white[:, :-1])
        covariance = noise_from_nights(FREQ, nights, model=LINLOG).covariance_k2()
        fit = fit_signal(FREQ, nights.mean(axis=0), model=fixed_dip(), covariance_k2=covariance)
        chi2s.append(fit.chi2 / fit.dof)
        pulls.append((fit.parameters["amplitude_k"] - 0.4) / fit.errors["amplitude_k"])
    assert np.mean(chi2s) == pytest.approx(1, abs=0.06)
    assert np.std(pulls) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("method", ["grid", "optimum"])
@pytest.mark.parametrize("noise_k", [0.025, 0.002])
def test_every_error_covers_even_between_the_points_of_the_grid(method, noise_k):
    freq = 51.184 + 0.390625 * np.arange(123)
    truth = {"amplitude_k": 0.54, "centre_mhz": 78.33, "width_mhz": 18.75}
    sky = 1750 * (freq / 75) ** -2.55 + Signal(**truth).evaluate(freq)
    model = SkyModel(centre_mhz=(76, 81), width_mhz=(17, 21))
    generator = np.random.default_rng(2)
    pulls = []
    for _ in range(100):
        fit = fit_signal(freq, sky + generator.normal(0, noise_k, 123), model=model, method=method)
        pulls.append([abs(fit.parameters[key] - truth[key]) / fit.errors[key] for key in truth])
    within_one = np.mean(np.array(pulls) < 1, axis=0)
    assert (within_one > 0.59).all()
    assert (within_one < (0.92 if method == "grid" else 0.78)).all()
    assert (np.mean(np.array(pulls) < 2, axis=0) > 0.9).all()


def test_the_foregrounds_priors_set_the_evidence():
    """With the signal fixed, every normal prior integrates in closed form."""
    design, left = LINLOG.design(FREQ), SKY - DIP.evaluate(FREQ)
    means, sigmas = np.array([1750.1, 0.2, -0.1]), np.array([1.0, 0.5, 2.0])
    priors = {f"b{k}": Prior(mean=means[k], sigma=sigmas[k]) for k in range(3)}

    def evidence(**changes):
        model = fixed_dip(amplitude_k=0.4, **changes)
        return sample_posterior(FREQ, SKY, model=model, noise_k=0.02).log_evidence

    covariance = 0.02**2 * np.eye(97) + design * sigmas**2 @ design.T
    expected = stats.multivariate_normal(design @ means, covariance).logpdf(left)
    assert evidence(coefficients=priors) == pytest.approx(expected, abs=1e-5)
    covariance = 0.02**2 * np.eye(97) + design[:, 1:] * sigmas[1:] ** 2 @ design[:, 1:].T
    expected = stats.multivariate_normal(design @ [1750, 0.2, -0.1], covariance).logpdf(left)
    assert evidence(coefficients=priors | {"b0": 1750}) == pytest.approx(expected, abs=1e-5)
    gain = evidence(foreground_prior_k=1) - evidence(foreground_prior_k=100)
    assert gain == pytest.approx(3 * np.log(100), abs=1e-3)


def test_a_bounded_coefficient_is_sampled():
    model = fixed_dip(amplitude_k=0.4, coefficients={"b2": (-1, 1)})
    found = sample_posterior(FREQ, SKY, model=model, noise_k=0.02, live_points=80)
    linear = LINLOG.fit(FREQ, SKY - DIP.evaluate(FREQ), 0.02**-2)
    error = linear.covariance[2, 2] ** 0.5
    assert found.quantiles["b2"].median == pytest.approx(linear.coefficients[2], abs=0.3 * error)
    assert found.samples["b2"].std() == pytest.approx(error, rel=0.25)
    assert (found.at_limit, found.missed_best) == ((), False)


def test_a_posterior_stays_within_its_prior_and_says_that_it_presses():
    found = sample_posterior(
        FREQ, SKY, model=fixed_dip(), noise_k=0.02, amplitude_prior_k=(0, 0.209), live_points=60
    )
    assert (
        0.2 < found.quantiles["amplitude_k"].low_95 < found.quantiles["amplitude_k"].high_95 < 0.209
    )
    assert found.at_limit == ("amplitude_k",)
    assert found.best.parameters["amplitude_k"] == pytest.approx(0.209)


def test_a_sampler_that_misses_the_best_fit_is_noticed(monkeypatch):
    stray = np.random.default_rng(0).normal(0.1, 0.01, (50, 1)), 0.0, 0.1
    monkeypatch.setattr(
        "edges_archive.analysis.inference._posterior._run_sampler", lambda *_: stray
    )
    assert sample_posterior(FREQ, SKY, model=fixed_dip(), noise_k=0.02).missed_best


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SkyModel([]), "empty list"),
        (lambda: SkyModel(coefficients={"b5": 0}), "b0 to b4, not 'b5'"),
        (lambda: SkyModel(width_mhz=Prior(low=5)), "both a low and a high"),
        (lambda: SkyModel([Component("gaussian", "a"), Component("sinusoid", "a")]), "same name"),
        (lambda: Prior(mean=1), "both mean and sigma"),
        (lambda: Prior(0, 1, log=True), "positive low"),
        (lambda: Foreground("maxsmooth", 30), "at most 15"),
        (lambda: fit_signal(FREQ, SKY, model=SkyModel(width_mhz=19e3)), "far wider"),
        (lambda: fit_signal(FREQ, SKY, model=SkyModel(width_mhz=0.019)), "too narrow"),
        (lambda: fit_signal(FREQ, SKY, model=SkyModel("resonance", centre_mhz=0.07)), "outside"),
        (lambda: fit_signal(FREQ, SKY, covariance_k2=np.ones((97, 97))), "positive definite"),
        (lambda: fit_signal(FREQ, SKY, covariance_k2=np.eye(97), noise_k=1), "not both"),
        (lambda: noise_from_nights(FREQ, [SKY, SKY]), "at least 3"),
        (
            lambda: sample_posterior(FREQ, SKY, model=SkyModel("none", Foreground("maxsmooth", 5))),
            "has no posterior",
        ),
        (
            lambda: sample_posterior(FREQ, SKY, model=fixed_dip(amplitude_k=Prior(low=0))),
            "needs two limits",
        ),
    ],
)
def test_nonsense_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

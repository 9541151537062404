import msgspec
import numpy as np
import pytest
from astropy import units

from edges_archive.analysis.models import LinearModel

FREQ = np.linspace(50, 100, 300)
X = FREQ / 75
LN = np.log(X)
PHASE = 2 * np.pi * (FREQ - 50) / 75
SKY = 1750 * X**-2.5 + np.sin(FREQ / 3)

BASES = [
    (LinearModel("poly", 3), [X**0, X, X**2]),
    (LinearModel("poly", 3, spacing=0.5, offset=-1), [X**-1, X**-0.5, X**0]),
    (LinearModel("poly", 3, axis="ln"), [X**0, LN, LN**2]),
    (LinearModel("poly", 2, axis="log10", reference_mhz=1), [X**0, np.log10(FREQ)]),
    (LinearModel("poly", 2, axis="unit"), [X**0, (FREQ - 50) / 50]),
    (LinearModel("poly", 2, axis="centred"), [X**0, (FREQ - 75) / 25]),
    (LinearModel("edgespoly", 3), [X**-2.5, X**-1.5, X**-0.5]),
    (LinearModel("linlog", 3, beta=-2.55), [X**-2.55 * LN**k for k in range(3)]),
    (LinearModel("linphys", 5), [X**-2.5, X**-2.5 * LN, X**-2.5 * LN**2, X**-4.5, X**-2]),
    (LinearModel("linphys", 4), [X**-2.5, X**-2.5 * LN, X**-2.5 * LN**2, X**-4.5]),
    (LinearModel("fourier", 4), [X**0, np.cos(PHASE), np.sin(PHASE), np.cos(2 * PHASE)]),
    (LinearModel("fourier", 2, origin_mhz=0, period_mhz=75), [X**0, np.cos(2 * np.pi * X)]),
]


@pytest.mark.parametrize(("model", "terms"), BASES)
def test_a_weighted_fit_equals_numpys_on_the_terms_written_out(model, terms):
    design, weights = np.transpose(terms), np.random.default_rng(0).uniform(0.1, 5, len(FREQ))
    expected = np.linalg.lstsq(design * weights[:, None] ** 0.5, SKY * weights**0.5)[0]
    fit = model.fit(FREQ, SKY, weights)
    np.testing.assert_allclose(model.design(FREQ), design, rtol=0, atol=1e-12)
    np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-7)
    np.testing.assert_allclose(fit.residuals, SKY - design @ expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.evaluate(FREQ[40:45]), fit.fitted[40:45], rtol=1e-11)
    root = np.linalg.pinv(design * weights[:, None] ** 0.5)
    np.testing.assert_allclose(fit.covariance, root @ root.T, rtol=1e-6, atol=1e-14)
    assert fit.rms == pytest.approx(np.sqrt(np.average(fit.residuals**2, weights=weights)))


def test_values_that_are_not_finite_get_no_weight_row_by_row():
    model, rows = LinearModel("linlog", 5), np.array([SKY, SKY, SKY])
    rows[1, 10:30], rows[2, 10:30] = np.nan, 1e9
    weights = np.ones(rows.shape)
    weights[2, 10:30] = np.nan
    fit = model.fit(FREQ, rows, weights)
    kept = np.isfinite(rows[1])
    without = model.fit(FREQ[kept], SKY[kept])
    np.testing.assert_allclose(fit.fitted[0], model.fit(FREQ, SKY).fitted, rtol=1e-13)
    np.testing.assert_allclose(fit.fitted[1:], [without.evaluate(FREQ)] * 2, rtol=1e-12)
    np.testing.assert_allclose(fit.rms[1:], without.rms)
    assert fit.covariance.shape == (3, 5, 5)


def test_forty_powers_follow_a_curve_to_rounding():
    assert abs(LinearModel("poly", 40).fit(FREQ, SKY).residuals).max() < 1e-10


def test_a_fit_stays_exact_when_most_of_the_band_has_no_weight():
    curve = np.polynomial.polynomial.polyval(X, np.arange(1.0, 10))
    fit = LinearModel("poly", 9).fit(FREQ, curve, FREQ < 62)
    assert abs(fit.residuals[FREQ < 62]).max() < 1e-10


def test_complex_data_and_quantities():
    model = LinearModel("fourier", 9, period_mhz=0.08 * units.GHz, range_mhz=[50, 100] * units.MHz)
    fit = model.fit(FREQ / 1000 * units.GHz, SKY + 1j * X)
    plain = LinearModel("fourier", 9, period_mhz=80).fit(FREQ, [SKY, X]).fitted
    np.testing.assert_allclose(fit.fitted, plain[0] + 1j * plain[1], rtol=1e-10)


def test_a_model_is_written_in_toml():
    text = 'basis = "linlog"\nterms = 3\nbeta = -2.55'
    assert msgspec.toml.decode(text, type=LinearModel) == LinearModel("linlog", 3, -2.55)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearModel("spline", 3), "basis must be one of"),
        (lambda: LinearModel("poly", 0), "at least 1"),
        (lambda: LinearModel("linphys", 6), "only 5 terms"),
        (lambda: LinearModel("poly", 3, spacing=0), "spacing of 0"),
        (lambda: LinearModel("linlog", 3, beta=np.nan), "beta must be finite"),
        (lambda: LinearModel("fourier", 3, period_mhz=-1), "period_mhz must be positive"),
        (lambda: LinearModel("fourier", 3, range_mhz=(2, 1)), "range_mhz"),
        (lambda: LinearModel("poly", 9).fit(FREQ[:8], SKY[:8]), "more terms than the 8 channels"),
        (lambda: LinearModel("poly", 9).fit(FREQ, SKY, FREQ < 51), "than the 6 usable channels"),
        (lambda: LinearModel("poly", 2).fit(FREQ, [SKY, SKY * np.nan]), "0 usable .* in row 1"),
        (lambda: LinearModel("linphys", 5, beta=-2).fit(FREQ, SKY), "linphys model is singular"),
        (lambda: LinearModel("poly", 25).fit(FREQ, SKY, FREQ < 55), "singular on the 30 channels"),
        (lambda: LinearModel("linlog", 2).design([0, 1]), "undefined at 0 MHz"),
        (lambda: LinearModel("poly", 2).design([np.nan]), "finite frequencies"),
        (lambda: LinearModel("poly", 2).fit(FREQ, SKY, -1), "negative"),
        (lambda: LinearModel("poly", 2).fit(FREQ, SKY, [1, 2]), "weights have shape"),
        (lambda: LinearModel("poly", 2).fit(FREQ, SKY[1:]), "data has shape"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Sums of linear models, against a plain least-squares solution."""

import numpy as np
import pytest

from edges_archive.analysis import Spectra
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import steps

FREQ = np.linspace(50, 100, 101)
X = FREQ / 75
ANGLE = 2 * np.pi * (FREQ - 75) / 12.5
RIPPLE = LinearModel("fourier", 3, origin_mhz=75, period_mhz=12.5)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (
            LinearModel("linlog", 2) + RIPPLE,
            [X**-2.5, X**-2.5 * np.log(X), X**0, np.cos(ANGLE), np.sin(ANGLE)],
        ),
        (LinearModel("poly", 2) + RIPPLE, [X**0, X, np.cos(ANGLE), np.sin(ANGLE)]),
        (
            RIPPLE + LinearModel("poly", 3) + LinearModel("linlog", 1),
            [X**0, np.cos(ANGLE), np.sin(ANGLE), X, X**2, X**-2.5],
        ),
    ],
)
def test_a_sum_has_the_terms_of_its_parts_and_one_constant(model, columns):
    design = np.column_stack(columns)
    generator = np.random.default_rng(0)
    data, weights = generator.normal(size=101), generator.uniform(0.5, 2, 101)
    root = np.sqrt(weights)
    expected = np.linalg.lstsq(design * root[:, None], data * root)[0]
    fit = model.fit(FREQ, data, weights)
    assert model.n_terms == len(columns)
    np.testing.assert_allclose(model.design(FREQ), design, atol=1e-12)
    np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-7)
    np.testing.assert_allclose(fit.evaluate(FREQ[:5]), design[:5] @ expected, atol=1e-9)
    covariance = np.linalg.inv(design.T * weights @ design)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)


def test_parts_that_overlap_are_refused():
    with pytest.raises(ValueError, match=r"3-term linlog \+ 2-term linlog model is singular"):
        (LinearModel("linlog", 3) + LinearModel("linlog", 2)).fit(FREQ, X)


def test_a_step_takes_a_sum_as_a_table():
    spectra = Spectra(FREQ, 1700 * X**-2.5 + 0.1 * np.sin(ANGLE))
    ripple = {"basis": "fourier", "terms": 3, "period_mhz": 12.5}
    fitted = steps.fit_model(spectra, model={"basis": "linlog", "terms": 1, "plus": [ripple]})
    assert abs(fitted.residuals).max() < 1e-9


@pytest.mark.parametrize("basis", ["poly", "edgespoly", "linlog", "linphys", "fourier"])
@pytest.mark.parametrize("axis", ["ratio", "unit"])
def test_a_setting_is_called_unused_exactly_if_it_changes_no_term(basis, axis):
    base = {"basis": basis, "terms": 3, "axis": axis, "range_mhz": (40, 110)}
    others = {"beta": -2, "spacing": 2, "offset": 1, "reference_mhz": 60, "origin_mhz": 3}
    others |= {"period_mhz": 30, "range_mhz": (30, 120)}
    design = LinearModel(**base).design(FREQ)
    for key, value in others.items():
        changed = LinearModel(**base | {key: value})
        assert (key in changed.unused_fields()) == np.array_equal(changed.design(FREQ), design), key

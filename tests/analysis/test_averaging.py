"""Averages, bins and their noise, against simulations and the existing pipelines."""

import numpy as np
import pytest
from astropy import units

from edges_archive.analysis.averaging import (
    LstBins,
    RunningAverage,
    average,
    bin_boxcar,
    bin_gaussian,
    radiometer_noise_k,
    scatter,
    weights,
)
from edges_archive.analysis.models import LinearModel
from tests.support import read_csv

FREQ = np.linspace(50, 100, 256)
SKY = (FREQ / 75) ** -2.5
POWER_LAW = LinearModel("linlog", 3)


@pytest.mark.parametrize(
    ("weighting", "expected", "mean"),
    [
        ("flagged_samples", [1, 3, 0, 0, 0], (10 + 60) / 4),
        ("flags", [1, 1, 0, 1, 0], (10 + 20 + 80) / 3),
        ("flagged_uniform", [1, 1, 0, 0, 0], 15),
        ("samples", [1, 3, 4, 0, 0], (10 + 60 + 160) / 8),
        ("uniform", [1, 1, 1, 1, 0], 150 / 4),
    ],
)
def test_the_five_weightings_over_time_and_frequency(weighting, expected, mean):
    data, counts = np.array([10, 20, 40, 80, np.nan]), np.array([1, 3, 4, 0, 5])
    flagged = np.array([0, 0, 1, 0, 0], bool)
    assert weights(data, counts, flagged, weighting).tolist() == expected
    # A clean second channel keeps each row from being wholly rejected.
    rows = [np.column_stack([a, b]) for a, b in ((data, data * 0), (counts, [1] * 5))]
    over_time = average(*rows, np.outer(flagged, [1, 0]), weighting=weighting)
    over_channels = bin_boxcar(np.arange(5), data, counts, flagged, factor=5, weighting=weighting)
    for result in (over_time, over_channels):
        assert (result.data[0], result.nsamples[0]) == (pytest.approx(mean), 4)


def test_flags_make_false_structure_in_the_plain_average_but_not_in_ours():
    t75 = np.linspace(1600, 1900, 40)[:, None]
    flagged = np.random.default_rng(0).random((40, 256)) < 0.1
    data = np.where(flagged, 1e5, t75 * SKY)
    model = POWER_LAW.fit(FREQ, data, ~flagged).fitted
    plain, ours = average(data, 1, flagged), average(data, 1, flagged, model)
    assert POWER_LAW.fit(FREQ, plain.data).rms > 3
    assert abs(ours.data - 1750 * SKY).max() < 1e-9
    assert np.array_equal(ours.nsamples, (~flagged).sum(axis=0))


@pytest.mark.parametrize("method", [bin_boxcar, bin_gaussian])
def test_flags_do_not_bias_bins_that_have_a_model(method):
    flagged = np.random.default_rng(1).random(256) < 0.2
    truth = method(FREQ, 2000 * SKY, model=2000 * SKY, factor=8).data
    assert abs(method(FREQ, 2000 * SKY, 1, flagged, factor=8).data - truth).max() > 5
    assert abs(method(FREQ, 2000 * SKY, 1, flagged, 2000 * SKY, factor=8).data - truth).max() < 1e-9


def test_rejected_rows_and_values_that_are_not_finite_enter_no_sum():
    data = np.array([[1, np.inf, 1], [3, 3, -np.inf], [500, 500, 500], [np.nan] * 3])
    model = np.array([[1.0], [3], [500], [np.nan]])
    result = average(data, [[1], [1], [1], [np.nan]], [[0], [0], [1], [0]], model)
    assert result.data.tolist() == [2, 2, 2]
    assert result.nsamples.tolist() == [2, 1, 1]
    nothing = average(data[3:])
    assert np.isnan(nothing.data).all()
    assert not nothing.nsamples.any()


def test_a_running_average_does_not_depend_on_the_blocks():
    data = np.random.default_rng(2).normal(2000, 50, (30, 256))
    data[17, 5] = np.nan
    running = RunningAverage(256)
    for block in np.array_split(data, 7):
        running.add(block)
    assert np.array_equal(running.result().data, average(data * units.K).data)
    assert np.allclose(running.result().data, np.nanmean(data, axis=0), rtol=1e-14, atol=0)


def test_scatter_is_the_textbook_one_and_honest_under_uneven_weights():
    rng = np.random.default_rng(3)
    noise, weight = rng.normal(size=(40, 4000)), rng.uniform(0.5, 2, (40, 1))
    spread, error = scatter(noise)
    assert np.allclose(spread, noise.std(axis=0, ddof=1))
    assert np.allclose(error, spread / 40**0.5)
    found = average(noise, weight).data.std()
    assert np.sqrt(np.mean(scatter(noise, weight)[1] ** 2)) == pytest.approx(found, rel=0.04)
    assert np.isnan(scatter(noise[:1])).all()


def test_boxcar_drops_a_last_incomplete_group():
    binned = bin_boxcar(np.arange(10) * units.GHz, np.arange(20.0).reshape(2, 10), factor=4)
    assert binned.freq_mhz.tolist() == [1500, 5500]
    assert binned.data.tolist() == [[1.5, 5.5], [11.5, 15.5]]


@pytest.mark.parametrize("day", [250, 251, 252])
@pytest.mark.parametrize("program", ["peer", "legacy"])
def test_gaussian_bins_match_both_pipelines_given_their_flags(data, day, program):
    given = read_csv(data / "synthetic-field" / f"2016_{day}_average.csv")
    expected = read_csv(data / "synthetic-field" / f"2016_{day}_binned.csv")
    freq, flags = given["channel"] * 200 / 32768, given[f"{program}_flag"]
    rules = {"first": 0, "reflag_channels": 1, "reflag_fraction": 0.25}
    binned = bin_gaussian(freq, given[f"{program}_t_k"], 1, flags, factor=8, **rules)
    assert abs(binned.freq_mhz - expected["freq_mhz"]).max() < 1e-6
    assert np.array_equal(binned.nsamples == 0, expected[f"{program}_flag"])
    assert np.nanmax(abs(binned.data - expected[f"{program}_t_k"])) < 1e-5


def test_the_two_reflagging_rules():
    flagged = np.zeros(256, bool)
    flagged[[16, *range(44, 53), *range(85, 93), *range(97, 104), *range(105, 120)]] = True
    flagged[:5] = True

    def lost(**rule):
        binned = bin_gaussian(FREQ, SKY, 1, flagged, factor=8, first=0, **rule)
        assert np.array_equal(np.isnan(binned.data), binned.nsamples == 0)
        return (8 * np.flatnonzero(binned.nsamples == 0)).tolist()

    assert lost() == []
    assert lost(reflag_channels=1) == [0, 16, 48, 88, 112]
    assert lost(reflag_channels=9) == [0, 48, 112]
    assert lost(reflag_fraction=0.25) == [0, 48, 104, 112]


def test_gaussian_counts_and_correlation_for_white_noise():
    binned = bin_gaussian(FREQ, SKY, 3, factor=8)
    assert binned.freq_mhz[0] == FREQ[4]
    assert binned.nsamples[16] == pytest.approx(3 * 12.07, abs=0.02)
    variance, correlation = binned.noise()
    assert (variance, correlation[0]) == (pytest.approx(1), pytest.approx(0.25, abs=0.003))
    assert bin_boxcar(FREQ, SKY, factor=8).noise([0.5])[0] == pytest.approx(1 + 7 / 8)


@pytest.mark.parametrize("method", [bin_boxcar, bin_gaussian])
def test_covariance_matches_a_simulation_with_flags_and_correlated_channels(method):
    rng = np.random.default_rng(4)
    white = rng.normal(size=(20000, 66))
    sigma, flagged = np.linspace(1, 3, 64), rng.random(64) < 0.3
    flagged[16:24] = True
    noise = sigma * (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]) / 6**0.5
    found = np.cov(method(FREQ[:64], noise, 1, flagged, factor=8).data.T)
    predicted = method(FREQ[:64], noise[0], 1, flagged, factor=8).covariance(sigma, [2 / 3, 1 / 6])
    assert np.array_equal(np.isnan(found), np.isnan(predicted))
    assert np.nanmax(abs(found - predicted) / np.sqrt(np.outer(*[found.diagonal()] * 2))) < 0.04


def test_radiometer_noise_matches_a_simulated_switch():
    system = np.array([3000, 300, 1300])[:, None] + 80
    source, load, noise = system * np.random.default_rng(5).normal(1, 1e-3, (3, 40000))
    options = {"channel_width_mhz": 100 * units.kHz, "integration_s": 10, "receiver_k": 80}
    assert radiometer_noise_k(3000, **options) == pytest.approx(source.std(), rel=0.02)
    switched = radiometer_noise_k(3000, [4, 0], switched_k=(300, 1000), **options)
    found = (1000 * (source - load) / (noise - load)).std()
    assert switched[0] == pytest.approx(found / 2, rel=0.02)
    assert np.isnan(switched[1])


def test_lst_bins_wrap_and_include_their_lower_edge():
    bins = LstBins(2, 23, 4 * units.hourangle)
    assert bins.centres_hours.tolist() == [0, 2]
    assert bins.index([22.99, 23, 0.99, 1, 2.99, 3, np.nan]).tolist() == [-1, 0, 0, 1, 1, -1, -1]
    assert len(LstBins(0.1)) == len(LstBins(0.1, 6, 6)) == 240
    assert LstBins(0.1).index([0.3, 0.7]).tolist() == [3, 7]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LstBins(3, 23, 1), "no whole bin"),
        (lambda: LstBins(0), "no whole bin"),
        (lambda: LstBins(1, 25), "from 0 to 24"),
        (lambda: weights(SKY, weighting="best"), "weighting must be one of"),
        (lambda: average(SKY, -1), "must not be negative"),
        (lambda: average(SKY, flagged=[True, False]), "flagged has shape"),
        (lambda: RunningAverage(3).add(SKY), "not 3 channels"),
        (lambda: bin_boxcar(FREQ, SKY, factor=300), "more than the 256 channels"),
        (lambda: bin_boxcar(FREQ, SKY, factor=0), "at least 1"),
        (lambda: bin_boxcar(FREQ, SKY[1:], factor=2), "but there are 256"),
        (lambda: bin_boxcar(FREQ, [SKY, SKY], factor=2).covariance(1), "one spectrum"),
        (lambda: bin_boxcar(FREQ, SKY, factor=2).noise([2]), "from -1 to 1"),
        (lambda: bin_gaussian(FREQ, SKY, factor=8, first=8), "first must be"),
        (lambda: bin_gaussian(FREQ, SKY, factor=8, reach=-1), "reach must"),
        (lambda: bin_gaussian(FREQ, SKY, factor=8, reflag_channels=4), "must be odd"),
        (lambda: bin_gaussian(FREQ, SKY, factor=8, reflag_fraction=2), "from 0 to 1"),
        (lambda: radiometer_noise_k(1, channel_width_mhz=0, integration_s=1), "positive"),
    ],
)
def test_nonsense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()

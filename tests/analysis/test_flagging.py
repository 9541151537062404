"""The flagging functions, against the existing pipelines, SciPy and simulations."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from scipy import ndimage

from edges_archive.analysis import averaging, flagging
from edges_archive.analysis.flagging import Smoother
from edges_archive.analysis.flagging._smoothers import on_pass, sigma, smooth
from edges_archive.analysis.models import LinearModel
from tests.analysis import rfi_rates
from tests.support import read_csv

FREQ = np.linspace(50, 100, 1000)
SKY = 2000 * (FREQ / 75) ** -2.5
NOISE = np.random.default_rng(0).normal(size=1000)
LINLOG = LinearModel("linlog", 3)
FLAT = Smoother(LinearModel("poly", 1))
KERNELS = [Smoother(kernel=kernel, width=101) for kernel in ("gaussian", "box", "median")]


def with_lines(data, lines):
    data = data.copy()
    data[list(lines)] += list(lines.values())
    return data


def where(flags):
    return np.flatnonzero(flags).tolist()


@pytest.fixture(scope="module", params=[250, 251, 252])
def day(data, request):
    table = read_csv(data / "synthetic-field" / f"2016_{request.param}_average.csv")
    return table["channel"] * 200 / 32768, table


def test_sliding_flags_are_the_peers_and_close_to_legacys(day):
    freq, table = day
    flags = flagging.sliding_rfi(freq, table["peer_t_k"])
    assert np.array_equal(flags, table["peer_flag"])
    assert np.count_nonzero(flags != table["legacy_flag"]) <= 150


@pytest.mark.parametrize(
    ("column", "noise"),
    [
        ("general_log_flag", Smoother(LinearModel("fourier", 5))),
        ("general_median_flag", Smoother(kernel="median", width=401)),
    ],
)
def test_iterative_flags_are_the_peers(day, column, noise):
    freq, table = day
    flags = flagging.iterative_rfi(freq, table["peer_t_k"], **rfi_rates.GENERAL | {"noise": noise})
    assert np.array_equal(flags, table[column])


def test_sliding_watershed_grows_with_height_and_is_skipped_at_the_edge():
    data = with_lines(SKY + NOISE, {2: 12, 300: 12, 500: -50, 700: 100})
    flags = flagging.sliding_rfi(FREQ, data, model=LINLOG, threshold=4.5)
    assert where(flags) == [2, *range(296, 305), *range(692, 709)]


def test_sliding_sums_survive_a_spike_a_billion_times_the_noise():
    data = with_lines(SKY + 1e-3 * NOISE, {300: 1e6, 600: 0.008})
    model = LinearModel("linlog", 1)
    flags = flagging.sliding_rfi(FREQ, data, np.arange(1000) != 299, model=model, threshold=4.5)
    assert flags[[300, 600]].all()
    assert not flags[620:].any()


def sliding(data, weights=None):
    return flagging.sliding_rfi(FREQ, data, weights, model=LINLOG, threshold=5, watershed=())


def iterative(data, weights=None, **options):
    options = {"baseline": Smoother(LINLOG), "noise": FLAT} | options
    return flagging.iterative_rfi(FREQ, data, weights, **options)


def waterfall(data, weights=None):
    flags, _ = flagging.waterfall_rfi(FREQ, data, weights, model=LINLOG, threshold=5)
    return flags.reshape(np.shape(data))


@pytest.mark.parametrize("flagger", [sliding, iterative, waterfall])
def test_gaps_stay_flagged_and_do_not_spread(flagger):
    data = with_lines(SKY + NOISE, {10: np.nan, 20: np.inf, 30: 1e9, 40: 20})
    weights = np.ones((2, 1000))
    weights[0, [30, *range(400, 700)]], weights[1, 2:] = 0, 0
    flags = flagger(np.array([data, data]) * units.K, weights)
    assert where(flags[0]) == [10, 20, 30, 40, *range(400, 700)]
    assert flags[1].all()
    assert flagger(SKY * np.nan).all()


@pytest.mark.parametrize("flagger", [sliding, iterative, waterfall])
def test_rounding_is_not_interference(flagger):
    assert not flagger(SKY).any()
    assert not flagger(SKY * 0).any()


@pytest.mark.parametrize("baseline", [FLAT, *KERNELS])
@pytest.mark.parametrize("noise", [FLAT, *KERNELS])
def test_every_pair_of_smoothers_finds_the_lines(baseline, noise):
    data = with_lines(300 + NOISE, {200: 15, 201: 30, 777: 12})
    assert where(iterative(data, baseline=baseline, noise=noise, threshold=6)) == [200, 201, 777]


@pytest.mark.parametrize("mode", ["nearest", "constant"])
def test_kernels_are_scipys(mode):
    weights = (np.arange(1000) % 7 > 0) * 1.0
    kernels = [replace(one, repeat_edges=mode == "nearest") for one in KERNELS]
    gaussian, box, median = (smooth(one, FREQ, NOISE, weights) for one in kernels)
    for ours, run in (
        (box, lambda x: ndimage.uniform_filter1d(x, 101, mode=mode)),
        (gaussian, lambda x: ndimage.gaussian_filter1d(x, 101 / 2.35482, mode=mode, radius=202)),
    ):
        assert np.allclose(ours, run(NOISE * weights) / run(weights), rtol=0, atol=1e-7)
    gapped = np.where(weights > 0, NOISE, np.nan)
    assert np.allclose(median, ndimage.generic_filter(gapped, np.nanmedian, 101, mode="reflect"))


@pytest.mark.parametrize("smoother", [FLAT, *KERNELS])
def test_each_noise_model_recovers_sigma(smoother):
    noise = np.random.default_rng(1).normal(0, 3, 20000)
    found = sigma(smoother, np.linspace(50, 100, 20000), noise, np.ones(20000))
    assert found.mean() == pytest.approx(3, rel=0.03)


def test_suspect_channels_help_the_first_pass_and_are_then_reconsidered():
    data = SKY + NOISE + 30 * (FREQ > 88) * (np.arange(1000) % 4 > 0)
    truth = where(data - SKY > 20)
    assert where(iterative(data)) != truth
    assert where(iterative(data, suspect=FREQ > 88)) == truth


def test_early_thresholds_and_smoothers_leave_no_flags_of_their_own():
    data = with_lines(SKY + NOISE + 20 * np.log(FREQ / 75) ** 2, {0: 60, 500: 8})
    growing = Smoother(LinearModel("linlog", 6), start=1, increment=2)
    assert [on_pass(growing, k).model.terms for k in range(5)] == [1, 3, 5, 6, 6]
    shrinking = Smoother(kernel="box", width=101, start=200, increment=60)
    assert [on_pass(shrinking, k).width for k in range(3)] == [201, 141, 101]
    options = {"first_thresholds": [1, 2], "watershed": [(1, 1), (5, 3)]}
    flags = iterative(data, baseline=growing, noise=shrinking, **options)
    assert where(flags) == [0, 1, 2, 3, 499, 500, 501]


def test_a_spectrum_that_does_not_settle_is_flagged_whole():
    data = with_lines(SKY + NOISE, {100: 1e6, 500: 8})
    assert iterative(data, max_passes=2).all()
    assert where(iterative(data)) == [100, 500]


def test_the_waterfall_finds_what_the_average_dilutes_and_flags_less_clean_data():
    sliding, iterative, waterfall = rfi_rates.rates(trials=2, n_channels=3800).values()
    for event in ("16 cycles, 1.5", "16 channels, 2.5", "one value, 6"):
        assert waterfall[event] > max(0.65, sliding[event], iterative[event])
    for rates in (sliding, iterative, waterfall):
        assert min(rates["steady line, 0.6"], rates["one value, 100"]) > 0.8
    assert max(waterfall["no interference"], iterative["no interference"]) < 0.003
    assert 0.02 < sliding["no interference"] < 0.08


def test_the_waterfalls_models_keep_the_average_unbiased():
    data = np.linspace(1, 2, 32)[:, None] * SKY + np.random.default_rng(2).normal(size=(32, 1000))
    data[:8, 500] += 1e4
    flags, model = flagging.waterfall_rfi(FREQ, data, model=LINLOG)
    assert where(flags[:, 500]) == list(range(8))
    assert abs(averaging.average(data, 1, flags, model).data - 1.5 * SKY).max() < 1


def test_statistics_of_a_known_spectrum_skip_what_is_not_finite():
    freq, level = np.arange(200.0), np.full(200, 100.0)
    data = np.array(
        [level, with_lines(level, {90: 50, 95: -80, 137: 9900, 110: np.inf, 5: np.nan})]
    )
    assert flagging.power_percent(freq, data, (100, 200)) == pytest.approx(
        [49.5, 100 * 19700 / 29670]
    )
    assert flagging.spike(freq, data, (88, 120)).tolist() == [0, 50]
    assert flagging.spike(freq, data, (88, 120), two_sided=True, relative=True).tolist() == [0, 0.8]
    # Nothing in the flat spectrum is under a tenth of its peak, so its mean is taken as 1.
    peaks = flagging.peak_power_db(freq, data, (136.5, 138.5), (100, 200))
    assert peaks == pytest.approx([20, 20])
    assert flagging.peak_power_db(freq, -level, (136.5, 138.5), (100, 200)) == -np.inf
    ratios = flagging.band_power(freq, data, [100, 200] * units.MHz, (50, 100))
    assert ratios == pytest.approx([1, 197 / 98])
    assert flagging.model_rms(freq, data, (0, 80), FLAT.model) == pytest.approx([0, 0])
    empty = level * np.nan
    assert np.isnan(flagging.spike(freq, empty, (88, 120)))
    assert np.isnan(flagging.power_percent(freq, empty, (88, 120)))
    assert np.isnan(flagging.peak_power_db(freq, empty, (88, 120), (88, 120)))
    assert np.isnan(flagging.model_rms(freq, empty, (88, 120), FLAT.model))


def test_jumps_are_from_the_last_trusted_level():
    found = flagging.jumps([9, 1, 2, 50, np.nan, 3, 40, 4], [0, 1, 1, 0, 1, 1, 1, 1])
    assert np.array_equal(found, [0, 0, 1, 48, np.nan, 1, 37, 36], equal_nan=True)


def test_cuts_on_residuals():
    residuals = np.array([3, -3, 0, 0, 0, 0, 0, 0, 0, 99, np.nan])
    weights = residuals != 99
    assert flagging.residual_rms(residuals, weights) == pytest.approx(2**0.5)
    assert where(flagging.clip_residuals(residuals, weights, threshold=1.9)) == [0]
    assert where(flagging.clip_residuals(residuals, weights, threshold=2, two_sided=True)) == [0, 1]
    nights = SKY + np.array([[0], [0], [0], [2]])
    assert flagging.departure_rms(nights) == pytest.approx([0, 0, 0, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Smoother(), "either a model or a kernel"),
        (lambda: Smoother(kernel="mean", width=5), "kernel must be"),
        (lambda: Smoother(kernel="box"), "needs a width"),
        (lambda: Smoother(kernel="box", width=1), "at least 3"),
        (lambda: Smoother(kernel="median", width=8), "must be odd"),
        (lambda: Smoother(LINLOG, increment=0), "at least 1"),
        (lambda: iterative(SKY, noise=Smoother(kernel="box", width=1001)), "wider than the 1000"),
        (lambda: iterative(SKY, noise=Smoother(LinearModel("poly", 501))), "need 1002 channels"),
        (lambda: iterative(SKY, first_thresholds=[9] * 20), "max_passes = 20 leaves"),
        (lambda: iterative(SKY, max_passes=0), "max_passes must"),
        (lambda: iterative(SKY, threshold=0), "threshold must be positive"),
        (lambda: iterative(SKY, watershed=[(0.5, 1)]), "watershed pair"),
        (lambda: sliding(SKY, -SKY), "weights must not be negative"),
        (lambda: sliding(SKY[1:]), "but there are 1000"),
        (lambda: flagging.sliding_rfi(FREQ, SKY, half_width=0), "half_width"),
        (lambda: flagging.sliding_rfi(FREQ[:20], SKY[:20]), "more terms than the 20 channels"),
        (lambda: flagging.waterfall_rfi(FREQ, SKY, widths=[0]), "at least 2"),
        (lambda: flagging.spike(FREQ, SKY, (120, 130)), "120-130 MHz holds no channel"),
        (lambda: flagging.spike(FREQ[:2], SKY[:2], (40, 60)), "two neighbours"),
    ],
)
def test_nonsense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import dataclasses

import numpy as np
import pytest
from astropy import units

from edges_archive.analysis import Spectra
from edges_archive.analysis import receiver as rx
from tests.analysis import lab_model as lab
from tests.support import read_csv

FREQ = np.linspace(50, 100, 200)
RECEIVER = lab.reflection("receiver", FREQ)


def simulate(freq=FREQ, noise=0.0, seed=0):
    generator, loads = np.random.default_rng(seed), {}
    for name, kelvin in lab.KELVIN.items():
        gain, gamma = 0.995 if name == "hot_load" else 1.0, lab.reflection(name, freq)
        q = lab.q_of(freq, gamma, gain * kelvin + (1 - gain) * 296)
        loads[name] = rx.Load(q + generator.normal(0, noise, len(q)), gamma, kelvin, gain)
    return loads


def five(calibration):
    return np.array([getattr(calibration, name) for name in lab.NAMES])


def changed(name, **changes):
    loads = simulate()
    return loads | {name: dataclasses.replace(loads[name], **changes)}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hot_loss": "forward"},
        {"smooth_in_loop": True},
        {"guess_ns_k": 350 * units.K, "guess_load_k": 400, "iterations": 10},
        {"solver": "one_shot"},
        {"solver": "one_shot", "noise": "temperature"},
        {"solver": "one_shot", "noise": "residuals"},
    ],
)
def test_every_solver_returns_a_noise_free_receiver_despite_gaps(options):
    loads = simulate()
    loads["hot_load"].q[20:24] = loads["open"].q[90:99] = np.nan
    loads["ambient"].q[150] = 7
    loads["ambient"] = dataclasses.replace(loads["ambient"], weights=np.arange(200) != 150)
    solution = rx.solve_receiver(FREQ * units.MHz, loads, RECEIVER, **options)
    np.testing.assert_allclose(five(solution.calibration), lab.temperatures(FREQ), 0, 1e-7)
    assert solution.delay_ns == -3
    assert solution.warnings == []


def test_the_one_shot_covariance_is_the_scatter_of_repeated_solutions():
    freq = FREQ[::3]
    receiver, options = lab.reflection("receiver", freq), {"load_terms": 3, "wave_terms": 3}
    solutions = [
        rx.solve_one_shot(freq, simulate(freq, 1e-5, seed), receiver, delays_ns=[-3], **options)
        for seed in range(300)
    ]
    samples = np.array([solution.coefficients for solution in solutions])
    predicted = np.mean([np.diag(solution.covariance) for solution in solutions], axis=0)
    np.testing.assert_allclose(samples.std(axis=0), np.sqrt(predicted), rtol=0.15)
    np.testing.assert_allclose(np.corrcoef(samples.T), solutions[0].correlation, atol=0.2)


@pytest.mark.parametrize("solver", [rx.solve_iterative, rx.solve_one_shot])
def test_a_narrow_band_is_ill_conditioned_and_says_so(solver):
    narrow = np.linspace(60, 90, 200)
    wide = solver(FREQ, simulate(), RECEIVER)
    solution = solver(narrow, simulate(narrow), lab.reflection("receiver", narrow))
    # A 61 ns cable turns every 8.2 MHz.
    assert wide.turning_points == pytest.approx(50 / 8.2 / 5, abs=0.1)
    assert solution.condition_number > 10 * wide.condition_number
    assert "turning points per noise-wave term" in solution.warnings[0]


def test_a_solver_of_ones_own_gets_checked_arrays():
    def two_loads(freq_mhz, loads, receiver, *, t_unc_k):
        cold, hot = loads["ambient"], loads["hot_load"]
        t_ns = (hot.input_k - cold.input_k) / (hot.q - cold.q)
        return rx.Calibration(freq_mhz, t_ns, cold.input_k - t_ns * cold.q, t_unc_k, 0, 0, receiver)

    loads = {"ambient": rx.Load(0.0, 0, 300 * units.K), "hot_load": rx.Load(0.1, 0, 400)}
    found = rx.solve_receiver(FREQ, loads, 0, solver=two_loads, t_unc_k=5).calibration
    np.testing.assert_allclose(five(found)[:, 7], [1000, 300, 5, 0, 0])


def test_a_calibration_works_both_ways_on_other_channels_and_in_reachs_notation():
    freq = np.linspace(50.1, 99.9, 77)
    calibration = rx.Calibration(FREQ, *lab.temperatures(FREQ), RECEIVER).at(freq)
    antenna, sky_k = lab.reflection("antenna", freq), 1750 * (freq / 75) ** -2.5
    q = lab.q_of(freq, antenna, sky_k)
    np.testing.assert_allclose(calibration.temperature_k(q, antenna), sky_k, 0, 1e-8)
    np.testing.assert_allclose(calibration.q(sky_k, antenna), q, 0, 1e-11)
    x = rx.reach_coefficients(q, antenna, calibration.reflection)
    total = sum(x[f"x_{name[2:-2]}"] * getattr(calibration, name) for name in lab.NAMES)
    np.testing.assert_allclose(total, sky_k, 0, 1e-8)


def test_thermistors_agree_with_the_loggers_own_celsius(data):
    table = read_csv(data / "formats/Ambient_01_2019_329_16_02_35_lab.csv")
    ohm, celsius = (table[name] for name in table.dtype.names[9:11])
    np.testing.assert_allclose(rx.thermistor_k(ohm), celsius + 273.15, 0, 1e-9)
    for sensor in ("tr136_170", "on_930_44006", (1e-3, 2e-4, 0.0)):
        np.testing.assert_allclose(rx.thermistor_ohm(rx.thermistor_k(ohm, sensor), sensor), ohm)
    assert np.isnan(rx.thermistor_k([0, -1])).all()


def test_averaging_a_load_skips_what_is_flagged_or_undefined():
    source, noise = np.array([[2.0] * 200, [4.0] * 200]), np.full((2, 200), 5.0)
    noise[0, 3], flags = 1.0, np.zeros((2, 200), bool)
    flags[1, 4] = flags[:, 5] = True
    cycles = Spectra(FREQ, source, unit="power", p_load=1.0, p_noise=noise, flags={"rfi": flags})
    mean = rx.average_load([cycles.select(0), cycles.select(1)], bin_size=1)
    np.testing.assert_array_equal(mean.data[0, 2:6], [0.5, 0.75, 0.25, np.nan])
    np.testing.assert_array_equal(mean.nsamples[0, 2:6], [2, 1, 1, 0])
    assert np.isfinite(rx.average_load(cycles).data).all()


def solving(loads=None, freq=FREQ, receiver=RECEIVER, **options):
    return lambda: rx.solve_receiver(freq, loads or simulate(), receiver, **options)


def only(*names):
    return {name: simulate()[name] for name in names}


ROWS = Spectra(FREQ, np.ones(200))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (solving(solver="bayes"), "solver must be"),
        (solving(solver=lambda *inputs: 3), "returns a Calibration, not int"),
        (solving(only("ambient", "hot_load", "open")), "needs the source short"),
        (solving(iterations=0), "iterations"),
        (solving(hot_loss="both"), "hot_loss"),
        (solving(guess_ns_k=0), "guess_ns_k"),
        (solving(delays_ns=[]), "at least one delay"),
        (solving(wave_terms=140), "420 terms for only 400 usable values"),
        (solving(wave_terms=40), "noise-wave fit is singular"),
        (solving(freq=FREQ[::-1]), "increasing"),
        (solving(receiver=1), "receiver's reflection must be below 1"),
        (solving(changed("open", q=[1, 2])), "Q of open has shape"),
        (solving(changed("open", temperature_k=np.nan)), "temperature of open is not finite"),
        (solving(changed("hot_load", temperature_k=290)), "must be hotter"),
        (solving(changed("hot_load", q=-1)), "swapped"),
        (solving(solver="one_shot", noise="white"), "noise must be one of"),
        (solving(only("ambient", "open"), solver="one_shot"), "different temperatures"),
        (solving(changed("open", reflection=1), solver="one_shot"), "reflection of open"),
        (lambda: rx.Calibration(FREQ, [1, 2], 0, 0, 0, 0, 0), "t_ns_k has shape"),
        (lambda: rx.thermistor_k(1, "pt100"), "no sensor 'pt100'"),
        (lambda: rx.average_load([]), "no cycles"),
        (lambda: rx.average_load(ROWS, bin_size=0), "bin_size"),
        (lambda: rx.average_load(ROWS.replace(unit="power")), "three switch positions"),
        (lambda: rx.average_load([ROWS, ROWS.replace(freq_mhz=FREQ + 1)]), "different channels"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()

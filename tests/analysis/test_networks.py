import numpy as np
import pytest
import skrf
from astropy import units

from edges_archive.analysis import networks as nw
from edges_archive.analysis.models import LinearModel

FREQ = np.linspace(50, 100, 21)
AXIS = skrf.Frequency.from_f(FREQ, unit="MHz")
KIT = nw.calkit("85033e", resistance_ohm=50.12)


def random_s(seed, ports=2):
    parts = np.random.default_rng(seed).uniform(-0.4, 0.4, (2, len(FREQ), ports, ports))
    return parts[0] + 1j * parts[1]


def theirs(s):
    return skrf.Network(frequency=AXIS, s=s, z0=50)


def close(ours, expected, tolerance=1e-13):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance)


def test_standards_at_75_mhz():
    expected = [0.9995532942 - 0.0298847262j, -0.9986930038 + 0.0307867831j]
    close(KIT.reflections(75 * units.MHz), [*expected, 0.0013917448 + 0.0001518365j], 1e-10)
    expected = [0.9995162091 - 0.0310968151j, -0.9986484836 + 0.0319008292j]
    close(nw.calkit("edges3").reflections(75), [*expected, -0.0017883340 + 0.0002675892j], 1e-10)
    close(nw.calkit("ideal").reflections(75), [1, -1, 0])
    assert nw.calkit("AGILENT_85033E", match_delay_ps=0.038 * units.ns).match.delay_ps == 38


def test_osl_on_real_sweeps_agrees_with_scikit_rf(data):
    folder = data / "lab-2015/S11/ReceiverReading02"
    *read, device = (
        skrf.Network(folder / f"{name}01.s1p")
        for name in ("Open", "Short", "Match", "ReceiverReading")
    )
    true = KIT.reflections(device.f / 1e6)
    ideals = [skrf.Network(frequency=device.frequency, s=one, z0=50) for one in true]
    solved = skrf.calibration.OnePort(measured=read, ideals=ideals)
    readings = [one.s[:, 0, 0] for one in read]
    ours = nw.solve_osl(readings, true)
    close(ours.s11, solved.coefs["directivity"])
    close(ours.s12s21, solved.coefs["reflection tracking"])
    close(ours.s22, solved.coefs["source match"])
    calibrated = nw.calibrate_sweep(device.s[:, 0, 0], readings, true)
    close(calibrated, solved.apply_cal(device).s[:, 0, 0])


def test_joins_and_matrices_agree_with_scikit_rf():
    matrices = [random_s(seed) for seed in range(3)]
    parts, (a, b, c) = [nw.TwoPort.from_s(s) for s in matrices], map(theirs, matrices)
    close(nw.cascade(*parts).s, (a**b**c).s)
    close(nw.series(*parts).s, skrf.network.z2s(a.z + b.z + c.z))
    close(nw.parallel(*parts).s, skrf.network.y2s(a.y + b.y + c.y))
    close(parts[0].t, a.t)
    close(nw.TwoPort.from_t(parts[0].t @ parts[1].t).s, (a**b).s, 1e-12)
    load = random_s(4, ports=1)
    seen = (a ** theirs(load)).s[:, 0, 0]
    close(parts[0].embed(load[:, 0, 0]), seen)
    close(parts[0].deembed(seen), load[:, 0, 0])


def test_the_balun_agrees_with_scikit_rfs_line_to_its_conductor_model():
    lines = []
    for line in map(nw.coax, ("sc3792", "low_balun")):
        inner, outer = line.inner_diameter_m, line.outer_diameter_m
        medium = skrf.media.Coaxial(
            AXIS,
            z0_port=50,
            Dint=inner,
            Dout=outer,
            epsilon_r=line.permittivity,
            tan_delta=line.loss_tangent,
            inner_conductor={"sigma": line.inner_conductivity},
            outer_conductor={"sigma": line.outer_conductivity},
        )
        lines.append(nw.TwoPort.from_s(medium.line(line.length_m, "m").s))
    close(nw.balun_gain(FREQ, 0.2j), nw.cascade(*lines).gain(0.2j), 5e-6)


def test_the_antenna_model_and_its_loss_match_the_legacy_tables(data):
    (path,) = (data / "b18/antenna").iterdir()
    hz, re, im = np.genfromtxt(path, delimiter=",", skip_header=1, skip_footer=1).T
    model = LinearModel("poly", 10, axis="ln")
    fit = nw.fit_reflection(hz * units.Hz, re + 1j * im, model, fit_range_mhz=(50, 100))
    assert (fit.delay_ns, len(fit.freq_mhz)) == (26.8, 51)
    freq, gain, added_k = np.loadtxt(data / "b18/expected/loss.txt").T
    ours = nw.balun_gain(freq, fit.evaluate(freq))
    close(ours, gain, 1e-7)
    close(nw.add_loss(0, ours, 296), added_k, 2e-6)
    close(fit.evaluate(75.012207), 0.00285920 + 0.20121425j, 1e-8)


def test_a_loss_comes_off_as_it_went_on():
    assert nw.add_loss(1000 * units.K, 0.9, 300) == pytest.approx(930)
    assert nw.remove_loss(930, 0.9, 300 * units.K) == pytest.approx(1000)


def test_a_negative_length_undoes_a_line():
    line = nw.coax("ut141c_sp")
    back = line.adjusted(length_m=-line.length_m)
    close(back.network(FREQ).embed(0.3j), line.network(FREQ).deembed(0.3j))


def test_the_root_of_a_long_lines_product_has_the_right_sign():
    line = nw.coax("ut141c_sp").adjusted(length_m=2.0).network(FREQ)
    close(nw.TwoPort(line.s11, line.s12s21, line.s22).reciprocal(FREQ).s, line.s)


def test_the_switch_is_interpolated_between_its_two_neighbours():
    hot, cold, middle = (nw.TwoPort.from_s(random_s(seed)) for seed in range(3))
    switches, kelvin = [hot, cold, middle], [308, 292, 300]
    found = nw.interpolate_switch(switches, kelvin, [294, 300, 306])
    expected = [0.75 * cold.s22 + 0.25 * middle.s22, middle.s22, 0.25 * middle.s22 + 0.75 * hot.s22]
    close(found.s22, expected)
    beyond = nw.interpolate_switch(switches, kelvin, 316, extrapolate=True)
    close(beyond.s12s21, 2 * hot.s12s21 - middle.s12s21)
    close(nw.interpolate_switch([hot, cold], [300, 300], 300).s11, (hot.s11 + cold.s11) / 2)


def test_a_table_is_exact_at_its_rows_and_unknown_outside():
    table = np.linspace(50, 100, 1024)
    wanted = np.array([table[3] + 4e-7, 49.97, 63.21, 49.9, 100.1])
    found = nw.interpolate(table, np.exp(0.4j * table), wanted)
    assert found[0] == np.exp(0.4j * table[3])
    close(found[1:3], np.exp(0.4j * wanted[1:3]), 1e-10)
    assert np.isnan(found[3:]).all()


PRODUCT_ONLY = nw.TwoPort(0, 0.9, 0)
POLY = LinearModel("poly", 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.calkit("maury"), "no calkit 'maury'"),
        (lambda: nw.calkit("edges3", resistance_ohm=-1), "resistance_ohm must be"),
        (lambda: nw.Standard(resistance_ohm=1, capacitance_f=(1,)), "has no resistance"),
        (lambda: KIT.reflections([0, 1]), "above 0 MHz"),
        (lambda: nw.coax("rg58"), "no line 'rg58'"),
        (lambda: nw.Coax(1, 0.001, 0.002), "inner_diameter_m"),
        (lambda: nw.Coax(np.nan, 2, 1), "finite"),
        (lambda: nw.Coax(1, 2, 1, permittivity=0), "positive"),
        (lambda: nw.Coax(1, 2, 1, loss_tangent=-1), "loss_tangent"),
        (lambda: nw.solve_osl([1, 1, 0]), "two of its readings are the same"),
        (lambda: nw.solve_osl([1, np.nan, 0]), "finite"),
        (lambda: nw.solve_osl([1, 0]), "three standards"),
        (lambda: nw.series(PRODUCT_ONLY, PRODUCT_ONLY), "only the product"),
        (lambda: nw.parallel(nw.TwoPort(0, 1, 0, 1)), "no admittance matrix"),
        (lambda: nw.TwoPort(0, 0, 0, 0).t, "no transfer matrix"),
        (lambda: nw.TwoPort.from_s(np.eye(3)), "shape"),
        (lambda: PRODUCT_ONLY.gain(1), "no gain"),
        (lambda: nw.balun_gain(75, 0, []), "at least one line"),
        (lambda: nw.remove_loss(1, 0, 1), "not positive"),
        (lambda: nw.interpolate_switch([PRODUCT_ONLY], [300], 301), "does not cover 301 K"),
        (lambda: nw.interpolate_switch([PRODUCT_ONLY], [300], np.nan), "finite"),
        (lambda: nw.interpolate_switch([PRODUCT_ONLY], [1, 2], 1), "one temperature"),
        (lambda: nw.fit_reflection(FREQ, FREQ, POLY, fit_range_mhz=(1, 2)), "holds no point"),
        (lambda: nw.fit_reflection(FREQ, FREQ[1:], POLY), "do not match"),
        (lambda: nw.interpolate([2, 1], [0, 0], 1), "increasing"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()

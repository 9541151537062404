"""The steps that calibrate spectra and remove losses, called as in a notebook."""

import numpy as np
import pytest
import skrf

from edges_archive import ArchiveError
from edges_archive.analysis import Spectra
from edges_archive.analysis import networks as nw
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.receiver import Calibration, solution_tables
from tests.analysis import lab_model as lab

TABLE_MHZ = np.linspace(50, 100, 1024)
FREQ = np.linspace(45, 105, 333)
BAND = (FREQ >= 50) & (FREQ <= 100)
SKY_K = 1750 * (FREQ / 75) ** -2.5
GAMMA = lab.reflection("antenna", FREQ)
RECEIVER = solution_tables(
    Calibration(TABLE_MHZ, *lab.temperatures(TABLE_MHZ), lab.reflection("receiver", TABLE_MHZ))
)


class Ingested:
    """Stands for a file in an archive."""

    path, file_id, source = "table.txt", "0", None

    def __init__(self, columns, **metadata):
        self.columns, self.metadata = columns, metadata

    def table(self, name):
        return self.columns


def long_form(**curves):
    values = np.concatenate(list(curves.values()))
    return {
        "quantity": np.repeat(list(curves), len(TABLE_MHZ)),
        "freq_mhz": np.tile(TABLE_MHZ, len(curves)),
        "re": values.real,
        "im": values.imag,
    }


def antenna(gamma):
    return {"modelled_reflections": long_form(antenna=gamma)}


ANTENNA = antenna(lab.reflection("antenna", TABLE_MHZ))


def assert_is_the_sky(spectra, tolerance_k=1e-7):
    assert spectra.unit == "K"
    assert (spectra.flagged == ~BAND).all()
    assert abs(spectra.data - SKY_K)[:, BAND].max() < tolerance_k


def lossy(gain, ambient_k=296.0, **fields):
    return Spectra(FREQ, gain * SKY_K + (1 - gain) * ambient_k, **fields)


def test_calibrate_takes_any_unit_and_channels_and_flags_the_rest():
    q = lab.q_of(FREQ, GAMMA, SKY_K)
    for spectra in (
        Spectra(FREQ, 2 + 3 * q, unit="power", p_load=2, p_noise=5),
        Spectra(FREQ, q, unit="q"),
        Spectra(FREQ, 300 + 1000 * q, model=300 + 1000 * q),
    ):
        found = steps.calibrate(spectra, RECEIVER, ANTENNA)
        assert_is_the_sky(found)
    assert abs(found.residuals[:, BAND]).max() == 0


def test_the_balun_can_be_at_a_measured_temperature(caplog):
    gain, readings = nw.balun_gain(FREQ, GAMMA), {"air_k": [280.0, np.nan, 21.0]}
    spectra = lossy(gain, np.array([[280.0], [290.0], [290.0]]), aux=readings)
    assert_is_the_sky(steps.balun_loss(spectra, ANTENNA, ambient_k=290, ambient_reading="air_k"))
    assert "no usable air_k, so 290 K is assumed" in caplog.text
    assert_is_the_sky(steps.balun_loss(lossy(gain), ANTENNA, ambient_reading="air_k"))
    assert "no reading 'air_k'" in caplog.text


def test_a_line_of_ones_own():
    sizes = {"length_m": 2.0, "outer_diameter_m": 0.0046, "inner_diameter_m": 0.002}
    gain = nw.Coax(**sizes).network(FREQ).gain(GAMMA)
    assert_is_the_sky(steps.balun_loss(lossy(gain), ANTENNA, lines=[sizes]))


def test_a_real_ground_loss_table_is_fitted_as_numpy_would(data):
    freq, lost = np.loadtxt(data / "beam/low_ground_loss.txt").T
    table = Ingested({"freq_mhz": freq, "gain": 1 - lost})
    spectra = lossy(1 - np.polynomial.Polynomial.fit(freq, lost, 8)(FREQ))
    found = steps.table_loss(spectra, table)
    assert (found.flagged == (FREQ < 50)).all()
    assert abs(found.data - SKY_K)[:, FREQ >= 50].max() < 1e-8
    rows = steps.table_loss(Spectra(freq, 1000 * (1 - lost)), table, model=None, ambient_k=0)
    np.testing.assert_allclose(rows.data, 1000)


@pytest.mark.parametrize("join", ["cascade", "series", "parallel"])
def test_measured_two_ports_join_modelled_lines_as_in_scikit_rf(join):
    def theirs(name):
        axis = skrf.Frequency.from_f(FREQ, unit="MHz")
        return skrf.Network(frequency=axis, s=nw.coax(name).network(FREQ).s, z0=50)

    a, b = theirs("low_balun"), theirs("ut141c_sp")
    joined = {
        "cascade": (a**b).s,
        "series": skrf.network.z2s(a.z + b.z),
        "parallel": skrf.network.y2s(a.y + b.y),
    }
    spectra = lossy(nw.TwoPort.from_s(joined[join]).gain(GAMMA))
    line = nw.coax("low_balun").network(TABLE_MHZ)
    for columns in (
        long_form(s11=line.s11, s21=line.s21, s12=line.s21, s22=line.s22),
        long_form(cable_s11=line.s11, cable_s12s21=line.s12s21, cable_s22=line.s22),
    ):
        options = {"lines": ["ut141c_sp"], "join": join, "model": {"basis": "poly", "terms": 16}}
        assert_is_the_sky(
            steps.network_loss(spectra, ANTENNA, [Ingested(columns)], **options), 1e-6
        )


SKY = Spectra(FREQ, SKY_K)
NO_TWO_PORT = [Ingested(ANTENNA["modelled_reflections"])]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steps.calibrate(SKY.replace(freq_mhz=FREQ + 99), RECEIVER, ANTENNA), "no channel"),
        (lambda: steps.calibrate(SKY, RECEIVER, antenna(1.1 + 0j * TABLE_MHZ)), "below 1"),
        (lambda: steps.calibrate(SKY, {}, ANTENNA), "gave no table calibrations"),
        (lambda: steps.calibrate(SKY, {"calibrations": {}}, ANTENNA), "lacks values of freq_mhz"),
        (
            lambda: steps.calibrate(steps.calibrate(SKY, RECEIVER, ANTENNA), RECEIVER, ANTENNA),
            "already calibrated",
        ),
        (lambda: steps.balun_loss(SKY.replace(unit="q"), ANTENNA), "calibrate first"),
        (lambda: steps.balun_loss(SKY, ANTENNA, lines=["rg58"]), "no line 'rg58'"),
        (lambda: steps.balun_loss(SKY, ANTENNA, ambient_k=-1), "ambient_k"),
        (lambda: steps.network_loss(SKY, ANTENNA), "there is no network"),
        (lambda: steps.network_loss(SKY, ANTENNA, NO_TWO_PORT), "holds no two-port"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(ArchiveError, match=message):
        call()

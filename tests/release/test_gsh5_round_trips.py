"""GSH5 to pygsdata and back: the facts, the model, the spans and the lost blocks survive."""

import json
import os
import subprocess

import h5py
import numpy as np
import pytest
from astropy.utils import iers
from pygsdata import GSData
from pygsdata.history import Stamp

from edges_archive import Spectra
from edges_archive.analysis import Facts
from edges_archive.analysis._basics import RAW_CYCLES
from edges_archive.release._export._gsh5 import write_gsh5
from tests.ingest.formats_support import parse

FREQ_MHZ = np.linspace(50, 100, 16)
TIMES = np.datetime64("2016-09-06T16:00") + np.arange(3) * np.timedelta64(1, "D")
SKY_K = 2000 * (FREQ_MHZ / 75) ** -2.5
NIGHTS = Facts(level="calibrated", corrections=("balun loss",), rows="average", counts="cycles")
PEER_CHECK = """
import sys, matplotlib, numpy
from astropy.utils import iers
matplotlib.use("agg")
iers.conf.auto_download = False
from edges import averaging, filters
from edges.analysis.plots import plot_time_average
from pygsdata import GSData, plots
data = GSData.from_file(sys.argv[1])
for result in (averaging.freq_bin(data, bins=2), averaging.lst_bin(data)):
    assert numpy.isfinite(result.data[result.nsamples > 0]).all()
filters.filters.rms_rfi_filter(data)
plot_time_average(data)
plots.plot_waterfall(data)
"""


@pytest.fixture(autouse=True)
def no_downloads():
    with iers.conf.set_temp("auto_download", False):
        yield


def export(path, spectra, name="antenna"):
    write_gsh5(path, {"XX": [spectra]}, name=name, telescope="edges-low")
    return path


def read(path, **options):
    parsed = parse(path, **options)
    return parsed, Spectra.join(parsed.spectra)


def nights_with_gaps():
    """One channel has neither data nor model in the first night, and the last night has none."""
    model = np.tile(SKY_K, (3, 1))
    model[0, 5] = model[2] = np.nan
    hours = np.timedelta64(3, "h")
    aux = {"start_utc": TIMES - hours, "end_utc": TIMES + hours}
    aux |= {"start_lst_hours": 22.0, "end_lst_hours": 4.0}
    return Spectra(FREQ_MHZ, model + 0.5, model=model, time_utc=TIMES, aux=aux, facts=NIGHTS)


def cycles():
    power = np.ones((3, 16))
    aux = {"data_drops": [0, 5, 7], "n_blocks": [40960] * 3}
    planes = {"p_load": power, "p_noise": 3 * power}
    return Spectra(
        FREQ_MHZ, 2 * power, unit="power", time_utc=TIMES, aux=aux, facts=RAW_CYCLES, **planes
    )


def saved_by_pygsdata(path, data_unit, *steps):
    data = GSData.from_file(path).update(data_unit=data_unit)
    for function, parameters in steps:
        data = data.update(history=Stamp(function=function, parameters=parameters))
    data.write_gsh5(path.with_name("again.gsh5"))
    return path.with_name("again.gsh5")


def test_data_drops_and_the_load_survive_two_round_trips(tmp_path):
    spectra = cycles()
    for name in ("a.gsh5", "b.gsh5"):
        parsed, spectra = read(export(tmp_path / name, spectra, "hot_load"))
    assert (list(spectra.aux["data_drops"]), spectra.aux["n_blocks"][0]) == ([0, 5, 7], 40960)
    assert (parsed.source, spectra.facts) == ("hot_load", RAW_CYCLES)


def test_an_export_of_format_1_gives_each_load_the_cycle_s_drops(tmp_path):
    with h5py.File(export(tmp_path / "a.gsh5", cycles()), "a") as file:
        file["metadata"].attrs["history"] = "[]"
        file["auxiliary_measurements/data_drops"][:] = np.repeat([[0], [5], [7]], 3, axis=1)
    assert list(read(tmp_path / "a.gsh5")[1].aux["data_drops"]) == [0, 5, 7]


def test_the_model_is_written_without_gaps(tmp_path):
    with h5py.File(export(tmp_path / "a.gsh5", nights_with_gaps())) as file:
        model, nsamples = file["data/model"][0, 0], file["data/nsamples"][0, 0]
    np.testing.assert_array_equal(model[1:], [SKY_K, SKY_K])
    assert model[0, 5] == pytest.approx((SKY_K[4] + SKY_K[6]) / 2)
    np.testing.assert_array_equal(nsamples == 0, nights_with_gaps().flagged)


def test_facts_and_spans_survive_pygsdata_and_follow_its_steps(tmp_path):
    path = export(tmp_path / "a.gsh5", nights_with_gaps())
    assert read(path)[1].facts == NIGHTS
    steps = [("apply_beam_correction", {}), ("freq_bin", {"bins": 2})]
    parsed, spectra = read(saved_by_pygsdata(path, "temperature", *steps))
    assert spectra.facts == NIGHTS.corrected("beam factor").replace(counts="unknown")
    assert json.loads(parsed.metadata["facts"])["rows"] == "average"
    assert list(spectra.span_hours) == [6] * 3
    assert spectra.aux["start_lst_hours"] == pytest.approx(22)


def test_an_approximate_temperature_keeps_its_constants(tmp_path):
    facts = Facts(level="approximate", t_ns_k=400, t_load_k=290)
    path = export(tmp_path / "a.gsh5", Spectra(FREQ_MHZ, SKY_K, time_utc=TIMES[0], facts=facts))
    assert GSData.from_file(path).data_unit == "uncalibrated_temp"
    parsed, spectra = read(path)
    assert (spectra.facts, parsed.options) == (facts, {"dicke_scale": [400, 290]})
    parsed, spectra = read(path, dicke_scale=(500, 300))
    assert (spectra.facts.t_ns_k, len(parsed.problems)) == (500, 1)


@pytest.mark.parametrize(
    ("steps", "t_ns_k"),
    [([], 1000), ([("approximate_temperature", {"tns": 400, "tload": 3})], 400)],
)
def test_the_scale_comes_from_the_history_or_is_said_to_be_assumed(tmp_path, steps, t_ns_k):
    path = export(tmp_path / "a.gsh5", Spectra(FREQ_MHZ, SKY_K, unit="q", time_utc=TIMES[0]))
    parsed, spectra = read(saved_by_pygsdata(path, "uncalibrated_temp", *steps))
    assert (spectra.facts.level, spectra.facts.t_ns_k) == ("approximate", t_ns_k)
    assert ["was assumed" in message for _, message in parsed.problems] == [True] * (not steps)


@pytest.mark.skipif(
    "EDGES_PEER_PYTHON" not in os.environ, reason="needs a Python with edges-analysis 8.5.1"
)
def test_edges_analysis_averages_filters_and_plots_an_export(tmp_path):
    path = export(tmp_path / "a.gsh5", nights_with_gaps())
    subprocess.run([os.environ["EDGES_PEER_PYTHON"], "-c", PEER_CHECK, path], check=True)

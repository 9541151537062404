"""The flagging and averaging steps, called as in a notebook."""

import subprocess
import sys
from datetime import date

import numpy as np
import pytest
from astropy import units

from edges_archive import Archive
from edges_archive.analysis import Spectra, astrometry
from edges_archive.analysis.pipeline import File, steps
from edges_archive.analysis.pipeline._definition.recipe import load_recipe
from edges_archive.store._support.errors import RecipeError

FREQ = np.arange(400) / 2
BAND = np.linspace(50, 100, 128)
START = np.datetime64("2016-09-06T00:00:00")
LINLOG = {"basis": "linlog", "terms": 3}


def raw(count=12, spacing_s=600, faults=(), noise=0.0):
    """Return cycles of a power-law sky; a fault is (row, MHz, kelvin)."""
    time_utc = START + np.arange(count) * np.timedelta64(spacing_s, "s")
    kelvin = np.linspace(1700, 1900, count)[:, None] * (FREQ.clip(30) / 75) ** -2.5
    kelvin += noise * np.random.default_rng(0).normal(size=kelvin.shape)
    for row, mhz, excess in faults:
        kelvin[row, int(2 * mhz)] += excess
    aux = {"adcmax": 0.3, "n_blocks": 40960, "n_channels": 32768, "cycle": np.arange(count)}
    return Spectra(
        FREQ,
        kelvin,
        unit="power",
        p_load=300,
        p_noise=1300,
        time_utc=time_utc,
        lst_hours=astrometry.lst_hours(time_utc),
        aux=aux | {"instrument": "low"},
    )


def nights(count=9, signal_k=0.0):
    time_utc = START + np.arange(count) * np.timedelta64(1, "D")
    data = np.linspace(1700, 1900, count)[:, None] * (BAND / 75) ** -2.55
    data += np.random.default_rng(1).normal(0, 0.1, data.shape) + signal_k * np.sin(BAND)
    aux = {"night": time_utc.astype("M8[D]"), "n_integrations": 1000}
    return Spectra(BAND, data, time_utc=time_utc, aux=aux)


def plus(spectra, place, kelvin):
    data = spectra.data.copy()
    data[place] += kelvin
    return spectra.replace(data=data)


def rejected(spectra):
    return np.flatnonzero(spectra.flags[spectra.history[-1].step].all(axis=1)).tolist()


def files_of(tmp_path, path):
    archive = Archive(tmp_path / "archive", create=True)
    assert not archive.ingest([path], workers=1).refused
    return archive


def test_dicke_from_powers_or_q_and_a_dead_noise_source_spoils_one_value():
    cycles = raw(3)
    noise = cycles.p_noise.copy()
    noise[1, 7] = 300
    mean = steps.average_cycles(steps.dicke(cycles.replace(p_noise=noise)))
    assert np.allclose(mean.data, cycles.data[1], rtol=1e-13)
    assert mean.nsamples[0, 6:9].tolist() == [3, 2, 3]
    assert steps.dicke(Spectra([1], [0.5], unit="q", model=0.25)).residuals.item() == 250


def test_spectral_filters_are_independent_and_heed_channel_flags():
    cycles = steps.dicke(raw(faults=[(1, 137.5, 1e7), (2, 95, 300), (3, 95, -300), (4, 70, 2e3)]))
    assert rejected(steps.orbcomm(cycles)) == [1]
    assert rejected(steps.peak_power(cycles, peak_mhz=(130, 140), mean_mhz=(80, 200))) == [1]
    assert rejected(steps.fm(steps.rms(cycles))) == [2]
    assert rejected(steps.rms(steps.fm(cycles))) == [4]
    assert rejected(steps.spike(cycles, band_mhz=(88, 120), threshold=200)) == [2, 3]
    masked = steps.flag_bands(cycles, bands_mhz=[[94, 96] * units.MHz, (69.9, 70.1)])
    assert rejected(steps.fm(masked)) == rejected(steps.rms(masked)) == []


def test_the_revised_cuts_do_not_depend_on_the_skys_level():
    cycles = steps.dicke(raw(faults=[(2, 95, 400), (3, 95, 150), (5, 150, 1e5)]))
    brighter = cycles.replace(data=cycles.data * np.linspace(4, 1, 12)[:, None])
    assert rejected(steps.fm(cycles)) != rejected(steps.fm(brighter))
    for sky in (cycles, brighter):
        assert rejected(steps.spike(sky, band_mhz=(88, 120), relative=True, threshold=0.3)) == [2]
        assert rejected(steps.band_power(sky)) == [5]


def test_filters_on_raw_powers():
    cycles = raw(faults=[(5, 150, 1e6), (6, 60, -1e4)])
    load = cycles.p_load.copy()
    load[8, 3] = -1
    assert rejected(steps.negative_power(cycles.replace(p_load=load))) == [6, 8]
    assert rejected(steps.power_percent(cycles, high=10)) == [5]


def test_a_load_jump_fails_going_and_returning_unless_the_adc_caught_it():
    cycles = raw()
    offset = np.zeros((12, 1))
    offset[[2, 5, 9], 0] = 27.7, 27.9, 500
    cycles = cycles.replace(p_load=300 + offset, p_noise=1300 + offset)
    assert rejected(steps.load_jump(cycles)) == [5, 6, 9, 10]
    assert rejected(steps.load_jump(cycles, scaled=False, threshold=100)) == [9, 10]
    loud = cycles.replace(aux={**cycles.aux, "adcmax": np.where(np.arange(12) == 9, 0.351, 0.35)})
    assert rejected(steps.adc(loud)) == [9]
    assert rejected(steps.load_jump(steps.adc(loud))) == [5, 6, 9]


def test_auxiliary_limits_are_kept_and_a_missing_reading_is_not():
    cycles = raw(5).replace(aux={"humidity": [10, 20, 30, 40, np.nan]})
    assert rejected(steps.aux_range(cycles, reading="humidity", low=20, high=30)) == [0, 3, 4]
    assert rejected(steps.aux_range(cycles, reading="humidity", high=30)) == [3, 4]


def test_altitude_filters_keep_their_range():
    day = raw(24, 3600)
    assert rejected(steps.sun(day)) == [*range(10), 23]  # daylight is 22:25 to 09:59 UTC
    moon = astrometry.moon_alt_deg(day.time_utc)
    assert rejected(steps.moon(day, low_deg=10, high_deg=90)) == np.flatnonzero(moon < 10).tolist()
    gha = astrometry.gha_hours(day.time_utc)
    assert rejected(steps.galaxy(day)) == np.flatnonzero(abs(gha - 12) > 4.92).tolist()
    assert rejected(steps.sky_position(day, ra_deg=0, dec_deg=-90 * units.deg)) == list(range(24))


def test_lists_of_nights_and_bands():
    listed = ["2016:251", date(2016, 9, 8), "2016-09-10T00:00:00Z", "2016-09-11T05:00:00"]
    assert rejected(steps.flag_nights(nights(), nights=listed)) == [1, 2, 4]
    assert rejected(steps.flag_nights(nights(3), nights=["2016:251"], keep=True)) == [0, 2]
    flagged = steps.flag_bands(nights(), outside_mhz=(51, 99), bands_mhz=[(70, 71)]).flagged
    assert np.array_equal(flagged[3], (abs(BAND - 75) > 24) | (abs(BAND - 70.5) <= 0.5))


class Ingested(File):
    """A file as a step sees it, read through SQL."""

    def __init__(self, archive, path):
        self.archive, self.path, self.file_id = archive, path.name, path.name

    def table(self, name, columns=None):
        table = self.archive.sql(f"FROM {name}")
        return {key: table[key].to_numpy() for key in table.column_names}


def test_flags_from_another_pipeline(tmp_path):
    path = tmp_path / "flags.csv"
    path.write_text(
        "night,time_utc,freq_mhz,flagged\n2016:251,,,1\n2016:252,,,0\n,2016-09-09T00:00:00,,1\n"
        ",,50.1,1\n2016:250,,99.9,1\n,,137,1\n,,60,0\n"
    )
    tables = [Ingested(files_of(tmp_path, path), path)]
    assert rejected(steps.imported_flags(nights(), tables)) == [1, 3]
    flagged = steps.imported_channel_flags(nights(2), tables).flagged
    assert np.argwhere(flagged).tolist() == [[0, 0], [0, 127], [1, 0]]


def test_a_table_of_channels_rejects_no_night(tmp_path):
    path = tmp_path / "flags.csv"
    path.write_text("freq_mhz,flagged\n70,1\n")
    tables = [Ingested(files_of(tmp_path, path), path)]
    assert rejected(steps.imported_flags(nights(), tables)) == []


def test_weather_readings_are_the_nearest_and_are_averaged(data, tmp_path):
    path = data / "formats" / "weather_test_data.txt"
    logs = [Ingested(files_of(tmp_path, path), path)]
    times = ["2020-04-16T12:00", "2020-04-16T12:48", "2020-04-16T12:49", "NaT"]
    cycles = steps.weather(steps.dicke(raw(4)).replace(time_utc=times), logs)
    found = cycles.aux["ambient_temperature_k"]
    assert np.array_equal(found, [np.nan, 299.16, 299.05, np.nan], equal_nan=True)
    assert cycles.aux["ambient_humidity_percent"][1] == 26.19
    mean = steps.average_cycles(cycles.select(slice(3)))
    assert mean.aux["ambient_temperature_k"] == pytest.approx([299.105])
    assert steps.weather(raw()).aux.keys() == raw().aux.keys()


def test_each_night_is_averaged_apart_and_labelled_by_its_kept_cycles():
    cycles = steps.fm(steps.dicke(raw(6, 6 * 3600, faults=[(3, 95, 300)])))
    cycles = cycles.replace(lst_hours=[23, 0, 4, 12, 5, 6])
    mean = steps.average_cycles([cycles.select(slice(1)), cycles.select(slice(1, 6))])
    assert np.allclose(mean.data, [cycles.data[:3].mean(0), cycles.data[4:].mean(0)])
    assert mean.aux["n_integrations"].tolist() == [3, 2]
    assert mean.aux["night"].tolist() == [date(2016, 9, 6), date(2016, 9, 7)]
    assert np.array_equal(mean.time_utc, START + np.array([6, 27], "m8[h]"))
    assert mean.lst_hours == pytest.approx([1, 5.5])
    assert mean.aux["instrument"].tolist() == ["low", "low"]
    assert "cycle" not in mean.aux


def test_gathered_cycles_average_the_same_later():
    cycles = steps.dicke(raw())
    block = steps.gather([cycles.select(slice(5)), cycles.select(slice(5, 12))], band_mhz=(50, 99))
    assert np.array_equal(block.data, cycles.select(band_mhz=(50, 99)).data)
    assert steps.average_cycles(block).aux["n_integrations"].tolist() == [12]


def test_lst_bins_go_through_to_the_average_over_nights():
    cycles = steps.dicke(raw(8, 6 * 3600)).replace(lst_hours=[23.5, 0.5, 1, 9] * 2)
    bins = steps.bin_lst(cycles, width_hours=2, first_hours=23, last_hours=6, band_mhz=(50, 99))
    assert bins.aux["lst_bin_hours"].tolist() == [0, 2, 4] * 2
    assert bins.aux["n_integrations"].tolist() == [2, 1, 0] * 2
    final = steps.average_nights(steps.fit_model(bins, model=LINLOG))
    assert final.aux["lst_bin_hours"].tolist() == [0, 2, 4]
    assert final.aux["n_nights"].tolist() == [2, 2, 0]
    assert np.allclose(final.data[0], cycles.select([0, 1, 4, 5], band_mhz=(50, 99)).data.mean(0))
    assert final.flagged.all(axis=1).tolist() == [False, False, True]


def test_waterfall_flags_leave_no_step_in_the_average():
    cycles = steps.dicke(raw(32, 60, [(row, 70, 100) for row in range(8)], noise=0.1))
    flagged = steps.waterfall_rfi(cycles, model=LINLOG)
    mean = steps.average_cycles(flagged)
    assert mean.nsamples[0, mean.freq_mhz == 70] == 24
    assert abs(mean.data - 1800 * (mean.freq_mhz / 75) ** -2.5).max() < 0.1


@pytest.mark.parametrize(
    ("flagger", "settings"),
    [
        (steps.sliding_rfi, {"model": LINLOG, "threshold": 5, "watershed": [], "half_width": 64}),
        (
            steps.iterative_rfi,
            {
                "baseline": {"model": LINLOG},
                "noise": {"kernel": "median", "width": 101},
                "suspect_mhz": [(88, 95)],
            },
        ),
    ],
)
def test_flaggers_report_only_new_flags_and_warn_of_a_lost_night(flagger, settings, caplog):
    known = np.zeros((3, 128), bool)
    known[:, 5], known[2, 2:] = True, True
    flagged = flagger(plus(nights(3), np.s_[0, [5, 60]], 3).with_flags("old", known), **settings)
    assert np.argwhere(flagged.flags[flagger.name]).tolist() == [[0, 60], [2, 0], [2, 1]]
    assert "flagged a whole spectrum of 2016-09-08" in caplog.text


def test_thermal_noise_follows_two_binnings_of_correlated_channels():
    white = np.random.default_rng(2).normal(size=(400, 4098))
    noise = (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]) / 6**0.5
    spectra = Spectra(
        np.linspace(50, 100, 4096), 2000 * (1 + noise / (4 * 40960) ** 0.5), nsamples=4
    )
    binned = steps.bin_gaussian(steps.bin_boxcar(spectra, factor=4, correlation=[2 / 3, 1 / 6]))
    table = steps.thermal_noise(binned, switched=False)["thermal_noise"]
    found = binned.data[:, 4:-4] - 2000
    assert np.median(table["sigma_k"]) == pytest.approx(found.std(), rel=0.01)
    neighbours = np.mean(found[:, 1:] * found[:, :-1]) / found.var()
    assert table["correlation"] == pytest.approx(neighbours, abs=0.01)


def test_a_deep_signal_fails_every_night_in_b18s_cut_and_none_in_the_relative_one():
    modelled = steps.fit_model(plus(nights(signal_k=1), 4, 0.3 * np.cos(3 * BAND)))
    assert rejected(steps.night_departure(modelled)) == [4]
    assert rejected(steps.night_departure(modelled.select([3, 4]))) == []
    with pytest.raises(RecipeError, match=r"night_rms rejected the last 9 \(its lowest .* 0\.6"):
        steps.average_nights(steps.night_rms(modelled))


def test_the_average_over_nights_counts_repeats_and_flags_thin_channels(caplog):
    flags = np.zeros((9, 128), bool)
    flags[2:, 10], flags[3:, 20], flags[8, 3:] = True, True, True
    modelled = steps.fit_model(nights().with_flags("rfi", flags))
    assert "flagged 1 of the spectra: too few usable channels" in caplog.text
    final = steps.average_nights(modelled, min_fraction=0.4)
    assert np.flatnonzero(final.flagged).tolist() == [10]
    assert abs(final.data - 1787.5 * (BAND / 75) ** -2.55).max() < 0.25
    assert final.aux["n_integrations"].tolist() == [8000]
    picked = ["2016:250", "2016:251", "2016:250", "2016:252", "2017:001"]
    again = steps.average_nights(steps.resample(modelled, nights=picked, without=["2016:252"]))
    assert np.allclose(again.data, (2 * modelled.data[0] + modelled.data[1]) / 3, rtol=1e-14)
    assert "no spectrum of 2017:001" in caplog.text


def test_the_two_revised_recipes_end_alike():
    nightly, whole = (load_recipe(name).steps for name in ("b18-revised-nightly", "b18-revised"))
    assert list(whole.items())[-len(nightly) :] == list(nightly.items())


def test_the_nightly_steps_import_nothing_slow():
    code = """
import sys, numpy as np
from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline import steps as s
f = np.linspace(50, 100, 128)
one = s.fit_model(s.flag_bands(Spectra(f, f**-2.5), outside_mhz=(51, 99)))
s.average_nights(s.night_rfi(s.night_rms(one)))
print(sorted({"numba", "scipy", "astropy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("name", "spectra", "settings", "message"),
    [
        ("dicke", nights(), {}, "temperatures already"),
        ("dicke", raw().replace(p_load=None), {}, "no load and noise-source"),
        ("fm", raw(), {}, "put it after a dicke step"),
        ("power_percent", nights(), {}, "put it before a dicke step"),
        ("power_percent", raw(), {"low": 4}, "low = 4 is above high = 3"),
        ("fm", nights(), {"band_mhz": (120, 88)}, "a lower and a higher"),
        ("fm", nights(), {"band_mhz": (120, 130)}, r"holds no channel of the data \(50-100"),
        ("load_jump", raw().replace(aux={}), {}, "set scaled = false"),
        ("aux_range", raw(), {"reading": "adcmx", "low": 0}, "no reading 'adcmx'.*adcmax"),
        ("aux_range", raw(), {"reading": "adcmax"}, "give low, high or both"),
        ("sun", Spectra([1], [1]), {}, "no times"),
        ("sky_position", raw(), {"ra_deg": 0, "dec_deg": 91}, "not a position"),
        ("flag_bands", nights(), {}, "give bands_mhz"),
        ("flag_bands", nights(), {"bands_mhz": [(88e6, 108e6)]}, "outside the data"),
        ("flag_nights", nights(), {"nights": ["2017:366"]}, "'2017:366' is not a night"),
        ("resample", nights(), {"nights": []}, "leave no night"),
        ("weather", raw(), {"max_gap_s": -1}, "max_gap_s"),
        ("crop", nights(), {"band_mhz": (10, 20)}, "holds no channel"),
        ("fit_model", nights(), {"model": {"basis": "poly", "terms": 200}}, "more terms than"),
        ("night_rms", nights(), {}, "put a fit_model step before"),
        ("night_rfi", nights(), {"threshold": -1}, "threshold must be positive"),
        ("average_nights", nights(), {"min_fraction": 2}, "min_fraction"),
        ("average_nights", nights().replace(nsamples=0), {}, "none has any data"),
        ("average_cycles", [], {}, "no cycles"),
        (
            "average_cycles",
            [nights(), steps.crop(nights(), band_mhz=(60, 90))],
            {},
            "other channels",
        ),
        ("bin_lst", nights(), {"width_hours": 25}, "no whole bin"),
        ("bin_boxcar", nights(), {"correlation": [3]}, "from -1 to 1"),
    ],
)
def test_nonsense_is_refused_by_name(name, spectra, settings, message):
    with pytest.raises(RecipeError, match=f"step {name}: .*{message}"):
        getattr(steps, name)(spectra, **settings)

"""The readers on real files, against documented values and other programs' readers."""

from collections import Counter
from fnmatch import fnmatch

import numpy as np
import pytest

from edges_archive.ingest._formats import why_unread
from tests.ingest.formats_support import assert_same_tables, parse, source_of, table, unpacked

# The first pattern that matches gives the kind, or the reason for passing the file over.
EXPECTED = {
    "*.s1p": "vna",
    "*/Notes.txt": "notes",
    "*.yaml": "metadata",
    "*_lab.csv": "thermistor",
    "*/old_resistance_file.csv": "thermistor",
    "b18/antenna/*": "vna",
    "b18/lab/s11*": "s11_table",
    "b18/nightly/*": "nightly_spectra",
    "*/H2-final-average.csv": "legacy_final_spectrum",
    "*/hot_load_loss.txt": "legacy_hot_load_loss",
    "*/loss.txt": "legacy_antenna_loss",
    "*/s11_modelled.txt": "legacy_s11_models",
    "*/specal*": "legacy_calibration",
    "*/spe0.txt": "legacy_spectrum",
    "*/expected/calibrated_*": "legacy_calibrated_load",
    "*/expected/s11*.csv": "legacy_s11",
    "*/sp*.txt": "averaged_spectrum",
    "*_loss.txt": "loss_table",
    "beam/low.txt.xz": "beam",
    "*.tmp": "temperature_log",
    "*.log": "temperature_log",
    "*/weather*": "weather",
    "*/thermlog*": "thermal_log",
    "*/semi_rigid*": "cable_table",
    "*.gsh5": "gsh5",
    "*_galactic.fits": "sky_map",
    "*.fits": "a FITS file that is not a HEALPix map",
    "*.skyh5": "an HDF5 file that is not GSH5",
    "synthetic-field/antenna_s11.csv": "reflection_table",
    "*": "no known format",
}


@pytest.fixture(scope="module")
def parsed(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unpacked")
    paths = [path for path in sorted(data.rglob("*")) if path.is_file()]
    return {path.relative_to(data).as_posix(): parse(unpacked(path, folder)) for path in paths}


def one(parsed, pattern):
    (found,) = (value for path, value in parsed.items() if fnmatch(path, pattern))
    return found


def test_every_file_is_read_as_its_kind_or_skipped_with_a_reason(data, parsed):
    assert len(parsed) > 160
    for path, found in parsed.items():
        expected = next(kind for pattern, kind in EXPECTED.items() if fnmatch(path, pattern))
        if found is None:
            assert why_unread(source_of(data / path)).endswith(expected), path
        else:
            assert found.kind == expected, path
            assert bool(found.problems) == (path == "formats/temperature.log"), path


def test_every_touchstone_file_equals_scikit_rf(data, parsed, tmp_path):
    import skrf

    sweeps = [path for path in parsed if path.endswith(".s1p")]
    assert len(sweeps) == 75
    for path in sweeps:
        # scikit-rf cannot read the FieldFox's frame, so it is given the file without it.
        rows = (data / path).read_text().splitlines()
        bare = [row for row in rows if not row.startswith(("BEGIN", "END", "#4"))]
        (tmp_path / "bare.s1p").write_text("\n".join(bare) + "\n")
        network, ours = skrf.Network(str(tmp_path / "bare.s1p")), table(parsed[path], "reflections")
        np.testing.assert_array_equal(ours["freq_mhz"], network.f / 1e6)
        np.testing.assert_allclose(ours["re"] + 1j * ours["im"], network.s[:, 0, 0], rtol=2e-15)


def test_line_ends_do_not_matter(parsed):
    assert_same_tables(one(parsed, "*mixed_eol.s1p"), one(parsed, "*/raw/2022_319_14_L.s1p"))
    assert_same_tables(one(parsed, "formats/Ambient*"), one(parsed, "*/Resistance/Ambient*"))


def test_legacy_csv_in_hz_and_in_mhz(parsed):
    for pattern, first in (("b18/antenna/*", 50), ("*/s11ant.csv", 40)):
        freq = table(one(parsed, pattern), "reflections")["freq_mhz"]
        assert (len(freq), freq[0], freq[-1]) == (151, first, 200)


def test_thermistors_reproduce_their_own_temperatures(data, parsed):
    for path in (path for path in parsed if "/Resistance/" in path):
        load_c = np.loadtxt(data / path, delimiter=",", skiprows=1, usecols=10)
        kelvin = table(parsed[path], "thermistor")["temperature_k"]
        np.testing.assert_allclose(kelvin - 273.15, load_c, atol=1e-11, rtol=0)
    # 12/2/2019 reads either way; the file's name says that it is December.
    december = one(parsed, "*/AntSim2*.csv")
    assert table(december, "thermistor")["time_utc"][0] == np.datetime64("2019-12-02T21:53:24")
    assert december.options == {"utc_offset_hours": -7, "date_order": "mdy"}


def test_fluke(parsed):
    rows = table(one(parsed, "*/old_resistance*"), "thermistor")
    assert list(rows["resistance_ohm"][[0, -1]]) == [5064.52, 6998.38]
    assert len(rows["time_utc"]) == 11
    assert rows["time_utc"][-1] == np.datetime64("2017-09-14T21:20:10.7")


def test_field_logs(parsed):
    old = table(one(parsed, "*/weather_upto*"), "sensors")
    assert set(Counter(old["sensor"]).values()) == {2499}
    assert old["value"][old["sensor"] == "ambient_humidity"][400] == -0.30
    new = table(one(parsed, "*/weather_test*"), "sensors")
    assert dict(zip(new["sensor"][:5], new["value"][:5], strict=True)) == {
        "ambient_humidity": 26.19,
        "ambient_temperature": 299.16,
        "frontend_temperature": 298.95,
        "lna_temperature": 273.2,
        "rack_temperature": 306.64,
    }
    thermal = table(one(parsed, "*/thermlog*"), "sensors")
    assert list(thermal["value"][:3]) == [-32.94, 298.16, 298.15]


def test_garbled_lines_of_the_edges3_log_leave_nulls(parsed):
    log = one(parsed, "*/temperature.log")
    rows = table(log, "sensors")
    assert len(set(rows["time_utc"])) == 829
    assert [line for line, _ in log.problems] == [747, 748, 1915]
    assert Counter(rows["sensor"][np.isnan(rows["value"])]) == {
        "ambient_load_temperature": 1,
        "hot_load_temperature": 1,
        "battery_voltage": 1,
        "inner_box_temperature": 2,
        "control_output": 2,
    }
    snapshot = table(one(parsed, "*.tmp"), "sensors")
    assert set(snapshot["time_utc"]) == {np.datetime64("2022-11-15T14")}
    assert snapshot["value"][snapshot["sensor"] == "hot_load_temperature"] == [392.0847]


def test_b18_products(data, parsed):
    counts = [one(parsed, f"*/spe_{load}r.txt").metadata for load in ("load", "hot", "open")]
    assert [notes["n_integrations"] for notes in counts] == [2061, 1936, 3105]
    nights = table(one(parsed, "b18/nightly/*"), "imported_spectra")
    assert list(np.bincount(nights["block"])) == [128] * 138
    assert len(set(nights["block"][nights["night"] == np.datetime64("2016-10-04")])) == 2
    solved = table(one(parsed, "b18/expected/specal.txt"), "imported_calibrations")
    assert list(solved["freq_mhz"][solved["weight"] > 0][[0, 1023]]) == [50.012207, 99.963379]
    s11 = table(one(parsed, "b18/lab/s11*"), "s_parameters")
    columns = np.loadtxt(next((data / "b18/lab").glob("s11*")))
    np.testing.assert_array_equal(s11["im"][s11["quantity"] == "cable_s12s21"], columns[:, 14])
    assert table(one(parsed, "beam/*loss.txt"), "losses")["gain"][0] == 1 - 0.003729


def test_feko_table(parsed):
    rows = table(one(parsed, "beam/low.txt.xz"), "beams")
    gain = rows["gain"].reshape(31, 360, 91)
    assert list(np.unique(rows["freq_mhz"])) == list(range(40, 101, 2))
    assert 10 * np.log10(gain[17, 0, [0, 90]]) == pytest.approx([-60, 7.862])
    cosine = np.cos(np.deg2rad(np.arange(91)))
    assert (gain[17] * cosine).sum() * np.deg2rad(1) ** 2 / (4 * np.pi) == pytest.approx(1, 0.007)


def test_haslam_map(parsed):
    rows = table(one(parsed, "sky/haslam*"), "sky_maps")
    assert rows["temperature_k"].mean() == pytest.approx(34.734, abs=5e-4)
    assert (rows["freq_mhz"][0], rows["area_sr"].sum()) == pytest.approx((408, 4 * np.pi))
    plane = np.abs(rows["b_deg"]) < 3
    towards_centre = plane & (np.cos(np.deg2rad(rows["l_deg"])) > 0.98)
    assert rows["temperature_k"][towards_centre].mean() > 250


def test_gsh5_equals_pygsdata(data, parsed):
    from pygsdata import GSData

    theirs = GSData.from_file(data / "formats/sample_50-52MHz.gsh5")
    found = one(parsed, "*.gsh5")
    (ours,) = found.spectra
    np.testing.assert_array_equal([ours.data, ours.p_load, ours.p_noise], theirs.data[:, 0])
    np.testing.assert_array_equal(ours.freq_mhz, theirs.freqs.to_value("MHz"))
    assert list(np.flatnonzero(ours.flags["example"])) == [5, 6]
    assert ours.time_utc[0] == np.datetime64("2019-12-01T00:00:06")
    assert (found.instrument, ours.aux["adcmax"][0]) == ("low", 0.29736)

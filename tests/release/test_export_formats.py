"""CSV, FITS, GSH5 and legacy text, opened by other people's readers and by ours."""

import csv
import sys

import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from edges_archive import ArchiveError, QueryError, SelectionError, Spectra, reader
from edges_archive.analysis import Site
from edges_archive.ingest import _plugins
from edges_archive.release._export import _export, _tables, write_csv, write_fits
from tests.ingest.ingest_support import acq, cycle_integers, new_archive, one, put, rows
from tests.support import cli, columns, contents, read_csv

POWERS = 10 ** (-np.array([cycle_integers(n) for n in range(10)]) / 1e6)
Q = (POWERS[:, 0] - POWERS[:, 1]) / (POWERS[:, 2] - POWERS[:, 1])
FREQ_MHZ = np.arange(64) * 200 / 64
BAND = slice(16, 33)
FAILS_LATE = "SELECT if(i < 999999, i, error('row ' || i)) FROM range(1000000) t(i)"
ODD = (
    "FROM (VALUES (1, 0.1::DOUBLE, 'a,\"b\"\né', true, DATE '2016-09-06', [1, 2], 1.5, 7), "
    "(NULL, NULL, NULL, false, NULL, NULL, NULL, 8)) "
    't(n, width_mhz, text, flag, night, items, "sum(x)", "N ")'
)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    archive = new_archive(folder)
    archive.ingest(put(folder / "disk", {"a.acq": acq(range(6)), "b.acq": acq(range(3, 10))}))
    return archive


@pytest.fixture(scope="module")
def b18(data, tmp_path_factory):
    archive = new_archive(tmp_path_factory.mktemp("b18"))
    cable = data / "formats/semi_rigid_s_parameters_WITH_HEADER.txt"
    assert not archive.ingest([data / "b18", cable], workers=1).refused
    archive.run("b18-nightly", workers=1)
    archive.run("b18-receiver", workers=1)
    return archive


@pytest.fixture
def gsdata():
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        yield pytest.importorskip("pygsdata").GSData.from_file


def again(path):
    """Return a new archive that has read an exported file."""
    archive = new_archive(path.with_suffix(".again"))
    assert not archive.ingest(path).refused
    return archive


def checked_table(path):
    with fits.open(path) as units_in_file:
        units_in_file.verify("exception")
        assert [(u.verify_checksum(), u.verify_datasum()) for u in units_in_file] == [(1, 1)] * 2
    return Table.read(path, unit_parse_strict="raise")


@pytest.mark.parametrize("form", ["csv", "fits"])
def test_selected_cycles_come_once_each_in_time_order(raw, tmp_path, form):
    out = tmp_path / f"cycles.{form}"
    where = "time_utc > '2016-09-06 02:00:00'"
    raw.export(format=form, out=out, where=where, band_mhz=(50, 0.1 * units.GHz))
    table = read_csv(out) if form == "csv" else checked_table(out)
    np.testing.assert_array_equal(table["freq_mhz"], np.tile(FREQ_MHZ[BAND], 9))
    for position, name in enumerate(("p_source", "p_load", "p_noise")):
        np.testing.assert_allclose(table[name], POWERS[1:, position, BAND].ravel(), rtol=1e-14)
    np.testing.assert_allclose(table["q"], Q[1:, BAND].ravel(), rtol=1e-13)
    assert np.datetime64(table["time_utc"][0]) == np.datetime64("2016-09-06T02:00:40")


def test_any_column_survives_csv(raw, tmp_path):
    raw.export(format="csv", out=tmp_path / "odd.csv", query=ODD)
    with (tmp_path / "odd.csv").open(encoding="utf-8", newline="") as stream:
        assert list(csv.reader(stream)) == [
            ["n", "width_mhz", "text", "flag", "night", "items", "sum(x)", "N "],
            ["1", "0.1", 'a,"b"\né', "true", "2016-09-06", "[1, 2]", "1.5", "7"],
            ["", "", "", "false", "", "", "", "8"],
        ]


def test_any_column_survives_fits(raw, tmp_path):
    raw.export(format="fits", out=tmp_path / "odd.fits", query=ODD)
    table = checked_table(tmp_path / "odd.fits")
    assert table.colnames == ["n", "width_mhz", "text", "flag", "night", "items", "sum_x", "N_2"]
    assert list(table[0]) == [1, 0.1, 'a,"b"\\n\\xe9', True, "2016-09-06", "[1, 2]", 1.5, 7]
    assert [name for name in table.colnames if table[1][name] is not np.ma.masked] == [
        "flag",
        "N_2",
    ]
    assert table["width_mhz"].unit == units.MHz


@pytest.mark.parametrize("write", [write_csv, write_fits])
@pytest.mark.parametrize("count", [0, 1000])
def test_bytes_do_not_depend_on_batches(tmp_path, write, count, monkeypatch):
    values = np.random.default_rng(0).normal(size=count) * 10.0 ** np.linspace(-99, 99, count)
    names = pa.array([str(n) for n in range(count)], pa.string())
    table = pa.table({"resistance_ohm": values, "name": names, "wet_percent": values})
    write(tmp_path / "whole", table)
    monkeypatch.setattr(_tables, "BATCH_ROWS", 7)
    write(tmp_path / "parts", table)
    assert (tmp_path / "whole").read_bytes() == (tmp_path / "parts").read_bytes()
    back = (read_csv if write is write_csv else checked_table)(tmp_path / "parts")
    np.testing.assert_array_equal(back["resistance_ohm"], values)


def test_the_command_writes_the_real_final_spectrum_with_units(b18, tmp_path):
    cli("export", b18.path, "b18-nightly@1", "--format", "FITS", "--out", tmp_path / "b18.fits")
    table = checked_table(tmp_path / "b18.fits")
    final = columns(b18, "SELECT * FROM final_spectra ORDER BY freq_mhz")
    assert (table["freq_mhz"].unit, table["temperature_k"].unit) == (units.MHz, units.K)
    assert table.meta["RUN"] == "b18-nightly@1"
    np.testing.assert_array_equal(table["flagged"], final["flagged"])
    np.testing.assert_array_equal(np.array(table["temperature_k"]), final["temperature_k"])


def test_pygsdata_opens_raw_cycles_and_so_do_we(raw, tmp_path, gsdata):
    raw.export(format="gsh5", out=tmp_path / "raw.gsh5", band_mhz=(50, 100))
    opened = gsdata(tmp_path / "raw.gsh5")
    np.testing.assert_allclose(opened.data[:, 0], POWERS[:, :, BAND].swapaxes(0, 1), rtol=1e-14)
    assert (opened.data_unit, opened.telescope.name) == ("power", "edges-low")
    assert list(opened.times[1].isot) == [
        f"2016-09-06T02:0{stamp}.000" for stamp in ("0:40", "0:52", "1:04")
    ]
    assert opened.telescope.location.lat.deg == pytest.approx(-26.714778, abs=1e-9)
    query = "SELECT time_utc, time_noise_utc, lst_hours, instrument FROM integrations ORDER BY 1"
    assert rows(again(tmp_path / "raw.gsh5"), query) == rows(raw, query)


@pytest.mark.parametrize(("view", "count"), [("final_spectra", 1), ("night_models", 138)])
def test_pygsdata_opens_a_run(b18, tmp_path, gsdata, view, count):
    b18.export("b18-nightly", format="gsh5", out=tmp_path / "run.gsh5", view=view)
    opened = gsdata(tmp_path / "run.gsh5")
    order = "time_utc, " if count > 1 else ""
    stored = columns(b18, f"SELECT * FROM {view} ORDER BY {order}freq_mhz")
    assert (opened.data.shape, opened.data_unit) == ((1, 1, count, 128), "temperature")
    np.testing.assert_array_equal(opened.data.ravel(), stored["temperature_k"])
    np.testing.assert_array_equal(opened.nsamples.ravel() == 0, stored["flagged"])


def test_polarisations_keep_their_axis_and_their_site(tmp_path, gsdata, monkeypatch):
    monkeypatch.setattr(_plugins, "REGISTRY", {})
    times = np.datetime64("2021-05-01") + np.arange(10) * np.timedelta64(1, "m")

    @reader(recognises=lambda source: source.head == b"pair")
    def pair(source):
        return [
            Spectra(FREQ_MHZ + 1, Q + k, time_utc=times, aux={"polarisation": p}, site=Site(10, 20))
            for p, k in (("XX", 300), ("YY", 400))
        ]

    archive, out = new_archive(tmp_path), tmp_path / "pair.gsh5"
    archive.ingest(put(tmp_path / "disk", {"a": b"pair", "b.acq": acq([0])}))
    ours = "instrument = 'pair'"
    archive.export(format="gsh5", out=out, where=ours)
    opened = gsdata(out)
    np.testing.assert_array_equal(opened.data[0], [Q + 300, Q + 400])
    assert (opened.telescope.pols, round(opened.telescope.location.lon.deg)) == (("XX", "YY"), 20)
    archive.export(format="legacy", out=tmp_path / "x.txt", where="polarisation = 'XX'")
    assert len((tmp_path / "x.txt").read_text().splitlines()) == Q.size
    for form, where, cause in (
        ("gsh5", None, "several instruments"),
        ("csv", None, "differ in unit"),
        ("gsh5", f"{ours} AND cycle > 0", "equal times"),
        ("legacy", ours, "one polarisation"),
    ):
        with pytest.raises(ArchiveError, match=cause):
            archive.export(format=form, out=out, where=where)
    assert gsdata(out).data.shape == opened.data.shape
    assert not list(tmp_path.glob(".*"))


def test_cycles_become_an_averaged_legacy_spectrum(raw, tmp_path):
    raw.export(format="legacy", out=tmp_path / "spe_loadr.txt", band_mhz=(40, 200))
    back = again(tmp_path / "spe_loadr.txt")
    temperature_k = columns(back, "FROM averaged_spectra ORDER BY freq_mhz")["temperature_k"]
    np.testing.assert_allclose(temperature_k, 1000 * Q.mean(0)[13:] + 300, rtol=0, atol=5.1e-7)
    assert '"n_integrations":10' in one(back, "SELECT metadata FROM files")


def test_the_real_nights_give_their_own_legacy_file_back(b18, data, tmp_path, monkeypatch):
    monkeypatch.setattr(_export, "BATCH_ROWS", 1000)
    b18.export(format="legacy", out=tmp_path / "spesum.txt", view="imported_spectra")
    original = (data / "b18/nightly/spesum2_H2Case.txt").read_text()
    assert (tmp_path / "spesum.txt").read_text().splitlines() == original.splitlines()


def test_a_runs_nights_and_its_final_spectrum_read_back_from_legacy_text(b18, tmp_path):
    where = "night < '2016-10-01'"
    options = {"format": "legacy", "band_mhz": (60, 90)}
    b18.export("b18-nightly", out=tmp_path / "a.txt", view="night_models", where=where, **options)
    b18.export("b18-nightly", out=tmp_path / "b.txt", **options)
    for name, source in (
        ("a.txt", f"night_models WHERE {where} AND"),
        ("b.txt", "final_spectra WHERE"),
    ):
        order = "ORDER BY time_utc, freq_mhz" if name == "a.txt" else "ORDER BY freq_mhz"
        stored = columns(b18, f"FROM {source} freq_mhz BETWEEN 60 AND 90 {order}")
        back = columns(again(tmp_path / name), f"FROM imported_spectra {order}")
        np.testing.assert_allclose(back["temperature_k"], stored["temperature_k"], 0, 5.1e-7)
        np.testing.assert_array_equal(back["weight"] == 0, stored["flagged"])


def test_a_calibration_reads_back_from_specal(b18, tmp_path):
    b18.export("b18-receiver", format="legacy", out=tmp_path / "specal.txt")
    stored = columns(b18, "FROM calibrations ORDER BY freq_mhz")
    back = columns(again(tmp_path / "specal.txt"), "FROM imported_calibrations ORDER BY freq_mhz")
    for name in ("t_ns_k", "t_load_k", "t_unc_k", "t_cos_k", "t_sin_k", "receiver_im"):
        np.testing.assert_allclose(back[name], stored[name], rtol=0, atol=5.1e-7)


@pytest.mark.parametrize(
    ("view", "name"),
    [
        ("reflections", "S11_blade%"),
        ("averaged_spectra", "spe_hotr.txt"),
        ("losses", "loss.txt"),
        ("s_parameters", "s11_calibration%"),
        ("s_parameters", "s11_modelled.txt"),
        ("s_parameters", "semi_rigid%"),
    ],
)
def test_real_inputs_read_back_unchanged_from_legacy_text(b18, tmp_path, view, name):
    where = f"file_id IN (SELECT file_id FROM files WHERE name LIKE '{name}')"
    b18.export(format="legacy", out=tmp_path / "back.txt", view=view, where=where)
    query = f"SELECT * EXCLUDE (file_id) FROM {view} WHERE {{}} ORDER BY ALL"
    assert rows(again(tmp_path / "back.txt"), query.format("true")) == rows(
        b18, query.format(where)
    )


def test_a_run_gives_the_originals_behind_it(b18, tmp_path):
    b18.export("b18-nightly", format="original", out=tmp_path)
    assert list(contents(tmp_path)) == ["b18/nightly/spesum2_H2Case.txt"]


@pytest.mark.parametrize(
    ("request_", "error", "cause"),
    [
        ({"format": "fit"}, ArchiveError, "did you mean 'fits'"),
        ({"query": "SELECT 1", "where": "true"}, ArchiveError, "stands alone"),
        ({"format": "original", "view": "fits"}, ArchiveError, "originals are chosen"),
        ({"view": "fits", "band_mhz": (9, 1)}, ArchiveError, "low to high"),
        ({}, SelectionError, "the archive has no cycles"),
        ({"view": "reflection"}, QueryError, "did you mean 'reflections'"),
        ({"query": FAILS_LATE}, QueryError, "row 999999"),
        ({"query": FAILS_LATE, "format": "fits"}, QueryError, "row 999999"),
        ({"query": "DROP VIEW fits"}, QueryError, "only read"),
        ({"run": "b18-nightly", "view": "fit"}, SelectionError, "did you mean 'fits'"),
        ({"run": "b18-nightly", "where": "false"}, SelectionError, "no row"),
        ({"run": "b18-nightly", "where": "false", "format": "gsh5"}, SelectionError, "no row"),
        (
            {"run": "b18-nightly", "band_mhz": (1, 2), "format": "gsh5"},
            SelectionError,
            "no channel",
        ),
        ({"run": "b18-receiver", "format": "gsh5"}, ArchiveError, "GSH5 needs the columns"),
        ({"view": "files", "format": "legacy"}, ArchiveError, "no legacy format"),
        ({"view": "averaged_spectra", "format": "legacy"}, ArchiveError, "one set of increasing"),
        ({"view": "s_parameters", "format": "legacy"}, ArchiveError, "one legacy S11 table"),
    ],
)
def test_a_request_that_cannot_be_met_writes_nothing(b18, tmp_path, request_, error, cause):
    with pytest.raises(error, match=cause):
        b18.export(out=tmp_path / "out", **{"format": "csv", **request_})
    assert not list(tmp_path.iterdir())


def test_an_empty_band_and_a_missing_extra_say_so(raw, tmp_path, monkeypatch):
    with pytest.raises(SelectionError, match="holds no channel"):
        raw.export(format="csv", out=tmp_path / "out", band_mhz=(300, 400))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ArchiveError, match=r"edges-archive\[gsh5\]"):
        raw.export(format="gsh5", out=tmp_path / "out")

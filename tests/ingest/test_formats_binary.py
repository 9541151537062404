"""Sky maps and GSH5, written here with astropy and h5py."""

import sys

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy_healpix import HEALPix
from hypothesis import given, settings
from hypothesis import strategies as st

from edges_archive import Spectra
from edges_archive.ingest._formats import gsh5
from edges_archive.store._support.errors import BadFileError
from tests.ingest.formats_support import parse, table

PIXELS = 48
RAW_LOADS = ["internal_load", "ant", "internal_load_plus_noise_source"]


def write_map(path, values=None, unit="K", index=None, **cards):
    values = np.arange(PIXELS, dtype="f4") if values is None else values
    columns = [fits.Column("UNKNOWN1", f"{values[0].size}E", unit, array=values)]
    if index is not None:
        columns.insert(0, fits.Column("PIXEL", "J", array=index))
    hdu = fits.BinTableHDU.from_columns(columns)
    usual = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 2, "COORDSYS": "G", "FREQ": 408}
    hdu.header.update({key: value for key, value in (usual | cards).items() if value is not None})
    hdu.writeto(path, overwrite=True)
    return path


@pytest.mark.parametrize(
    ("ordering", "system", "frame"),
    [
        ("NESTED", "GALACTIC", "galactic"),
        ("RING", "C", "icrs"),
        ("RING", "E", "barycentricmeanecliptic"),
    ],
)
def test_pixels_are_where_astropy_puts_them(tmp_path, ordering, system, frame):
    cells = np.arange(PIXELS, dtype="f4").reshape(3, 16)
    path = write_map(tmp_path / "m.fits", cells, "mK", ORDERING=ordering, COORDSYS=system)
    rows = table(parse(path), "sky_maps")
    centres = SkyCoord(*HEALPix(2, ordering.lower()).healpix_to_lonlat(range(PIXELS)), frame=frame)
    ours = SkyCoord(rows["l_deg"] * u.deg, rows["b_deg"] * u.deg, frame="galactic")
    # astropy's Galactic frame is tied to FK5, 0.03 arcseconds from ICRS.
    assert centres.galactic.separation(ours).arcsec.max() < 0.05
    np.testing.assert_allclose(rows["temperature_k"], np.arange(PIXELS) / 1000)


def test_blanks_and_unlisted_pixels_are_null(tmp_path):
    values = np.array([-32768, -1.6375e30, np.inf, 7], "f4")
    parsed = parse(write_map(tmp_path / "m.fits", values, None, [0, 1, 2, 9], COORDSYS=None))
    kelvin = table(parsed, "sky_maps")["temperature_k"]
    assert (list(np.flatnonzero(~np.isnan(kelvin))), kelvin[9]) == ([9], 7)
    assert [problem.split("taken to be ")[1] for _, problem in parsed.problems] == [
        "in K",
        "Galactic",
    ]


@pytest.mark.parametrize(
    ("name", "stated", "given_mhz", "expected"),
    [
        ("m.fits", "0.408 GHz", 45, 408),
        ("m.fits", 1.5e8, None, 150),
        ("m.fits", 0.408, 408, 408),
        ("haslam.fits", None, 45, 45),
        ("sky_150MHz_r8.fits", None, None, 150),
        ("MAIPU_MU_1_64.fits", None, None, 45),
    ],
)
def test_the_survey_frequency(tmp_path, name, stated, given_mhz, expected):
    parsed = parse(write_map(tmp_path / name, FREQ=stated), survey_mhz=given_mhz)
    assert parsed.metadata["freq_mhz"] == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"FREQ": None}, "--survey-mhz"),
        ({"ORDERING": None}, "RING or NESTED"),
        ({"NSIDE": 4}, "needs 192 pixels"),
        ({"NSIDE": 8192}, "not 1 to 1024"),
        ({"COORDSYS": "X"}, "COORDSYS"),
        ({"unit": "MJy/sr"}, "not in K"),
        ({"index": np.zeros(PIXELS)}, "repeats a pixel"),
        ({"NSIDE": "many"}, "damaged"),
    ],
)
def test_maps_that_are_refused(tmp_path, changes, message):
    with pytest.raises(BadFileError, match=message):
        parse(write_map(tmp_path / "m.fits", **changes))


def test_the_legacy_grid_starts_at_the_south_pole_and_longitude_falls(tmp_path):
    values = np.ones((512, 1024), int)
    values[384, 256] = 9
    (tmp_path / "408-all-noh").write_text(
        "".join(" ".join(map(str, r)) + "\n" for r in values.tolist())
    )
    rows = parse(tmp_path / "408-all-noh").tables["sky_maps"]
    at = rows["temperature_k"].argmax()
    assert (rows["l_deg"][at], rows["b_deg"][at], rows["freq_mhz"]) == (90, 45, 408)
    assert rows["area_sr"].sum() == pytest.approx(4 * np.pi, 1e-5)


def write_gsh5(path, loads=("ant",), unit="temperature", seed=0):
    """Two polarisations, three times and four channels, from a site on the equator."""
    shape = (len(loads), 2, 3, 4)
    data = np.random.default_rng(seed).uniform(1, 2, shape)
    days = 2457638.5 + np.arange(3)[:, None] / 24 + np.arange(len(loads)) / 86400
    with h5py.File(path, "w") as file:
        file.attrs["version"] = "2.3"
        file["metadata/freqs"] = np.arange(50.0, 54.0)
        file["metadata"].attrs.update(data_unit=unit, name="made up", history="[]")
        file["metadata/loads"] = list(loads)
        file["metadata/times"], file["metadata/lsts"] = days, days % 1
        file["metadata/telescope/pols"] = ["XX", "YY"]
        file["metadata/telescope/location"] = [0, 6378137.0, 0]
        file["metadata/telescope"].attrs["name"] = "Elsewhere"
        file["data/data"], file["data/nsamples"] = data, np.full(shape, 5.0)
        file["auxiliary_measurements/rack_k"] = [300.0, 301, 302]
    return data


def test_gsh5_gives_a_block_per_polarisation(tmp_path):
    data = write_gsh5(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["data/residuals"] = data - 1
        file["data/flags/rfi/data/flags"] = np.arange(8).reshape(4, 2) == 7
        for at, axis in enumerate((b"freq", b"pol")):
            file[f"data/flags/rfi/data/axes/data{at}"] = np.frombuffer(axis, "S1")
    parsed = parse(tmp_path / "a.h5")
    xx, yy = parsed.spectra
    np.testing.assert_array_equal(yy.data, data[0, 1])
    np.testing.assert_allclose(yy.model, 1)
    assert (xx.flagged.sum(), yy.flagged.sum(axis=0).tolist()) == (0, [0, 0, 0, 3])
    assert (yy.unit, yy.aux["polarisation"][0], yy.aux["rack_k"][2]) == ("K", "YY", 302)
    assert yy.time_utc[1] == np.datetime64("2016-09-07T01:00:00")
    assert (parsed.instrument, yy.site.longitude_deg, yy.site.latitude_deg) == ("elsewhere", 90, 0)


@pytest.mark.parametrize("axes", ["load pol time freq", "freq time", "time load", "pol"])
def test_gsh5_comes_in_blocks_with_their_own_flags(tmp_path, monkeypatch, axes):
    monkeypatch.setattr(gsh5, "_VALUES_AT_ONCE", 8)
    data = write_gsh5(tmp_path / "a.gsh5", RAW_LOADS, "power")
    sizes = dict(zip(("load", "pol", "time", "freq"), data.shape, strict=True))
    stored = np.random.default_rng(3).random([sizes[axis] for axis in axes.split()]) < 0.3
    with h5py.File(tmp_path / "a.gsh5", "a") as file:
        file["data/flags/rfi/data/flags"] = stored
        for at, axis in enumerate(axes.split()):
            file[f"data/flags/rfi/data/axes/data{at}"] = np.frombuffer(axis.encode(), "S1")
    letters = "".join(axis[0] for axis in axes.split())
    expected = np.einsum(f"{letters},lptf->ptf", stored, np.ones(data.shape)) > 0
    blocks = parse(tmp_path / "a.gsh5").spectra
    assert [len(block) for block in blocks] == [2, 1, 2, 1]
    joined = Spectra.join(blocks)
    np.testing.assert_array_equal(joined.p_noise, data[2].reshape(6, 4))
    np.testing.assert_array_equal(joined.flags["rfi"], expected.reshape(6, 4))
    assert joined.aux["rack_k"].tolist() == [300, 301, 302] * 2
    assert expected.any()


def test_gsh5_loads_are_found_by_name(tmp_path):
    data = write_gsh5(tmp_path / "a.gsh5", RAW_LOADS, "power")
    xx = parse(tmp_path / "a.gsh5").spectra[0]
    np.testing.assert_array_equal([xx.p_load, xx.data, xx.p_noise], data[:, 0])
    assert xx.time_utc[0] - xx.aux["time_load_utc"][0] == np.timedelta64(1, "s")


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("data/data", None, "data/data is missing"),
        ("data/data", h5py.ExternalLink("other.h5", "data"), "is a link"),
        ("data/nsamples", np.ones(3), "not real numbers of shape"),
        ("metadata/loads", ["a", "b"], "loads 'a, b' cannot be read"),
        ("metadata/times", np.zeros((3, 1)), "not a Julian date"),
        ("metadata/freqs", np.ones(4), "increasing"),
        ("metadata/freqs", {"shape": (10**10,), "dtype": "f8", "chunks": (4,)}, "is over"),
        ("metadata/telescope/location", np.zeros(3), "not on the Earth"),
    ],
)
def test_gsh5_that_is_refused(tmp_path, path, value, message):
    write_gsh5(tmp_path / "a.gsh5")
    with h5py.File(tmp_path / "a.gsh5", "a") as file:
        del file[path]
        if isinstance(value, dict):
            file.create_dataset(path, **value)
        elif value is not None:
            file[path] = value
    with pytest.raises(BadFileError, match=message):
        parse(tmp_path / "a.gsh5")


def test_gsh5_says_what_to_install(tmp_path, monkeypatch):
    write_gsh5(tmp_path / "a.gsh5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(BadFileError, match=r"pip install 'edges-archive\[gsh5\]'"):
        parse(tmp_path / "a.gsh5")


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 999), share=st.floats(0.01, 0.99))
def test_whole_files_round_trip_and_cut_ones_are_refused(tmp_path_factory, seed, share):
    folder = tmp_path_factory.mktemp("cut")
    data = write_gsh5(folder / "a.gsh5", seed=seed)
    np.testing.assert_array_equal(parse(folder / "a.gsh5").spectra[0].data, data[0, 0])
    values = np.random.default_rng(seed).uniform(1, 99, PIXELS).astype("f4")
    rows = table(parse(write_map(folder / "m.fits", values)), "sky_maps")
    np.testing.assert_array_equal(rows["temperature_k"], values)
    sizes = {"a.gsh5": (folder / "a.gsh5").stat().st_size * share, "m.fits": 5760 + 192 * share}
    for name, size in sizes.items():
        (folder / name).write_bytes((folder / name).read_bytes()[: int(size)])
        with pytest.raises(BadFileError, match=name):
            parse(folder / name)


def test_gsh5_that_crashes_the_hdf5_library_is_refused(data, tmp_path):
    # Found by fuzzing: one wrong byte in the type of a text attribute.
    whole = (data / "formats/sample_50-52MHz.gsh5").read_bytes()
    damaged = whole.replace(b"\0unit\0\0\0\0\x19\x01", b"\0unit\0\0\0\0\x19\x18", 1)
    assert damaged != whole
    (tmp_path / "a.gsh5").write_bytes(damaged)
    with pytest.raises(BadFileError, match=r"a\.gsh5: the file is damaged"):
        parse(tmp_path / "a.gsh5")

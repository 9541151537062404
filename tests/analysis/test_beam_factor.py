"""The beam factor, against edges-analysis, the legacy pipeline, astropy and scipy."""

import lzma

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy_healpix import HEALPix

from edges_archive.analysis import EDGES_SITE
from edges_archive.analysis.astrometry import legacy_lst_hours
from edges_archive.analysis.beam import (
    Beam,
    BeamSky,
    SkyMap,
    SpectralIndex,
    _factor,
    _frames,
    _sky,
    legacy_lst_grid,
    lst_grid,
)
from edges_archive.analysis.beam._beam import Sampler
from edges_archive.analysis.models import LinearModel
from tests.support import read_csv

LSTS = [0, 3, 6, 9, 12, 18]
NIGHT_LSTS = 0.73484377 + 0.48322915 * np.arange(24)


@pytest.fixture(scope="module")
def beam(data):
    with lzma.open(data / "beam" / "low.txt.xz", "rt") as file:
        db = np.loadtxt(file, usecols=range(2, 93))
    return Beam(np.arange(40, 101, 2) * units.MHz, 10 ** (db.reshape(31, 360, 91) / 10))


@pytest.fixture(scope="module")
def sky(data):
    values = fits.getdata(data / "sky" / "haslam_408MHz_nside64_galactic.fits").field(0).ravel()
    return SkyMap(408, *HEALPix(64).healpix_to_lonlat(np.arange(values.size)), values)


@pytest.fixture(scope="module")
def snapshots(data):
    return read_csv(data / "synthetic-field" / "beam_factor.csv")


@pytest.fixture(scope="module")
def night(data):
    return read_csv(data / "synthetic-field" / "beam_factor_night.csv")


def ratio(beam, sky, **options):
    return np.divide(*BeamSky(beam, sky, **options).temperatures_k(LSTS)).ravel()


def test_numerator_and_denominator_match_the_peer(beam, sky, snapshots):
    numerator, denominator = BeamSky(beam, sky).temperatures_k(LSTS)
    np.testing.assert_allclose(numerator.ravel(), snapshots["numerator_k"], rtol=1e-9)
    np.testing.assert_allclose(denominator.ravel(), snapshots["denominator_k"], rtol=1e-9)


@pytest.mark.parametrize(
    ("column", "options", "tolerance"),
    [
        ("factor", {}, 1e-9),
        ("factor_sky_at_ref", {"definition": "sky_at_reference"}, 1e-9),
        ("factor_gaussian_index", {"index": SpectralIndex("gaussian")}, 1e-9),
        ("factor_step_index", {"index": SpectralIndex("step")}, 1e-9),
        ("factor", {"sampling": "bilinear"}, 1e-4),
        ("factor", {"sampling": "spline"}, 1e-4),
        ("factor", {"coordinates": "astropy", "time_utc": "2016-09-06"}, 1e-3),
    ],
)
def test_snapshots_match_the_peer(beam, sky, snapshots, column, options, tolerance):
    difference = abs(ratio(beam, sky, **options) - snapshots[column]).max()
    assert difference < tolerance
    assert tolerance == 1e-9 or difference > 1e-6, "the option changed nothing"


@pytest.mark.parametrize(
    ("column", "options", "tolerance"),
    [
        ("peer_ratio_of_means", {}, 1e-8),
        ("peer_mean_of_ratios", {"averaging": "mean_of_ratios"}, 1e-8),
        ("peer_from_6min_grid", {"lst_step_hours": 0.1}, 2e-6),
        ("legacy", {}, 5e-5),
    ],
)
def test_a_night_matches_both_pipelines(beam, sky, night, column, options, tolerance):
    factor = BeamSky(beam, sky).factor(night["freq_mhz"], NIGHT_LSTS, **options)
    np.testing.assert_allclose(factor, night[column], rtol=0, atol=tolerance)


def test_a_fine_map_in_single_precision_gives_the_same_factor(beam, sky, monkeypatch):
    options = {"index": SpectralIndex("gaussian"), "sampling": "bilinear"}
    x, y, z = sky.directions
    monkeypatch.setattr(_sky, "_FINE_PIXELS", 1000)
    monkeypatch.setattr(_factor, "_PIXELS_AT_ONCE", 10_000)
    fine = SkyMap(408, *np.degrees([np.arctan2(y, x), np.arcsin(z)]), sky.temperature_k)
    assert fine.directions.nbytes == sky.directions.nbytes / 2
    in_parts = ratio(beam, fine, **options)
    monkeypatch.undo()
    np.testing.assert_allclose(in_parts, ratio(beam, sky, **options), rtol=0, atol=1e-8)


def test_legacy_grid_of_a_night_in_two_pieces(data):
    cycles = read_csv(data / "synthetic-field" / "cycles.csv")
    kept = cycles[np.char.startswith(cycles["time"], "2016:250") & (cycles["legacy_kept"] == 1)]
    times = np.array([f"2016-09-06T{stamp[9:]}" for stamp in kept["time"]], "datetime64[s]")
    grid = legacy_lst_grid(times + np.timedelta64(26, "s"))
    np.testing.assert_allclose(grid, NIGHT_LSTS, rtol=0, atol=1e-6)


def test_grids_cross_midnight_and_the_galactic_centre():
    np.testing.assert_allclose(lst_grid([23.4, 0.0, 0.6]), [23.6, 0, 0.4], atol=1e-12)
    assert lst_grid([5.0]) == [5.0]
    times = np.datetime64("2016-09-06T10:00") + np.arange(100).astype("timedelta64[m]")
    lsts = legacy_lst_hours(times)
    assert lsts[0] < 17.76 < lsts[-1]
    grid = legacy_lst_grid(times)
    assert len(grid) == 4
    assert grid.mean() == pytest.approx(lsts.mean())


def test_apparent_places_match_astropy():
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    lon, lat = np.random.default_rng(1).uniform([0, -80], [360, 80], (200, 2)).T
    place = EarthLocation(lat=EDGES_SITE.latitude_deg, lon=EDGES_SITE.longitude_deg)
    with iers.conf.set_temp("auto_download", False):
        time = Time("2016-09-06T14:00:00", location=place)
        seen = SkyCoord(lon, lat, unit="deg", frame="galactic").transform_to(
            AltAz(obstime=time, location=place)
        )
        turn = _frames.to_antenna(time.sidereal_time("apparent").hour, place.lat.deg, 0)
    rotation, velocity = _frames.apparent_equatorial(time)
    ours = turn @ (rotation @ SkyMap(408, lon, lat, lon).directions + velocity[:, None])
    ours /= np.linalg.norm(ours, axis=0)
    arcseconds = np.degrees(np.linalg.norm(ours - seen.cartesian.xyz.value, axis=0)) * 3600
    assert arcseconds.max() < 1


def sampled(gain, sampling, azimuth, elevation):
    sampler = Sampler(gain[None], sampling)
    return sum(sampler.table[0, cell] * share for cell, share in sampler.cells(azimuth, elevation))


def test_interpolation_matches_scipy(beam):
    from scipy.interpolate import RectSphereBivariateSpline, RegularGridInterpolator

    gain = beam.gain[17]
    azimuth, elevation = np.random.default_rng(2).uniform([0, 10], [360, 90], (2000, 2)).T
    at = np.radians([azimuth, elevation])
    grid = RegularGridInterpolator((np.arange(361), np.arange(91)), np.vstack([gain, gain[:1]]))
    np.testing.assert_allclose(sampled(gain, "bilinear", *at), grid((azimuth, elevation)), 1e-12)
    sphere = RectSphereBivariateSpline(
        np.radians(np.arange(1, 91)),
        np.radians(np.arange(360)),
        gain[:, -2::-1].T,
        pole_values=(gain[0, -1], None),
        pole_exact=True,
    )
    theirs = sphere.ev(np.pi / 2 - at[1], at[0])
    np.testing.assert_allclose(sampled(gain, "spline", *at), theirs, rtol=2e-4)


def toy(freq_mhz=(50, 60, 70, 80, 90), chromatic=True):
    elevation = np.sin(np.radians(np.arange(0, 91, 5)))
    powers = [f / 40 if chromatic else 2 for f in freq_mhz]
    return Beam(freq_mhz, [np.tile(elevation**power, (72, 1)) for power in powers])


def toy_sky(temperature_k):
    lon, lat = HEALPix(8).healpix_to_lonlat(np.arange(768))
    return SkyMap(150, lon, lat, temperature_k(lat.deg))


@pytest.mark.parametrize("sampling", ["nearest", "bilinear", "spline"])
def test_the_factor_is_one_without_structure_or_chromaticity(sampling):
    uniform_with_blanks = toy_sky(lambda b: np.where(b > 60, np.nan, 300))
    galaxy = toy_sky(lambda b: 300 + 2000 * np.exp(-abs(b) / 10))
    for beam, sky in ((toy(), uniform_with_blanks), (toy(chromatic=False), galaxy)):
        factor = BeamSky(beam, sky, sampling=sampling).factor([55, 75, 88], [1, 17])
        np.testing.assert_allclose(factor, 1, rtol=1e-12)
    smooth = BeamSky(toy(), galaxy).factor([55, 75], 17, model=LinearModel("poly", 3))
    assert smooth[0] < 0.99
    assert smooth[1] == 1


FLAT = toy_sky(lambda b: 300 + 0 * b)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BeamSky(toy(), FLAT).factor([45, 60], 0), "covers 50-90 MHz, but not the data"),
        (lambda: BeamSky(toy(), FLAT, reference_mhz=150), "not reference_mhz"),
        (lambda: BeamSky(toy(), FLAT, band_mhz=(70, 80)).factor([75], 0), "3 or more"),
        (lambda: BeamSky(toy(), FLAT, sampling="cubic"), "sampling must be one of"),
        (lambda: BeamSky(toy(), FLAT, coordinates="astropy"), "need the date"),
        (lambda: BeamSky(toy(), FLAT, latitude_deg=116), "latitude_deg"),
        (lambda: BeamSky(toy(), FLAT).factor([75], []), "one or more"),
        (lambda: BeamSky(toy(), FLAT).factor([75], 0, lst_step_hours=0), "lst_step_hours"),
        (lambda: BeamSky(toy(), SkyMap(408, [0], [0], [9])).factor([75], 6), "sees no pixel"),
        (lambda: Beam([50, 60], -np.ones((2, 4, 4))), "convert it from dB"),
        (lambda: Beam([50, 60], np.ones((3, 4, 4))), "has shape"),
        (lambda: Beam([60, 50], np.ones((2, 4, 4))), "increasing"),
        (lambda: SkyMap(408, [0], [0], [np.nan]), "blank"),
        (lambda: SkyMap(408, [0], [100], [1]), "latitudes"),
        (lambda: SpectralIndex(plane=-2.5), "such as 2.5"),
        (lambda: SpectralIndex(pole=2.6), "only `plane`"),
        (lambda: lst_grid([]), "at least one cycle"),
    ],
)
def test_nonsense_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

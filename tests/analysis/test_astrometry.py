"""Sidereal time and altitudes, against astropy and the two existing pipelines."""

import warnings
from datetime import datetime

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers

from edges_archive.analysis import EDGES_SITE, Site, astrometry
from tests.support import read_csv

SITES = [EDGES_SITE, Site(79.4, -90.8, 1800.0)]
FUNCTIONS = ["lst_hours", "gha_hours", "sun_alt_deg", "moon_alt_deg", "legacy_gha_hours"]


@pytest.fixture(scope="module", autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


@pytest.fixture(scope="module")
def times():
    seconds = np.random.default_rng(0).integers(0, 30 * 365 * 86400, 60)
    leap = np.array(["2016-12-31T12:00", "2016-12-31T23:59:59", "2017-01-01T00:00:01"], "M8[s]")
    return np.concatenate([np.datetime64("1995-01-01T00:00:00") + seconds, leap])


def astropy_time(times, site):
    place = coordinates.EarthLocation.from_geodetic(
        site.longitude_deg, site.latitude_deg, site.height_m
    )
    return Time(times, scale="utc", location=place)


def apart_s(a_hours, b_hours):
    return 3600 * abs((a_hours - b_hours + 12) % 24 - 12).max()


@pytest.mark.parametrize("site", SITES)
def test_lst_is_astropys(times, site):
    expected = astropy_time(times, site).sidereal_time("apparent").hour
    assert apart_s(astrometry.lst_hours(times, site), expected) < 1e-3


@pytest.mark.parametrize("site", SITES)
def test_altitudes_and_hour_angle_are_astropys(times, site):
    time = astropy_time(times, site)
    frame = coordinates.AltAz(obstime=time, location=time.location)
    for body, ours in (("sun", astrometry.sun_alt_deg), ("moon", astrometry.moon_alt_deg)):
        expected = coordinates.get_body(body, time).transform_to(frame).alt.deg
        assert abs(ours(times, site) - expected).max() < 5e-4
    centre = coordinates.SkyCoord(*astrometry.GALACTIC_CENTRE_DEG, unit="deg")
    ours = astrometry.alt_deg(time, site, ra_deg=centre.ra, dec_deg=centre.dec.to(units.rad))
    assert abs(ours - centre.transform_to(frame).alt.deg).max() < 5e-4
    expected = centre.transform_to(coordinates.HADec(obstime=time, location=time.location)).ha.hour
    assert apart_s(astrometry.gha_hours(times, site), expected) < 0.1


def test_far_dates_give_no_warning_and_follow_the_mean_rate():
    far = np.array(["1950-06-01", "2045-03-01T12:00", "2150-01-01"], "M8[s]")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lst = astrometry.lst_hours(far, astrometry.LEGACY_SITE)
        assert np.isfinite(astrometry.moon_alt_deg(far)).all()
    assert apart_s(lst, astrometry.legacy_lst_hours(far)) < 3


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_value_depends_on_its_own_time_alone(name):
    function = getattr(astrometry, name)
    day = np.datetime64("2016-09-06") + np.arange(0, 86400, 997).astype("m8[s]")
    assert np.array_equal(function(day), np.concatenate([function(time) for time in day]))
    assert np.array_equal(function([day[3], "NaT"]), [function(day)[3], np.nan], equal_nan=True)
    assert function(day[:0]).shape == (0,)


def test_the_existing_pipelines_cycles(data):
    cycles = read_csv(data / "synthetic-field" / "cycles.csv")
    times = [datetime.strptime(text, "%Y:%j:%H:%M:%S") for text in cycles["time"]]
    assert apart_s(astrometry.legacy_lst_hours(times), cycles["peer_lst_h"]) < 1e-3
    assert apart_s(astrometry.legacy_lst_hours(times), cycles["legacy_lst_h"]) < 0.036
    site, (ra, dec) = astrometry.LEGACY_SITE, astrometry.GALACTIC_CENTRE_DEG
    assert abs(astrometry.sun_alt_deg(times, site) - cycles["sun_alt_deg"]).max() < 0.002
    assert abs(astrometry.moon_alt_deg(times, site) - cycles["moon_alt_deg"]).max() < 0.002
    centre = astrometry.alt_deg(times, site, ra_deg=ra, dec_deg=dec)
    assert abs(centre - cycles["gc_alt_deg"]).max() < 0.002


def test_a_position_off_the_sky_is_refused():
    with pytest.raises(ValueError, match="dec_deg = 100 is not a position"):
        astrometry.alt_deg("2016-01-01", ra_deg=0, dec_deg=100)

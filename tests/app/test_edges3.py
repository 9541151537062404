"""The recipe edges3 on a simulated campaign that drifts. The simulated truth is the reference."""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, simulate_campaign
from tests.support import cli, rows, value

NIGHTS = (
    "SELECT receiver, antenna_s11, kept, reason FROM run_nights WHERE run = '{}' ORDER BY night"
)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edges3")
    # The calibrations are on 2020:365 and 2021:002.
    truth = simulate_campaign(
        folder / "raw", instrument="edges3", nights=6, cycles=4, first_night="2020-12-29"
    )
    cli("ingest", folder / "archive", truth.folder, "--workers", 1)
    done = cli("run", folder / "archive", "edges3", "--workers", 1)
    return truth, Archive(folder / "archive"), done


def test_each_night_takes_the_nearest_and_the_dip_comes_back(campaign):
    truth, archive, done = campaign
    receivers, sweeps, kept, _ = zip(*rows(archive, NIGHTS.format("edges3")), strict=True)
    assert receivers == ("2020:365",) * 3 + ("2021:002",) * 3
    assert sweeps[2:4] == ("2020_366_06", "2021_001_06")
    assert all(kept)
    (warning,) = (line for line in done.stderr.splitlines() if "format version" not in line)
    assert "passed over the calibration of 2020:364: no spectra of hot_load, open, short" in warning
    assert value(archive, "SELECT count(*) FROM products WHERE function = 'receiver'") == 2
    for name, tolerance in (("amplitude_k", 0.03), ("centre_mhz", 0.3), ("width_mhz", 0.5)):
        query = f"SELECT value FROM fits WHERE run = 'edges3' AND parameter = '{name}'"
        assert value(archive, query) == pytest.approx(getattr(truth.signal, name), abs=tolerance)


def test_one_calibration_for_all_nights_would_be_wrong(campaign):
    _, archive, _ = campaign
    settings = {"loads.observation": "2020:365"}
    archive.run("edges3", name="one", settings=settings, skip=["night_departure"], workers=1)
    right, wrong = (archive.load(run=run, step="night_bins") for run in ("edges3", "one"))
    np.testing.assert_array_equal(right.data[:3], wrong.data[:3])
    assert np.nanmax(abs(right.data[3:] - wrong.data[3:])) > 10


def test_a_night_beyond_the_limit_is_listed_with_that_reason(campaign):
    _, archive, _ = campaign
    archive.run("edges3", name="near", settings={"nearest.max_days": 0.5}, workers=1)
    nights = rows(archive, NIGHTS.format("near"))
    assert [kept for _, _, kept, _ in nights] == [False, True, False] * 2
    assert "no complete calibration within 0.5 days; the nearest, 2020:365" in nights[0][3]


def test_the_run_reproduces_and_has_a_budget(campaign):
    _, archive, _ = campaign
    assert archive.reproduce("edges3", workers=1).ok
    found = archive.budget("edges3", draws=0).table.to_pylist()
    assert all(row["sigma"] > 0 for row in found if "s11" in row["source"])


def test_broken_sets_are_passed_over_and_midnight_is_crossed(campaign, tmp_path):
    raw = shutil.copytree(campaign[0].folder, tmp_path / "raw")
    (raw / "2021_002_06_lna_S.s1p").unlink()
    sweep = raw / "2021_001_06_ant.s1p"
    sweep.write_text("".join(sweep.read_text().splitlines(keepends=True)[:50]))
    for path in raw.glob("mro/amb/2020/2020_364*"):
        path.unlink()
    (ambient,) = raw.glob("mro/amb/2020/*")
    ambient.rename(ambient.with_name("2020_364_23_50_00_amb.acq"))
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(raw, workers=1)
    warnings = " ".join(
        archive.run("edges3", settings={"nearest.max_days": 2.5}, workers=1).warnings
    )
    assert "the lab sweeps of 2021_002_06: no sweep of the receiver's short standard" in warnings
    assert "the calibration of 2021:002: no complete set of sweeps within 2.5 days" in warnings
    assert "the antenna sweep of 2021_001_06" in warnings
    nights = rows(archive, NIGHTS.format("edges3"))
    assert nights[0][0] == "2020:364+2020:365"
    assert nights[3][1] == "2021_002_06"
    assert not nights[5][2]

"""Runs that start from an earlier run's sums and packs, on simulated cycles."""

import numpy as np
import pytest

from edges_archive import Archive
from edges_archive.analysis.pipeline._execution import cycle_sums, joining
from tests import tiny as campaign
from tests.support import METADATA


@pytest.fixture
def cycles_read(monkeypatch):
    """Sum even tiny nights exactly, and count the cycles of each pass."""
    monkeypatch.setattr(cycle_sums, "_FEWEST_VALUES", 0)
    counts = []
    read_chunks = cycle_sums.read_chunks

    def counting(cycles, chain):
        counts.append(len(cycles))
        return read_chunks(cycles, chain)

    monkeypatch.setattr(cycle_sums, "read_chunks", counting)
    return counts


def test_a_new_cut_reads_what_it_changes_and_gives_the_bits_of_a_fresh_run(cycles_read, tmp_path):
    archive = campaign.tiny_archive(tmp_path, days=1)
    assert cycles_read == [1, 22]
    cycles_read.clear()
    looser = {"adc.threshold": 0.5}
    archive.run("tiny@1", name="cut", where="cycle NOT IN (5, 11)", settings=looser, workers=1)
    assert cycles_read == [1, 1, 2]
    assert {one.verdict for one in archive.reproduce("cut", workers=1).products} == {"identical"}
    kept = np.delete(campaign.sky_k(0), [5, 11, campaign.SPIKED_CYCLE], axis=0)
    average = archive.load(run="cut", step="average")
    in_band = (campaign.FREQ_MHZ >= 50) & (campaign.FREQ_MHZ <= 100)
    assert average.data[0] == pytest.approx(kept.mean(axis=0)[in_band], rel=1e-5)
    assert (average.nsamples == 21).all()


def test_exact_sums_agree_with_the_ordinary_average(tiny, cycles_read):
    outcome = tiny.reproduce("tiny", tolerance=1e-9, workers=1)
    assert cycles_read
    averages = [one for one in outcome.products if one.step == "average"]
    assert {(one.verdict, one.column) for one in averages} == {("close", "float_spectra.data")}


def test_a_night_with_a_huge_value_is_averaged_in_the_ordinary_way(
    cycles_read, tmp_path, monkeypatch
):
    sky_k = campaign.sky_k(0)
    sky_k[2, 80] = 1e7
    monkeypatch.setattr(campaign, "sky_k", lambda *_: sky_k)
    campaign.tiny_archive(tmp_path, days=1, run=False)
    archive = Archive(tmp_path / "archive")
    archive.run(tmp_path / "tiny.toml", skip=["night_rms", "fit"], workers=1)
    highest_k = archive.load(run="tiny", step="average").data.max()
    assert highest_k == pytest.approx(1e7 / 22, rel=0.01)


def test_a_new_night_opens_only_the_nights_of_its_own_pack(cycles_read, tmp_path, monkeypatch):
    for name in ("_MANY_NIGHTS", "_NIGHTS_WORTH_PACKING", "_DAYS_PER_PACK"):
        monkeypatch.setattr(joining, name, 2)
    archive = campaign.tiny_archive(tmp_path, days=6)
    archive.ingest(campaign.write_day(tmp_path / "raw", 6), workers=1)
    opened = []
    read_table = joining.read_table
    monkeypatch.setattr(
        joining,
        "read_table",
        lambda root, blob: opened.append(blob.table) or read_table(root, blob),
    )
    archive.run(tmp_path / "tiny.toml", workers=1)
    assert opened.count("night_packs") == 3
    assert opened.count("float_spectra") <= 2
    archive.release_build("tiny", metadata=METADATA, out=tmp_path / "release", raw=True)
    imported = Archive(tmp_path / "imported", create=True)
    imported.release_import(tmp_path / "release")
    monkeypatch.setattr(joining, "_MANY_NIGHTS", 100)
    assert {one.verdict for one in imported.reproduce("tiny", workers=1).products} == {"identical"}

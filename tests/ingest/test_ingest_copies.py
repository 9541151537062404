"""The same cycles in two forms count once, from the copy that has the flags."""

import itertools

import numpy as np
import pytest

from edges_archive import Spectra, reader
from edges_archive.ingest import _plugins
from tests.ingest.ingest_support import CHANNELS, START, acq, cycle_integers, new_archive, put, rows

COUNTED = "SELECT name, count(*) FROM integrations JOIN files USING (file_id) GROUP BY 1 ORDER BY 1"


def converted(numbers=range(4), *, flagged=(), unit="power", channels=slice(None), seed=0):
    """Return what a converter would make of an ACQ file of these cycles."""
    k = np.array([cycle_integers(n, seed=seed) for n in numbers])
    source, load, noise = (10 ** (-k[:, position, channels] / 1e6) for position in range(3))
    q = (source - load) / (noise - load)
    values = {
        "power": {"data": source, "p_load": load, "p_noise": noise},
        "q": {"data": q.astype(np.float32)},
        "K": {"data": 1000 * q + 300},
    }
    flags = np.zeros(source.shape, bool)
    flags[:, list(flagged)] = True
    return Spectra(
        np.arange(CHANNELS)[channels] * 200 / CHANNELS,
        unit=unit,
        time_utc=START + np.array(numbers) * np.timedelta64(40, "s"),
        flags={"rfi": flags},
        **values[unit],
    )


FORMS = {
    "plain": converted(),
    "flagged": converted(flagged=[3, 4]),
    "flagged otherwise": converted(flagged=[9]),
    "q": converted(unit="q"),
    "cropped": converted(range(1, 3), unit="K", channels=slice(16, 32)),
    "cropped and flagged": converted(flagged=[1], channels=slice(16, 32)),
    "other values": converted(seed=1),
}


@pytest.fixture
def ingest(tmp_path, monkeypatch):
    monkeypatch.setattr(_plugins, "REGISTRY", {})

    @reader(recognises=lambda source: source.name in FORMS)
    def conversion(source):
        return FORMS[source.name]

    files = {name: name.encode() for name in FORMS} | {"raw.acq": acq(range(4))}
    folder = put(tmp_path / "disk", files)

    def in_order(*names):
        archive = new_archive(tmp_path)
        done = [archive.ingest(folder / name, instrument="low") for name in names]
        assert sum(one.n_integrations for one in done) == sum(n for _, n in rows(archive, COUNTED))
        return archive

    return in_order


@pytest.mark.parametrize("order", list(itertools.permutations(["raw.acq", "plain", "flagged"])))
def test_the_flagged_copy_counts_and_then_the_raw_file(ingest, order):
    archive = ingest(*order)
    for name in ("flagged", "raw.acq", "plain"):
        assert rows(archive, COUNTED) == [(name, 4)]
        archive.retract(files=[name], reason="to see the next")


@pytest.mark.parametrize("name", ["q", "cropped"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_conversion_to_q_or_temperature_is_a_copy(ingest, name, step):
    assert rows(ingest(*["raw.acq", name][::step]), COUNTED) == [("raw.acq", 4)]


@pytest.mark.parametrize("step", [1, -1])
def test_flags_that_cannot_be_kept_are_warned_of(ingest, caplog, step):
    archive = ingest(*["flagged", "flagged otherwise"][::step])
    assert rows(archive, COUNTED) == [("flagged", 4)]
    assert "each have flags which the other lacks" in caplog.text


def test_other_values_at_the_same_times_are_no_copy(ingest, caplog):
    assert rows(ingest("raw.acq", "other values"), COUNTED) == [("other values", 4), ("raw.acq", 4)]
    assert "but other values" in caplog.text


@pytest.mark.parametrize("step", [1, -1])
def test_channels_that_a_flagged_copy_lacks_are_warned_of(ingest, caplog, step):
    archive = ingest(*["cropped and flagged", "raw.acq"][::step])
    assert rows(archive, COUNTED) == [("cropped and flagged", 4)]
    assert "has only part of the band" in caplog.text


@pytest.mark.parametrize("step", [1, -1])
def test_merging_two_archives_keeps_the_flags_too(ingest, tmp_path, step):
    ours, theirs = ["raw.acq", "flagged"][::step]
    archive, other = ingest(ours), new_archive(tmp_path / "other")
    other.ingest(tmp_path / "disk" / theirs, instrument="low")
    archive.release_import(other.path)
    assert rows(archive, COUNTED) == [("flagged", 4)]

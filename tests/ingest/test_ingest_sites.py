"""Where the antenna stood: from the header, or from the user, and never guessed in silence."""

import pytest

from edges_archive import ArchiveError
from edges_archive.ingest import _acq, _sites
from edges_archive.ingest._engine import cycles, store_file
from tests.ingest.ingest_support import acq, commits, new_archive, one, put, rows

SKY = "SELECT round(lst_hours, 3), round(sun_alt_deg, 1) FROM integrations"
ON_DEVON = [(3.144, 15.2)]
IN_AUSTRALIA = [(16.905, -29.3)]


@pytest.fixture
def archive(tmp_path):
    return new_archive(tmp_path)


@pytest.fixture
def devon(shared):
    return next((shared / "cases/made/devon").rglob("*.acq"))


def test_the_header_names_the_site(archive, devon, caplog):
    archive.ingest(devon)
    assert (rows(archive, SKY), caplog.text) == (ON_DEVON, "")


@pytest.mark.parametrize("site", ["devon", "Devon Island", "75.433,-89.81", "75.433, 270.19, 0"])
def test_an_unknown_name_warns_until_the_site_is_given(archive, devon, tmp_path, caplog, site):
    folder = put(tmp_path / "disk", {"a.acq": devon.read_bytes().replace(b"devon", b"north")})
    archive.ingest(folder)
    assert "'north', which is not known" in caplog.text
    assert "--site" in one(archive, "SELECT message FROM problems")
    assert archive.ingest(folder, site=site).updated
    assert archive.ingest(folder).unchanged
    assert (rows(archive, SKY), one(archive, "SELECT count(*) FROM problems")) == (ON_DEVON, 0)


def test_the_user_beats_the_header_and_is_remembered(archive, devon):
    archive.ingest(devon, site="mro")
    archive.ingest(devon)
    assert (rows(archive, SKY), commits(archive)) == (IN_AUSTRALIA, 1)


def test_naming_the_usual_site_changes_nothing(archive, tmp_path):
    folder = put(tmp_path / "disk", {"a.acq": acq([0])})
    archive.ingest(folder)
    assert archive.ingest(folder, site="MRO").unchanged


def test_ingesting_again_corrects_a_file_whose_site_was_ignored(archive, devon, monkeypatch):
    with monkeypatch.context() as patch:
        for module in (cycles, store_file):
            patch.setattr(module, "site_named", lambda name: _sites.site_named("mro"))
        archive.ingest(devon)
    assert rows(archive, SKY) == IN_AUSTRALIA
    assert archive.ingest(devon).updated
    assert rows(archive, SKY) == ON_DEVON


def test_a_file_joined_from_two_sites_is_refused(archive, tmp_path):
    parts = [
        _acq.format_header({"site": site}) + acq([n]) for n, site in enumerate(["mro", "devon"])
    ]
    done = archive.ingest(put(tmp_path / "disk", {"a.acq": b"".join(parts)}))
    assert "several sites (mro, devon)" in done.refused[0]


def test_a_folder_that_names_another_site_warns(archive, tmp_path, caplog):
    archive.ingest(put(tmp_path / "devon", {"ant/2022/a.acq": acq([0])}))
    assert "it lies in the folder 'devon'" in caplog.text


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"site": "devn"}, "did you mean 'devon'"),
        ({"site": "116.6,-26.7"}, "the latitude comes first"),
        ({"site": "1,nan"}, "LAT,LON"),
        ({"site": "1,2,6371000"}, "metres above sea level"),
        ({"dicke_scale": (0, 300)}, "above 0 K"),
        ({"dicke_scale": 400}, "T_NS,T_LOAD"),
    ],
)
def test_a_site_or_scale_that_makes_no_sense_is_refused(archive, tmp_path, option, cause):
    with pytest.raises(ArchiveError, match=cause):
        archive.ingest(tmp_path, **option)


def test_a_scale_that_no_file_uses_warns(archive, tmp_path, caplog):
    archive.ingest(put(tmp_path / "disk", {"a.acq": acq([0])}), dicke_scale=(400, 300))
    assert "--dicke-scale had no effect" in caplog.text

"""Downloads by name and of plain Zenodo records, over real HTTP on loopback."""

import csv
import hashlib
import lzma
import socket
from urllib.parse import urlsplit

import pytest

from edges_archive import Archive, SelectionError, TransferError
from edges_archive.ingest._fetch._sources import named_sources
from tests.release.release_support import command, tree
from tests.support import cli

NIGHTLY = "nightly/spesum2_H2Case.txt"
FITS = b"SIMPLE  =".ljust(2880 * 100)
HASLAM = "haslam/lambda_haslam408_dsds.fits"

pytestmark = pytest.mark.usefixtures("waits")


@pytest.fixture(scope="module")
def manifest(data):
    with (data / "MANIFEST.tsv").open() as stream:
        rows = csv.DictReader(stream, delimiter="\t")
        return [row for row in rows if row["path"].startswith(("b18/", "beam/"))]


@pytest.fixture(scope="module")
def public_files(data, manifest):
    def content(path):
        return lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()

    return {urlsplit(row["url"]).path: content(data / row["path"]) for row in manifest}


@pytest.fixture
def mirror(site, public_files):
    site.static = dict(public_files)
    return site


@pytest.fixture
def nightly(data):
    return (data / "b18" / NIGHTLY).read_bytes()


def fetch_nightly(site, out, **options):
    return Archive.fetch("b18", out, only=NIGHTLY, server=site.url, **options)


def test_pinned_files_are_those_of_the_reference_manifest(manifest):
    pinned = {(r.url, r.checksum, r.bytes) for r in named_sources()["b18"]}
    assert pinned == {(r["url"], f"sha256:{r['sha256']}", int(r["bytes"])) for r in manifest}


def test_calibration_checksum_fits_the_one_file_at_hand(data):
    remote = named_sources()["calibration"][-1]
    real = (data / "b18" / "lab" / remote.path).read_bytes()
    assert remote.checksum == f"md5:{hashlib.md5(real).hexdigest()}"


def test_three_commands_lead_from_nothing_to_the_b18_fit(mirror, tmp_path):
    shown = command("fetch", "b18", "--out", tmp_path / "b18", "--server", mirror.url)
    assert "15 files downloaded" in shown
    command("ingest", tmp_path / "archive", tmp_path / "b18", "--workers", "1")
    assert "amplitude_k = 0.53374" in command("run", tmp_path / "archive", "b18-nightly")
    requests = len(mirror.log)
    again = Archive.fetch("b18", tmp_path / "b18", server=mirror.url)
    assert (len(again.present), again.downloaded, len(mirror.log)) == (15, [], requests)


@pytest.mark.parametrize(
    ("source", "start"),
    [
        ("b18", "https://raw.githubusercontent.com/edges-collab/"),
        ("calibration", "https://zenodo.org/records/18091240/files/"),
        ("sky", "https://lambda.gsfc.nasa.gov/data/foregrounds/"),
        ("doi:10.5281/zenodo.7", "https://zenodo.org/api/records/7"),
        ("https://doi.org/10.5072/zenodo.7", "https://sandbox.zenodo.org/api/records/7"),
    ],
)
def test_without_a_network_it_stops_at_once(source, start, blocked, waits, tmp_path):
    with pytest.raises(TransferError, match=f"cannot reach {urlsplit(start).netloc}; is there a"):
        Archive.fetch(source, tmp_path / "out")
    (url,) = blocked
    assert url.startswith(start)
    assert not waits
    assert not (tmp_path / "out").exists()


def test_no_network_is_one_line(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        server = f"http://127.0.0.1:{closed.getsockname()[1]}"
        done = cli("fetch", "b18", "--out", tmp_path / "out", "--server", server, status=1)
    assert done.stderr.count("\n") == 1
    assert "network" in done.stderr


def test_unknown_things_are_refused_before_any_request(blocked, tmp_path):
    with pytest.raises(SelectionError, match="did you mean 'b18'"):
        Archive.fetch("B18", tmp_path)
    with pytest.raises(SelectionError, match="neither a Zenodo DOI"):
        Archive.fetch("10.1038/nature25792", tmp_path)
    with pytest.raises(SelectionError, match="no file matches"):
        Archive.fetch("b18", tmp_path, only="raw/*")
    with pytest.raises(TransferError, match="plain address"):
        Archive.fetch("b18", tmp_path, server="mirror")
    assert not blocked


@pytest.mark.parametrize(("ranges", "most_served"), [(True, 1.0), (False, 1.5)])
def test_a_cut_download_resumes_or_starts_over(ranges, most_served, mirror, nightly, tmp_path):
    mirror.ranges = ranges
    mirror.fail("GET", "spesum2", "cut")
    fetch_nightly(mirror, tmp_path)
    assert (tmp_path / NIGHTLY).read_bytes() == nightly
    assert [status for *_, status in mirror.log] == [200, 200]
    # Up to one chunk that had arrived is lost with the connection.
    assert most_served * len(nightly) <= mirror.bytes_served <= most_served * len(nightly) + 65536
    assert list(tree(tmp_path)) == [NIGHTLY]


def test_a_later_command_resumes_after_an_interruption(mirror, nightly, tmp_path):
    def interrupt(_, done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    mirror.ranges = True
    with pytest.raises(KeyboardInterrupt):
        fetch_nightly(mirror, tmp_path, progress=interrupt)
    assert not (tmp_path / NIGHTLY).exists()
    fetch_nightly(mirror, tmp_path)
    assert int(mirror.headers_seen[-1]["Range"][6:-1]) > len(nightly) / 2
    assert (tmp_path / NIGHTLY).read_bytes() == nightly


@pytest.mark.parametrize("faults", [["cut", "bad-range"], ["drop", "500", "429", "503", "cut"]])
def test_passing_faults_are_survived(faults, mirror, nightly, tmp_path):
    mirror.ranges = True
    for fault in faults:
        mirror.fail("GET", "spesum2", fault)
    fetch_nightly(mirror, tmp_path)
    assert not mirror.faults
    assert (tmp_path / NIGHTLY).read_bytes() == nightly


def test_a_server_that_keeps_failing_is_given_up(mirror, waits, tmp_path):
    mirror.fail("GET", "spesum2", "500", times=50)
    with pytest.raises(TransferError, match=r"answered 500.*gave up after 6 tries"):
        fetch_nightly(mirror, tmp_path)
    assert waits == [1, 2, 4, 8, 16]


@pytest.mark.parametrize("wrong", [lambda b: b[:-1] + b"?", lambda b: b[:99], lambda b: b * 3])
def test_wrong_bytes_are_not_kept_and_other_files_land(wrong, mirror, tmp_path):
    path = next(path for path in mirror.static if path.endswith("spe_hotr.txt"))
    mirror.static[path] = wrong(mirror.static[path])
    with pytest.raises(TransferError, match=r"1 of 4 files failed: .*spe_hotr.txt .*checksum"):
        Archive.fetch("b18", tmp_path, only="lab/spe_*", server=mirror.url)
    assert sorted(tree(tmp_path)) == [f"lab/spe_{load}r.txt" for load in ("load", "open", "short")]


def test_a_different_file_of_the_same_name_is_set_aside(mirror, nightly, tmp_path, caplog):
    (tmp_path / "nightly").mkdir()
    (tmp_path / NIGHTLY).write_text("mine")
    fetch_nightly(mirror, tmp_path)
    assert (tmp_path / NIGHTLY).read_bytes() == nightly
    assert (tmp_path / "nightly" / ".spesum2_H2Case.txt.old").read_text() == "mine"
    assert "was not the published file" in caplog.text


def test_a_survey_is_pinned_by_its_first_download(site, tmp_path):
    def fetch():
        return Archive.fetch("sky", tmp_path, only="haslam/*", server=site.url)

    site.static[f"/data/foregrounds/{HASLAM}"] = b"<html>Please log in</html>"
    with pytest.raises(TransferError, match="whole FITS"):
        fetch()
    site.static[f"/data/foregrounds/{HASLAM}"] = FITS
    assert "no published hash is known" in str(fetch())
    assert (
        tmp_path / "SHA256SUMS"
    ).read_text() == f"{hashlib.sha256(FITS).hexdigest()}  {HASLAM}\n"
    assert fetch().present == [HASLAM]
    (tmp_path / HASLAM).unlink()
    site.static[f"/data/foregrounds/{HASLAM}"] = FITS[:-1] + b"!"
    with pytest.raises(TransferError, match="expected checksum"):
        fetch()


@pytest.mark.parametrize("later", [FITS, FITS.replace(b"   ", b"new")], ids=["same", "changed"])
def test_pieces_of_two_versions_of_a_survey_are_never_joined(later, site, tmp_path):
    def replace_on_server(*_):
        site.static[f"/data/foregrounds/{HASLAM}"] = later

    site.ranges, site.static[f"/data/foregrounds/{HASLAM}"] = True, FITS
    site.fail("GET", "haslam", "cut")
    Archive.fetch("sky", tmp_path, only=HASLAM, server=site.url, progress=replace_on_server)
    assert (tmp_path / HASLAM).read_bytes() == later
    assert (site.bytes_served < 1.5 * len(FITS)) == (later == FITS)


def test_any_record_is_fetched_by_its_concept_doi_without_a_token(site, tmp_path):
    record = site.add_published({"S11 #1 é.7z": b"one", "notes.txt": b"two"})
    Archive.fetch(f"10.5281/zenodo.{record.parent}", tmp_path, server=site.url + "/api/")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == record.contents()
    assert not any("Authorization" in headers for headers in site.headers_seen)
    with pytest.raises(TransferError, match="answered 404"):
        Archive.fetch("10.5281/zenodo.1", tmp_path, server=site.url)


@pytest.mark.parametrize("name", ["../escape", "/escape", "a\\..\\b", "C:x", ".download/x", "a\nb"])
def test_a_record_cannot_name_a_place_outside_the_folder(name, site, tmp_path):
    record = site.add_published({name: b"data"})
    with pytest.raises(TransferError, match="not a safe path"):
        Archive.fetch(f"10.5281/zenodo.{record.id}", tmp_path / "out", server=site.url)
    assert not tree(tmp_path)

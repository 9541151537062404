"""Publishing to the stand-in for Zenodo, and fetching the result."""

import hashlib
import io
import json
import zipfile

import filelock
import pytest
import requests
import tomli_w

from edges_archive import Archive, ArchiveError, DamageError, TransferError
from edges_archive.release._zenodo import _packs
from tests.release.release_support import (
    FULL_METADATA,
    check_bag_and_datacite,
    check_cff,
    command,
    flip,
    tree,
)
from tests.release.zenodo_stand_in import RDM, TOKEN
from tests.support import METADATA, contents

CITING = {"CITATION.cff", "README.md", "bag-info.txt", "datacite.json", "release.json"}

pytestmark = pytest.mark.usefixtures("waits")


def publish(site, release, **options):
    return Archive.release_publish(release, server=site.url, **options)


def fetched(site, doi, out, **options):
    Archive.fetch(doi, out, server=site.url, **options)
    return out


def assert_round_trip(site, result, release, out):
    """What a stranger gets must be the release, but for the DOI."""
    got, built = tree(fetched(site, result.dois[0], out)), tree(release)
    assert got.keys() == built.keys()
    assert {p for p in got if got[p] != built[p]} == {*CITING, "tagmanifest-sha256.txt"}
    assert all(result.dois[0] in (out / name).read_text("utf-8") for name in CITING)


def test_the_stand_in_has_the_ten_traps(site):
    def call(method, path, accept=RDM, **options):
        headers = {
            "Authorization": f"Bearer {TOKEN}",
            "Accept": "*/*" if "/files" in path else accept,
        }
        headers |= {"Content-Type": "application/octet-stream"} if "data" in options else {}
        reply = requests.request(
            method, f"{site.url}/api/records{path}", headers=headers, **options
        )
        return reply.status_code, reply.json() if reply.content else None

    def upload(draft, key, data):
        call("POST", f"{draft}/files", json=[{"key": key}])
        call("PUT", f"{draft}/files/{key}/content", data=data)
        return call("POST", f"{draft}/files/{key}/commit")

    status, made = call("POST", "", json={"metadata": {"title": "x", "version": "1"}})
    assert (status, made["metadata"]) == (201, {"version": "1"})  # 1
    assert [e["field"] for e in made["errors"]] == ["metadata.title", "files.enabled"]
    draft = f"/{made['id']}/draft"
    assert "errors" not in call("PUT", draft, accept="application/json", json={})[1]
    assert [call("POST", f"{draft}/pids/doi")[0] for _ in range(2)] == [201, 400]  # 3
    assert call("PUT", draft, json={})[1]["pids"]  # 2
    assert not call("PUT", draft, json={"pids": {}})[1]["pids"]
    assert upload(draft, "a", b"1")[1]["checksum"].startswith("md5:")
    assert len(call("POST", f"{draft}/files", json=[{"key": "b"}])[1]["entries"]) == 2  # 4
    assert [call("POST", f"{draft}/files", json=keys)[0] for keys in ([{"key": "b"}], [])] == [
        400
    ] * 2
    status, reply = call("PUT", f"{draft}/files/a/content", data=b"2")  # 5
    assert (status, bool(reply["errors"]), list(site.records[made["id"]].files)) == (
        200,
        True,
        ["b"],
    )
    assert call("PUT", f"{draft}/files/z/content", data=b"2")[0] == 404  # 6
    assert (
        requests.post(
            f"{site.url}/api/records{draft}/files/b/commit",
            headers={"Authorization": f"Bearer {TOKEN}"},
        ).status_code
        == 500
    )
    assert upload(draft, "b", b"")[0] == 400
    site.fail("PUT", "content", "corrupt")
    assert upload(draft, "c", b"3")[1]["checksum"] != f"md5:{hashlib.md5(b'3').hexdigest()}"  # 7
    assert call("POST", f"{draft}/actions/publish")[0] == 400  # 8
    who = [{"person_or_org": {"type": "organizational", "name": "Example Collaboration"}}]
    whole = dict.fromkeys(
        ("resource_type", "title", "publication_date", "publisher", "version"), "any"
    )
    call("PUT", draft, json={"metadata": whole | {"creators": who}})
    assert call("POST", f"{draft}/actions/publish")[1]["errors"][0]["field"] == "files"
    call("DELETE", f"{draft}/files/b")
    assert [call("POST", f"{draft}/actions/publish")[0] for _ in range(2)] == [202, 404]
    second, again = (call("POST", f"/{made['id']}/versions")[1] for _ in range(2))  # 9
    assert (second["id"], second["pids"], "version" in second["metadata"]) == (
        again["id"],
        {},
        False,
    )
    importing = f"/{second['id']}/draft/actions/files-import"
    assert [call("POST", importing)[0] for _ in range(2)] == [201, 400]
    assert call("POST", "", json={})[1]["id"] != call("POST", "", json={})[1]["id"]  # 10


def test_by_default_it_leaves_a_draft_and_the_release_untouched(site, release, waits):
    before, steps = tree(release), []
    result = publish(site, release, progress=lambda *step: steps.append(step))
    (record,) = site.records.values()
    assert (result.state, record.published) == ("draft", False)
    assert "--publish" in str(result)
    assert result.dois == [record.pids["doi"]["identifier"]]
    assert result.dois[0] in record.contents()["CITATION.cff"].decode()
    assert {"week-v1-spectrum.fits", "results.zip", "inputs.zip"} <= record.files.keys()
    assert record.files.keys() == result.plan[0].keys() == set(result.uploaded)
    assert all(len(data) <= result.plan[0][key] for key, data in record.contents().items())
    assert "inputs.zip" in {what for what, _, _ in steps}
    assert tree(release) == before
    # Neither a refusal nor a wait, though every reply had Retry-After.
    assert max(status for *_, status in site.log) < 300
    assert not waits
    assert not any(
        TOKEN.encode() in p.read_bytes() for p in release.parent.rglob("*") if p.is_file()
    )


def test_publishing_later_uploads_nothing_and_can_be_repeated(site, release, tmp_path):
    draft = publish(site, release)
    for stage in (None, None, tmp_path / "lost notes"):
        result = publish(site, release, publish=True, stage=stage)
        assert (result.state, result.dois, result.uploaded) == ("published", draft.dois, [])
    assert (len(site.records), site.count("POST", "publish")) == (1, 1)
    assert_round_trip(site, result, release, tmp_path / "got")


def test_full_metadata_arrive_and_stay_valid(site, nightly_archive, tmp_path):
    nightly_archive.release_build("week", metadata=FULL_METADATA, out=tmp_path / "release")
    result = publish(site, tmp_path / "release", publish=True)
    (record,) = site.records.values()
    person = record.metadata["creators"][1]
    assert person["person_or_org"]["identifiers"][0]["identifier"] == "0000-0002-1825-0097"
    assert person["affiliations"] == [{"name": "Site"}]
    assert record.metadata["related_identifiers"][0] == {
        "identifier": "10.5281/zenodo.18091240",
        "scheme": "doi",
        "relation_type": {"id": "isderivedfrom"},
    }
    assert "<p>First &lt;script&gt;paragraph.</p>" in record.metadata["description"]
    # With no edges-archive, unzipping everything gives the same bag.
    for key, data in record.contents().items():
        if key.endswith(".zip"):
            zipfile.ZipFile(io.BytesIO(data)).extractall(tmp_path / "by hand")
    assert tree(tmp_path / "by hand") == tree(fetched(site, result.dois[0], tmp_path / "got"))
    check_bag_and_datacite(tmp_path / "got")
    check_cff(tmp_path / "got")


@pytest.mark.parametrize(
    ("options", "host"),
    [
        ({}, "sandbox.zenodo.org"),
        ({"publish": True}, "sandbox.zenodo.org"),
        ({"production": True}, "zenodo.org"),
    ],
)
def test_production_needs_its_flag(options, host, release, blocked):
    with pytest.raises(TransferError, match=f"cannot reach {host}"):
        Archive.release_publish(release, **options)
    assert [url.split("/")[2] for url in blocked] == [host]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"server": "https://Zenodo.org/api"}, "needs --production"),
        ({"server": "http://mirror.invalid"}, "unencrypted"),
        ({"new_version_of": "10.5281/zenodo.5"}, "belongs to https://zenodo.org"),
        ({"new_version_of": "5"}, "not a Zenodo DOI"),
    ],
)
def test_dangerous_targets_are_refused_before_any_request(options, cause, release, blocked):
    with pytest.raises(ArchiveError, match=cause):
        Archive.release_publish(release, **options)
    assert not blocked


def test_bad_folders_are_refused_before_any_request(site, release, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ArchiveError, match="inside the release"):
        publish(site, release, stage=release / "stage")
    with pytest.raises(ArchiveError, match="name another with --stage"):
        publish(site, release, stage=tmp_path / "file")
    flip(release / "LICENSE")
    with pytest.raises(DamageError, match="changed: LICENSE"):
        publish(site, release)
    assert not site.log


def test_a_second_command_does_not_publish_at_the_same_time(site, release):
    with (
        filelock.FileLock(release.with_name("release.zenodo") / "publish.lock"),
        pytest.raises(ArchiveError, match="another command"),
    ):
        publish(site, release)
    assert not site.log


def test_a_dry_run_needs_no_token_and_does_nothing(site, release, monkeypatch):
    monkeypatch.delenv("ZENODO_TOKEN")
    shown = str(publish(site, release, dry_run=True, publish=True))
    assert "nothing was sent" in shown
    assert "results.zip" in shown
    assert not site.log
    assert list(release.parent.iterdir()) == [release]


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        ("", "set ZENODO_TOKEN"),
        ("secret\nvalue", "no token has"),
        ("secret-value", "401.*deposit:write"),
    ],
)
def test_a_bad_token_is_explained_and_never_shown(token, cause, site, release, monkeypatch):
    monkeypatch.setenv("ZENODO_TOKEN", token)
    with pytest.raises(ArchiveError, match=cause) as caught:
        publish(site, release)
    assert "secret" not in str(caught.value)


def test_metadata_that_the_server_drops_stop_the_upload(site, release, caplog):
    site.rejected_fields = {"rights"}
    with pytest.raises(TransferError, match=r"did not accept metadata\.rights: not valid"):
        publish(site, release, publish=True)
    assert site.count("POST", "publish") == 0
    site.rejected_fields = set()
    site.remarks = [{"field": "metadata.title", "message": "rather short", "severity": "info"}]
    assert publish(site, release, publish=True).state == "published"
    assert len(site.records) == 1
    assert "rather short" in caplog.text


@pytest.mark.parametrize("fault", ["drop", "lost", "lost-502", "500", "429"])
def test_every_kind_of_request_survives_a_fault(fault, site, release, tmp_path):
    routes = ("/records$", "/doi$", "/draft/files$", "/commit$", "/publish$")
    for method, route in (*(("POST", r) for r in routes), ("PUT", "/draft$"), ("PUT", "inputs")):
        site.fail(method, route, fault)
    site.fault_at = lambda number: fault if number % 17 == 7 else None
    result = publish(site, release, publish=True)
    assert not site.faults
    assert [record.published for record in site.records.values()] == [True]
    assert_round_trip(site, result, release, tmp_path / "got")


@pytest.mark.parametrize("fault", ["broken", "corrupt"])
def test_an_upload_that_only_seemed_to_work_is_repeated(fault, site, release, tmp_path):
    site.fail("PUT", "inputs.zip", fault, times=6)
    with pytest.raises(TransferError, match=r"inputs\.zip.*gave up"):
        publish(site, release, publish=True)
    assert site.count("POST", "publish") == 0
    site.fail("PUT", "inputs.zip", fault)
    assert_round_trip(site, publish(site, release, publish=True), release, tmp_path / "got")


def test_the_rate_limit_is_kept_without_being_refused(site, release, waits):
    site.rate_limit = 20
    publish(site, release)
    assert 429 not in {status for *_, status in site.log}
    assert len(waits) == (len(site.log) - 1) // 20 > 0
    assert all(29 <= seconds <= 32 for seconds in waits)


def test_retry_after_is_honoured_on_a_refusal(site, release, waits):
    site.fail("POST", "commit", "429")
    publish(site, release)
    assert waits == [8]


def test_going_over_quota_is_reported(site, release):
    site.max_bytes = 1000
    with pytest.raises(TransferError, match=r"answered 400 .*over quota"):
        publish(site, release)


def test_being_stopped_again_and_again_leads_to_one_record(site, release, tmp_path, monkeypatch):
    """Each attempt is killed after a few changes, with the last reply unread."""
    request, left = requests.Session.request, [0]

    def dying(*arguments, **options):
        reply = request(*arguments, **options)
        left[0] -= arguments[1] != "GET"
        if not left[0]:
            raise KeyboardInterrupt
        return reply

    with monkeypatch.context() as patch:
        patch.setattr(requests.Session, "request", dying)
        for allowed in (1, 1, 1, 2, 3, 4, 5, 6, 7, 8, 9):
            left[0] = allowed
            with pytest.raises(KeyboardInterrupt):
                publish(site, release, publish=True)
    result = publish(site, release, publish=True)
    assert len(site.records) == 1
    assert result.unchanged
    assert_round_trip(site, result, release, tmp_path / "got")


def test_a_lost_draft_is_waited_for_when_the_search_lags(site, release):
    site.stale_searches = 2
    site.fail("POST", "/records$", "lost")
    publish(site, release)
    assert len(site.records) == 1


def test_a_draft_is_found_again_among_many_and_remade_if_discarded(site, release, tmp_path):
    site.max_page = 2
    others = [site.add_published({"a": b"1"}) for _ in range(3)]
    first = publish(site, release)
    assert publish(site, release, stage=tmp_path / "elsewhere").dois == first.dois
    site.records = {record.id: record for record in others}
    assert publish(site, release).dois != first.dois
    assert len(site.records) == 4


def test_a_new_version_uploads_only_what_changed(site, release, nightly_archive, tmp_path):
    first = publish(site, release, publish=True)
    release.rename(tmp_path / "first")
    metadata = METADATA | {"version": "2.0", "license": "ODbL-1.0"}
    nightly_archive.release_build(["week", "b18-nightly"], metadata=metadata, out=release)
    with pytest.raises(ArchiveError, match=f"--new-version-of {first.dois[0]}"):
        publish(site, release)
    site.fail("POST", "versions", "lost")
    site.fail("POST", "files-import", "lost")
    site.fail("DELETE", "core", "lost")
    second = publish(site, release, publish=True, new_version_of=first.dois[0])
    old, new = site.records.values()
    same = {key for key, data in new.contents().items() if old.contents().get(key) == data}
    assert set(second.unchanged) == same >= {"inputs.zip", "week-v1-spectrum.csv"}
    assert (new.parent, new.metadata["version"]) == (old.parent, "2.0")
    assert new.metadata["publication_date"] == "2026-03-01"
    assert new.metadata["rights"] == [{"id": "odbl-1.0"}]
    assert (old.default_preview, new.default_preview) == ("README.md", "README.md")
    assert_round_trip(site, second, release, tmp_path / "second")
    again = publish(site, release, new_version_of=first.dois[0], stage=tmp_path / "lost notes")
    assert (again.dois, len(site.records)) == (second.dois, 2)


def test_a_large_release_is_split_over_linked_records(site, release, tmp_path, monkeypatch):
    monkeypatch.setattr(_packs, "MAX_PACK_BYTES", 20_000)
    monkeypatch.setattr(_packs, "MAX_RECORD_FILES", 12)
    site.max_files = 12
    site.fail("POST", "/102/draft/actions/publish", "500", times=6)
    with pytest.raises(TransferError, match="gave up"):
        publish(site, release, publish=True)
    main, *parts = site.records.values()
    assert parts
    assert not main.published
    result = publish(site, release, publish=True)

    def links(record):
        related = record.metadata["related_identifiers"]
        return [(item["relation_type"]["id"], item["identifier"]) for item in related]

    credit = links(main)[: -len(parts)]
    assert credit[0] == ("isderivedfrom", "10.1038/nature25792")
    assert links(main) == credit + [("haspart", doi) for doi in result.dois[1:]]
    assert all(links(part) == [*credit, ("ispartof", result.dois[0])] for part in parts)
    assert_round_trip(site, result, release, tmp_path / "got")


def test_a_part_can_be_taken_and_the_rest_later(site, release, tmp_path):
    doi = publish(site, release, publish=True).dois[0]
    part = Archive.fetch(doi, tmp_path / "got", only="results*", server=site.url)
    assert part.downloaded == ["results.zip", "core.zip"]
    assert "not fetched: inputs.zip" in str(part)
    query = "SELECT * FROM final_spectra"
    assert Archive(tmp_path / "got").sql(query) == Archive(release).sql(query)
    rest = Archive.fetch(doi, tmp_path / "got", server=site.url)
    assert rest.present == part.downloaded
    assert Archive.release_verify(tmp_path / "got").ok
    with pytest.raises(ArchiveError, match="something other than this release"):
        fetched(site, doi, release)


def test_an_interrupted_fetch_is_no_release_and_resumes(site, release, tmp_path):
    doi = publish(site, release, publish=True).dois[0]
    site.fail("GET", "results.zip", "500", times=6)
    with pytest.raises(TransferError):
        fetched(site, doi, tmp_path / "got")
    assert not (tmp_path / "got" / "bagit.txt").exists()
    assert "inputs.zip" in Archive.fetch(doi, tmp_path / "got", server=site.url).present


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda index: index["packs"][1]["files"].update({"../x": "0"}), "not a safe path"),
        (lambda index: index["packs"][1]["files"].update({"data/x": "0"}), "not a part of this"),
        (lambda index: index["packs"][0]["files"].update(LICENSE="0"), "listed SHA-256"),
        (lambda index: index["packs"][1].update(sha256="0"), "expected checksum"),
        (lambda index: index["packs"][1].update(record="../user"), "not a number"),
        (lambda index: index["packs"].pop(0), "one whole release"),
        (lambda index: index["packs"].pop(1), "missing: data/"),
        (lambda index: index.update(edges_archive_release=2), "upgrade"),
    ],
)
def test_a_false_index_is_refused(change, cause, site, release, tmp_path):
    doi = publish(site, release, publish=True).dois[0]
    (record,) = site.records.values()
    index = json.loads(record.files["contents.json"][0])
    change(index)
    record.files["contents.json"][0] = json.dumps(index).encode()
    with pytest.raises(ArchiveError, match=cause):
        fetched(site, doi, tmp_path / "got")
    assert not (tmp_path / "x").exists()


def test_the_whole_loop_through_the_commands(site, nightly_archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "release.toml").write_text(tomli_w.dumps(METADATA))
    options = ("--metadata", "release.toml", "--out", "built")
    command("release", "build", nightly_archive.path, "b18-nightly", *options)
    shown = command("release", "publish", "built", "--publish", "--server", site.url)
    assert TOKEN not in shown
    command("fetch", shown.split()[-1], "--out", "got", "--server", site.url)
    assert "intact" in command("release", "verify", "got")
    before = tree(tmp_path / "got")
    assert "identical" in command("reproduce", "got", "b18-nightly")
    assert tree(tmp_path / "got") == before
    assert "b18-nightly@1" in command("release", "import", "mine", "got")


@pytest.mark.parametrize("is_windows", [False, True])
def test_a_colon_in_a_name_does_not_stop_a_fetch(site, tmp_path, monkeypatch, is_windows):
    monkeypatch.setattr("edges_archive.release._zenodo._fetch._IS_WINDOWS", is_windows)
    record = site.add_published({"log 12:30.txt": b"one", "notes.txt": b"two"})
    out = fetched(site, f"10.5281/zenodo.{record.id}", tmp_path / "got")
    saved_as = "log 12_30.txt" if is_windows else "log 12:30.txt"
    assert contents(out) == {saved_as: b"one", "notes.txt": b"two"}


def test_an_unsafe_name_stops_no_other_file(site, tmp_path):
    record = site.add_published({"../escape": b"one", "notes.txt": b"two"})
    doi = f"10.5281/zenodo.{record.id}"
    assert contents(fetched(site, doi, tmp_path / "a", only="notes*")) == {"notes.txt": b"two"}
    with pytest.raises(TransferError, match="not a safe path; 1 other file arrived"):
        fetched(site, doi, tmp_path / "b")
    assert contents(tmp_path / "b") == {"notes.txt": b"two"}
    assert not (tmp_path / "escape").exists()

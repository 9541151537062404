"""Building and verifying releases, checked with readers and validators that are not ours."""

import contextlib
import getpass
import json
import os
import shutil
import subprocess

import duckdb
import numpy as np
import pytest
import tomli_w
from astropy.io import fits
from prov.model import ProvDocument

from edges_archive import Archive, ArchiveError, BadFileError, DamageError, SelectionError
from edges_archive.release._bundle import _build
from edges_archive.release._bundle._metadata import read_metadata
from edges_archive.store._files import disk
from tests.release.release_support import (
    FULL_METADATA,
    check_bag_and_datacite,
    check_cff,
    command,
    flip,
    front_page,
    reseal,
    tree,
)
from tests.support import METADATA, cli, columns, read_csv

SPECTRUM = "SELECT freq_mhz, temperature_k FROM final_spectra WHERE run = '{}' ORDER BY 1"


@pytest.fixture(scope="module")
def built(nightly_archive, tmp_path_factory):
    out = tmp_path_factory.mktemp("built") / "b18"
    with front_page(real=True):
        nightly_archive.release_build("b18-nightly", metadata=FULL_METADATA, out=out)
    return out


def a_table(folder):
    return next((folder / "data" / "tables" / "fits").iterdir())


def test_two_builds_are_identical_figures_included(nightly_archive, built, tmp_path):
    moved = shutil.copytree(nightly_archive.path, tmp_path / "moved")
    (tmp_path / "release.toml").write_text(tomli_w.dumps(FULL_METADATA), "utf-8")
    options = ("--metadata", "release.toml", "--out", "again")
    elsewhere = os.environ | {"TZ": "Australia/Perth", "PYTHONHASHSEED": "7"}
    cli(
        "release",
        "build",
        moved,
        "b18-nightly@1",
        "b18-nightly",
        *options,
        cwd=tmp_path,
        env=elsewhere,
    )
    assert tree(tmp_path / "again") == tree(built)
    page = (built / "index.html").read_text("utf-8")
    assert "<svg" in page
    assert "&lt;b&gt;café" in page


def test_a_release_of_a_release_is_the_same(week_release, tmp_path):
    Archive(week_release).release_build("week", metadata=METADATA, out=tmp_path / "again")
    assert tree(tmp_path / "again") == tree(week_release)


def test_it_holds_what_its_runs_need_and_no_more(nightly_archive, built):
    release = Archive(built)
    assert release.sql("SELECT name FROM files")["name"].to_pylist() == ["spesum2_H2Case.txt"]
    for query in (
        "SELECT run, version, created_utc, recipe_toml FROM runs WHERE run = 'b18-nightly'",
        "FROM products SEMI JOIN (FROM run_products WHERE run = 'b18-nightly') USING (product_id)",
    ):
        assert release.sql(f"{query} ORDER BY ALL") == nightly_archive.sql(f"{query} ORDER BY ALL")
    assert release.sql("SELECT run FROM history.runs")["run"].to_pylist() == ["b18-nightly"]


def test_nothing_local_gets_in(nightly_archive, built, data):
    private = [nightly_archive.path.parent, built.parent, data, f"/{getpass.getuser()}/"]
    private.append(os.environ["ZENODO_TOKEN"])
    for path in tree(built):
        content = (built / path).read_bytes()
        assert not [text for text in private if str(text).encode() in content], path


@pytest.mark.parametrize("which", ["built", "week_release"])
def test_bagit_sha256sum_datacite_and_cff_accept_it(which, request):
    folder = request.getfixturevalue(which)
    check_bag_and_datacite(folder)
    manifests = ["manifest-sha256.txt", "tagmanifest-sha256.txt"]
    subprocess.run(["sha256sum", "--quiet", "--strict", "-c", *manifests], cwd=folder, check=True)
    check_cff(folder)


def test_provenance_is_closed_and_leads_to_the_raw_hash(built, data):
    text = (built / "data" / "provenance.json").read_text("utf-8")
    records = ProvDocument.deserialize(content=text, format="json").get_records()
    declared = {record.identifier for record in records if record.is_element()}
    ends = {end for r in records if r.is_relation() for _, end in r.formal_attributes[:2]}
    assert ends == declared
    used = {
        (u["prov:activity"][11:], u["prov:entity"][6:]) for u in json.loads(text)["used"].values()
    }
    assert used == set(zip(*Archive(built).sql("FROM lineage").to_pydict().values(), strict=True))
    assert tree(data / "b18" / "nightly")["spesum2_H2Case.txt"] in text


def test_headline_files_hold_the_spectrum_exactly(nightly_archive, built):
    expected = columns(nightly_archive, SPECTRUM.format("b18-nightly"))
    stem = built / "data" / "spectra" / "b18-nightly-v1-spectrum"
    with fits.open(stem.with_suffix(".fits")) as units:
        units.verify("exception")
        assert [unit.verify_checksum() for unit in units] == [1, 1]
        assert units[1].columns["temperature_k"].unit == "K"
        for table in (units[1].data, read_csv(stem.with_suffix(".csv"))):
            for name, values in expected.items():
                np.testing.assert_array_equal(table[name], values)


def test_the_readme_describes_every_view_and_keeps_text_as_text(built):
    readme = (built / "README.md").read_text("utf-8")
    with (
        contextlib.chdir(built / "data"),
        duckdb.connect("catalog.duckdb", read_only=True) as stock,
    ):
        for (view,) in stock.sql(
            "SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'"
        ).fetchall():
            section = readme.split(f"### `{view}`")[1].split("###")[0]
            assert all(f"| `{c}` |" in section for c in stock.sql(f"FROM {view}").columns)
    assert "<script>" not in readme
    assert "<b>" not in readme


def test_moved_and_read_only_it_opens_in_stock_duckdb_and_here(nightly_archive, release, tmp_path):
    moved = release.rename(tmp_path / "it's [moved] é")
    before, query = tree(moved), SPECTRUM.format("week")
    expected = nightly_archive.sql(query)
    subprocess.run(["chmod", "-R", "a-w", moved], check=True)
    try:
        with (
            contextlib.chdir(moved / "data"),
            duckdb.connect("catalog.duckdb", read_only=True) as db,
        ):
            assert db.sql(query).to_arrow_table() == expected
        with contextlib.chdir(moved), duckdb.connect("data/catalog.duckdb", read_only=True) as db:
            db.execute("SET file_search_path = 'data'")
            assert db.sql(query).to_arrow_table() == expected
        assert Archive(moved).sql(query) == expected
        assert "spesum2_H2Case.txt" in command("lineage", moved, "week")
        with pytest.raises(ArchiveError, match="never changes"):
            Archive(moved).run("b18-nightly")
    finally:
        subprocess.run(["chmod", "-R", "u+w", moved], check=True)
    assert tree(moved) == before


def test_any_run_name_gives_safe_and_distinct_files(nightly_archive, tmp_path):
    archive = Archive(shutil.copytree(nightly_archive.path, tmp_path / "archive"))
    names = ["week", "Week", "../it's é|%"]
    for name in names[1:]:
        archive.run("week", name=name, workers=1)
    archive.release_build(names, metadata=METADATA, out=tmp_path / "out")
    assert len({p.lower() for p in tree(tmp_path / "out") if p.endswith("-spectrum.fits")}) == 3
    check_bag_and_datacite(tmp_path / "out")


def test_verify_names_each_difference(release):
    table = a_table(release)
    flip(table)
    flip(release / "CITATION.cff")
    (release / "data" / "head.json").unlink()
    (release / "data" / "stray\nfile").touch()
    (release / "notes.txt").touch()
    done = cli("release", "verify", release, status=1)
    assert done.stdout.splitlines() == [
        "missing: data/head.json",
        "extra: 'data/stray\\nfile'",
        "extra: notes.txt",
        "changed: CITATION.cff",
        f"changed: {table.relative_to(release)}",
    ]
    assert done.stderr.endswith("1 missing, 2 extra, 2 changed\n")


def test_verify_notices_a_change_to_or_loss_of_any_file(release):
    for name in tree(release):
        path, original = release / name, (release / name).read_bytes()
        flip(path)
        verdict = Archive.release_verify(release)
        assert name in verdict.changed or (name == "tagmanifest-sha256.txt" and not verdict.ok)
        path.unlink()
        assert Archive.release_verify(release).missing == [name]
        path.write_bytes(original)
    assert Archive.release_verify(release).ok


def test_verify_sees_through_rewritten_manifests(release):
    flip(a_table(release))
    reseal(release)
    assert Archive.release_verify(release).changed == [str(a_table(release).relative_to(release))]


def test_verify_opens_nothing_outside_the_folder(release, tmp_path):
    (release / "LICENSE").rename(tmp_path / "LICENSE")
    (release / "LICENSE").symlink_to(tmp_path / "LICENSE")
    os.mkfifo(release / "data" / "pipe")
    with (release / "tagmanifest-sha256.txt").open("a") as manifest:
        manifest.write(f"{tree(tmp_path)['LICENSE']}  ../LICENSE\n")
    verdict = Archive.release_verify(release)
    assert (verdict.changed, verdict.missing) == (["LICENSE"], ["../LICENSE"])
    assert verdict.extra == ["data/pipe"]
    with pytest.raises(ArchiveError, match="not a release"):
        Archive.release_verify(tmp_path)


def test_no_folder_of_the_users_is_touched(nightly_archive, release, tmp_path):
    def build(out, run="week", **changes):
        return nightly_archive.release_build(run, metadata=METADATA | changes, out=out)

    (tmp_path / ".new.building").mkdir()
    (tmp_path / ".new.building" / "mine").touch()
    before = tree(tmp_path)
    assert build(release).runs == ("week@1",)
    for out, changes, cause in (
        (release, {"version": "2"}, "holds another release"),
        (tmp_path, {}, "not empty"),
        (tmp_path / "new", {}, "in the way"),
        (nightly_archive.path / "release", {}, "inside the archive"),
    ):
        with pytest.raises(ArchiveError, match=cause):
            build(out, **changes)
    for run in ("wek", []):
        with pytest.raises(SelectionError):
            build(tmp_path / "other", run)
    assert tree(tmp_path) == before


def test_a_damaged_archive_is_not_released(nightly_archive, tmp_path):
    archive = Archive(shutil.copytree(nightly_archive.path, tmp_path / "archive"))
    for original in (archive.path / "originals").iterdir():
        flip(original)
    with pytest.raises(DamageError, match="does not match"):
        archive.release_build("week", metadata=METADATA, out=tmp_path / "out")
    assert list(tmp_path.iterdir()) == [archive.path]


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_stopped_build_leaves_no_release_and_can_be_repeated(
    stop, nightly_archive, week_release, tmp_path, monkeypatch
):
    move, out = disk.move_into_place, tmp_path / "out"

    def stop_at(word):
        def moving(source, target):
            if word in str(target.relative_to(tmp_path)).removeprefix(".out"):
                raise stop
            move(source, target)

        return moving

    for run, word in (("b18-nightly", "journal"), ("week", "head.json"), ("week", "out")):
        with monkeypatch.context() as patch:
            patch.setattr(_build.disk, "move_into_place", stop_at(word))
            with pytest.raises(stop):
                nightly_archive.release_build(run, metadata=METADATA, out=out)
        assert not out.exists()
    nightly_archive.release_build("week", metadata=METADATA, out=out)
    assert tree(out) == tree(week_release)
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_metadata_typed_on_windows(encoding, tmp_path):
    text = (
        'title = "Café nights"\r\nversion = 2\r\nlicense = "cc0-1.0"\r\n'
        'publication_date = 2026-03-01\r\n[[creators]]\r\nname = "Example Collaboration"\r\n'
    )
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    about = read_metadata(tmp_path / "m.toml")
    assert (about.title, about.version, about.license) == ("Café nights", "2", "CC0-1.0")
    (tmp_path / "m.toml").write_bytes(text.replace('"Café', "Café").encode(encoding))
    with pytest.raises(BadFileError, match=r"m\.toml.*line 1"):
        read_metadata(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"title": None}, "title must be given"),
        ({"title": "ab"}, "at least 3"),
        ({"title": "bell\a"}, "control character"),
        ({"licence": "MIT"}, "did you mean 'license'"),
        ({"license": "free"}, "not one of CC-BY-4.0"),
        ({"version": 1.10}, "in quotes"),
        ({"version": "v" * 200}, "at most 191"),
        ({"description": 3}, "description must be text"),
        ({"publication_date": "03/01/2026"}, "not a date"),
        ({"publication_date": "2026-02-30"}, "not a date"),
        ({"creators": []}, "at least one"),
        ({"creators": ["Example"]}, r"\[\[creators\]\]"),
        ({"creators": [{"name": "A"}] * 2}, "twice"),
        ({"creators": [{"name": ", A"}]}, "Family, Given"),
        ({"creators": [{"name": "A", "description": "x"}]}, "move it above"),
        ({"creators": [{"name": "A", "orcid": "1234"}]}, "creators 1: orcid .* not an ORCID"),
        ({"creators": [{"name": "A", "orcid": "0000-0002-1825-0098"}]}, "check digit"),
        ({"related_identifiers": [{"identifier": "x", "relation": "cites"}]}, "not of scheme"),
        ({"related_identifiers": [{"identifier": "x", "relation": "likes"}]}, "not one of"),
    ],
)
def test_metadata_are_checked_before_any_work(change, cause, nightly_archive, tmp_path):
    metadata = {key: value for key, value in (METADATA | change).items() if value is not None}
    with pytest.raises(BadFileError, match=cause):
        nightly_archive.release_build("week", metadata=metadata, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())

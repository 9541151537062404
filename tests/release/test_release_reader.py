"""A release as a stranger meets it: its credit, its front page and its README's commands."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from edges_archive import Archive, BadFileError
from tests.release.release_support import check_bag_and_datacite, check_cff, front_page
from tests.support import COMMAND, METADATA, cli

B18_DOI = "10.1038/nature25792"
OWN_CREDIT = {
    "authors": ["Other <b>Collaboration</b>"],
    "title": "A beam",
    "year": 2020,
    "identifier": "https://doi.org/10.1234/beam",
}
PLUGIN = """from edges_archive import Spectra, step


@step
def offset(spectra: Spectra, *, by_k: float = 0.25) -> Spectra:
    return spectra.replace(data=spectra.data + by_k)
"""


def test_credit_follows_renamed_files_to_every_document(data, tmp_path):
    renamed = tmp_path / "mine"
    renamed.mkdir()
    for number, path in enumerate(sorted((data / "b18" / "nightly").iterdir())):
        shutil.copy(path, renamed / f"{number}{''.join(path.suffixes)}")
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(renamed, workers=1)
    archive.run("b18-nightly", where="night < '2016-09-20'", workers=1)
    metadata = METADATA | {"description": "What it is.", "credits": [OWN_CREDIT]}
    out = tmp_path / "release"
    with front_page(real=True):
        archive.release_build("b18-nightly", metadata=metadata, out=out)

    page = (out / "index.html").read_text("utf-8")
    for text in (page, (out / "README.md").read_text("utf-8")):
        for words in ("Bowman", "EDGES Collaboration", B18_DOI, "A beam", "Example Collaboration"):
            assert words in text
        assert "<b>Collaboration" not in text
    assert "Creative Commons Attribution 4.0" in page
    assert "What it is." in page
    downloads = re.findall(r'<a href="(?!https:|#)([^"]+)"', page)
    assert "data/spectra/b18-nightly-v1-spectrum.csv" in downloads
    assert all((out / path).is_file() for path in downloads)
    cff = yaml.safe_load((out / "CITATION.cff").read_text("utf-8"))
    assert {B18_DOI, "10.1234/beam"} <= {one.get("doi") for one in cff["references"]}
    related = json.loads((out / "datacite.json").read_text("utf-8"))["relatedIdentifiers"]
    assert {B18_DOI, "10.1234/beam"} <= {one["relatedIdentifier"] for one in related}
    check_cff(out)
    check_bag_and_datacite(out)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"identifier": "javascript:alert(1)"}, "credits 1: identifier"),
        ({"year": "2020"}, "year must be a number"),
        ({"authors": []}, "authors must be text"),
    ],
)
def test_a_wrong_credit_is_refused(tiny, tmp_path, change, cause):
    metadata = METADATA | {"credits": [OWN_CREDIT | change]}
    with pytest.raises(BadFileError, match=cause):
        tiny.release_build("tiny", metadata=metadata, out=tmp_path / "release")


def test_the_readmes_commands_run_with_a_study_first_and_a_plugin(tiny, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "own.toml").write_text('include = "tiny.toml"\n[offset]\nbefore = "night_model"\n')
    plugin = ("--plugin", tmp_path / "mine.py", "--workers", 1)
    cli("run", tiny.path, tmp_path / "own.toml", "--name", "z's run", *plugin)
    cli("sweep", tiny.path, "z's run", "--set", "offset.by_k=0.1,0.2", "--name", "a-study", *plugin)
    out = tiny.release_build("a-study", metadata=METADATA, out=tmp_path / "release").folder

    (source,) = (out / "data" / "plugins").iterdir()
    assert (source.read_text(), source.suffix) == (PLUGIN, ".txt")
    assert "--plugin" in cli("reproduce", out, "z's run", status=1).stderr
    cli("reproduce", out, "a-study", "--plugin", source, "--workers", 1)
    script = "".join(re.findall(r"```sh\n(.*?)```", (out / "README.md").read_text(), re.DOTALL))
    assert "edges-archive run ../mine" in script
    path = f"{COMMAND.parent}:/usr/bin:/bin"
    subprocess.run(["bash", "-ec", script], cwd=out, env={"PATH": path}, check=True)
    assert Archive(tmp_path / "mine").status().runs["variation"] == 1
    assert Archive.release_verify(out).ok

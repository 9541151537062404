"""Helpers for the tests of releases."""

import hashlib
import html
import importlib.util
import json
from pathlib import Path
from unittest import mock

import bagit
import jsonschema
import pytest
import yaml
from datacite import schema45
from typer.testing import CliRunner

from edges_archive._cli import app
from edges_archive.release import _report
from edges_archive.release._bundle import _build
from tests.support import METADATA, contents

# ORCID's own sample number, on a placeholder.
FULL_METADATA = METADATA | {
    "title": 'Nights: "real" & <b>café</b>',
    "description": "First <script>paragraph.\n\nSecond.",
    "creators": [
        {"name": "Example Collaboration"},
        {"name": "Family, Given", "orcid": "0000-0002-1825-0097", "affiliation": ["Site", "Site"]},
    ],
    "related_identifiers": [
        {"identifier": "https://doi.org/10.5281/zenodo.18091240", "relation": "isderivedfrom"},
        {"identifier": "https://loco.lab.asu.edu/edges/", "relation": "References"},
    ],
}


def front_page(real):
    """Patch what draws the front page. Drawing takes seconds, so most tests do without it."""
    page = (
        _report.render_report if real else lambda *_, title: f"<title>{html.escape(title)}</title>"
    )
    return mock.patch.object(_build, "render_report", page)


def command(*arguments):
    """Run a command in this process, which spares the start-up, and return what it printed."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def tree(folder):
    """Return the SHA-256 of every file under a folder."""
    return {path: hashlib.sha256(data).hexdigest() for path, data in contents(folder).items()}


def flip(path, position=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if position is None else position] ^= 1
    path.write_bytes(data)


def reseal(folder):
    """Make the manifests fit the files again, as a forger would."""
    for name, is_payload in (("manifest-sha256.txt", True), ("tagmanifest-sha256.txt", False)):
        hashes = {p: h for p, h in tree(folder).items() if p.startswith("data/") == is_payload}
        hashes.pop("tagmanifest-sha256.txt", None)
        (folder / name).write_text("".join(f"{h}  {p}\n" for p, h in sorted(hashes.items())))


def check_bag_and_datacite(folder):
    bagit.Bag(str(folder)).validate()
    schema45.validator.validate(json.loads((folder / "datacite.json").read_text("utf-8")))


def check_cff(folder):
    """Validate against the schema in cffconvert, which is installed without its dependencies."""
    package = importlib.util.find_spec("cffconvert")
    if package is None:
        pytest.skip("needs cffconvert's schema")
    schema = Path(package.origin).parent / "schemas" / "1.2.0" / "schema.json"
    document = yaml.safe_load((folder / "CITATION.cff").read_text("utf-8"))
    jsonschema.validate(document, json.loads(schema.read_text("utf-8")))

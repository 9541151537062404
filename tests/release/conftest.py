"""Fixtures for releases. No request in this folder's tests can leave the machine."""

import shutil
from urllib.parse import urlsplit

import pytest
import requests

from edges_archive import Archive
from edges_archive.ingest._fetch import _http
from tests.release.release_support import front_page
from tests.release.zenodo_stand_in import TOKEN, StandIn
from tests.support import METADATA


@pytest.fixture(autouse=True)
def blocked(monkeypatch):
    """The requests that were meant for another host. They fail as if there were no network."""
    send, seen = requests.adapters.HTTPAdapter.send, []

    def loopback_only(adapter, request, **options):
        if urlsplit(request.url).hostname != "127.0.0.1":
            seen.append(request.url)
            raise requests.ConnectionError("no network", request=request)
        return send(adapter, request, **options)

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", loopback_only)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ZENODO_TOKEN", TOKEN)
    return seen


@pytest.fixture(scope="module", autouse=True)
def _plain_front_page():
    with front_page(real=False):
        yield


@pytest.fixture
def site():
    with StandIn() as stand_in:
        yield stand_in


@pytest.fixture
def waits(monkeypatch, site):
    """The seconds that the client would have slept. A long wait opens a new rate window."""
    asked = []

    def pretend(seconds):
        asked.append(seconds)
        site.window_used *= seconds < 20

    monkeypatch.setattr(_http, "sleep", pretend)
    return asked


@pytest.fixture(scope="session")
def nightly_archive(data, tmp_path_factory):
    """The real B18 nights, run whole and for one week. Tests only read it."""
    archive = Archive(tmp_path_factory.mktemp("nightly") / "archive", create=True)
    assert not archive.ingest([data / "b18" / "nightly", data / "b18" / "lab"], workers=1).refused
    archive.run("b18-nightly", workers=1)
    archive.run("b18-nightly", name="week", where="night < '2016-09-20'", workers=1)
    return archive


@pytest.fixture(scope="session")
def week_release(nightly_archive, tmp_path_factory):
    out = tmp_path_factory.mktemp("week") / "release"
    with front_page(real=False):
        nightly_archive.release_build("week", metadata=METADATA, out=out)
    return out


@pytest.fixture
def release(week_release, tmp_path):
    """A small release that the test may change."""
    return shutil.copytree(week_release, tmp_path / "release")

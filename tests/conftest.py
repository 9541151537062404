"""Fixtures that every test may use."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import SHARED

# For users a catalog that cannot be refreshed is a warning, which a test would pass over.
os.environ["EDGES_ARCHIVE_STRICT_CATALOG"] = "1"


@pytest.fixture(scope="module", autouse=True)
def _spared_writes(request):
    """Writing catalog.duckdb and syncing are most of a small command, and few tests look at them.

    The installed command always does both, and so does a module marked ``real_writes``.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("real_writes"):
            patch.setattr("edges_archive.catalog.refresh", lambda *_: None)
            patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(scope="session")
def shared():
    """The reference folder beside the checkout. CI must have it; elsewhere its tests skip."""
    if not (SHARED / "data").is_dir():
        reason = "needs the reference data in ../shared/data (or set EDGES_SHARED)"
        if os.environ.get("EDGES_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def synthetic_days(shared, tmp_path_factory):
    """The three raw days behind ``data/synthetic-field``."""
    out = tmp_path_factory.mktemp("made") / "field"
    tool = shared / "tools" / "make_field_days.py"
    options = ["--days", "3", "--cycles", "120", "--seed", "1"]
    subprocess.run([sys.executable, tool, out, *options], check=True)
    return out


@pytest.fixture(scope="session")
def _tiny_original(tmp_path_factory):
    from edges_archive.catalog import _file
    from tests.tiny import tiny_archive

    archive = tiny_archive(tmp_path_factory.mktemp("tiny"))
    # The module that first asks for it may be one that spares itself the catalog.
    _file.refresh(archive._store.root, archive._store.state())
    return archive.path.parent


@pytest.fixture
def tiny(_tiny_original, tmp_path):
    """A copy of the archive in ``tests/tiny.py``, with ``raw`` and ``tiny.toml`` beside it."""
    from edges_archive import Archive

    shutil.copytree(_tiny_original, tmp_path, dirs_exist_ok=True)
    return Archive(tmp_path / "archive")

"""A seeded sample of the faults is tried by default, and every one with EDGES_FAULTS=all."""

import contextlib
import random
from collections import Counter

import pytest

from edges_archive.analysis.pipeline._execution import scheduler
from edges_archive.catalog import _file
from edges_archive.ingest._engine import commit, driver
from edges_archive.release._bundle import _build
from edges_archive.store._files import disk
from edges_archive.store._journal import checkpoint_writer
from edges_archive.store._support import workers
from tests.reliability import EXHAUSTIVE
from tests.reliability.scenarios import Scenario, write_inputs

_tried, _survived = Counter(), Counter()


@pytest.fixture
def lenient_catalog(monkeypatch):
    """Let a failed refresh of the catalog be a warning, as it is outside the tests."""
    monkeypatch.delenv("EDGES_ARCHIVE_STRICT_CATALOG", raising=False)


@pytest.fixture
def sweep(lenient_catalog):
    """Return a function that puts faults, or a sample of ``few`` of them, through a check."""

    def try_each(title, faults, check, few):
        faults = list(faults)
        assert faults
        if not EXHAUSTIVE and len(faults) > few:
            faults = random.Random(title).sample(faults, few)
        failures = []
        for fault in faults:
            _tried[title] += 1
            try:
                check(fault)
                _survived[title] += 1
            except Exception as error:
                error.add_note(f"fault: {str(fault)[:200]}")
                failures.append(error)
        if failures:
            failures[0].add_note(f"{len(failures)} of {len(faults)} faults were not survived")
            raise failures[0]

    return try_each


def pytest_terminal_summary(terminalreporter):
    if EXHAUSTIVE and _tried:
        rows = [(title, _tried[title], _survived[title]) for title in _tried]
        terminalreporter.section("faults tried and survived")
        for title, tried, survived in (*rows, ("all", _tried.total(), _survived.total())):
            terminalreporter.line(f"{title:44}{tried:7}{survived:7}")


@pytest.fixture(scope="module")
def quick():
    """Commit after every file and night, and stand in for the two slow writers.

    The catalog's and the front page's bytes are stand-ins; the calls that place them are real.
    """

    def write_catalog(_root, state, target):
        disk.write_synced(target, f"the catalog of commit {state.sequence}".encode())

    with pytest.MonkeyPatch.context() as patch, workers.single_threaded():
        patch.setattr(_file, "write_catalog", write_catalog)
        patch.setattr(_build, "render_report", lambda *_, title: title)
        # Looking for BLAS takes longer than these nights do.
        for module in (scheduler, workers):
            patch.setattr(module, "single_threaded", contextlib.nullcontext, raising=False)
        patch.setattr(driver, "_BATCH_FILES", 1)
        patch.setattr(commit, "_COMMIT_SECONDS", 0)
        patch.setattr(scheduler, "_SECONDS_BETWEEN_SAVES", -1)
        yield


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def scenario(request, quick, inputs, tmp_path_factory):
    """A command to put faults into. However short its journal, it ends with a checkpoint."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoint_writer, "_LEAST_BYTES", 0)
        patch.setattr(checkpoint_writer, "_SHARE_OF_SIZE", 0)
        yield Scenario(request.param, tmp_path_factory.mktemp("scenario").resolve(), inputs)

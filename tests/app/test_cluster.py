"""``--scheduler``, with a real Dask scheduler and worker processes on loopback."""

import logging
import os
import shutil
import signal
import socket

import pytest

from edges_archive import Archive, ArchiveError, RecipeError, step
from edges_archive.analysis.pipeline._definition import step as _step
from edges_archive.store._files import disk
from tests.support import cli

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Two workers of one thread each. One that dies is replaced, and its task gets a second try."""
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            # Dask serves a health page even without a dashboard.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def address(client):
    client.wait_for_workers(2, timeout=60)
    return client.scheduler.address


def contents(archive):
    """Return every reading, product and run. They hold the hash of each stored file."""
    state = archive._store.state()
    return state.readings, state.products, state.runs


def die_once_while_writing(marker, table):
    """In a worker: be killed between writing a file of this table and moving it into place."""
    move = disk.move_into_place

    def fatal_move(source, target):
        if target.parent.name == table:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        move(source, target)

    disk.move_into_place = fatal_move


def test_a_cluster_stores_the_same_bytes_as_one_process(tiny, address, client, tmp_path):
    days = [f"raw/{path.name}" for path in sorted((tmp_path / "raw").iterdir())]
    # The paths are relative, to a folder that is not the workers'.
    for arguments, least_tasks in ((("ingest", "far", *days), 1), (("run", "far", "tiny.toml"), 4)):
        with distributed.get_task_stream(client) as tasks:
            cli(*arguments, "--scheduler", address, cwd=tmp_path)
        assert len(tasks.data) >= least_tasks
    assert contents(Archive(tmp_path / "far")) == contents(tiny)


def test_a_worker_killed_midway_loses_nothing(tiny, address, client, tmp_path):
    far = Archive(tmp_path / "far", create=True)
    client.run(die_once_while_writing, tmp_path / "died-ingesting", "cycles")
    assert len(far.ingest(sorted((tmp_path / "raw").iterdir()), scheduler=address).added) == 4
    client.wait_for_workers(2, timeout=60)
    client.run(die_once_while_writing, tmp_path / "died-running", "float_spectra")
    far.run(tmp_path / "tiny.toml", scheduler=address)
    assert len(list(tmp_path.glob("died-*"))) == 2
    assert contents(far) == contents(tiny)
    assert far.verify().ok


def test_a_study_on_a_cluster_is_the_one_that_one_process_makes(tiny, address, client, tmp_path):
    far = Archive(shutil.copytree(tiny.path, tmp_path / "far"))
    grid = {"adc.threshold": [0.35, 0.5], "fm.threshold": [200, 600]}
    with distributed.get_task_stream(client) as tasks:
        study = far.sweep("tiny", grid, scheduler=address)
    assert len(tasks.data) >= 3 * 4
    assert study.table == tiny.sweep("tiny", grid, workers=1).table
    assert contents(far) == contents(tiny)


def test_a_steps_refusal_comes_back_as_it_would_here(tiny, address, tmp_path):
    with pytest.raises(RecipeError, match=r"^step fm, night 2016-09-0\d: the band 300-400 MHz"):
        tiny.run(
            tmp_path / "tiny.toml",
            settings={"fm.band_mhz": [300.0, 400.0], "fm.step": "rms"},
            scheduler=address,
        )


def test_an_address_with_no_scheduler_is_refused_in_one_line(tiny, tmp_path):
    quick = {**os.environ, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "300ms"}
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        options = ("--set", "fm.threshold=600", "--scheduler", address)
        done = cli("run", tiny.path, tmp_path / "tiny.toml", *options, status=1, env=quick)
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"error: no Dask scheduler at {address}")


# Last, because Dask does not replace a worker that dies while it is still starting.
def test_a_night_that_kills_every_worker_ends_the_run_and_can_be_retried(
    tiny, address, tmp_path, monkeypatch
):
    _step.find_step("adc")
    monkeypatch.setattr(_step, "REGISTRY", dict(_step.REGISTRY))

    @step
    def fatal(spectra, *, unless: str):
        if str(spectra.aux["night"][0]) == "2016-09-04" and not os.access(unless, os.F_OK):
            os.kill(os.getpid(), signal.SIGKILL)
        return spectra

    cure = tmp_path / "cure"
    settings = {"fatal.step": "fatal", "fatal.after": "average", "fatal.unless": str(cure)}
    with pytest.raises(ArchiveError, match="the cluster lost a task"):
        tiny.run(tmp_path / "tiny.toml", settings=settings, scheduler=address)
    assert tiny.verify().ok
    # A folder, since a file that a setting names is part of a plug-in's version.
    cure.mkdir()
    summary = tiny.run(tmp_path / "tiny.toml", settings=settings, workers=1)
    assert (summary.version, summary.nights_kept) == (2, 4)
    assert summary.computed < 4 * 3 + 2  # some nights were kept from the first attempt

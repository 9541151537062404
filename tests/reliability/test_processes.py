"""The installed command and its workers, under real signals and real limits."""

import contextlib
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest
import tomli_w

from edges_archive import Archive, ArchiveError
from edges_archive.store._support.workers import run_tasks
from tests.reliability import EXHAUSTIVE
from tests.reliability.scenarios import Scenario, holdings
from tests.support import COMMAND, METADATA, cli, contents, value

pytestmark = pytest.mark.real_writes

PATIENCE_S = 60
# Holds up the last night for longer than any test waits, or kills the worker that has it.
PLUGIN = """
import os, pathlib, time
from edges_archive import step

@step
def hazard(spectra):
    order = pathlib.Path(__file__).with_name("order")
    if str(spectra.aux["night"][0]) == "2016-09-04" and order.exists():
        order.with_name("reached").touch()
        os.kill(os.getpid(), 9) if order.read_text() == "die" else time.sleep(3600)
    return spectra
"""


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.003)


def family(process):
    """Return the live processes in the session that a command leads."""
    found = []
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if os.getsid(pid) == process.pid and psutil.Process(pid).status() != "zombie":
                found.append(pid)
    return found


@contextlib.contextmanager
def started(*arguments):
    """Start the command in a session of its own, and see that it leaves no process behind."""
    with subprocess.Popen(
        [COMMAND, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts a background job, as pytest may be, with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
            wait_for(lambda: not family(process))
        finally:
            for pid in family(process):
                os.kill(pid, signal.SIGKILL)


def hazardous_run(folder, order):
    (folder / "hazard.py").write_text(PLUGIN)
    (folder / "order").write_text(order)
    settings = ["hazard.step=hazard", "hazard.after=average", "average.band_mhz=[52,100]"]
    options = ["--plugin", folder / "hazard.py", "--name", "new", "--workers", 2]
    return [
        "run",
        folder / "archive",
        folder / "tiny.toml",
        *(f"--set={s}" for s in settings),
        *options,
    ]


@pytest.mark.parametrize(
    "name", ["ingest", "run", "release build", "clean"][: 4 if EXHAUSTIVE else 1]
)
def test_sigkill_at_random_moments(name, inputs, tmp_path, sweep):
    scenario = Scenario(name, tmp_path.resolve(), inputs)
    (tmp_path / "about.toml").write_text(tomli_w.dumps(METADATA))
    trial = scenario.trial(copy=False)
    archive, about = trial / "archive", ["--metadata", tmp_path / "about.toml"]
    arguments = {
        "ingest": ["ingest", archive, inputs / "raw", "--workers", 1 + EXHAUSTIVE],
        "run": ["run", archive, inputs / "tiny.toml", "--workers", 2],
        "release build": ["release", "build", archive, "tiny", *about, "--out", trial / "release"],
        "clean": ["clean", archive, "--delete"],
    }[name]

    def look():
        folders = (trial, archive / "journal", archive / "tmp", archive / "tables")
        return [
            folder.stat().st_mtime_ns for folder in folders[name == "ingest" :] if folder.exists()
        ]

    def check(delay_s):
        """Kill the command this long after its first write, unless it has finished by then."""
        scenario.trial()
        untouched = look()
        with started(*arguments) as process:
            wait_for(lambda: look() != untouched or process.poll() is not None)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(delay_s)
            process.kill()
            statuses.append(process.wait())
        assert statuses[-1] in (0, -signal.SIGKILL)
        assert statuses[-1] or holdings(trial) == scenario.held[1]
        scenario.check_interrupted(trial)

    # Evenly on a logarithmic scale, since the writes come in bursts between slow imports.
    chance, statuses = random.Random(name), []
    # The quick test's only kill must come before even a fast machine has finished.
    longest = {"clean": -0.7, "release build": 0.5}.get(name, 0.2) if EXHAUSTIVE else -0.7
    sweep(f"{name}: SIGKILL", [10 ** chance.uniform(-3, longest) for _ in range(10)], check, few=1)
    assert -signal.SIGKILL in statuses


@pytest.mark.parametrize("moment", ["workers starting", "a step running"])
def test_ctrl_c_stops_promptly_and_leaves_no_worker(tiny, tmp_path, moment):
    with started(*hazardous_run(tmp_path, "sleep")) as process:
        if moment == "workers starting":
            # The command and two workers.
            wait_for(lambda: len(family(process)) >= 3 or process.poll() is not None)
            time.sleep(0.1)
        else:
            wait_for(lambda: (tmp_path / "reached").exists() or process.poll() is not None)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 130
    assert len(errors.splitlines()) <= 1, errors
    assert tiny.verify().ok
    assert value(tiny, "SELECT count(*) FROM runs") == 1


def test_a_killed_worker_fails_the_run_and_drops_no_night(tiny, tmp_path):
    arguments = hazardous_run(tmp_path, "die")
    with started(*arguments) as process:
        _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 1
    assert errors.startswith("error: a worker process died")
    assert len(errors.splitlines()) == 1
    assert value(tiny, "SELECT count(*) FROM runs") == 1
    assert value(tiny, "SELECT count(*) FROM products WHERE step = 'hazard'") >= 2
    (tmp_path / "order").unlink()
    cli(*arguments[:-1], 1)
    assert value(tiny, "SELECT count(DISTINCT night) FROM night_spectra WHERE run = 'new'") == 4
    assert tiny.verify().ok


def test_a_worker_that_dies_while_handing_over_a_large_result_hangs_nothing():
    def large(is_doomed):
        def kill_when_sending():
            while True:
                frame = sys._current_frames()[threading.main_thread().ident]
                if frame.f_code.co_name in ("_send", "write_bytes"):
                    os.kill(os.getpid(), signal.SIGKILL)
                time.sleep(0.0002)

        if is_doomed:
            threading.Thread(target=kill_when_sending, daemon=True).start()
        return bytes(50_000_000 if is_doomed else 5000)

    assert [len(r) for _, r in run_tasks(large, [False, False], workers=2)] == [5000, 5000]
    with pytest.raises(ArchiveError, match="a worker process died"):
        list(run_tasks(large, [True] * 40, workers=2))


@pytest.mark.usefixtures("lenient_catalog")
def test_a_real_write_limit_is_one_line_and_leaves_the_archive(tiny, tmp_path):
    def limited(size):
        # Bytecode and coverage files would be cut short too.
        kept = {key: text for key, text in os.environ.items() if not key.startswith("COV")}
        return {
            "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
            "env": kept | {"PYTHONDONTWRITEBYTECODE": "1"},
        }

    (tmp_path / "raw" / "antenna.s1p").write_text("# MHz S RI R 50\n50 0.1 0.2\n60 0.1 0.2\n")
    before, arguments = contents(tiny.path), ("ingest", tiny.path, tmp_path / "raw" / "antenna.s1p")
    (line,) = cli(*arguments, status=1, **limited(100)).stderr.splitlines()
    assert line.startswith(f"error: {tiny.path}")
    assert line.endswith("File too large")
    assert contents(tiny.path) == before
    # Enough for the commit, and not for DuckDB's own writes.
    (line,) = cli(*arguments, **limited(100_000)).stderr.splitlines()
    assert "catalog.duckdb is behind" in line
    assert not list(tiny.path.glob("tmp/*"))
    assert tiny.verify().ok


def test_the_commands_and_their_exit_statuses(tiny):
    shutil.rmtree(tiny.path / "tables" / "fits")
    (tiny.path / "archive.toml").unlink()
    done = cli("verify", tiny.path, status=1)
    assert "runs that depend on it: tiny@1" in done.stdout
    (line,) = done.stderr.splitlines()
    assert "archive.toml is missing (and 1 more)" in line
    assert cli("verify", tiny.path, "--repair").stdout.endswith("all intact\n")
    cli("retract", tiny.path, "--reason", "nothing named", status=2)
    assert "tiny@1" in cli("retract", tiny.path, "--run", "tiny", "--reason", "unwanted").stdout
    assert "would free" in cli("clean", tiny.path).stdout
    assert Archive(tiny.path).clean().files

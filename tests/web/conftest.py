"""A small archive with hostile names in it, served on loopback by the installed command."""

import contextlib
import signal
import subprocess

import pytest
import requests

from tests.support import COMMAND
from tests.tiny import tiny_archive

HOSTILE = "<img src=x onerror=alert(1)>"


class Served:
    def __init__(self, url, process):
        self.url, self.process = url, process
        self.session = requests.Session()
        self.session.trust_env = False

    def get(self, path, status=200, headers=None, **parameters):
        reply = self.session.get(self.url + path, params=parameters, headers=headers, timeout=300)
        assert reply.status_code == status, reply.text[-2000:]
        return reply


@contextlib.contextmanager
def serving(path, *options, command=(COMMAND,), cwd=None):
    process = subprocess.Popen(
        [*command, "serve", path, "--port", "0", *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        line = process.stdout.readline()
        assert line.startswith("Serving at"), process.stderr.read()
        yield Served(line.split()[2].rstrip("/"), process)
    finally:
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert (process.returncode, errors.strip()) == (130, "")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    made = tiny_archive(folder)
    damaged = folder / f"{HOSTILE}.acq"
    day = next((folder / "raw").glob("*245*")).read_bytes().replace(b"2016:245", b"2016:230")
    damaged.write_bytes(day + b"not a cycle\n")
    made.ingest(damaged, workers=1)
    made.flag(start="2016-09-02T03:00", end="2016-09-02T09:00", reason=HOSTILE, by=HOSTILE)
    made.sweep("tiny@1", {"night_rms.threshold": [0.5, 2]}, name="cuts", workers=1)
    made.run("tiny@1", name="stricter", settings={"fm.threshold": 5}, workers=1)
    return made


@pytest.fixture(scope="module")
def site(archive):
    with serving(archive.path) as served:
        yield served

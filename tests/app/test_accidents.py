"""Ctrl-C and closed pipes, through the installed command."""

import os
import signal
import subprocess

import pytest

from edges_archive import Archive
from tests.support import COMMAND, value

# The plug-in says when the command is under way, and then does what the test needs.
BUSY = {
    "compiled code that ignores signals": "hashlib.pbkdf2_hmac('sha256', b'a', b'b', 2**31 - 1)",
    "a library that calls it an error": (
        "try:\n    time.sleep(600)\nexcept KeyboardInterrupt:\n    raise RuntimeError('stopped')"
    ),
}


@pytest.mark.parametrize("work", BUSY.values(), ids=list(BUSY))
def test_ctrl_c_exits_130_and_calls_nothing_a_bug(tiny, tmp_path, work):
    plugin = tmp_path / "busy.py"
    plugin.write_text(f"import hashlib, time\nprint('busy', flush=True)\n{work}\n")
    command = subprocess.Popen(
        [COMMAND, "run", tiny.path, tmp_path / "tiny.toml", "--plugin", plugin],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert command.stdout.readline() == "busy\n"
    command.send_signal(signal.SIGINT)
    _, errors = command.communicate(timeout=120)
    assert (command.returncode, errors.strip()) == (130, "")


@pytest.mark.usefixtures("tiny")
def test_a_closed_pipe_loses_no_work(tmp_path):
    (tmp_path / "raw" / "0-bad.s1p").write_text("# MHz S RI R 50\n50 0.1\n")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [COMMAND, "ingest", tmp_path / "new", tmp_path / "raw", "--workers", "1"],
        stdout=writer,
        stderr=writer,
        check=False,
    )
    os.close(writer)
    assert done.returncode == 1, "the status still says that a file was refused"
    assert value(Archive(tmp_path / "new"), "SELECT count(*) FROM integrations") == 96

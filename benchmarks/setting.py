"""What a section works with: a scratch folder, the reference folder and the baseline."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import execute, say

PEER = "edges-analysis==8.5.1"


@dataclass(frozen=True)
class Setting:
    """``work`` is deleted after the section. ``days`` and ``nights`` are the larger sizes."""

    work: Path
    shared: Path
    peer_python: Path | None
    days: int
    nights: int
    repeats: int

    def peer(self) -> Path:
        """Return a Python that has edges-analysis, installing one under ``work`` if need be."""
        if self.peer_python:
            return self.peer_python
        python = next(filter(_is_3_12, _pythons()), None)
        if python is None:
            sys.exit(
                f"{PEER} needs Python 3.12: put one on PATH or in pyenv, or give --peer-python"
            )
        say(f"installing {PEER} with {python}")
        execute(python, "-m", "venv", self.work / "peer")
        python = self.work / "peer" / "bin" / "python"
        execute(python, "-m", "pip", "install", "--quiet", PEER)
        return python


def _pythons() -> Iterator[Path]:
    if found := shutil.which("python3.12"):
        yield Path(found)
    root = os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv"
    if pyenv := shutil.which("pyenv"):
        root = execute(pyenv, "root").output.strip()
    yield from sorted(Path(root).glob("versions/3.12*/bin/python"), reverse=True)


def _is_3_12(python: Path) -> bool:
    """pyenv puts a python3.12 on PATH that fails unless that version is the chosen one."""
    answer = subprocess.run([python, "--version"], capture_output=True, text=True, check=False)
    return answer.stdout.startswith("Python 3.12.")

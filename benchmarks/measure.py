"""Running a command, and what it cost."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

COMMAND = Path(sys.executable).with_name("edges-archive")
_RSS_BYTES = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Cost:
    """``cpu_s`` includes worker processes, and ``peak_mb`` is that of the largest process."""

    wall_s: float
    cpu_s: float
    peak_mb: float
    output: str = ""

    def __add__(self, other: "Cost") -> "Cost":
        peak_mb = max(self.peak_mb, other.peak_mb)
        return Cost(self.wall_s + other.wall_s, self.cpu_s + other.cpu_s, peak_mb, other.output)


def execute(*arguments: object) -> Cost:
    """Run a program with bytecode caching on, and end the benchmark if it fails."""
    words = [str(word) for word in arguments]
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        with subprocess.Popen(words, stdout=out, stderr=errors, env=environment) as process:
            _, status, usage = os.wait4(process.pid, 0)
            wall_s = time.perf_counter() - start
        out.seek(0)
        errors.seek(0)
        if status:
            sys.exit(f"failed: {' '.join(words)}\n{errors.read()}")
        cpu_s = usage.ru_utime + usage.ru_stime
        return Cost(wall_s, cpu_s, usage.ru_maxrss * _RSS_BYTES / 1e6, out.read())


def command(*arguments: object) -> Cost:
    """Run ``edges-archive``."""
    return execute(COMMAND, *arguments)


def best_of(repeats: int, attempt: Callable[[], Cost]) -> Cost:
    """Return the least time of several attempts, since other work only ever adds to it."""
    costs = [attempt() for _ in range(repeats)]
    wall_s, cpu_s = min(cost.wall_s for cost in costs), min(cost.cpu_s for cost in costs)
    return Cost(wall_s, cpu_s, max(cost.peak_mb for cost in costs), costs[-1].output)


def clone(archive: Path, copy: Path) -> Path:
    """Copy an archive over ``copy``. Its files never change, so links to them will do."""
    shutil.rmtree(copy, ignore_errors=True)
    unshared = shutil.ignore_patterns("writer.lock")
    return Path(shutil.copytree(archive, copy, copy_function=os.link, ignore=unshared))


def size_bytes(folder: Path) -> int:
    """Return the size of every file under a folder."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def say(text: str) -> None:
    """Tell the user what is being measured."""
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)

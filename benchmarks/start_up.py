"""What ``ingest`` and ``b18`` cost on a day of 40 cycles, against the first release."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.days import INPUTS, simulate
from benchmarks.figures import Figure
from benchmarks.measure import COMMAND, Cost, best_of, clone, execute, say
from benchmarks.setting import Setting

FIRST_RELEASE = "15bd6f2"
_CHECKOUT = Path(__file__).resolve().parents[1]


def measure(setting: Setting) -> Iterator[Figure]:
    """Time both programs with the same libraries, each on an archive that it made."""
    (day,) = simulate(setting, "short", "--cycles", 40)
    say(f"installing {FIRST_RELEASE}")
    first = _costs(setting, _first_release(setting.work), day)
    ours = _costs(setting, [COMMAND], day)
    for name, cost in ours.items():
        note = f"{cost.cpu_s:.2f} and {first[name].cpu_s:.2f} CPU s"
        ratio = cost.cpu_s / first[name].cpu_s
        yield Figure(f"Start-up of {name} over {FIRST_RELEASE}'s", ratio, at_most=0.5, note=note)


def _costs(setting: Setting, program: list[object], day: Path) -> dict[str, Cost]:
    folder = setting.work / ("ours" if program == [COMMAND] else "first")
    base, ingested, done = folder / "base", folder / "ingested", folder / "done"
    execute(*program, "ingest", base, *(setting.shared / "data" / name for name in INPUTS))

    def ingest() -> Cost:
        return execute(*program, "ingest", clone(base, ingested), day)

    def run() -> Cost:
        return execute(*program, "run", clone(ingested, done), "b18", "--skip", "night_rms")

    # One attempt more, since the first compiles the kernels.
    attempts = setting.repeats + 1
    return {"ingest": best_of(attempts, ingest), "b18": best_of(attempts, run)}


def _first_release(work: Path) -> list[object]:
    """Install the first release from the repository's history, and return its command."""
    source, target = work / "first-release.zip", work / "first-release"
    execute("git", "-C", _CHECKOUT, "archive", "--output", source, FIRST_RELEASE)
    execute(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source)
    first_on_path = f"import sys; sys.path.insert(0, {str(target)!r})"
    start = f"{first_on_path}; from edges_archive._cli import main; main()"
    return [sys.executable, "-P", "-c", start]

"""What a second core gains. A shared machine's speed drifts, so each ratio is of one round."""

import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.days import B18, base_archive, simulate
from benchmarks.figures import Figure
from benchmarks.measure import clone, command, say
from benchmarks.setting import Setting

_DAYS = 6


@dataclass(frozen=True)
class _Trial:
    """A command to run on a fresh copy of an archive, and what two cores must gain on it."""

    name: str
    archive: Path
    verb: str
    arguments: Sequence[object]
    at_least: float | None = None


def measure(setting: Setting) -> Iterator[Figure]:
    """Time whole commands, start-up included, in wall time."""
    say(f"simulating {_DAYS} days")
    days = simulate(setting, "raw", "--days", _DAYS)
    base, ingested = base_archive(setting), setting.work / "ingested"
    command("ingest", clone(base, ingested), *days)
    trials = (
        _Trial("ingest of one day", base, "ingest", days[:1]),
        _Trial(f"ingest of {_DAYS} days", base, "ingest", days, at_least=1.6),
        _Trial(f"b18 on {_DAYS} days", ingested, "run", B18, at_least=1.5),
    )
    for trial in trials:
        say(trial.name)
        gains, ceilings = [], []
        for _ in range(2 * setting.repeats + 1):
            on_one_s = _wall_s(setting, trial, workers=1)
            gains.append(on_one_s / _wall_s(setting, trial, workers=2))
            ceilings.append(2 * on_one_s / _wall_s(setting, trial, workers=1, commands=2))
        yield _figure(f"Two cores over one: {trial.name}", gains, trial.at_least)
        yield _figure("This machine: two such commands side by side", ceilings)


def _wall_s(setting: Setting, trial: _Trial, workers: int, commands: int = 1) -> float:
    folder = setting.work / "copies"
    shutil.rmtree(folder, ignore_errors=True)
    copies = [clone(trial.archive, folder / str(number)) for number in range(commands)]

    def on_copy(copy: Path) -> float:
        return command(trial.verb, copy, *trial.arguments, "--workers", workers).wall_s

    with ThreadPoolExecutor(commands) as threads:
        return max(threads.map(on_copy, copies))


def _figure(name: str, ratios: Sequence[float], at_least: float | None = None) -> Figure:
    note = f"median of {len(ratios)}, from {min(ratios):.2f} to {max(ratios):.2f}"
    aim = None if at_least is None else 1.8
    return Figure(name, median(ratios), at_least=at_least, aim=aim, note=note)

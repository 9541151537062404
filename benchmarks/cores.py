"""What a second core gains. A shared machine's speed drifts, so each ratio is of one round."""

import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.days import B18, base_archive, simulate
from benchmarks.figures import Figure
from benchmarks.measure import clone, command, say
from benchmarks.setting import Setting

_DAYS = 6
Job = tuple[Path, str, Sequence[object]]


def measure(setting: Setting) -> Iterator[Figure]:
    """Time whole commands, and what they take beyond a smaller job, which is mostly start-up."""
    say(f"simulating {_DAYS} days")
    days = simulate(setting, "raw", "--days", _DAYS)
    short = simulate(setting, "short", "--cycles", 40)
    base, pair, many = base_archive(setting), setting.work / "pair", setting.work / "many"
    command("ingest", clone(base, pair), *days[:2])
    command("ingest", clone(pair, many), *days[2:])
    for name, job, less, start in (
        ("ingest of one day", (base, "ingest", days[:1]), "40 cycles", (base, "ingest", short)),
        (f"ingest of {_DAYS} days", (base, "ingest", days), "2 days", (base, "ingest", days[:2])),
        (f"b18 on {_DAYS} days", (many, "run", B18), "2 days", (pair, "run", B18)),
    ):
        say(name)
        rounds = [_round(setting, job, start) for _ in range(2 * setting.repeats + 1)]
        whole, beyond, ceiling = zip(*rounds, strict=True)
        yield _figure(f"Two cores over one: {name}", whole)
        yield _figure(f"The same, beyond the first {less}", beyond, at_least=1.7)
        yield _figure("This machine: two such commands side by side", ceiling)


def _round(setting: Setting, job: Job, start: Job) -> tuple[float, float, float]:
    one, two, start_one, start_two = (
        _wall_s(setting, each, workers) for each in (job, start) for workers in (1, 2)
    )
    return one / two, (one - start_one) / (two - start_two), 2 * one / _wall_s(setting, job, 1, 2)


def _wall_s(setting: Setting, job: Job, workers: int, commands: int = 1) -> float:
    source, verb, arguments = job
    shutil.rmtree(setting.work / "copies", ignore_errors=True)
    copies = [clone(source, setting.work / "copies" / str(n)) for n in range(commands)]
    with ThreadPoolExecutor(commands) as threads:
        costs = threads.map(
            lambda copy: command(verb, copy, *arguments, "--workers", workers), copies
        )
        return max(cost.wall_s for cost in costs)


def _figure(name: str, ratios: Sequence[float], at_least: float | None = None) -> Figure:
    note = f"median of {len(ratios)}, from {min(ratios):.2f} to {max(ratios):.2f}"
    return Figure(name, median(ratios), at_least=at_least, note=note)

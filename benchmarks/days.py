"""Full raw days through the recipe b18, against edges-analysis on the same file."""

import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.figures import ABOUT_THE_SAME, Figure
from benchmarks.measure import Cost, best_of, clone, command, execute, say, size_bytes
from benchmarks.setting import Setting

CAMPAIGN_DAYS = 138
INPUTS = ("b18/lab", "b18/antenna", "beam", "sky/haslam_408MHz_nside64_galactic.fits")
# One simulated night is noisier than B18's cut allows, so the cut is made but lets it pass.
B18 = ("b18", "--set", "night_rms.threshold=1")
# Each of these changes which cycles are kept, in every night.
_CHANGES = {
    "threshold": ("--set", "fm.threshold=190"),
    "selection": ("--where", "legacy_gha(time_utc) < 17"),
}
_DISK_BYTES_PER_DAY = 2.1e9


@dataclass(frozen=True)
class _Size:
    """What each kind of work cost on some number of days, and the archive that it left."""

    archive: Path
    ingest: Cost
    ingest_on_two: Cost
    run: Cost
    run_on_two: Cost
    changes: dict[str, Cost]
    unchanged: Cost
    stored_bytes: int


def measure(setting: Setting) -> Iterator[Figure]:
    """Compare one day with many."""
    if shutil.disk_usage(setting.work).free < _DISK_BYTES_PER_DAY * (setting.days + 1):
        sys.exit(f"{setting.work} lacks room for {setting.days} days; see --work and --days")
    peer = setting.peer()
    say(f"simulating {setting.days + 1} days")
    *days, extra = simulate(setting, "raw", "--days", setting.days + 1)
    (short,) = simulate(setting, "short", "--cycles", 40)
    base = base_archive(setting)
    say("warming up both programs")
    script = (peer, setting.shared / "tools" / "peer_day.py", setting.work / "peer.csv")
    execute(*script, short)
    command("ingest", clone(base, setting.work / "scratch"), short)
    command("run", setting.work / "scratch", *B18, "--skip", "night_rms")
    small, large = _size(setting, base, days[:1]), _size(setting, base, days)
    apart = best_of(setting.repeats, lambda: _ingest_apart(setting, base, days))
    added = [_add(setting, size.archive, extra) for size in (small, large)]
    # Last, because its memory pushes the raw files out of a small machine's cache.
    say("edges-analysis on one day")
    baseline = best_of(setting.repeats, lambda: execute(*script, days[0]))
    yield Figure("Baseline: edges-analysis on one day", baseline.cpu_s, "CPU s")
    yield Figure("Baseline: its peak memory", baseline.peak_mb, "MB")
    yield from _speeds(baseline, small, large, len(days))
    yield from _resources(small, large, days)
    yield from _growth(small, large, apart, added, len(days))


def base_archive(setting: Setting) -> Path:
    """Return an archive with all that ``b18`` needs but the days."""
    command("ingest", setting.work / "base", *(setting.shared / "data" / name for name in INPUTS))
    return setting.work / "base"


def simulate(setting: Setting, name: str, *options: object) -> list[Path]:
    """Write raw days into a new folder."""
    tool = setting.shared / "tools" / "make_field_days.py"
    execute(sys.executable, tool, setting.work / name, *options)
    return sorted((setting.work / name).glob("*.acq"))


def _size(setting: Setting, base: Path, days: list[Path]) -> _Size:
    say(f"ingesting and running {len(days)} of them")
    ingested, done = setting.work / "ingested", setting.work / f"days-{len(days)}"
    shutil.rmtree(setting.work / "scratch", ignore_errors=True)

    def timed(source: Path, copy: Path, verb: str, *arguments: object, workers: int = 1) -> Cost:
        options = (*arguments, "--workers", workers)
        return best_of(setting.repeats, lambda: command(verb, clone(source, copy), *options))

    ingest_on_two = timed(base, ingested, "ingest", *days, workers=2)
    ingest = timed(base, ingested, "ingest", *days)
    run_on_two = timed(ingested, done, "run", *B18, workers=2)
    run = timed(ingested, done, "run", *B18)
    changes = {
        name: timed(done, setting.work / "scratch", "run", *B18, *change)
        for name, change in _CHANGES.items()
    }
    for name, cost in changes.items():
        if _kept(cost) == _kept(run):
            sys.exit(f"the new {name} kept the same cycles, so it measures nothing")
    unchanged = best_of(setting.repeats, lambda: command("run", done, *B18))
    stored_bytes = size_bytes(ingested) - size_bytes(base)
    return _Size(done, ingest, ingest_on_two, run, run_on_two, changes, unchanged, stored_bytes)


def _ingest_apart(setting: Setting, base: Path, days: list[Path]) -> Cost:
    """Give each day an archive, and keep them all: memory just freed is quicker to fill."""
    folder = setting.work / "scratch"
    shutil.rmtree(folder, ignore_errors=True)
    costs = [command("ingest", clone(base, folder / d.stem), d, "--workers", 1) for d in days]
    return sum(costs[1:], costs[0])


def _kept(cost: Cost) -> list[str]:
    return re.findall(r"Cycles: ([\d,]+) of", cost.output)


def _add(setting: Setting, archive: Path, day: Path) -> Cost:
    def attempt() -> Cost:
        copy = clone(archive, setting.work / "scratch")
        return command("ingest", copy, day, "--workers", 1) + command("run", copy, *B18)

    return best_of(setting.repeats, attempt)


def _speeds(baseline: Cost, small: _Size, large: _Size, days: int) -> Iterator[Figure]:
    def ratio(name: str, one: Cost, many: Cost, at_least: float, aim: float) -> Figure:
        day_s = (many.cpu_s - one.cpu_s) / (days - 1)
        note = f"{day_s:.2f} CPU s per added day; {one.cpu_s:.1f} for the first"
        return Figure(name, baseline.cpu_s / day_s, at_least=at_least, aim=aim, note=note)

    whole = [size.ingest + size.run for size in (small, large)]
    yield ratio("Raw file to calibrated night", *whole, 6, 8)
    yield ratio("First b18 run on ingested days", small.run, large.run, 30, 40)
    for name in _CHANGES:
        yield ratio(f"A new {name}", small.changes[name], large.changes[name], 150, 400)
    on_two = large.ingest_on_two + large.run_on_two
    note = f"{on_two.wall_s:.1f} s for {days} days"
    minutes = on_two.wall_s * CAMPAIGN_DAYS / days / 60
    yield Figure(f"{CAMPAIGN_DAYS} days on two cores, extrapolated", minutes, "min", note=note)


def _resources(small: _Size, large: _Size, days: list[Path]) -> Iterator[Figure]:
    for name, costs in (
        ("ingest", [(size.ingest + size.ingest_on_two) for size in (small, large)]),
        ("b18", [(size.run + size.run_on_two) for size in (small, large)]),
    ):
        note = f"{costs[0].peak_mb:.0f} MB for one day"
        yield Figure(f"Largest process: {name}", costs[1].peak_mb, "MB", at_most=500, note=note)
    percent = 100 * large.stored_bytes / sum(day.stat().st_size for day in days)
    yield Figure("The store over the raw bytes", percent, "%", at_most=45)
    yield Figure(f"An unchanged b18 on {len(days)} days", large.unchanged.wall_s, "s", at_most=2)


def _growth(
    small: _Size, large: _Size, apart: Cost, added: list[Cost], days: int
) -> Iterator[Figure]:
    mean = Cost(apart.wall_s / days, apart.cpu_s / days, apart.peak_mb)
    for name, one, many, limit in (
        (f"{days} days over 1: ingest", mean, large.ingest, days),
        (f"{days} days over 1: b18", small.run, large.run, days),
        (f"Adding a day to {days} over adding it to 1", *added, ABOUT_THE_SAME),
    ):
        note = f"{one.cpu_s:.1f} and {many.cpu_s:.1f} CPU s"
        yield Figure(name, many.cpu_s / one.cpu_s, at_most=limit, note=note)

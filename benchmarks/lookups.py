"""Queries that should cost what they ask for: among many small files, and within a full day."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.measure import best_of, command, execute, say
from benchmarks.setting import Setting

MANY_FILES, FEW_FILES = 20_000, 200
_SWEEP_POINTS = 51


def measure_small_files(setting: Setting) -> Iterator[Figure]:
    """Count the rows of ``reflections`` among many sweeps, and among a hundredth as many."""
    costs = {}
    for count in (FEW_FILES, MANY_FILES):
        say(f"ingesting {count:,} sweeps")
        archive = setting.work / f"archive-{count}"
        command("ingest", archive, _write_sweeps(setting.work / f"sweeps-{count}", count))
        costs[count] = _cpu_s(setting, archive, "SELECT count(*) FROM reflections")
    yield Figure(
        f"count(*) on reflections: {MANY_FILES:,} small files over {FEW_FILES}",
        costs[MANY_FILES] / costs[FEW_FILES],
        at_most=2,
        note=f"{costs[FEW_FILES]:.2f} and {costs[MANY_FILES]:.2f} CPU s",
    )


def measure_channels(setting: Setting) -> Iterator[Figure]:
    """Read one channel of a full day through ``channels``, then all, and then its quicklook."""
    say("simulating and ingesting a full day")
    raw, archive = setting.work / "raw", setting.work / "archive"
    execute(sys.executable, setting.shared / "tools" / "make_field_days.py", raw, "--days", 1)
    command("ingest", archive, *raw.glob("*.acq"))

    start_up = _cpu_s(setting, archive, "SELECT 1")
    one = _cpu_s(setting, archive, "SELECT avg(q) FROM channels WHERE channel = 12288")
    every = _cpu_s(setting, archive, "SELECT avg(q) FROM channels")
    yield Figure(
        "One channel of a day through channels, over all, beyond start-up",
        (one - start_up) / (every - start_up),
        at_most=0.1,
        note=f"{one:.2f} and {every:.2f} CPU s, with {start_up:.2f} of start-up",
    )
    shown = _cpu_s(setting, archive, "SELECT * FROM channels")
    yield Figure("SELECT * FROM channels, which shows 1,000 rows", shown, "CPU s")
    waterfall = "SELECT hour(time_utc), freq_mhz, avg(q_mean) FROM quicklook GROUP BY ALL"
    beyond_s = _cpu_s(setting, archive, waterfall) - start_up
    yield Figure("A day's waterfall from quicklook, beyond start-up", beyond_s, "CPU s")


def _cpu_s(setting: Setting, archive: Path, query: str) -> float:
    return best_of(setting.repeats, lambda: command("sql", archive, query)).cpu_s


def _write_sweeps(folder: Path, count: int) -> Path:
    """Write Touchstone files that all differ, a hundred to a folder."""
    for number in range(count):
        path = folder / f"set{number // 100:03d}" / f"sweep{number:05d}.s1p"
        path.parent.mkdir(parents=True, exist_ok=True)
        rows = (
            f"{50 + i} {0.1 + number * 1e-6:.6f} {i * 1e-3:.3f}\n" for i in range(_SWEEP_POINTS)
        )
        path.write_text("# MHz S RI R 50\n" + "".join(rows))
    return folder

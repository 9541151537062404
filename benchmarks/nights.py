"""Archives of many nights with few channels, where the bookkeeping is most of the work."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import ABOUT_THE_SAME, Figure
from benchmarks.measure import Cost, best_of, clone, command, execute, say
from benchmarks.setting import Setting

RECIPE = Path(__file__).with_name("narrow.toml")
FULL_CYCLES, FEW_CYCLES = 2153, 100
QUERY = """
SELECT night, n_integrations, filter, count(*) FILTER (flagged) AS flagged
FROM nights JOIN integration_flags USING (night) GROUP BY ALL ORDER BY ALL
"""


def measure_queries(setting: Setting) -> Iterator[Figure]:
    """Time a query and an unchanged run on a campaign's worth of cycles."""
    count, archive = setting.nights // 10, setting.work / "archive"
    command("ingest", archive, *simulate_nights(setting, count, FULL_CYCLES))
    command("run", archive, RECIPE)
    size = f"{count:,} nights of {FULL_CYCLES:,} cycles"
    query = best_of(setting.repeats + 1, lambda: command("sql", archive, QUERY))
    yield Figure(f"sql over nights and flags, {size}", query.wall_s, "s", at_most=1)
    unchanged = best_of(setting.repeats + 1, lambda: command("run", archive, RECIPE))
    yield Figure("An unchanged run on them", unchanged.wall_s, "s", at_most=2)


def measure_growth(setting: Setting) -> Iterator[Figure]:
    """Compare some nights with ten times as many."""
    *nights, extra = simulate_nights(setting, setting.nights + 1, FEW_CYCLES)
    few = nights[: len(nights) // 10]
    small, large = _costs(setting, few, extra), _costs(setting, nights, extra)
    for name in small:
        limit = ABOUT_THE_SAME if name.startswith("adding") else len(nights) / len(few)
        yield Figure(
            f"{len(nights):,} nights over {len(few):,}: {name}",
            large[name].cpu_s / small[name].cpu_s,
            at_most=limit,
            note=f"{small[name].cpu_s:.1f} and {large[name].cpu_s:.1f} CPU s",
        )
    peaks_mb = [max(cost.peak_mb for cost in costs.values()) for costs in (small, large)]
    note = f"{peaks_mb[0]:.0f} MB for {len(few):,}"
    yield Figure("Largest process, driver included", peaks_mb[1], "MB", at_most=500, note=note)


def simulate_nights(setting: Setting, nights: int, cycles: int) -> list[Path]:
    """Write narrow nights, and return their paths in order."""
    say(f"simulating {nights:,} nights of {cycles:,} cycles")
    execute(sys.executable, "-m", "benchmarks.narrow", setting.work / "raw", nights, cycles)
    return sorted((setting.work / "raw").iterdir())


def _costs(setting: Setting, nights: list[Path], extra: Path) -> dict[str, Cost]:
    say(f"ingesting and running {len(nights):,} nights")
    archive, grown = setting.work / f"nights-{len(nights)}", setting.work / "grown"
    options = ("--workers", 2)

    def add() -> Cost:
        return command("ingest", clone(archive, grown), extra)

    def rerun() -> Cost:
        return command("run", clone(grown, setting.work / "scratch"), RECIPE)

    return {
        "ingest": command("ingest", archive, *nights, *options),
        "first run": command("run", archive, RECIPE, *options),
        "sql": best_of(setting.repeats, lambda: command("sql", archive, QUERY)),
        "unchanged run": best_of(setting.repeats, lambda: command("run", archive, RECIPE)),
        "adding a night, ingest": best_of(setting.repeats, add),
        "adding a night, run": best_of(setting.repeats, rerun),
    }

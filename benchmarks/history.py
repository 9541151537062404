"""Whether commands slow down as an archive gathers studies, and as it gathers nights."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.measure import Cost, best_of, clone, command, say
from benchmarks.nights import FEW_CYCLES, FULL_CYCLES, RECIPE, simulate_nights
from benchmarks.setting import Setting

# The sizes below are those at the default of --nights, and shrink with it.
_DEFAULT_NIGHTS = 1380
_DECADE_NIGHTS = 3650
# How many variations, and how many times slower a command may then be.
_HISTORIES = [(320, 1.5), (3200, 2.0)]
_LONG = "EDGES_BENCH_LONG"
# A round of studies is a sweep with one part in sixteen, and a bootstrap with the rest.
_VARIATIONS_PER_ROUND = 320

_FLAGS = """
SELECT night, filter, count(*) FILTER (flagged) AS flagged
FROM integration_flags WHERE run = 'narrow' GROUP BY ALL ORDER BY ALL
"""
_NIGHTS = "SELECT night, n_integrations FROM nights ORDER BY night"
_RUN_NIGHTS = "SELECT night, kept, reason FROM run_nights WHERE run = 'narrow' ORDER BY night"


def measure_studies(setting: Setting) -> Iterator[Figure]:
    """Compare three everyday commands before and after many variations of a run."""
    archive = setting.work / "archive"
    command("ingest", archive, *simulate_nights(setting, setting.nights // 10, FULL_CYCLES))
    command("run", archive, RECIPE)
    before = _everyday_costs(setting, archive)
    made = 0
    histories = _HISTORIES
    if not os.environ.get(_LONG):
        say(f"leaving out the longest history, which takes a quarter of an hour; set {_LONG}=1")
        histories = _HISTORIES[:1]
    for full_size, limit in histories:
        wanted = max(full_size * setting.nights // _DEFAULT_NIGHTS, made + 2)
        say(f"making {wanted:,} variations")
        while made < wanted:
            count = max(min(_VARIATIONS_PER_ROUND, wanted - made), 2)
            _add_studies(archive, made, count)
            made += count
        after = _everyday_costs(setting, archive)
        for name in before:
            title = f"{name}, after {made:,} variations over before"
            yield _ratio(title, before[name], after[name], limit)


def measure_decade(setting: Setting) -> Iterator[Figure]:
    """Compare one campaign's nights with ten times as many, and with ten years' worth."""
    campaign = setting.nights // 10
    decade = _DECADE_NIGHTS * setting.nights // _DEFAULT_NIGHTS
    nights = simulate_nights(setting, decade + 1, FEW_CYCLES)
    archive = setting.work / "archive"

    def grow(first: int, stop: int) -> None:
        say(f"ingesting and running {stop:,} nights")
        command("ingest", archive, *nights[first:stop])
        command("run", archive, RECIPE)

    def add_a_night() -> Cost:
        copy = clone(archive, setting.work / "scratch")
        return command("ingest", copy, nights[-1]) + command("run", copy, RECIPE)

    def queries() -> dict[str, Cost]:
        return {
            "sql over nights": _best(setting, "sql", archive, _NIGHTS),
            "sql over one run's run_nights": _best(setting, "sql", archive, _RUN_NIGHTS),
        }

    grow(0, campaign)
    adding_to_few = best_of(setting.repeats, add_a_night)
    querying_few = queries()

    grow(campaign, setting.nights)
    title = f"Adding a night and running again, {setting.nights:,} nights over {campaign:,}"
    yield _ratio(title, adding_to_few, best_of(setting.repeats, add_a_night), 2)

    grow(setting.nights, decade)
    for name, cost in queries().items():
        yield _ratio(f"{name}, {decade:,} nights over {campaign:,}", querying_few[name], cost, 2)
        yield Figure(f"{name}, memory at {decade:,} nights", cost.peak_mb, "MB", at_most=500)


def _add_studies(archive: Path, made: int, count: int) -> None:
    """Add ``count`` variations that differ from the ``made`` earlier ones."""
    parts = max(count // 16, 1)
    thresholds = ",".join(str(2 + made + part) for part in range(parts))
    sweep = ("--set", f"night_rms.threshold={thresholds}", "--name", f"sweep-{made}")
    command("sweep", archive, "narrow", *sweep)
    draws = ("--bootstrap", count - parts, "--seed", made, "--name", f"bootstrap-{made}")
    command("jackknife", archive, "narrow", *draws)


def _everyday_costs(setting: Setting, archive: Path) -> dict[str, Cost]:
    def new_cut() -> Cost:
        copy = clone(archive, setting.work / "scratch")
        return command("run", copy, "narrow", "--set", "night_rms.threshold=0.9", "--name", "cut")

    return {
        "sql on one run's flags": _best(setting, "sql", archive, _FLAGS),
        "status": _best(setting, "status", archive),
        "A run with a new night cut": best_of(setting.repeats, new_cut),
    }


def _best(setting: Setting, *arguments: object) -> Cost:
    return best_of(setting.repeats, lambda: command(*arguments))


def _ratio(title: str, small: Cost, large: Cost, limit: float) -> Figure:
    note = f"{small.cpu_s:.2f} and {large.cpu_s:.2f} CPU s"
    return Figure(title, large.cpu_s / small.cpu_s, at_most=limit, note=note)

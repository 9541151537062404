"""An error budget of B18's real nights, against fresh runs of its recipe."""

from collections.abc import Iterator

from benchmarks.figures import Figure
from benchmarks.measure import best_of, clone, command, say
from benchmarks.setting import Setting

_RECIPE = "b18-recalibrated"
_DRAWS = 200


def measure(setting: Setting) -> Iterator[Figure]:
    """Compare a budget of 200 draws with a run that has nothing cached."""
    say("recalibrating the real nights")
    base, done = setting.work / "base", setting.work / "done"
    command("ingest", base, setting.shared / "data/b18", setting.shared / "cases/real/beamcorr.txt")
    run = best_of(setting.repeats, lambda: command("run", clone(base, done), _RECIPE))
    budget = command("budget", done, _RECIPE, "--draws", _DRAWS, "--workers", 1)
    yield Figure(f"A fresh run of {_RECIPE}", run.cpu_s, "CPU s")
    yield Figure(
        f"A budget of {_DRAWS} draws, over that",
        budget.cpu_s / run.cpu_s,
        at_most=20,
        note=f"{budget.cpu_s:.1f} CPU s, {budget.peak_mb:.0f} MB",
    )

"""How long a user waits for short commands, on the real nights of B18."""

from collections.abc import Iterator

from benchmarks.figures import Figure
from benchmarks.measure import Cost, best_of, clone, command
from benchmarks.setting import Setting


def measure(setting: Setting) -> Iterator[Figure]:
    """Time ``--help``, ``b18-nightly`` and its jackknife."""
    ingested, done, scratch = (setting.work / name for name in ("ingested", "done", "scratch"))
    command("ingest", ingested, setting.shared / "data" / "b18" / "nightly")
    command("run", clone(ingested, done), "b18-nightly")

    def first_run() -> Cost:
        return command("run", clone(ingested, scratch), "b18-nightly")

    def jackknife() -> Cost:
        return command("jackknife", clone(done, scratch), "b18-nightly", "--leave-one-out")

    for name, attempt, limit_s in (
        ("--help", lambda: command("--help"), 0.3),
        ("b18-nightly on the 138 real nights", first_run, 3),
        ("The same run, unchanged", lambda: command("run", done, "b18-nightly"), 2),
        ("Leaving out each of its 62 kept nights", jackknife, None),
    ):
        yield Figure(name, best_of(setting.repeats + 1, attempt).wall_s, "s", at_most=limit_s)

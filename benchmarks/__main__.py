"""Measure speed and memory, and print each figure beside its target.

The exit status is 1 if a target is missed. Everything that is generated is deleted.
"""

import argparse
import os
import platform
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks import budget, commands, cores, days, history, lookups, nights, serving, start_up
from benchmarks.figures import table
from benchmarks.setting import PEER, Setting

SECTIONS = {
    "commands": commands.measure,
    "days": days.measure,
    "cores": cores.measure,
    "start": start_up.measure,
    "queries": nights.measure_queries,
    "growth": nights.measure_growth,
    "studies": history.measure_studies,
    "decade": history.measure_decade,
    "files": lookups.measure_small_files,
    "channels": lookups.measure_channels,
    "serve": serving.measure,
    "budget": budget.measure,
}
_NEED_SHARED = {"budget", "commands", "channels", "days", "cores", "start", "serve"}
_SHARED = Path(__file__).resolve().parents[2] / "shared"


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    add("--peer-python", type=Path, help=f"a Python that has {PEER} (default: install it)")
    add("--work", type=Path, help="where to generate files (default: the temporary folder)")
    add("--days", type=int, default=10, help="full days to compare with one (default: 10)")
    add("--nights", type=int, default=1380, help="nights to compare with a tenth (default: 1380)")
    add("--repeats", type=int, default=3, help="attempts, of which the best counts (default: 3)")
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    if options.days < 3 or options.nights < 10 or options.repeats < 1:
        parser.error("give at least 3 days, 10 nights and 1 attempt")
    if options.peer_python and not options.peer_python.is_file():
        parser.error(f"there is no {options.peer_python}")
    if options.work and not options.work.is_dir():
        parser.error(f"{options.work} is not a folder")
    return options


def main() -> int:
    """Run the chosen sections."""
    options = _options()
    shared = Path(os.environ.get("EDGES_SHARED", _SHARED))
    sections = options.sections or list(SECTIONS)
    if _NEED_SHARED.intersection(sections) and not (shared / "data").is_dir():
        sys.exit(f"the reference data are not in {shared}; set EDGES_SHARED")
    # Unwind on being told to stop, so that the gigabytes are deleted.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = 0
    for name in sections:
        load = os.getloadavg()[0]
        with tempfile.TemporaryDirectory(prefix="edges-bench-", dir=options.work) as work:
            sizes = (options.days, options.nights, options.repeats)
            figures = list(SECTIONS[name](Setting(Path(work), shared, options.peer_python, *sizes)))
        print(f"\n{name} (load average {load:.1f} at its start)\n\n{table(figures)}", flush=True)
        missed += sum(figure.is_missed for figure in figures)
    print(f"\nTargets missed: {missed}")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())

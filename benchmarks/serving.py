"""What the pages of ``serve`` cost, alone and with 20 readers beside an ingest."""

import contextlib
import datetime
import http.client
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from benchmarks.figures import ABOUT_THE_SAME, Figure
from benchmarks.measure import COMMAND, best_of, command, execute, say
from benchmarks.setting import Setting

_NIGHTS = 138
_FULL_NIGHTS = 30
_FIRST = datetime.date(2016, 9, 6)
_CYCLES_A_DAY = 2153
_READERS = 20
_RECIPE = Path(__file__).with_name("narrow.toml")


def measure(setting: Setting) -> Iterator[Figure]:
    """Serve 138 simulated nights of a full day's cycles.

    The month that is looked at has all 32,768 channels. The other nights have 256, which spares
    40 GB: no page opens the spectra or the quicklook of a night that it does not show.
    """
    archive = setting.work / "archive"
    last_day = _fill(archive, setting)
    command("run", archive, _RECIPE, "--name", "run", "--where", "n_channels < 32768")
    baseline = best_of(setting.repeats, lambda: command("sql", archive, "FROM nights"))
    note = f"sql on nights takes {baseline.cpu_s:.2f} CPU s"

    with _serving(archive) as (server, port):
        # The first request loads the libraries, which a running server has done already.
        for address in _addresses(_FIRST + datetime.timedelta(25)).values():
            _get(port, address)
        # A new commit makes the server forget every result.
        command("flag", archive, "--night", "2016-09-10", "--reason", "benchmark")
        for name, address in _addresses(_FIRST).items():
            before_s = _cpu_s(server)
            _get(port, address)
            cost_s = _cpu_s(server) - before_s
            if "month" in name:
                yield Figure(name, cost_s, "CPU s", at_most=1)
            else:
                ratio = cost_s / baseline.cpu_s
                yield Figure(
                    f"{name}, over sql on nights", ratio, at_most=ABOUT_THE_SAME, note=note
                )
        yield from _crowd(archive, last_day, port)
        yield Figure("The server's memory after that", server.memory_info().rss / 1e6, "MB")


def _fill(archive: Path, setting: Setting) -> Path:
    """Ingest the nights, and return one more full day that is not ingested yet."""
    say(f"writing and ingesting {_NIGHTS} nights")
    narrow, full = setting.work / "narrow", setting.work / "full"
    execute(sys.executable, "-m", "benchmarks.narrow", narrow, _NIGHTS, _CYCLES_A_DAY)
    command("ingest", archive, *sorted(narrow.iterdir())[_FULL_NIGHTS:])
    tool = setting.shared / "tools" / "make_field_days.py"
    execute(sys.executable, tool, full, "--days", 1, "--cycles", _CYCLES_A_DAY, "--seed", 1)
    template = next(full.glob("*.acq"))

    def dated(number: int) -> Path:
        night = _FIRST + datetime.timedelta(number)
        path = setting.work / f"{night:%Y_%j}_00.acq"
        old, new = f"{_FIRST:%Y:%j}".encode(), f"{night:%Y:%j}".encode()
        with template.open("rb") as lines, path.open("wb") as copy:
            for line in lines:
                copy.write(new + line[len(old) :] if line.startswith(old) else line)
        return path

    for number in range(_FULL_NIGHTS):
        path = dated(number)
        command("ingest", archive, path)
        path.unlink()
    return dated(_NIGHTS)


def _addresses(night: datetime.date) -> dict[str, str]:
    month_end = night + datetime.timedelta(_FULL_NIGHTS - 1)
    zoom = f"start={night}T02:00:00&end={night}T04:00:00&low=88&high=108&stat=max"
    return {
        "The front page": "/",
        "A night's page": f"/nights/{night}",
        "Its waterfall and readings": f"/api/nights/{night}",
        "A zoom to two hours and 20 MHz": f"/api/nights/{night}?{zoom}",
        "A month's waterfall": f"/api/nights/{night}?to={month_end}",
        "A run's page": "/runs/run",
        "Its main figure": "/api/figures/spectrum?run=run",
        "The calibrations": "/calibrations",
        "A query in the console": "/sql?q=FROM+nights",
    }


def _crowd(archive: Path, day: Path, port: int) -> Iterator[Figure]:
    def read(number: int) -> list[float]:
        addresses = _addresses(_FIRST + datetime.timedelta(1 + number))
        return [_get(port, address) for name, address in addresses.items() if "month" not in name]

    say(f"{_READERS} readers beside an ingest")
    with ThreadPoolExecutor(_READERS + 1) as threads:
        ingest = threads.submit(command, "ingest", archive, day)
        waits_s = [wait_s for found in threads.map(read, range(_READERS)) for wait_s in found]
    note = f"{len(waits_s)} requests, all answered; the ingest took {ingest.result().wall_s:.1f} s"
    yield Figure(f"{_READERS} readers: median wait", statistics.median(waits_s), "s", note=note)
    yield Figure(f"{_READERS} readers: longest wait", max(waits_s), "s")


@contextlib.contextmanager
def _serving(archive: Path) -> Iterator[tuple[psutil.Process, int]]:
    words = [str(COMMAND), "serve", str(archive), "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split()[2]
            yield psutil.Process(process.pid), int(address.rstrip("/").rpartition(":")[2])
        finally:
            process.terminate()


def _get(port: int, address: str) -> float:
    """Fetch an address, and return how long that took in seconds."""
    start_s = time.perf_counter()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", address)
        reply = connection.getresponse()
        content = reply.read()
    if reply.status != 200:
        sys.exit(f"{address} gave {reply.status}: {content[-500:]!r}")
    return time.perf_counter() - start_s


def _cpu_s(server: psutil.Process) -> float:
    processes = [server, *server.children()]
    return sum(process.cpu_times().user + process.cpu_times().system for process in processes)

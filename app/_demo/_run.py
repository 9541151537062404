"""The demonstration: simulate, ingest, calibrate, average and fit, in one folder."""

import os
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from edges_archive._demo._campaign import DEFAULT_SIGNAL, simulate_campaign
from edges_archive._demo._plot import save_plot
from edges_archive.analysis.inference import Signal
from edges_archive.store._support import ArchiveError

if TYPE_CHECKING:
    from edges_archive import Archive
    from edges_archive.analysis.pipeline._results import RunSummary
    from edges_archive.store._support import Progress

_RECEIVER_RUN, _RUN = "edges2-receiver", "b18"
_MARKER = "SIMULATED.txt"
_NOTICE = "These data are simulated: none of them comes from EDGES or from the sky."
_PARAMETERS = {
    "amplitude_k": ("depth (K)", 3),
    "centre_mhz": ("centre (MHz)", 2),
    "width_mhz": ("width (MHz)", 2),
}
_QUERIES = {
    "Which night was dropped, and why?": (
        "SELECT night, kept, reason, rms_k FROM run_nights WHERE run = 'b18' ORDER BY night"
    ),
    "What did each filter remove?": (
        "SELECT filter, count(*) FILTER (flagged) AS removed FROM integration_flags "
        "WHERE run = 'b18' GROUP BY filter ORDER BY filter"
    ),
    "Where was RFI flagged?": (
        "SELECT floor(freq_mhz) AS mhz, count(*) AS flags FROM channel_flags "
        "WHERE run = 'b18' AND filter = 'rfi' GROUP BY mhz ORDER BY flags DESC LIMIT 6"
    ),
}


@dataclass(frozen=True)
class Demo:
    """A finished demonstration. Printing it gives what the command shows.

    Attributes
    ----------
    archive : Archive
        The archive of the simulated files.
    plot : Path
        A picture of the result.
    report : Path
        The run's HTML report.
    injected : Signal
        The dip that was simulated.
    summary : RunSummary
        The run that recovered it.
    """

    archive: "Archive"
    plot: Path
    report: Path
    injected: Signal
    summary: "RunSummary"

    def __str__(self) -> str:
        return "\n\n".join(
            [
                f"{_NOTICE}\nRaw files: {self.plot.with_name('raw')}\nArchive: {self.archive.path}",
                str(self.summary),
                self._comparison(),
                f"Plot of the simulated result: {self.plot}\nReport: {self.report}",
                self._suggestions(),
            ]
        )

    def _comparison(self) -> str:
        query = f"SELECT parameter, value, error FROM fits WHERE run = '{_RUN}'"
        found = {row["parameter"]: row for row in self.archive.sql(query).to_pylist()}
        lines = [f"{'The dip':14}{'injected':>9}{'recovered':>11}"]
        for name, (label, digits) in _PARAMETERS.items():
            true = getattr(self.injected, name)
            value, error = found[name]["value"], found[name]["error"]
            lines.append(f"{label:14}{true:9.{digits}f}{value:11.{digits}f} +/- {error:.{digits}f}")
        return "\n".join(lines)

    def _suggestions(self) -> str:
        # `make demo` runs the command from an environment that is not on the PATH.
        beside = Path(sys.executable).with_name("edges-archive")
        command = "edges-archive" if shutil.which(beside.name) else shlex.quote(str(beside))
        path = self.archive.path
        archive = shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
        latest, lines = f"{_RUN}@{self.summary.version}", ["Things to try:"]
        for question, query in _QUERIES.items():
            lines += [f"  # {question}", f'  {command} sql {archive} "{query}"']
        return "\n".join(
            [
                *lines,
                "  # Which raw files are behind the result?",
                f"  {command} lineage {archive} {_RUN}",
                "  # What is the result without the beam correction?",
                f"  {command} run {archive} {latest} --name no-beam --skip beam",
                "  # Look through the nights and runs in a browser (needs the extra 'web').",
                f"  {command} serve {archive}",
            ]
        )


def run_demo(
    folder: str | os.PathLike[str] = "edges-demo",
    *,
    workers: int | None = None,
    progress: "Progress | None" = None,
) -> Demo:
    """Simulate a small campaign, and take it from raw files to a fitted dip.

    Parameters
    ----------
    folder : path
        A new or empty folder, or an earlier demonstration's, whose work is then reused.
    workers : int, optional
        Number of processes. By default one for each core.
    progress : callable, optional
        Called with what is being done, how much is done, and how much there is in all.

    Returns
    -------
    Demo
        The archive, the result and where its pictures are.

    Raises
    ------
    ArchiveError
        If the folder holds other files.
    """
    from edges_archive import Archive

    root = _claim(Path(folder))
    if not (root / "raw").is_dir():
        if progress:
            progress("Simulating", 0, 0)
        # Under another name until whole, so that an interrupted simulation is never ingested.
        shutil.rmtree(root / "raw.partial", ignore_errors=True)
        simulate_campaign(root / "raw.partial").folder.rename(root / "raw")
    archive = Archive(root / "archive", create=True)
    if archive.ingest(root / "raw", workers=workers, progress=progress).refused:
        raise ArchiveError(f"files in {root / 'raw'} were refused; delete {root} and start again")
    archive.run(_RECEIVER_RUN, workers=workers, progress=progress)
    settings = {"receiver.from_run": _RECEIVER_RUN}
    summary = archive.run(_RUN, settings=settings, workers=workers, progress=progress)
    save_plot(archive, _RUN, DEFAULT_SIGNAL, root / "demo.png")
    report = archive.report(_RUN, out=root / "report.html")
    return Demo(archive, root / "demo.png", report, DEFAULT_SIGNAL, summary)


def _claim(root: Path) -> Path:
    """Mark a folder as the demonstration's, unless it holds someone else's files."""
    marker = root / _MARKER
    if marker.is_file() and marker.read_bytes().startswith(_NOTICE.encode()):
        return root
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise ArchiveError(
            f"{root} already exists and is not the demo's; name a new or empty folder"
        )
    root.mkdir(parents=True, exist_ok=True)
    marker.write_text(f"{_NOTICE}\n`edges-archive demo` made this folder. It can be deleted.\n")
    return root

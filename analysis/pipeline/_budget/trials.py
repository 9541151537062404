"""Trying each change of a budget, on all cores."""

import contextlib
import functools
import pickle
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.pipeline._budget.fitting import FittedParameter
from edges_archive.analysis.pipeline._budget.lab import Change
from edges_archive.analysis.pipeline._budget.replay import Replay
from edges_archive.analysis.pipeline._budget.uncertainties import LAB_SPECTRA, Uncertainty
from edges_archive.store._support import Progress, RecipeError, run_tasks

_TRIALS_PER_TASK = 8
# Fewer trials than this take less time than starting a process.
_FEW_TRIALS = 32


@dataclass(frozen=True)
class TrialResult:
    """The fitted values after one change, and the spectra that they were fitted to."""

    values: dict[FittedParameter, float]
    spectra_k: Floats


@dataclass(frozen=True)
class _TrialTask:
    replay_file: Path
    changes: Sequence[Change]


def changes_of(uncertainty: Uncertainty, draws: int, seed: int) -> list[Change]:
    """Return a source's one change, or its draws, which depend on no other source."""
    name, quantity, size = uncertainty.input, uncertainty.quantity, uncertainty.size
    if not uncertainty.is_drawn:
        return [Change(name, quantity, size)]
    own_seed = (seed, zlib.crc32(uncertainty.source.encode()))
    if name == LAB_SPECTRA:
        terms = uncertainty.smooth_terms
        return [Change(name, quantity, size, (*own_seed, draw), terms) for draw in range(draws)]
    sizes = size * np.random.default_rng(own_seed).standard_normal(draws)
    return [Change(name, quantity, one) for one in sizes.tolist()]


def try_changes(
    replay: Replay, changes: Sequence[Change], workers: int | None, progress: Progress | None
) -> list[TrialResult]:
    """Return the result of each change, in order."""
    import cloudpickle

    if len(changes) < _FEW_TRIALS:
        workers = 1
    finished: dict[int, list[TrialResult]] = {}
    with tempfile.TemporaryDirectory(prefix="edges-archive-") as folder:
        # The replay can be tens of megabytes, so each worker reads it once from a file.
        replay_file = Path(folder, "replay")
        replay_file.write_bytes(cloudpickle.dumps(replay))
        tasks = [
            _TrialTask(replay_file, changes[start : start + _TRIALS_PER_TASK])
            for start in range(0, len(changes), _TRIALS_PER_TASK)
        ]
        if progress:
            progress("trials", 0, len(changes))
        with contextlib.closing(run_tasks(_do_task, tasks, workers=workers)) as results:
            for position, trials in results:
                finished[position] = trials
                if progress:
                    progress("trials", sum(map(len, finished.values())), len(changes))
    _read_replay.cache_clear()
    return [trial for position in sorted(finished) for trial in finished[position]]


@functools.lru_cache(maxsize=1)
def _read_replay(path: Path) -> Replay:
    return pickle.loads(path.read_bytes())


def _do_task(task: _TrialTask) -> list[TrialResult]:
    replay = _read_replay(task.replay_file)
    results = []
    for change in task.changes:
        try:
            spectra = replay.final_spectra(change)
            values = replay.fit.values(spectra)
        except ValueError as error:
            raise RecipeError(
                f"with {change.input} changed by {change.quantity} = {change.size:g}: {error}"
            ) from error
        results.append(TrialResult(values, spectra.data))
    return results

"""Saying which step, and which night, an error came from."""

import contextlib
from collections.abc import Iterator

from edges_archive.analysis.pipeline._definition import plugin_error
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.store._support import ArchiveError, RecipeError, one_line


@contextlib.contextmanager
def naming_step(job: StepJob) -> Iterator[None]:
    """Turn a step's refusal, or any slip in a plug-in, into one line with the step and night."""
    is_plugin = job.node is not None and job.node.step.is_plugin
    try:
        yield
    except (ArchiveError, OSError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        if is_plugin:
            cause = plugin_error(error)
        elif isinstance(error, ValueError):
            cause = one_line(error)
        else:
            raise
        place = f"step {job.record.name}"
        if job.night:
            place += f", night {job.night}"
        raise RecipeError(f"{place}: {cause}") from error

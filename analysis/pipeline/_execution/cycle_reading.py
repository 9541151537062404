"""Reading only the channels that a chain of steps needs, and passing them through it."""

from collections.abc import Iterator

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import Channels, Cycles, Output
from edges_archive.analysis.pipeline._execution.borrowed_flags import with_borrowed
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.worker_context import StepArgument, WorkerContext
from edges_archive.analysis.pipeline._planning import StepJob

# What the manual promises to a step that may compare neighbouring cycles.
_BLOCK_CYCLES = 128


class ChunkSteps:
    """Applies one night's steps to chunks of its cycles. Each step's other inputs are read once."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._arguments: dict[str, list[StepArgument]] = {}

    def arguments(self, job: StepJob) -> list[StepArgument]:
        """Return a step's inputs, other than its spectra."""
        if job.product_id not in self._arguments:
            self._arguments[job.product_id] = self._context.arguments(job)
        return self._arguments[job.product_id]

    def transform(self, job: StepJob, chunk: Spectra) -> tuple[Spectra, Output]:
        """Return a chunk after a step that is no filter, with all that the step returned."""
        node = job.step_node
        with naming_step(job):
            output = node.step.apply(node.name, [chunk, *self.arguments(job)], node.settings)
            if output.spectra is not None and len(output.spectra) != len(chunk):
                raise ValueError("a step on cycles must keep every row; drop rows with a filter")
            if job.verdicts_from is not None:
                output = with_borrowed(self._context, job, chunk, output)
        if output.spectra is None:
            return chunk, output
        return output.spectra, output


def read_chunks(cycles: Cycles, chain: list[StepJob]) -> Iterator[Spectra]:
    """Yield what a chain of steps needs. A band that the data lack is its last step's fault."""
    with naming_step(chain[-1]):
        yield from cycles.chunks(band_needed(chain), _cycles_per_chunk(chain))


def band_needed(chain: list[StepJob]) -> Channels:
    """Return the channels to read, working back from the last step of a chain to the first."""
    needed: Channels = "none"
    for job in reversed(chain):
        step = job.step_node.step
        own = step.band(job.step_node.settings)
        if job.is_filter or job is chain[-1]:
            needed = _union(needed, own)
        elif not step.elementwise:
            # Each value that it gives may depend on all that it reads.
            if own != "none":
                needed = own
        elif needed == "all" and not isinstance(own, str):
            needed = own
    return needed


def _union(first: Channels, second: Channels) -> Channels:
    if first == "none":
        return second
    if second == "none":
        return first
    if isinstance(first, str) or isinstance(second, str):
        return "all"
    return min(first[0], second[0]), max(first[1], second[1])


def _cycles_per_chunk(chain: list[StepJob]) -> int | None:
    """Return a fixed number if a step may compare cycles, or None for whatever is quickest."""
    for job in chain:
        step = job.step_node.step
        is_ours_by_row = (job.is_filter and not step.is_plugin) or step.reduces
        if not (step.elementwise or is_ours_by_row):
            return _BLOCK_CYCLES
    return None

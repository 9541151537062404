"""Running recipes, and running them again as a check."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edges_archive._archive._base import Base, PathLike

if TYPE_CHECKING:
    from edges_archive._demo import Demo
    from edges_archive.analysis.pipeline._results import Reproduction, RunSummary
    from edges_archive.store._support import Progress


class Running(Base):
    def run(
        self,
        recipe: PathLike,
        *,
        name: str | None = None,
        where: str | None = None,
        settings: Mapping[str, Any] | None = None,
        skip: Iterable[str] = (),
        workers: int | None = None,
        scheduler: str | None = None,
        progress: "Progress | None" = None,
    ) -> "RunSummary":
        """Run a recipe, computing only the products that the archive lacks.

        ``recipe`` is a built-in name, a TOML file, or a stored run (``name@version``) to vary.
        ``where`` narrows its selection, and ``settings`` maps ``STEP.KEY`` to values. The result
        becomes the next version of the run ``name``, unless it equals the latest.
        """
        from edges_archive.analysis.pipeline import _definition, _execution
        from edges_archive.analysis.pipeline._results import RunSummary

        parent, text = None, str(recipe)
        is_recipe = text in _definition.built_in_recipes() or Path(recipe).is_file()
        if not is_recipe and ("@" in text or text in self._store.state().latest_runs()):
            parent = self._store.state().find_run(text)
        base = _execution.recipe_of(parent) if parent else _definition.load_recipe(text)
        default = f"{parent.run}-variant" if parent else base.name
        request = _execution.Request(
            default if name is None else name, base.changed(where, settings, skip), parent
        )
        with self._writing():
            (summary,) = _execution.execute_recipes(
                self._store, [request], workers=workers, scheduler=scheduler, progress=progress
            )
        assert isinstance(summary, RunSummary)
        return summary

    def reproduce(
        self,
        run: str,
        *,
        tolerance: float = 1e-6,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Reproduction":
        """Recompute a run from its recorded inputs, with no cached result, and compare.

        ``tolerance`` is in each column's own unit, so a microkelvin by default. Flags and counts
        must be equal. Nothing is written to the archive.
        """
        from edges_archive.analysis.pipeline._results import reproduce_run

        root, state = self._store.root, self._store.state()
        found = state.find_run(run)
        return reproduce_run(root, state, found, tolerance, workers=workers, progress=progress)

    @staticmethod
    def demo(
        folder: PathLike = "edges-demo",
        *,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Demo":
        """Simulate a small campaign in a folder, and take it from raw files to a fitted dip."""
        from edges_archive._demo import run_demo

        return run_demo(folder, workers=workers, progress=progress)

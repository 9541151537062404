"""Running recipes, and running them again as a check."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edges_archive._archive._base import Base, PathLike

if TYPE_CHECKING:
    from edges_archive._demo._run import Demo
    from edges_archive.analysis.pipeline._reproduce import Reproduction
    from edges_archive.analysis.pipeline._summary import RunSummary
    from edges_archive.analysis.pipeline._workers import Progress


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
        from edges_archive.analysis.pipeline import _recipe, _runs
        from edges_archive.analysis.pipeline._summary import RunSummary

        parent, text = None, str(recipe)
        is_recipe = text in _recipe.built_in_recipes() or Path(recipe).is_file()
        if not is_recipe and ("@" in text or text in self._store.state().latest_runs()):
            parent = self._store.state().find_run(text)
        base = _runs.recipe_of(parent) if parent else _recipe.load_recipe(text)
        default = f"{parent.run}-variant" if parent else base.name
        request = _runs.Request(
            default if name is None else name, base.changed(where, settings, skip), parent
        )
        with self._writing():
            (summary,) = _runs.run_recipes(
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
        from edges_archive.analysis.pipeline._reproduce import reproduce

        root, state = self._store.root, self._store.state()
        found = state.find_run(run)
        return reproduce(root, state, found, tolerance, workers=workers, progress=progress)

    @staticmethod
    def demo(
        folder: PathLike = "edges-demo",
        *,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Demo":
        """Simulate a small campaign in a folder, and take it from raw files to a fitted dip."""
        from edges_archive._demo._run import run_demo

        return run_demo(folder, workers=workers, progress=progress)

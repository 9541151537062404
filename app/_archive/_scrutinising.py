"""Asking whether a result survives other choices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from edges_archive._archive._base import Base
from edges_archive.store._support import RecipeError

if TYPE_CHECKING:
    from edges_archive.analysis.pipeline._studies import RunDiff, Study
    from edges_archive.store._support import Progress


class Scrutinising(Base):
    def jackknife(
        self,
        run: str,
        *,
        by: str | None = None,
        leave_one_out: bool = False,
        bootstrap: int | None = None,
        seed: int = 0,
        name: str | None = None,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Study":
        """Repeat a run on parts of its data, and compare each part with the whole.

        Give one of: ``by``, a SQL expression over the selection, with a part for each value;
        ``leave_one_out``, for each kept night; or ``bootstrap``, a number of draws of the nights.
        """
        from edges_archive.analysis.pipeline import _studies
        from edges_archive.catalog import Selector

        if (by is not None) + leave_one_out + (bootstrap is not None) != 1:
            raise RecipeError("a jackknife needs one of by, leave_one_out and bootstrap")
        with self._writing():
            parent = self._stored_run(run)
            if by is not None:
                with Selector(self._catalog, parent.state) as selector:
                    design = _studies.split(parent, selector, by)
            elif bootstrap is not None:
                design = _studies.bootstrap(parent, bootstrap, seed)
            else:
                design = _studies.leave_one_out(parent)
            options = {"workers": workers, "progress": progress}
            return _studies.run_study(self._store, parent, design, name, **options)

    def sweep(
        self,
        run: str,
        settings: Mapping[str, Sequence[Any]],
        *,
        name: str | None = None,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Study":
        """Repeat a run for each combination of ``settings``, which map ``STEP.KEY`` to values."""
        from edges_archive.analysis.pipeline import _studies

        design, options = _studies.sweep(settings), {"workers": workers, "progress": progress}
        with self._writing():
            return _studies.run_study(self._store, self._stored_run(run), design, name, **options)

    def inject(
        self,
        run: str,
        *,
        after: str | Iterable[str] = "select",
        settings: Mapping[str, Any] | None = None,
        name: str | None = None,
        workers: int | None = None,
        progress: "Progress | None" = None,
    ) -> "Study":
        """Repeat a run with a known signal added, and measure how much of it comes back.

        There is a part for each step in ``after``; "select" stands for the raw data.
        ``settings`` are those of the step ``inject``, such as ``amplitude_k`` (here 0.1).
        """
        from edges_archive.analysis.pipeline import _studies

        stages = [after] if isinstance(after, str) else list(after)
        with self._writing():
            parent = self._stored_run(run)
            design = _studies.injection(parent, stages or ["select"], settings or {})
            options = {"workers": workers, "progress": progress}
            return _studies.run_study(self._store, parent, design, name, **options)

    def diff(self, first: str, second: str) -> "RunDiff":
        """Return why two runs differ, and by how much."""
        from edges_archive.analysis.pipeline._studies import diff

        return diff(self._stored_run(first), self._stored_run(second))

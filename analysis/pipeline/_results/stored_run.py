"""Reading back what a stored run made."""

from pathlib import Path

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import SELECT, SELECTION
from edges_archive.analysis.pipeline._execution import SHORTCUT_TABLES, SPECTRA
from edges_archive.analysis.pipeline._results import spectra_table
from edges_archive.analysis.pipeline._results.stored_facts import facts_from_lineage
from edges_archive.analysis.pipeline._results.summary import products_by_step
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import Product, Run, State, label
from edges_archive.store._support import SelectionError, suggest


class StoredRun:
    """One version of a run, with its products by step, in the order that they were made."""

    def __init__(self, root: Path, state: State, run: Run) -> None:
        self.root = root
        self.state = state
        self.run = run
        self.label = label(run)
        self.steps = products_by_step(state, run)

    def products(self, step: str) -> list[Product]:
        """Return a step's products."""
        if step not in self.steps:
            raise SelectionError(
                f"run {self.label} has no step {step!r}; {suggest(step, self.steps)}"
            )
        return self.steps[step]

    def table_names(self, step: str) -> list[str]:
        """Return the names of a step's result tables, other than its spectra."""
        names = [blob.table for product in self.products(step) for blob in product.blobs]
        return [name for name in dict.fromkeys(names) if name not in (SPECTRA, *SHORTCUT_TABLES)]

    def steps_with(self, table: str) -> list[str]:
        """Return the steps that wrote a table."""
        return [
            name
            for name, products in self.steps.items()
            if any(blob.table == table for product in products for blob in product.blobs)
        ]

    def tables(self, step: str, table: str) -> list[Columns]:
        """Return a step's table from each of its products."""
        blobs = (b for product in self.products(step) for b in product.blobs if b.table == table)
        return [to_columns(read_table(self.root, blob)) for blob in blobs]

    def last_table(self, table: str) -> Columns | None:
        """Return a table from the last step that wrote it once."""
        steps = [name for name in self.steps_with(table) if len(self.steps[name]) == 1]
        return self.tables(steps[-1], table)[0] if steps else None

    def spectra(self, step: str) -> Spectra:
        """Return the spectra that leave a step, all nights together."""
        tables = self.tables(step, SPECTRA)
        if not tables:
            others = suggest("", self.steps_with(SPECTRA))
            raise SelectionError(f"step {step} of run {self.label} stores no spectra; {others}")
        facts = None
        if any(spectra_table.FACTS not in columns for columns in tables):
            facts = facts_from_lineage(self.state, self.steps[step][0])
        blocks = [spectra_table.decode(columns, facts) for columns in tables]
        return Spectra.join(blocks) if len(blocks) > 1 else blocks[0]

    def final_step(self) -> str | None:
        """Return the step whose spectra are the run's result."""
        shown = [step.name for step in self.run.steps if "final_spectra" in step.views]
        candidates = shown or self.steps_with(SPECTRA)
        return candidates[-1] if candidates else None

    def nights_step(self) -> str | None:
        """Return the last step whose spectra are still night by night."""
        found = None
        for name in self.steps_with(SPECTRA):
            first = self.steps[name][0]
            if not first.night and name != SELECT and not first.notes.get("by_night"):
                break
            found = name
        return found

    def kept_nights(self) -> list[str]:
        """Return the dates of the nights that reach the average."""
        step = self.nights_step()
        if step is None:
            return [p.night or "" for p in self.steps.get(SELECTION, []) if p.notes["kept"]]
        spectra = self.spectra(step)
        nights = spectra_table.row_labels(spectra)["night"][~spectra.flagged.all(axis=1)]
        return [str(night) for night in np.unique(nights)]

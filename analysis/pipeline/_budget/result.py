"""A stored error budget, and how it prints."""

import html
from dataclasses import dataclass

import pyarrow as pa

from edges_archive.analysis.pipeline._budget.uncertainties import TOTAL
from edges_archive.store._support import aligned


@dataclass(frozen=True)
class Budget:
    """How far each source of error moves a run's fit. Printing it gives what the command shows.

    Attributes
    ----------
    run : str
        The name under which the budget is stored.
    version : int
        Its version.
    parent : str
        The run that it is of, as ``name@version``.
    table : pyarrow.Table
        Its rows of the view ``budgets``.
    fits : pyarrow.Table or None
        Its rows of ``budget_fits``: the fit again, with the lab's noise in the likelihood.
    warnings : tuple of str
        What the total leaves out, and other doubts.
    """

    run: str
    version: int
    parent: str
    table: pa.Table
    fits: pa.Table | None
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"Error budget of {self.parent}, with its nights and flags fixed."]
        for hours in dict.fromkeys(self.table["lst_bin_hours"].to_pylist()):
            if hours is not None:
                lines += ["", f"At LST {hours:g} h"]
            lines += ["", self._shifts(hours), "", *self._totals(hours)]
        lines += [
            "",
            "A signed figure is the shift from one change. One with +/- is a standard deviation.",
            f"Stored as {self.run}@{self.version}, in the view budgets.",
        ]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _shifts(self, hours: float | None) -> str:
        """Return a table with a row for each source and a column for each parameter."""
        rows = [row for row in self.table.to_pylist() if row["lst_bin_hours"] == hours]
        parameters = list(dict.fromkeys(row["parameter"] for row in rows))
        lines = []
        for source in dict.fromkeys(row["source"] for row in rows):
            own = [row for row in rows if row["source"] == source]
            figures = []
            for row in own:
                if row["shift"] is None or row["n_draws"]:
                    figures.append(f"+/- {row['sigma']:.4f}")
                else:
                    figures.append(f"{row['shift']:+.4f}")
            size = "assumed" if own[0]["assumed"] else "measured"
            lines.append([source, *figures, "" if source == TOTAL else size, own[0]["change"]])
        return aligned(["source", *parameters, "size", "change"], lines)

    def _totals(self, hours: float | None) -> list[str]:
        refitted = {}
        if self.fits is not None:
            rows = self.fits.to_pylist()
            refitted = {row["parameter"]: row for row in rows if row["lst_bin_hours"] == hours}
        lines = []
        for row in self.table.to_pylist():
            if row["source"] != TOTAL or row["lst_bin_hours"] != hours:
                continue
            line = f"{row['parameter']} = {row['value']:.5g} +/- {row['sigma']:.2g}"
            if again := refitted.get(row["parameter"]):
                line += (
                    f"; with the lab noise in the likelihood and no other source, "
                    f"{again['value']:.4g} +/- {again['error']:.2g}"
                )
            lines.append(line)
        return lines

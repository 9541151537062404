"""A study's result, and how it is stored."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import pyarrow as pa

from edges_archive.analysis.pipeline._execution import check_run_name, commit_made
from edges_archive.analysis.pipeline._planning import step_record
from edges_archive.analysis.pipeline._results import StoredRun, five_digits
from edges_archive.store import Store
from edges_archive.store._files import arrow_schema, write_table
from edges_archive.store._journal import Blob, Product
from edges_archive.store._support import SelectionError, aligned, make_id
from edges_archive.store._tables import TABLES

# The command that makes each kind of study. It also names the study's recipe and its one step.
COMMANDS = {
    "split": "jackknife",
    "leave_one_out": "jackknife",
    "bootstrap": "jackknife",
    "sweep": "sweep",
    "injection": "inject",
    "bias": "bias",
}
# Version 1 of an injection had the share of the signal in the spectrum as its recovered fraction.
_VERSIONS = {"injection": "2"}
_UNPRINTED = ("kind", "position", "part_run", "settings")
_MOST_HTML_ROWS = 100


class VariationRow(msgspec.Struct, kw_only=True):
    """One row of the table ``variations``, whose declaration explains each column."""

    kind: str
    position: int
    part: str
    settings: str
    part_run: str | None = None
    lst_bin_hours: float | None = None
    n_nights: int | None = None
    n_integrations: int | None = None
    amplitude_k: float | None = None
    amplitude_error_k: float | None = None
    centre_mhz: float | None = None
    centre_error_mhz: float | None = None
    width_mhz: float | None = None
    width_error_mhz: float | None = None
    rms_k: float | None = None
    difference_rms_k: float | None = None
    noise_rms_k: float | None = None
    recovered_fraction: float | None = None
    message: str | None = None
    spectrum_fraction: float | None = None


@dataclass(frozen=True)
class Findings:
    """What a study found: its rows, its other tables, and the products that it read."""

    rows: list[VariationRow]
    tables: Mapping[str, pa.Table]
    inputs: list[str]
    remarks: Sequence[str] = ()

    def variations(self) -> pa.Table:
        """Return the rows as a table, with null for NaN."""
        rows = [
            {key: None if value != value else value for key, value in row.items()}
            for row in map(msgspec.structs.asdict, self.rows)
        ]
        return pa.Table.from_pylist(rows, arrow_schema(TABLES["variations"]))

    def write(self, root: Path) -> list[Blob]:
        """Write the tables under an archive's folder, without committing them."""
        tables = {"variations": self.variations(), **self.tables}
        return [write_table(root, name, table) for name, table in tables.items()]


@dataclass(frozen=True)
class Study:
    """A stored jackknife, sweep, injection or measurement of bias.

    Printing it gives what the command shows.

    Attributes
    ----------
    run : str
        The name that the study is stored under.
    version : int
        Its version.
    parent : str
        The run that was varied, as ``name@version``.
    table : pyarrow.Table
        The study's rows of the view ``variations``, one for each part and LST bin.
    remarks : tuple of str
        What follows from the table, such as a jackknife's standard errors.
    """

    run: str
    version: int
    parent: str
    table: pa.Table
    remarks: tuple[str, ...] = field(default=())

    def __str__(self) -> str:
        names, cells = self._shown()
        return "\n".join([aligned(names, cells), "", *self.remarks, self._where_stored()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def row(tag: str, values: Sequence[object]) -> str:
            texts = ["" if value is None else html.escape(str(value)) for value in values]
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        names, cells = self._shown()
        lines = [*self.remarks, self._where_stored()]
        if len(cells) > _MOST_HTML_ROWS:
            lines.insert(0, f"The first {_MOST_HTML_ROWS} of {len(cells)} rows are shown.")
        body = "".join(row("td", values) for values in cells[:_MOST_HTML_ROWS])
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        return f"<table><thead>{row('th', names)}</thead><tbody>{body}</tbody></table>{paragraphs}"

    def _shown(self) -> tuple[list[str], list[list[object]]]:
        """Return the columns that are worth printing, and their rounded values by row."""
        table = self.table.drop_columns(list(_UNPRINTED))
        names = [name for name in table.column_names if table[name].null_count < len(table)]
        return names, [[five_digits(row[name]) for name in names] for row in table.to_pylist()]

    def _where_stored(self) -> str:
        other = "bias_draws" if self.table["kind"][0].as_py() == "bias" else "variation_spectra"
        return f"Stored as {self.run}@{self.version}, in the views variations and {other}."


def study_name(parent: StoredRun, name: str | None, title: str) -> str:
    """Return the name to store a study under."""
    if name is None:
        name = f"{parent.run.run}-{title}"
    if name == parent.run.run:
        raise SelectionError(f"a study of {name} needs a name of its own")
    check_run_name(name)
    return name


def store_study(
    store: Store,
    parent: StoredRun,
    name: str,
    kind: str,
    settings: Mapping[str, object],
    findings: Findings,
) -> Study:
    """Commit a study's findings as a run of its own."""
    command = COMMANDS[kind]
    blobs = findings.write(store.root)
    record = step_record(command, command, _VERSIONS.get(kind, "1"), {"kind": kind, **settings})
    inputs = list(dict.fromkeys(findings.inputs))
    product_id = make_id(record.step_id, *inputs, *(blob.sha256 for blob in blobs))
    product = Product(product_id=product_id, step_id=record.step_id, inputs=inputs, blobs=blobs)
    origin = {"parent": parent.label, "kind": kind}
    run = commit_made(store, name, command, [(record, product)], origin=origin)
    return Study(run.run, run.version, parent.label, findings.variations(), tuple(findings.remarks))

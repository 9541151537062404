"""Writing a study's parts as differences, so that what they share is in the journal once.

Only the journal's files hold these differences. Reading a record expands them to whole runs.
"""

import msgspec

from edges_archive.store._journal.entries import Bindings, Entry, Record, Run, RunStep

# Sharing needs format 2, so an archive of format 1 is raised only for a saving as large as this.
_WORTH_FORMAT_2_BYTES = 256_000


class RunVariation(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, tag="variation"):
    """A run, written as its difference from an earlier run of the same record.

    ``like`` is that run's name and version. A field that is left out is as in that run, and a
    number among ``steps`` stands for that run's step at that position.
    """

    like: tuple[str, int]
    run: str
    version: int
    recipe_toml: str | None = None
    bindings: Bindings | None = None
    steps: list[RunStep | int]
    origin: dict[str, object] = {}
    warnings: list[str] = []
    plugins: dict[str, str] | None = None

    def applied_to(self, base: Run) -> Run:
        """Return the whole run."""
        whole = msgspec.structs.replace(
            base,
            run=self.run,
            version=self.version,
            steps=[base.steps[step] if isinstance(step, int) else step for step in self.steps],
            origin=self.origin,
            warnings=self.warnings,
        )
        if self.recipe_toml is not None:
            whole = msgspec.structs.replace(whole, recipe_toml=self.recipe_toml)
        if self.bindings is not None:
            whole = msgspec.structs.replace(whole, bindings=self.bindings)
        if self.plugins is not None:
            whole = msgspec.structs.replace(whole, plugins=self.plugins)
        return whole


class WrittenRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A ``Record`` as its file holds it."""

    sequence: int
    previous_sha256: str
    time_utc: str
    action: str
    format_version: int = 1
    software: dict[str, str] = {}
    entries: list[Entry | RunVariation] = []


def expanded(written: WrittenRecord) -> Record:
    """Return a record with whole runs. A variation of no earlier run raises a ``LookupError``."""
    bases: dict[tuple[str, int], Run] = {}
    entries: list[Entry] = []
    for entry in written.entries:
        if isinstance(entry, RunVariation):
            entries.append(entry.applied_to(bases[entry.like]))
            continue
        if isinstance(entry, Run):
            bases[entry.run, entry.version] = entry
        entries.append(entry)
    return Record(**{**msgspec.structs.asdict(written), "entries": entries})


def shortened(record: Record) -> WrittenRecord:
    """Return a record to write, with each run after the first as its difference from that one."""
    fields = msgspec.structs.asdict(record)
    runs = [entry for entry in record.entries if isinstance(entry, Run)]
    if len(runs) < 2:
        return WrittenRecord(**fields)

    base = runs[0]
    entries: list[Entry | RunVariation] = []
    for entry in record.entries:
        if isinstance(entry, Run) and entry is not base and entry.recipe == base.recipe:
            entries.append(_variation(entry, base))
        else:
            entries.append(entry)
    if record.format_version < 2:
        saving = len(msgspec.json.encode(record.entries)) - len(msgspec.json.encode(entries))
        if saving < _WORTH_FORMAT_2_BYTES:
            return WrittenRecord(**fields)
    version = max(record.format_version, 2)
    return WrittenRecord(**{**fields, "entries": entries, "format_version": version})


def _variation(run: Run, base: Run) -> RunVariation:
    return RunVariation(
        like=(base.run, base.version),
        run=run.run,
        version=run.version,
        recipe_toml=None if run.recipe_toml == base.recipe_toml else run.recipe_toml,
        bindings=None if run.bindings == base.bindings else run.bindings,
        steps=[base.steps.index(step) if step in base.steps else step for step in run.steps],
        origin=run.origin,
        warnings=run.warnings,
        plugins=None if run.plugins == base.plugins else run.plugins,
    )

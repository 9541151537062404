"""The commands that faults are injected into, and what must hold afterwards."""

import shutil
from collections import Counter
from dataclasses import dataclass, field
from unittest import mock

from msgspec.structs import replace

from edges_archive import Archive
from edges_archive.ingest import _acq
from edges_archive.store._journal.entries import Product
from edges_archive.store._quicklook import QUICKLOOK
from edges_archive.store._store import Store
from tests.support import METADATA, contents
from tests.tiny import RECIPE, write_day

DAYS = 2
SWEEP = "# MHz S RI R 50\n50 0.1 0.2\n75 0.2 0.1\n100 0.1 -0.1\n"


def write_inputs(folder, days=DAYS):
    """Write raw days, a sweep, and the recipe."""
    for day in range(days):
        write_day(folder / "raw", day)
    (folder / "raw" / "antenna.s1p").write_text(SWEEP)
    (folder / "tiny.toml").write_text(RECIPE)
    (folder / "corrected").mkdir()
    (folder / "corrected" / "antenna.s1p").write_text(SWEEP.replace("0.2", "0.3"))
    return folder


def holdings(folder):
    """Return each file and run of a folder's archive, with the hashes of its data."""
    if not (folder / "archive" / "archive.toml").exists():
        return set()
    state = Store(folder / "archive").state()
    held = {(path, *state.files[file_id].blobs) for file_id, path in state.occurrences}
    held |= {("flag", flag.reason) for flag in state.flags.values()}
    held |= {("assignment", one.source) for one in state.assignments.values()}
    for key, run in state.runs.items():
        held.add((key, *(blob for product in state.products_of(run) for blob in product.blobs)))
    return held


def last_commit(folder):
    """Return the number of a folder's last commit."""
    is_archive = (folder / "archive" / "archive.toml").exists()
    return Store(folder / "archive").state().sequence if is_archive else 0


def damaged_paths(folder):
    """Return what ``verify`` finds in a folder's archive."""
    if not (folder / "archive" / "archive.toml").exists():
        assert not list(folder.glob("archive/journal/*"))
        return set()
    return {damage.path for damage in Archive(folder / "archive").verify().damaged}


def _ingest(folder, inputs):
    done = Archive(folder / "archive", create=True).ingest(inputs / "raw", workers=1)
    assert not done.refused


def _run(folder, inputs):
    Archive(folder / "archive").run(inputs / "tiny.toml", workers=1)


def _release(folder, _inputs):
    Archive(folder / "archive").release_build("tiny", metadata=METADATA, out=folder / "release")


def _vary(folder, _inputs):
    Archive(folder / "archive").run("tiny@1", name="half", where="cycle < 12", workers=1)


def _retract(folder, _inputs):
    archive = Archive(folder / "archive")
    if archive._store.state().runs.get(("half", 1)):
        archive.retract(runs="half", files="antenna.s1p", reason="a test")


def _clean(folder, _inputs):
    Archive(folder / "archive").clean(delete=True)


def _harm(folder, _inputs):
    for table in ("fits", "selections", "reflections"):
        min((folder / "archive" / "tables" / table).iterdir()).write_bytes(b"damaged")
    (folder / "archive" / "catalog.duckdb").unlink()


def _repair(folder, _inputs):
    Archive(folder / "archive").verify(repair=True, workers=1)


def _find_sweep(folder, inputs):
    Archive(folder / "archive", create=True).ingest(inputs / "raw" / "antenna.s1p", workers=1)


def _correct(folder, inputs):
    """The first write that needs format 2."""
    corrected = inputs / "corrected" / "antenna.s1p"
    assert not Archive(folder / "archive").ingest(corrected, supersede=True, workers=1).refused


def _make_source(folder, inputs):
    Archive(folder / "source", create=True).ingest(inputs / "raw" / "antenna.s1p", workers=1)


def _change_source(folder, inputs):
    """Add commits that no copy could stop between: a day comes, and is cleaned away."""
    source = Archive(folder / "source")
    first, second = sorted((inputs / "raw").glob("*.acq"))
    source.ingest([first, second], workers=1)
    source.retract(files=second.name, reason="a test")
    source.clean(delete=True)


def _copy(folder, _inputs):
    Archive(folder / "source").copy(folder / "archive")


def _merge(folder, _inputs):
    Archive(folder / "archive").release_import(folder / "source")


def _flag(folder, _inputs):
    Archive(folder / "archive").flag(nights="2016-09-01", reason="rain", by="a test")


def _unflag(folder, _inputs):
    archive = Archive(folder / "archive")
    for flag_id in list(archive._store.state().flags):
        archive.unflag(flag_id, reason="it was dry")


def _assign(folder, _inputs):
    Archive(folder / "archive").assign(file="antenna.s1p", start="2016-09-01")


def _unassign(folder, _inputs):
    archive = Archive(folder / "archive")
    for assignment_id in list(archive._store.state().assignments):
        archive.unassign(assignment_id, reason="the wrong sweep")


def _forget_quicklooks(folder, _inputs):
    """Make the days as an earlier version stored them."""
    store = Store(folder / "archive")
    readings = store.state().files.values()
    bare = [replace(r, blobs=[b for b in r.blobs if b.table != QUICKLOOK]) for r in readings]
    store.commit("ingest", bare)
    shutil.rmtree(store.root / "tables" / QUICKLOOK)


def _quicklook(folder, _inputs):
    Archive(folder / "archive").quicklook(workers=1)


# Each command comes after those that set the scene for it.
COMMANDS = {
    "ingest": [_ingest],
    "run": [_ingest, _run],
    "release build": [_ingest, _run, _release],
    "retract": [_ingest, _run, _vary, _retract],
    "clean": [_ingest, _run, _vary, _retract, _clean],
    "repair": [_ingest, _run, _harm, _repair],
    "corrected ingest": [_find_sweep, _correct],
    "flag": [_ingest, _flag],
    "unflag": [_ingest, _flag, _unflag],
    "assign": [_find_sweep, _assign],
    "unassign": [_find_sweep, _assign, _unassign],
    "quicklook": [_ingest, _forget_quicklooks, _quicklook],
    "first copy": [_make_source, _copy],
    "later copy": [_make_source, _copy, _change_source, _copy],
    "import of an archive": [_find_sweep, _make_source, _change_source, _merge],
}


@dataclass
class Scenario:
    """A command, with the folder before it and after it has run undisturbed."""

    name: str
    home: object
    inputs: object
    _copies: int = field(default=0, init=False)

    def __post_init__(self):
        self.before, self.after = self.home / "before", self.home / "after"
        self.before.mkdir()
        for command in COMMANDS[self.name][:-1]:
            command(self.before, self.inputs)
        self.perform(shutil.copytree(self.before, self.after))
        self.held = holdings(self.before), holdings(self.after)
        self.damaged = damaged_paths(self.before)
        assert contents(self.before) != contents(self.after)

    @property
    def goes_file_by_file(self):
        """Whether the files that were finished stay, if the command then fails."""
        return self.name in ("ingest", "quicklook")

    def perform(self, folder):
        COMMANDS[self.name][-1](folder, self.inputs)

    def trial(self, copy=True):
        """Return a folder to work in, in place of the last."""
        folder = self.home / "trial"
        shutil.rmtree(folder, ignore_errors=True)
        return shutil.copytree(self.before, folder) if copy else folder

    def check_interrupted(self, folder, acknowledged=0):
        """Nothing is newly damaged, lost or half there, and repeating finishes the job."""
        assert damaged_paths(folder) <= self.damaged
        assert last_commit(folder) >= max(acknowledged, last_commit(self.before))
        held = holdings(folder)
        assert held in self.held or (self.goes_file_by_file and held <= set.union(*self.held))
        if (folder / "release").exists():
            assert Archive(folder / "release").verify().ok
        with mock.patch.object(_acq, "store_acq", wraps=_acq.store_acq) as stored:
            self.perform(folder)
        if self.name == "ingest":
            assert stored.call_count == DAYS - sum(path.endswith(".acq") for path, *_ in held)
        self.check_finished(folder)

    def check_finished(self, folder):
        assert not damaged_paths(folder)
        assert holdings(folder) == self.held[1]
        records = Store(folder / "archive").state().records
        entries = (entry for r in records if r.action == "run" for entry in r.entries)
        made = Counter(entry.product_id for entry in entries if isinstance(entry, Product))
        assert set(made.values()) <= {1}, "a finished product was computed again"
        if self.name == "release build":
            assert contents(folder / "release") == contents(self.after / "release")
            assert contents(folder / "archive") == contents(self.before / "archive")
        if self.name.endswith("copy"):
            assert contents(folder / "archive/journal") == contents(folder / "source/journal")
            assert contents(folder / "source") == contents(self.before / "source")
        if self.name == "clean":
            assert contents(folder / "archive/tables") == contents(self.after / "archive/tables")

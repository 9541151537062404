"""Random edits, ingests, retractions, clean-ups and exports, against a plain dictionary."""

import shutil
import tempfile
from pathlib import Path

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from edges_archive import Archive
from tests.ingest.ingest_support import acq, put, rows
from tests.ingest.test_ingest_containers import as_tar
from tests.ingest.test_ingest_paths import THERMISTOR
from tests.support import contents

# Two of the names differ only in their folder, and one is a container of days.
DAYS = ["a.acq", "sub/a.acq", "b.acq"]
LOG, TAR = "Ambient_01_2019_329_16_02_35_lab.csv", "days.tar"
NAMES = st.sampled_from([*DAYS, LOG, TAR])
# A file's content is a list of these numbers: cycles of a day, or minutes of a log.
NUMBERS = st.integers(0, 5)


def as_bytes(name, numbers):
    if name == TAR:
        return as_tar({f"{n}.acq": acq([n], channels=16) for n in numbers})
    if name == LOG:
        titles, row = THERMISTOR.splitlines(keepends=True)
        return titles + b"".join(row.replace(b":2:", b":%d:" % n) for n in numbers)
    return acq(numbers, channels=16)


class ArchiveMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.disk = self.folder / "disk"
        self.archive = Archive(self.folder / "archive", create=True)
        self.on_disk = {}
        self.held = {}
        self.checked = None
        self.write("a.acq", [0])

    def teardown(self):
        shutil.rmtree(self.folder)

    def write(self, name, numbers):
        self.on_disk[name] = numbers
        put(self.disk, {name: as_bytes(name, numbers)})

    @rule(name=NAMES, numbers=st.sets(NUMBERS, min_size=1, max_size=3), then_ingest=st.booleans())
    def edit(self, name, numbers, then_ingest):
        self.write(name, sorted(numbers))
        if then_ingest:
            self.ingest()

    @rule(name=NAMES, then_ingest=st.booleans())
    def append(self, name, then_ingest):
        numbers = self.on_disk.get(name, [])
        self.write(name, [*numbers, max(numbers, default=0) + 1])
        if then_ingest:
            self.ingest()

    @rule(source=st.sampled_from(DAYS), to=st.sampled_from(DAYS))
    def copy_file(self, source, to):
        self.write(to, self.on_disk.get(source, [0]))

    @rule()
    def ingest(self):
        assert not self.archive.ingest(self.disk, workers=1).refused
        self.held |= self.on_disk

    @precondition(lambda self: self.held)
    @rule(choices=st.data())
    def ingest_one_file(self, choices):
        name = choices.draw(st.sampled_from(sorted(self.held)))
        assert not self.archive.ingest(self.disk / name, workers=1).refused
        self.held[name] = self.on_disk[name]

    @precondition(lambda self: self.held)
    @rule(choices=st.data())
    def retract(self, choices):
        name = choices.draw(st.sampled_from(sorted(self.held)))
        self.archive.retract(files=[f"disk/{name}"], reason="at random")
        del self.held[name]

    @precondition(lambda self: self.archive._store.state().superseded)
    @rule(choices=st.data())
    def retract_an_earlier_version(self, choices):
        state = self.archive._store.state()
        earlier = sorted({file_id for file_id, _ in state.superseded} - state.files.keys())
        if earlier:
            self.archive.retract(files=[choices.draw(st.sampled_from(earlier))], reason="old")

    @rule()
    def clean(self):
        self.archive.clean(delete=True)
        assert self.archive.verify().ok

    @precondition(lambda self: self.held)
    @rule()
    def go_on_with_a_copy(self):
        copy = Path(tempfile.mkdtemp(dir=self.folder)) / "archive"
        self.archive.copy(copy)
        self.archive = Archive(copy)
        self.export()

    @precondition(lambda self: self.held)
    @rule()
    def export(self):
        out = Path(tempfile.mkdtemp(dir=self.folder))
        self.archive.export(format="original", out=out)
        wanted = {f"disk/{name}": as_bytes(name, numbers) for name, numbers in self.held.items()}
        assert contents(out) == wanted

    @invariant()
    def everything_counts_once(self):
        sequence = self.archive._store.state().sequence
        if self.checked == (sequence, self.held):
            return
        self.checked = (sequence, dict(self.held))
        query = """
            SELECT 'cycle', epoch(time_utc - TIMESTAMP '2016-09-06 02:00:00')::INTEGER // 40
            FROM integrations
            UNION ALL SELECT 'minute', minute(time_utc) FROM thermistor
            ORDER BY ALL
        """
        cycles = {n for name, numbers in self.held.items() if name != LOG for n in numbers}
        wanted = [("cycle", n) for n in sorted(cycles)]
        wanted += [("minute", n) for n in self.held.get(LOG, [])]
        assert rows(self.archive, query) == wanted


TestArchiveMachine = ArchiveMachine.TestCase
TestArchiveMachine.settings = settings(
    max_examples=12,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    database=None,
    # Shrinking takes minutes, and a failure prints its steps anyway.
    phases=[Phase.generate],
)

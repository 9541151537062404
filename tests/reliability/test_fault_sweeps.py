"""Each command is stopped, and made to fail, at each call that changes the disk."""

import contextlib
import errno
import functools
import os
import random
from unittest import mock

import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.store import _journal
from edges_archive.store._files import disk
from edges_archive.store._store import Store
from edges_archive.store._support.errors import one_line
from tests.reliability.disk import Failing, Platter, fingerprint, intercepted, lay_out
from tests.reliability.scenarios import COMMANDS, Scenario, holdings, last_commit
from tests.support import contents

pytestmark = pytest.mark.real_writes

every_command = pytest.mark.parametrize("scenario", COMMANDS, indirect=True)
# How many faults of each kind a quick run tries; a trial of the others takes much longer.
FEW = dict.fromkeys(COMMANDS, 3) | {
    "ingest": 16,
    "run": 5,
    "release build": 3,
    "retract": 16,
    "clean": 16,
    "repair": 4,
}


def kept():
    return True


def lost():
    return False


def crash_images(scenario, folder):
    """Run a command once, and return each distinct state that a crash in it could leave."""
    coin = functools.partial(random.Random(0).choice, [True, False])
    crashes = {
        "killed": (kept, kept),
        "power cut": (lost, lost),
        "power cut that keeps names only": (kept, lost),
        "power cut that keeps some of each": (coin, coin),
    }
    images, acknowledged, append = {}, 0, _journal.append

    def appending(root, state, record):
        nonlocal acknowledged
        append(root, state, record)
        acknowledged = record.sequence if root == folder / "archive" else acknowledged

    def look(name, target):
        for crash, choices in crashes.items():
            image = platter.image(*choices)
            images[fingerprint(image)] = (f"{crash} at {name} {target}", acknowledged, image)
        if name == "fsync":
            platter.note_sync(target)

    with contextlib.closing(Platter(folder)) as platter:
        with intercepted(folder, look), mock.patch.object(_journal, "append", appending):
            scenario.perform(folder)
        return list(images.values()), platter.image(lost, lost)


def count_calls(scenario):
    counter, folder = Failing(-1, 0, lasting=False), scenario.trial()
    with intercepted(folder, counter):
        scenario.perform(folder)
    return counter.calls


@every_command
def test_a_crash_at_any_call_loses_and_damages_nothing(scenario, sweep):
    images, at_the_end = crash_images(scenario, scenario.trial())

    def check(fault):
        _, acknowledged, image = fault
        scenario.check_interrupted(lay_out(image, scenario.trial(copy=False)), acknowledged)

    sweep(f"{scenario.name}: crash", images, check, FEW[scenario.name])
    # Once the command has returned, even a power cut takes nothing. Deleted files may come back.
    folder = lay_out(at_the_end, scenario.trial(copy=False))
    if scenario.name == "clean":
        assert last_commit(folder) == last_commit(scenario.after)
    else:
        scenario.check_finished(folder)


@every_command
def test_a_failed_call_is_one_line_and_changes_nothing(scenario, sweep, caplog):
    def check(fault):
        _, code, lasting = fault
        folder = scenario.trial()
        caplog.clear()
        try:
            with intercepted(folder, Failing(*fault)):
                scenario.perform(folder)
        except (OSError, ArchiveError) as error:
            assert os.strerror(code) in one_line(error)  # noqa: PT017
            assert str(folder) in one_line(error)  # noqa: PT017
            # Finished days are kept, and a release is whole if it is there. Nothing else lands,
            # unless the disk refuses even to take a commit back, and the message says so.
            is_stuck = "neither synced nor taken back" in one_line(error)
            # A copy that fails while it is tidying up is whole.
            is_stuck |= scenario.name.endswith("copy")
            assert scenario.goes_file_by_file or is_stuck or holdings(folder) == scenario.held[0]
            assert lasting or not list(folder.glob("archive/tmp/*"))
            scenario.check_interrupted(folder)
        else:
            # The work was committed, and only a note, the catalog or tidying up failed.
            unusual = set(caplog.messages) - usual
            assert all(os.strerror(code) in message for message in unusual)
            scenario.check_finished(folder)

    calls = range(count_calls(scenario))
    usual = set(caplog.messages)
    for title, code, lasting in [
        ("disk full", errno.ENOSPC, True),
        ("permission denied", errno.EACCES, True),
        ("one I/O error", errno.EIO, False),
    ]:
        faults = [(number, code, lasting) for number in calls]
        sweep(f"{scenario.name}: {title}", faults, check, (FEW[scenario.name] + 2) // 3)


@every_command
def test_an_interrupt_at_any_call_loses_and_damages_nothing(scenario, sweep):
    def check(number):
        calls = iter(range(number, -(10**6), -1))

        def interrupt(*_):
            if not next(calls):
                raise KeyboardInterrupt

        folder = scenario.trial()
        with pytest.raises(KeyboardInterrupt), intercepted(folder, interrupt):
            scenario.perform(folder)
        scenario.check_interrupted(folder)

    sweep(f"{scenario.name}: Ctrl-C", range(count_calls(scenario)), check, FEW[scenario.name] // 3)


@pytest.mark.parametrize("forgotten", ["bytes", "names"])
def test_the_sweep_notices_a_missing_fsync(quick, inputs, tmp_path, monkeypatch, forgotten):
    scenario, sync = Scenario("ingest", tmp_path.resolve(), inputs), disk.sync
    if forgotten == "bytes":
        monkeypatch.setattr(disk, "write_synced", lambda to, *data: to.write_bytes(b"".join(data)))
    else:
        monkeypatch.setattr(disk, "sync", lambda path: path.name == "tiles" or sync(path))
    _, at_the_end = crash_images(scenario, scenario.trial())
    with pytest.raises((AssertionError, ArchiveError)):
        scenario.check_finished(lay_out(at_the_end, scenario.trial(copy=False)))


def test_repeating_a_killed_command_makes_its_last_commit_durable(quick, inputs, tmp_path):
    folder, sync = tmp_path.resolve() / "disk", disk.sync
    archive = Archive(folder / "archive", create=True)

    def dying(path):
        if path.name == "journal":
            raise SystemExit
        sync(path)

    def look(name, target):
        if name == "fsync":
            platter.note_sync(target)

    with contextlib.closing(Platter(folder)) as platter, intercepted(folder, look):
        with mock.patch.object(disk, "sync", dying), pytest.raises(SystemExit):
            archive.ingest(inputs / "raw" / "antenna.s1p")
        assert not platter.image(lost, lost)["archive"]["journal"]
        assert Archive(archive.path).ingest(inputs / "raw" / "antenna.s1p").unchanged
        image = platter.image(lost, lost)
    assert len(Store(lay_out(image, tmp_path / "after") / "archive").state().files) == 1


def test_a_failed_first_commit_leaves_every_byte_of_the_archive(quick, inputs, tmp_path):
    archive = Archive(tmp_path.resolve() / "archive", create=True)
    archive.ingest(inputs / "raw" / "antenna.s1p")
    before = contents(archive.path)

    def fail_in_the_journal(name, target):
        if name == "fsync" and os.path.samestat(
            os.fstat(target), (archive.path / "journal").stat()
        ):
            # Meanwhile a reader sees the record that is about to be taken back.
            assert len(reader.state().files) == 2
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    reader = Store(archive.path)
    with pytest.raises(OSError, match="journal"), intercepted(archive.path, fail_in_the_journal):
        archive.ingest(min((inputs / "raw").glob("*.acq")))
    archive.clean(delete=True, unnamed=True)
    assert contents(archive.path) == before
    archive.ingest(max((inputs / "raw").glob("*.acq")))
    assert reader.state().files == archive._store.state().files

"""Cluster file systems, macOS, Windows and shared folders, each imitated on Linux."""

import errno
import fcntl
import os
import stat
import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.store import Store
from edges_archive.store._files import FileLock, disk, lock, whole_file
from edges_archive.store._support import is_litter
from tests.tiny import write_day

pytestmark = pytest.mark.real_writes

HOLDER = """
import errno, fcntl, pathlib, sys
from edges_archive.store import Store
def refuse(*_):
    raise OSError(errno.ENOSYS, "no locks")
fcntl.flock = refuse
with Store(pathlib.Path(sys.argv[1])).writing():
    print("holding", flush=True)
    sys.stdin.read()
"""
FORKER = """
import os, pathlib, sys
from edges_archive.store import Store
with Store(pathlib.Path(sys.argv[1])).writing():
    if not os.fork():
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


def refusing(code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], ids=["Lustre", "NFS"])
def no_flock(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refusing(request.param))


@pytest.mark.usefixtures("no_flock")
def test_without_flock_writers_take_turns_and_leave_no_claim(tmp_path):
    def write(_):
        store = Store(tmp_path / "archive", create=True)
        for _ in range(5):
            store.commit("test", [])

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(write, range(3)))
    assert Store(tmp_path / "archive").state().sequence == 15
    assert [path.name for path in tmp_path.glob("archive/writer.lock*")] == ["writer.lock"]


@pytest.mark.usefixtures("no_flock")
def test_without_flock_a_killed_writer_leaves_no_lock(tmp_path):
    root = Store(tmp_path / "archive", create=True).root
    ours = FileLock(root / "writer.lock")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, root], **pipes) as holder:
        assert holder.stdout.readline() == b"holding\n"
        assert not ours.try_acquire()
        holder.kill()
        os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)
        assert ours.try_acquire()
    ours.release()


@pytest.mark.usefixtures("no_flock")
def test_another_hosts_claim_holds_until_it_is_stale_and_then_cannot_commit(tmp_path, monkeypatch):
    store = Store(tmp_path / "archive", create=True)
    rival = FileLock(store.root / "writer.lock")
    monkeypatch.setattr(lock, "_HEARTBEAT_S", 3600)
    with store.writing():
        (claim,) = store.root.glob("writer.lock.*")
        monkeypatch.setattr(lock, "_this_host", lambda: "0" * 12)
        assert not rival.try_acquire()
        os.utime(claim, (time.time() - 31,) * 2)
        assert rival.try_acquire()
        with pytest.raises(ArchiveError, match="another took"):
            store.commit("test", [])
    rival.release()
    assert store.state().sequence == 0


def test_a_forked_worker_does_not_keep_its_dead_parents_lock(tmp_path):
    root = Store(tmp_path / "archive", create=True).root
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", FORKER, root], **pipes) as parent:
        assert parent.stdout.readline() == b"forked\n"
        parent.wait()
        ours = FileLock(root / "writer.lock")
        assert ours.try_acquire()
        ours.release()


def test_an_archive_works_where_a_folder_cannot_be_synced_but_not_where_a_file_cannot(
    tmp_path, monkeypatch
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            refusing(errno.EINVAL)()

    monkeypatch.setattr(os, "fsync", fsync)
    store = Store(tmp_path / "archive", create=True)
    store.commit("test", [])
    monkeypatch.setattr(os, "fsync", refusing(errno.EINVAL))
    with pytest.raises(OSError, match="Invalid argument"):
        store.commit("test", [])
    assert store.state().sequence == 1


def test_macos_flushes_the_drive_or_else_does_what_it_can(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(disk, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    disk.write_synced(tmp_path / "file", b"data")
    disk.sync(tmp_path)
    monkeypatch.setattr(fcntl, "fcntl", refusing(errno.ENOTSUP))
    disk.sync(tmp_path / "file")
    assert calls == [51, 51, "fsync"]


def test_windows_syncs_only_writable_handles_locks_its_own_way_and_waits_for_readers(
    tmp_path, monkeypatch
):
    replace, flock, refusals = os.replace, fcntl.flock, []

    def fsync(descriptor):
        assert fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY

    def replace_when_closed(source, target):
        if target.exists() and target not in refusals:
            refusals.append(target)
            refusing(errno.EACCES)()
        replace(source, target)

    msvcrt = types.SimpleNamespace(
        LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB, locking=lambda fd, mode, _: flock(fd, mode)
    )
    for module in (disk, lock):
        monkeypatch.setattr(module, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(fcntl, "flock", None)
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", replace_when_closed)

    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(write_day(tmp_path / "raw", 0), workers=1)
    with whole_file(tmp_path / "out.csv") as partial:
        partial.write_text("a")
    assert archive.path / "head.json" in refusals
    assert (archive.path / "catalog.duckdb").is_file()
    assert archive.verify().ok


def test_a_strict_umask_does_not_lock_the_group_out(tmp_path):
    folder = tmp_path / "archive"
    folder.mkdir()
    folder.chmod(0o2770)
    day = write_day(tmp_path / "raw", 0)
    umask = os.umask(0o077)
    try:
        Archive(folder, create=True).ingest(day, workers=1)
        Archive(folder).copy(tmp_path / "private")
    finally:
        os.umask(umask)
    for path in folder.rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o2770 if path.is_dir() else 0o660), path
    assert not any(path.stat().st_mode & 0o077 for path in (tmp_path / "private").rglob("*"))


def test_litter_is_passed_over(tmp_path):
    (tmp_path / ".DS_Store").touch()
    store = Store(tmp_path, create=True)
    store.commit("test", [])
    for name in (".DS_Store", "._00000001.json"):
        (tmp_path / "journal" / name).touch()
    assert Archive(tmp_path).verify().ok
    assert all(map(is_litter, ["a/Thumbs.db", "__MACOSX/x.acq", ".nfs0001", "DESKTOP.INI"]))
    assert not any(map(is_litter, ["day.acq", ".hidden", "a_.b/c"]))

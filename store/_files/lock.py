"""A lock that one process holds at a time, and that a dead holder does not keep.

The operating system's file lock is used wherever the file system has one. Lustre without
``flock`` and NFS without a lock daemon have none, so there each process writes a *claim*: an
empty file with a name of its own. It holds the lock if it then sees no other live claim.
"""

import contextlib
import errno
import hashlib
import os
import platform
import random
import re
import sys
import threading
import time
import uuid
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._support import ArchiveError

# A holder touches its claim this often. A claim that is left untouched for longer is dead.
_HEARTBEAT_S = 2.0
_STALE_S = 30.0
_POLL_S = 0.05

_BUSY = {errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK}
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}
_CLAIM_SUFFIX = r"\.(?P<host>[0-9a-f]{12})-(?P<pid>[0-9]{1,9})-[0-9a-f]{32}"

# The descriptors of the system locks that this process holds.
_OPEN_LOCKS: set[int] = set()


def _close_inherited_locks() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent died."""
    while _OPEN_LOCKS:
        os.close(_OPEN_LOCKS.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_locks)


class FileLock:
    """The lock at ``path``, whose folder must exist. Two objects exclude each other."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None
        self._claim: _Claim | None = None

    def try_acquire(self) -> bool:
        """Take the lock if it is free, and say whether it was."""
        try:
            self._descriptor = _system_lock(self.path)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            self._claim = _Claim.try_for(self.path)
            return self._claim is not None
        if self._descriptor is None:
            return False
        _OPEN_LOCKS.add(self._descriptor)
        return True

    def acquire(self) -> None:
        """Wait until the lock is free, and take it."""
        while not self.try_acquire():
            # Uneven pauses part two claimants that withdrew for each other.
            time.sleep(_POLL_S * random.SystemRandom().uniform(1, 3))

    def require_held(self) -> None:
        """Refuse to go on if another process has taken this one for dead."""
        if self._claim is not None and not self._claim.path.exists():
            raise ArchiveError(
                f"this command was stopped for over {_STALE_S:.0f} s, so another took "
                f"{self.path}; repeat the command"
            )

    def release(self) -> None:
        """Give the lock up."""
        if self._descriptor in _OPEN_LOCKS:
            _OPEN_LOCKS.remove(self._descriptor)
            os.close(self._descriptor)
        self._descriptor = None
        if self._claim is not None:
            self._claim.withdraw()
            self._claim = None


def is_lock_file(name: str, lock_name: str) -> bool:
    """Say whether a file's name is that of the lock called ``lock_name``, or of a claim on it."""
    return name == lock_name or _parse_claim(name, lock_name) is not None


def _system_lock(path: Path) -> int | None:
    """Return a descriptor that holds the operating system's lock, or None if another has it."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    descriptor = os.open(path, flags, 0o666)
    try:
        disk.share_like(path.parent, path)
        _lock_descriptor(descriptor)
        # An older program may have removed the file between our opening and locking it.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno not in (*_BUSY, errno.ENOENT):
            os.close(descriptor)
            raise
    os.close(descriptor)
    return None


def _lock_descriptor(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class _Claim:
    """One process's claim on a lock, kept fresh by a thread for as long as it is held."""

    def __init__(self, lock: Path) -> None:
        self.path = lock.with_name(f"{lock.name}.{_this_host()}-{os.getpid()}-{uuid.uuid4().hex}")
        self._is_over = threading.Event()

    @classmethod
    def try_for(cls, lock: Path) -> "_Claim | None":
        """Return a claim that holds the lock, or None if there is another live claim."""
        claim = cls(lock)
        is_held = False
        try:
            # Written before looking: of two at once, at least one must then see the other.
            claim.path.touch(exist_ok=False)
            is_held = not claim._has_rival(lock)
        finally:
            if not is_held:
                claim.withdraw()
        if not is_held:
            return None
        threading.Thread(target=claim._keep_fresh, daemon=True).start()
        return claim

    def withdraw(self) -> None:
        self._is_over.set()
        with contextlib.suppress(OSError):
            self.path.unlink()

    def _has_rival(self, lock: Path) -> bool:
        """Say whether another claim is alive, and delete those that are not."""
        # The file system's clock dates every claim, so the hosts' clocks need not agree.
        now = self.path.stat().st_mtime
        for path in lock.parent.iterdir():
            other = _parse_claim(path.name, lock.name)
            if other is None or path == self.path:
                continue
            with contextlib.suppress(FileNotFoundError):
                is_stale = now - path.stat().st_mtime > _STALE_S
                has_died = other["host"] == _this_host() and _has_ended(int(other["pid"]))
                if not is_stale and not has_died:
                    return True
                path.unlink()
        return False

    def _keep_fresh(self) -> None:
        while not self._is_over.wait(_HEARTBEAT_S):
            with contextlib.suppress(OSError):
                os.utime(self.path)


def _parse_claim(name: str, lock_name: str) -> re.Match[str] | None:
    return re.fullmatch(re.escape(lock_name) + _CLAIM_SUFFIX, name)


def _this_host() -> str:
    """Return a short name for the machine, or the container, within which process ids hold."""
    name = platform.node()
    with contextlib.suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def _has_ended(pid: int) -> bool:
    """Say whether a process on this machine is known to have ended."""
    if sys.platform == "win32":
        return False  # there, os.kill would end the process
    try:
        os.kill(pid, 0)
        # On Linux, a process that its parent has not yet waited for has the state Z.
        status = Path(f"/proc/{pid}/stat").read_bytes()
    except ProcessLookupError:
        return True
    except OSError:
        return False
    return status.rpartition(b")")[2].split()[0] == b"Z"

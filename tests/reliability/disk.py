"""Stepping in at every call that changes a folder, and what a crash there would leave."""

import builtins
import contextlib
import errno
import io
import os
import stat
from pathlib import Path

import pytest


@contextlib.contextmanager
def intercepted(folder, hook):
    """Call ``hook(name, path or descriptor)`` before each change under a folder.

    A write calls it when half of its bytes are written. Calls that would change nothing, such as
    making a folder that exists, are let through.
    """
    inside, real_open, is_busy = f"{folder}{os.sep}", io.open, False

    def announce(name, target):
        nonlocal is_busy
        if not is_busy:
            is_busy = True
            try:
                hook(name, target)
            finally:
                is_busy = False

    def guarded(name, changes):
        real = getattr(os, name)

        def call(target, *arguments, **options):
            is_relative = isinstance(target, int) or options.get("dir_fd") is not None
            if is_relative or (str(target).startswith(inside) and changes(target)):
                announce(name, target)
            return real(target, *arguments, **options)

        return call

    class Halting(io.FileIO):
        def write(self, data):
            data = bytes(data)
            written = super().write(data[: len(data) // 2])
            announce("write", self.fileno())
            return written + super().write(data[written:])

    def opening(path, mode="r", *arguments, **options):
        if mode != "wb" or not str(path).startswith(inside):
            return real_open(path, mode, *arguments, **options)
        announce("create", path)
        return io.BufferedWriter(Halting(path, "w"))

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guarded(name, os.path.lexists))
        patch.setattr(os, "mkdir", guarded("mkdir", lambda path: not os.path.lexists(path)))
        patch.setattr(io, "open", opening)
        patch.setattr(builtins, "open", opening)
        yield


class Failing:
    """A hook that fails call ``number``, and if ``lasting`` all later ones that it could."""

    def __init__(self, number, code, lasting):
        self.number, self.code, self.lasting, self.calls = number, code, lasting, 0

    def __call__(self, name, target):
        self.calls += 1
        frees_space = self.code == errno.ENOSPC and name in ("unlink", "rmdir")
        is_later = self.lasting and self.calls > self.number + 1 and not frees_space
        if self.calls == self.number + 1 or is_later:
            names = () if isinstance(target, int) else (str(target),)
            raise OSError(self.code, os.strerror(self.code), *names)


class Platter:
    """Tracks what POSIX promises is on the disk: bytes and names as of their last fsync."""

    def __init__(self, folder):
        # Held open, so that no inode's number is used twice.
        self._descriptors = {}
        self._top = self._hold(os.open(folder, os.O_RDONLY))
        self._synced = {}
        self.image(lambda: True, lambda: True)
        self._synced = {inode: self._now(inode) for inode in list(self._descriptors)}

    def close(self):
        for descriptor in self._descriptors.values():
            os.close(descriptor)

    def note_sync(self, descriptor):
        self.image(lambda: True, lambda: True)
        if (inode := os.fstat(descriptor).st_ino) in self._descriptors:
            self._synced[inode] = self._now(inode)

    def image(self, keeps_name, keeps_bytes, inode=None):
        """Return the folder after a crash, as nested dicts. The calls decide what was unsynced."""
        now = self._now(inode or self._top)
        synced = self._synced.get(inode or self._top, type(now)())
        if isinstance(now, bytes):
            return now if now == synced or keeps_bytes() else synced
        left = {name: (now if keeps_name() else synced).get(name) for name in sorted(now | synced)}
        return {name: self.image(keeps_name, keeps_bytes, i) for name, i in left.items() if i}

    def _now(self, inode):
        descriptor = self._descriptors[inode]
        status = os.fstat(descriptor)
        if not stat.S_ISDIR(status.st_mode):
            return os.pread(descriptor, status.st_size, 0)
        names = os.listdir(descriptor) if status.st_nlink else []  # noqa: PTH208
        return {name: self._hold(os.open(name, os.O_RDONLY, dir_fd=descriptor)) for name in names}

    def _hold(self, descriptor):
        inode = os.fstat(descriptor).st_ino
        if self._descriptors.setdefault(inode, descriptor) != descriptor:
            os.close(descriptor)
        return inode


def lay_out(image, folder: Path):
    """Write an image as a new folder."""
    folder.mkdir()
    for name, content in image.items():
        if isinstance(content, dict):
            lay_out(content, folder / name)
        else:
            (folder / name).write_bytes(content)
    return folder


def fingerprint(image):
    """Stand for an image, apart from the names of its scratch files, which are random."""
    if isinstance(image, bytes):
        return hash(image)
    return hash(tuple((len(n) == 32 or n, fingerprint(one)) for n, one in image.items()))

"""Files in a folder that several users and hosts share."""

from __future__ import annotations

import atexit
import errno
import functools
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")
TEMPORARY_FAULTS = {errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN}  # of a network file system


def retrying(call: Callable[[], T], wait: Callable[[float, str], None] | None = None) -> T:
    """Repeat a call after a temporary fault: for a second, or until `wait` raises, given the start and the cause."""
    since = time.monotonic()
    while True:
        try:
            return call()
        except OSError as error:
            if error.errno not in TEMPORARY_FAULTS or (wait is None and time.monotonic() - since > 1):
                raise
            wait(since, str(error.strerror)) if wait else time.sleep(0.05)


def make_folder(path: str | os.PathLike[str]) -> None:
    """Make a folder, unless it exists, with the permissions of the one that it is in."""
    with suppress(FileExistsError):
        retrying(lambda: os.makedirs(path))
        inherit_permissions(path, 0o2777)


@functools.cache
def temporary_folder() -> str:
    """Make a private folder that is removed when this process ends."""
    import shutil  # here, as `tee` must start quickly
    import tempfile

    try:
        path = tempfile.mkdtemp(prefix="fbmco-logs-")
    except OSError:  # nowhere is writable
        return os.devnull
    owner = os.getpid()
    atexit.register(lambda: shutil.rmtree(path, ignore_errors=True) if os.getpid() == owner else None)
    return path


def inherit_permissions(path: str | os.PathLike[str], mask: int = 0o666) -> None:
    """Give a path its folder's permissions, so that one job's umask does not lock the others out.

    A sticky folder, such as /tmp, is open to all without being shared.
    """
    with suppress(OSError):  # it is another user's, or the file system has no permissions
        mode = retrying(lambda: os.stat(os.path.dirname(path))).st_mode
        if not mode & stat.S_ISVTX:
            retrying(lambda: os.chmod(path, mode & mask))


def flush(descriptor: int) -> None:
    """Wait until a file or a folder is on the disk. On macOS `fsync` only hands it to the drive."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # a network file system lacks it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)

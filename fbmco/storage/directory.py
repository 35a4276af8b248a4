"""Storage in a directory, which hosts can share over a network file system.

An entry is written under a private name, and then given its number by a hard link. Linking fails if the name exists,
and the file server decides that, so it holds on NFS and Lustre. What a client says of a name may be out of date.
"""

from __future__ import annotations

import errno
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from fbmco._utils.files import TEMPORARY_FAULTS, flush, inherit_permissions, make_folder, retrying
from fbmco.errors import StorageError
from fbmco.space import Space
from fbmco.storage.entries import Entry
from fbmco.storage.heartbeats import FileHeartbeats, revalidate
from fbmco.storage.log import LogStorage

T = TypeVar("T")
SNAPSHOT_EVERY = 1000  # entries. A snapshot merges only those since the last, so that none takes long to write.
_GRACE = 5.0  # seconds for which an entry that should exist may be neither found nor listed
_NAME = re.compile(r"(\d{10})\.json")
_NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK, errno.EXDEV, errno.EINVAL}
_ADVICE = {
    errno.ENOSPC: "the disk is full. Free some space and try again",
    errno.EDQUOT: "the disk is full, as your quota of space or of files is used up. Free some and try again",
    errno.EFBIG: "the disk is full, or limits the size of a file. Check it and try again",
    errno.EROFS: "it is read-only. Copy it with fbmco copy",
    errno.EACCES: "you may not use it. Change its permissions, or copy it with fbmco copy",
    errno.ENOTDIR: "a part of its path is a file. Choose another path",
}


class DirectoryStorage(LogStorage):
    def __init__(self, path: Path, space: Space | None = None) -> None:
        super().__init__(space)
        self.path = path
        self.title = path.name
        self.address = os.path.realpath(path)
        self.heartbeats = FileHeartbeats(os.path.join(path, "lease-"))
        self._log = os.path.join(path, "transactions")
        self._snapshots = os.path.join(path, "snapshots")
        self._highest = 0  # the number of the last entry that is known to exist

    def __str__(self) -> str:
        return os.path.join(self.path, "")

    def exists(self) -> bool:
        revalidate(self._log)
        return self._retrying(lambda: self._content(1, size=1) is not None or bool(self._listed()))

    def default_trial_directories(self, name: str) -> str:
        return str(self.path / "trials")

    def _entries(self, after: int, last_id: str) -> Iterator[tuple[int, Entry]]:
        revalidate(self._log)
        if not after:
            self._retrying(self._listed)  # for the highest number, so that a gap is not taken for the end
        elif not self._retrying(lambda: self._has_id(after, last_id, _GRACE)):
            raise self._replaced()
        number = after
        while True:
            if number % SNAPSHOT_EVERY == 0 and (entry := self._snapshot(number + SNAPSHOT_EVERY)):
                number += SNAPSHOT_EVERY
            elif entry := self._retrying(partial(self._entry, number + 1)):
                number += 1
                if number % SNAPSHOT_EVERY == 0 and number - after >= SNAPSHOT_EVERY:  # its writer was killed
                    self._write_snapshot(number)
            else:
                return
            yield number, entry

    def _entry(self, number: int) -> Entry | None:
        """Read an entry, or return None if the log ends before it."""
        content = self._content(number)
        if content is None and (number <= self._highest or os.path.exists(_file(self._log, number + 1))):
            content = self._content(number, grace=_GRACE)
            if content is None:
                raise self._damaged(f"its log has a gap, as {_file('transactions', number)} is missing")
        return None if content is None else self._load(content, _file("transactions", number))

    def _content(self, number: int, size: int = -1, grace: float = 0.0) -> bytes | None:
        """Read an entry's file, or return None if there is none.

        With a `grace`, look for so many seconds, and beyond them if the folder lists the file.
        """
        since = time.monotonic()
        while True:
            try:
                with open(_file(self._log, number), "rb", buffering=0) as file:
                    self._highest = max(self._highest, number)
                    return file.read(size)
            except FileNotFoundError:
                if not grace or (time.monotonic() - since >= grace and number not in self._listed()):
                    return None
                self._wait(since, f"this host cannot see {_file('transactions', number)}")
            revalidate(self._log)

    def _has_id(self, number: int, expected: str, grace: float = 0.0) -> bool:
        """Look for an id at the start of an entry, where we write it, and then in the rest, for an editor's sake."""
        quoted, start = f'"{expected}"'.encode(), self._content(number, 64, grace)
        return start is not None and (quoted in start or quoted in (self._content(number, grace=grace) or b""))

    def _listed(self) -> set[int]:
        try:
            numbers = {int(match[1]) for match in map(_NAME.fullmatch, os.listdir(self._log)) if match}
        except FileNotFoundError:
            return set()
        self._highest = max([self._highest, *numbers])
        return numbers

    def write(self, number: int, entry: Entry) -> bool:
        if os.path.exists(_file(self._log, number)):  # spares a flush that would be in vain
            return False
        text = entry.dump()  # first, so that a fault leaves no folder behind
        if number == 1:
            self._retrying(self._make_folders)
        if not self._retrying(lambda: self._link(text, number, entry.id)):
            return False
        self._retrying(lambda: _flush_folder(self._log))
        if number % SNAPSHOT_EVERY == 0:
            self._write_snapshot(number)
        return True

    def _make_folders(self) -> None:
        os.makedirs(self.path, exist_ok=True)
        make_folder(self._log)
        make_folder(self.default_trial_directories(""))
        _flush_folder(self.path)
        _flush_folder(self.path.parent)

    def _link(self, text: str, number: int, own_id: str) -> bool:
        with _private_file(self._log, text) as private:
            try:
                os.link(private, _file(self._log, number))
            except OSError as error:
                # If the server's reply is lost, NFS can report the failure of a link that it has made.
                with suppress(OSError):
                    if os.stat(private).st_nlink == 2:
                        return True
                if error.errno == errno.EEXIST:  # the count of links may be stale too
                    return self._has_id(number, own_id, grace=self._patience)
                if error.errno in _NO_HARD_LINKS:
                    raise StorageError(
                        f"Cannot use {self}: its file system has no hard links. Choose a directory on another, or "
                        "PostgreSQL, or for one host a SQLite file. Nothing in it was changed."
                    ) from error
                raise
        return True

    def _snapshot(self, last: int) -> Entry | None:
        """Read a snapshot, unless it is missing, damaged or out of step with the log, which then serves instead."""
        with suppress(OSError, StorageError):
            snapshot = self._load(Path(_file(self._snapshots, last)).read_bytes(), "a snapshot")
            return snapshot if self._has_id(last, snapshot.id) else None
        return None

    def _write_snapshot(self, last: int) -> None:
        with suppress(OSError, StorageError):  # it only saves time
            make_folder(self._snapshots)
            merged = self._entry(last - SNAPSHOT_EVERY + 1)
            for number in range(last - SNAPSHOT_EVERY + 2, last + 1):
                if not (merged and (entry := self._entry(number)) and entry.previous == merged.id):
                    return
                merged.merge(entry)
            assert merged is not None
            with _private_file(self._snapshots, merged.dump()) as private:
                os.replace(private, _file(self._snapshots, last))

    def _retrying(self, call: Callable[[], T]) -> T:
        """Wait out a temporary fault, and explain any other."""

        def wait(since: float, cause: str) -> None:
            self._wait(since, cause)
            revalidate(self._log)

        try:
            return retrying(call, wait)
        except OSError as error:
            advice = _ADVICE.get(error.errno or 0, error.strerror)
            raise StorageError(f"Cannot use {self}: {advice}. Nothing in it was changed.") from error


def _file(folder: str, number: int) -> str:
    return f"{folder}{os.sep}{number:010d}.json"


@contextmanager
def _private_file(folder: str, text: str) -> Iterator[str]:
    """Write a file durably, under a name that no other process uses, and remove that name afterwards."""
    path = os.path.join(folder, f".{secrets.token_hex(8)}.tmp")
    try:
        with open(path, "xb") as file:
            file.write(text.encode() + b"\n")
            file.flush()
            inherit_permissions(path)
            flush(file.fileno())
        yield path
    finally:
        with suppress(OSError):
            os.remove(path)


def _flush_folder(folder: str | Path) -> None:
    """Make a folder's names durable. Windows and some network file systems refuse, and do so by themselves."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in TEMPORARY_FAULTS:
            raise

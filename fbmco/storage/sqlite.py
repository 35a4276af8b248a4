"""Storage in a SQLite file, which the processes of one host can share."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from fbmco.errors import StorageError
from fbmco.runner import host_prefix
from fbmco.space import Space
from fbmco.storage import sqlite_tables
from fbmco.storage.entries import Entry
from fbmco.storage.heartbeats import FileHeartbeats
from fbmco.storage.log import LogStorage
from fbmco.storage.migrations import sqlite_4
from fbmco.storage.sqlite_file import connect, create_from, is_vacant

_USER_TABLES = "user tables"  # the attachment that carries them in a copy, until it is a SQLite file again


class SQLiteStorage(LogStorage):
    """A file of an earlier format is only read, until the first write migrates it."""

    is_safe_across_hosts = False
    longest_renewal = 0.5  # so that another host soon sees whether this one is alive
    heartbeats: FileHeartbeats

    def __init__(self, path: Path, space: Space | None = None) -> None:
        super().__init__(space)
        self.path = path
        self.title = path.name
        self.address = os.path.realpath(path)
        self.heartbeats = FileHeartbeats(f"{self.address}-lease-")
        self._locked: sqlite3.Connection | None = None
        self._is_only_host = False

    def __str__(self) -> str:
        return str(self.path)

    def exists(self) -> bool:
        return not is_vacant(self.path)

    def default_trial_directories(self, name: str) -> str:
        return str(self.path.with_name(f"{self.path.stem}-trials"))

    def check_no_other_host(self) -> None:
        with suppress(OSError):  # a folder that cannot be listed
            # An id without a host's prefix is from an earlier version, whose run ends at this one's first write.
            others = [run for run in self.heartbeats.runs() if "-" in run and not run.startswith(host_prefix())]
            if self.heartbeats.renewed_within(4 * self.longest_renewal, self.heartbeats.read(others)):
                raise StorageError(
                    f"{self} is in use by a run on another host, or in another container, and hosts that share a "
                    "SQLite file can damage it. Use a directory or PostgreSQL, as with `fbmco copy study.db study/`. "
                    "A directory's path is a string that ends in a slash, which pathlib drops. Nothing was changed."
                )
            for run in others:
                self.heartbeats.remove(run)
        self._is_only_host = True

    @contextmanager
    def lock(self, timeout: float | None = None) -> Iterator[None]:
        if not self._is_only_host:
            self.check_no_other_host()
        try:
            with connect(self.path, write=True, timeout=timeout) as self._locked:
                yield
        finally:
            self._locked = None

    def read_whole(self) -> Entry:
        whole = super().read_whole()
        with _in_memory() as copy, self._connection(write=False) as connection:
            connection.backup(copy)
            sqlite_tables.migrate(copy)
            if user_tables := sqlite_tables.without_the_study(copy):
                whole.attachments[_USER_TABLES] = user_tables
        return whole

    def write(self, number: int, entry: Entry) -> bool:
        if number == 1:
            return self._create(entry)
        with self._connection(write=True) as connection:
            if sqlite_tables.ids(connection, 0) != {number - 1: entry.previous}:
                return False
            sqlite_tables.migrate(connection)
            sqlite_tables.write(connection, number, entry)
            connection.execute("COMMIT")
            self._locked = None
        return True

    def _create(self, entry: Entry) -> bool:
        attachments = dict(entry.attachments)
        with _in_memory() as new:
            if user_tables := attachments.pop(_USER_TABLES, None):
                new.deserialize(user_tables)
            else:
                sqlite_tables.create(new)
            sqlite_tables.write(new, 1, replace(entry, attachments=attachments))
            return create_from(new, self.path)

    def _entries(self, after: int, last_id: str) -> Iterator[tuple[int, Entry]]:
        with self._connection(write=False) as connection, self._decoding():
            ids = sqlite_tables.ids(connection, after)
            if after and ids.get(after) != last_id:
                if not sqlite_4.is_later_state(ids.get(after, ""), last_id):
                    raise self._replaced()
                after = 0
            last = max(ids, default=0)
            entry = sqlite_tables.read(connection, after) if last > after else None
        if entry:
            yield last, replace(entry, previous=last_id)

    def _connection(self, write: bool) -> AbstractContextManager[sqlite3.Connection]:
        return nullcontext(self._locked) if self._locked else connect(self.path, write=write)


def _in_memory() -> AbstractContextManager[sqlite3.Connection]:
    return closing(sqlite3.connect(":memory:", isolation_level=None))

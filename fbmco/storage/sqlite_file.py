"""The SQLite file of a study: its creation, its transactions, and its errors in plain words."""

from __future__ import annotations

import logging
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath

from fbmco.errors import StorageError
from fbmco.storage.entries import FORMAT

APPLICATION = int.from_bytes(b"fbmc")
_TIMEOUT = 600.0  # seconds to wait for a lock, which is only ever held for a write
_BUSY_TIMEOUT = 0.2  # seconds that SQLite waits at a time, during which Python handles no signal
_WARN_AFTER = 2.0  # seconds of waiting before we say so

_ADVICE = {
    "SQLITE_FULL": "the disk is full. Free some space and try again",
    "SQLITE_IOERR": "the disk failed, or is full or over a quota. Check it and try again",
    "SQLITE_NOTADB": "it is not an fbmco study. Choose another path",
    "SQLITE_CORRUPT": "it is damaged, perhaps by a copy that was cut short. Restore it from a backup",
    "SQLITE_READONLY": "it or its folder is read-only. Copy it, or change the permissions",
    "SQLITE_CANTOPEN": "it cannot be opened. Check that its folder exists and that you may use it",
    "SQLITE_BUSY": "another program has kept it locked. Close that program",
}


def is_vacant(path: Path) -> bool:
    """Return whether a study can be created here: there is no file, or one that a kill left before its first commit."""
    if not os.path.exists(path):
        return True
    with _connection(path, "rw") as connection:
        _begin(connection, path, write=False, timeout=_TIMEOUT)
        return _is_empty(path)


def create_from(new: sqlite3.Connection, path: Path) -> bool:
    """Write a database to a path in one transaction, unless the path is no longer vacant."""
    with _connection(path, "rwc") as connection:
        _begin(connection, path, write=True, timeout=_TIMEOUT)
        if not _is_empty(path):
            return False
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the lock, as a backup has its own transaction
        connection.execute("ROLLBACK")
        new.backup(connection)
        return True


@contextmanager
def connect(path: Path, *, write: bool, timeout: float | None = None) -> Iterator[sqlite3.Connection]:
    """Open a connection inside a transaction, which is rolled back unless the caller commits.

    Each transaction has a connection of its own, which makes studies safe across threads and forks. The rollback
    journal, unlike a write-ahead log, leaves one whole file that can be copied.
    """
    if not os.path.exists(path):
        raise StorageError(f"There is no study at {path}. Check the path, or create it first.")
    with _connection(path, "rw") as connection:
        _begin(connection, path, write, _TIMEOUT if timeout is None else timeout)
        _check_format(connection, path)
        yield connection


def format_of(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def uri_of(path: PurePath) -> str:
    """Make a URI with a Windows share's server in its path, because SQLite refuses one with a host."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"


@contextmanager
def _connection(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    uri = f"{uri_of(path)}?mode={mode}"
    try:
        with closing(sqlite3.connect(uri, timeout=_BUSY_TIMEOUT, isolation_level=None, uri=True)) as connection:
            yield connection
    except sqlite3.Error as error:
        advice = _ADVICE.get(_kind(error), error)
        raise StorageError(f"Cannot use {path}: {advice}. Nothing in it was changed.") from error


def _begin(connection: sqlite3.Connection, path: Path, write: bool, timeout: float) -> None:
    """Take every lock that the transaction will need, so that this is the only place that waits."""
    since = time.monotonic()
    silent = True
    while True:
        try:
            if not connection.in_transaction:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA fullfsync = ON")  # only macOS needs it
                connection.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
            format_of(connection)  # a reader takes its lock at its first read
            return
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - since
            if _kind(error) != "SQLITE_BUSY" or waited >= timeout:
                raise
        if silent and waited > _WARN_AFTER:
            silent = False
            logging.getLogger("fbmco").warning(
                "Waiting for %s, which another program has locked. Close that program, or press Ctrl-C.", path
            )


def _kind(error: sqlite3.Error) -> str:
    return "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])


def _is_empty(path: Path) -> bool:
    """Test the size, as SQLite takes one byte for empty too. The caller's lock has undone any unfinished write."""
    return not os.path.getsize(path)


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
        if _is_empty(path):
            raise StorageError(f"There is no study at {path} yet, only an empty file. Create the study first.")
        raise StorageError(f"{path} is not an fbmco study, and was left as it is. Choose another path.")
    if (version := format_of(connection)) > FORMAT:
        raise StorageError(f"{path} has format {version}, newer than this fbmco's {FORMAT}. Upgrade fbmco to open it.")

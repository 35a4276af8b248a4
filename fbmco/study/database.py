"""The SQLite file of a study: its format, its transactions, and its errors in plain words."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fbmco.errors import StorageError

FORMAT = 1
_APPLICATION = int.from_bytes(b"fbmc")
_PATIENCE = 600.0  # seconds to wait for a lock, which is only ever held for a write

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE trials (
    number INTEGER PRIMARY KEY, revision INTEGER NOT NULL, state TEXT NOT NULL, params TEXT NOT NULL,
    origin TEXT NOT NULL, reason TEXT, note TEXT, created_at REAL NOT NULL, finished_at REAL,
    log_density REAL, expected_gain REAL, diagnostics TEXT NOT NULL, corrections TEXT NOT NULL,
    runner TEXT, reruns INTEGER NOT NULL
);
CREATE INDEX trials_by_revision ON trials (revision);
CREATE TABLE measurements (
    trial INTEGER NOT NULL REFERENCES trials, metric TEXT NOT NULL, step REAL, value REAL NOT NULL, stderr REAL
);
CREATE INDEX measurements_by_trial ON measurements (trial, metric, step);
CREATE TABLE earlier_spaces (until_trial INTEGER NOT NULL, replaced_at REAL NOT NULL, space TEXT NOT NULL)
"""

_ADVICE = {
    "SQLITE_FULL": "the disk is full. Free some space and try again",
    "SQLITE_IOERR": "the disk failed, or is full or over a quota. Check it and try again",
    "SQLITE_NOTADB": "it is not an fbmco study. Choose another path",
    "SQLITE_CORRUPT": "it is damaged, perhaps by a copy that was cut short. Restore it from a backup",
    "SQLITE_READONLY": "it or its folder is read-only. Copy it, or change the permissions",
    "SQLITE_CANTOPEN": "it cannot be opened. Check that its folder exists and that you may use it",
    "SQLITE_BUSY": "another program has kept it locked. Close that program",
}


@contextmanager
def transaction(path: Path, *, write: bool, create: bool = False) -> Iterator[sqlite3.Connection]:
    """A connection inside a transaction, which is rolled back unless the caller commits.

    Each has a connection of its own, which makes studies safe across threads and forks. The rollback
    journal, unlike a write-ahead log, leaves one whole file that can be copied.
    """
    if not create and not os.path.exists(path):
        raise StorageError(f"There is no study at {path}. Check the path, or create it first.")
    uri = f"{path.as_uri()}?mode={'rwc' if create else 'rw'}"
    try:
        with closing(sqlite3.connect(uri, timeout=_PATIENCE, isolation_level=None, uri=True)) as connection:
            connection.row_factory = sqlite3.Row
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            _check_format(connection, path, create)
            yield connection
    except json.JSONDecodeError as error:
        raise StorageError(f"Cannot use {path}: {_ADVICE['SQLITE_CORRUPT']}.") from error
    except sqlite3.Error as error:
        kind = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
        raise StorageError(f"Cannot use {path}: {_ADVICE.get(kind, error)}. Nothing in it was changed.") from error


def _check_format(connection: sqlite3.Connection, path: Path, create: bool) -> None:
    application, version = (connection.execute(f"PRAGMA {p}").fetchone()[0] for p in ("application_id", "user_version"))
    if application == _APPLICATION and version <= FORMAT:
        return
    if version > FORMAT and application == _APPLICATION:
        raise StorageError(f"{path} has format {version}, newer than this fbmco's {FORMAT}. Upgrade fbmco to open it.")
    # SQLite takes a file of one byte for an empty database, so the size decides.
    if not create or os.path.getsize(path):
        raise StorageError(f"{path} is not an fbmco study, and was left as it is. Choose another path.")
    for statement in _SCHEMA.split(";"):  # executescript would commit
        connection.execute(statement)

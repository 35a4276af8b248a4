"""Storage in a SQLite file, which the processes of one host can share."""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from fbmco.errors import StorageError
from fbmco.problem import VALUE, Steps
from fbmco.space import Linear, Space
from fbmco.storage import records, settings
from fbmco.storage.attachments import Attachments, read_space
from fbmco.storage.base import EarlierSpace, Storage, Transaction
from fbmco.storage.heartbeats import FileHeartbeats
from fbmco.storage.settings import PROBLEM, StoredSettings
from fbmco.storage.sqlite_file import (
    PLAIN,
    WITH_ATTACHMENTS,
    WITH_GOALS_OR_STEPS,
    WITH_OPTIONS,
    connect,
    is_vacant,
    raise_format,
)


@dataclass(frozen=True)
class _Position:
    """What a reader has seen. The file holds the present state, so what is new is what differs from this."""

    settings: StoredSettings
    revision: int = 0  # each transaction stamps its trials with the next one
    last_step: int = 0  # a rowid
    last_trial: tuple[int, float] = (-1, 0.0)  # its number, and when it was created
    is_stale: bool = False  # whether all trials must be decoded again, as this process has changed the space

    def after(self, transaction: Transaction) -> _Position:
        trials = [(trial.number, trial.created_at) for trial in transaction.trials.values()]
        return replace(self, last_trial=max([self.last_trial, *trials]))


class SQLiteStorage(Storage):
    """A log in a SQLite file. `space` must match the stored one, and supplies its Python objects."""

    def __init__(self, path: Path, space: Space | None = None) -> None:
        self.path = path
        self.title = path.name
        self.address = os.path.realpath(path)
        self.heartbeats = FileHeartbeats(f"{self.address}-lease-")
        self._space = space
        self._locked: sqlite3.Connection | None = None

    def __str__(self) -> str:
        return str(self.path)

    def exists(self) -> bool:
        return not is_vacant(self.path)

    def default_trial_directories(self, name: str) -> str:
        return str(self.path.with_name(f"{self.path.stem}-trials"))

    @contextmanager
    def lock(self, timeout: float | None = None) -> Iterator[None]:
        try:
            with connect(self.path, write=True, timeout=timeout) as self._locked:
                yield
        finally:
            self._locked = None

    def read(self, after: _Position | None) -> tuple[list[Transaction], _Position]:
        with self._connection(write=False) as connection:
            transaction, rows, position = self._changes(connection, after)
        # Decoding is slow for a large study, so writers do not wait for it.
        transaction.trials = rows.trials(position.settings.codec)
        return [transaction] if transaction else [], position.after(transaction)

    def append(self, transaction: Transaction, after: _Position | None) -> _Position | None:
        attachments = Attachments()
        position = _advanced(after, transaction, attachments)  # first, so that a fault leaves no file behind
        earlier_spaces = [(*when, json.dumps(attachments.of_space(s))) for *when, s in transaction.earlier_spaces or ()]
        if after and position.settings.problem.space is not after.settings.problem.space:
            earlier_spaces.append((after.last_trial[0] + 1, time.time(), after.settings.texts["space"]))
        with self._connection(write=True, create=after is None) as connection:
            if self._has_changed(connection, after):
                return None
            if attachments:
                raise_format(connection, WITH_ATTACHMENTS)
                connection.executemany("INSERT OR IGNORE INTO attachments VALUES (?, ?)", attachments.items())
            _write_settings(connection, position.settings, after.settings if after else None)
            connection.executemany("INSERT INTO earlier_spaces VALUES (?, ?, ?)", earlier_spaces)
            codec, all_metrics = position.settings.codec, _has_named_metrics(position.settings)
            for number in sorted(transaction.trials):
                records.write(connection, transaction.trials[number], position.revision, codec, all_metrics)
            for step in transaction.steps:
                position = replace(position, last_step=records.write_step(connection, step))
            connection.execute("COMMIT")
            self._locked = None
        return position.after(transaction)

    def earlier_spaces(self) -> list[EarlierSpace]:
        with self._connection(write=False) as connection:
            rows = connection.execute("SELECT * FROM earlier_spaces ORDER BY rowid").fetchall()
            fetch = partial(_attachment, connection)
            return [EarlierSpace(until, at, read_space(json.loads(space), fetch)) for until, at, space in rows]

    def _connection(self, write: bool, create: bool = False) -> AbstractContextManager[sqlite3.Connection]:
        return nullcontext(self._locked) if self._locked else connect(self.path, write=write, create=create)

    def _has_changed(self, connection: sqlite3.Connection, after: _Position | None) -> bool:
        if after is None:
            return bool(_read_settings(connection))
        transaction, rows, _ = self._changes(connection, after)
        return bool(transaction or rows.trial_rows)

    def _changes(
        self, connection: sqlite3.Connection, after: _Position | None
    ) -> tuple[Transaction, records.Rows, _Position]:
        """Read what differs from a position, leaving the trials as rows."""
        texts, old = _read_settings(connection), after.settings if after else None
        if after and (
            texts.get("name") != after.settings.texts.get("name")
            or not records.has_reached(connection, after.last_trial, after.revision, after.last_step)
        ):
            raise StorageError(f"{self.path} was replaced by another file while it was open. Open it again.")
        transaction, new = settings.decode(texts, old, partial(_attachment, connection), self._space, str(self))
        after = after or _Position(new)
        is_stale = after.is_stale or new.changed_since(old).keys() & {"space", "goals", "cost"}
        rows = records.Rows.since(connection, 0 if is_stale else after.revision, _has_named_metrics(new))
        last_step = after.last_step
        if new.problem.steps:
            transaction.steps, last_step = records.steps_since(connection, last_step, _has_named_metrics(new))
        revision = max([after.revision, *(row["revision"] for row in rows.trial_rows)])
        return transaction, rows, _Position(new, revision, last_step, after.last_trial)


def _advanced(after: _Position | None, transaction: Transaction, attachments: Attachments) -> _Position:
    """Return the position that the transaction's settings lead to, and collect the attachments that they name."""
    new = settings.encode(transaction, after.settings if after else None, attachments)
    if (
        not _has_named_metrics(new)
        and not after
        and any(t.metrics.keys() - {VALUE} for t in transaction.trials.values())
    ):
        new = replace(new, texts=new.texts | {"cost": "null"})  # a copy of a study that once had a cost
    old = after or _Position(new)
    is_stale = new.problem.space is not old.settings.problem.space
    return replace(old, settings=new, revision=old.revision + bool(transaction.trials), is_stale=is_stale)


def _has_named_metrics(stored: StoredSettings) -> bool:
    return "goals" in stored.texts or "cost" in stored.texts


def _attachment(connection: sqlite3.Connection, digest: str) -> bytes:
    row = connection.execute("SELECT content FROM attachments WHERE digest = ?", (digest,)).fetchone()
    if row is None:
        raise sqlite3.DatabaseError("a part of it is missing. Restore it from a backup")
    return row[0]


def _read_settings(connection: sqlite3.Connection) -> dict[str, str]:
    return dict(connection.execute("SELECT name, value FROM settings").fetchall())


def _write_settings(connection: sqlite3.Connection, new: StoredSettings, old: StoredSettings | None) -> None:
    changed = new.changed_since(old)
    connection.executemany("REPLACE INTO settings VALUES (?, ?)", changed.items())
    if changed.keys() & PROBLEM:
        raise_format(connection, _format_for(new))
    if old and "knowledge" in changed.keys() & old.texts:
        connection.execute("DELETE FROM attachments WHERE digest = ?", [json.loads(old.texts["knowledge"])])


def _format_for(stored: StoredSettings) -> int:
    """Return the lowest format that holds a problem, apart from its attachments."""
    problem, has_goals = stored.problem, "goals" in stored.texts
    options = [
        "cost" in stored.texts or problem.space.target_fidelity,
        problem.steps and (has_goals or isinstance(problem.steps.as_argument(), Steps)),
        any(match.arguments().keys() - {"target", "scale"} for match in problem.goals.matches.values()),
        any(isinstance(each, Linear) and each.tolerance for each in problem.space.constraints),
    ]
    return WITH_OPTIONS if any(options) else WITH_GOALS_OR_STEPS if has_goals or problem.steps else PLAIN

"""A study whose trials live in a file that other processes may share."""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fbmco._types import Memory
from fbmco.errors import InvalidValue, StorageError
from fbmco.space import Space
from fbmco.study.plain import ParamsCodec, differences, space_from_plain, space_to_plain
from fbmco.study.storage.database import is_vacant, transaction
from fbmco.study.study import Direction, Study, locate
from fbmco.study.trial import Correction, Trial

_AS_THEY_ARE = (
    "number",
    "state",
    "origin",
    "reason",
    "note",
    "created_at",
    "finished_at",
    "log_density",
    "expected_gain",
)
_INFEASIBLE = "breaks a constraint"  # a key among a trial's stored diagnostics
_CHANGED_SINCE = """
SELECT trials.*, value, stderr FROM trials INDEXED BY trials_by_revision
LEFT JOIN measurements ON trial = number AND metric = 'value' AND step IS NULL
WHERE revision > ? ORDER BY number
"""


class StoredStudy(Study):
    """The file is the truth: a change is written first, and reaches memory by being read back.

    Every write stamps its trials with the next revision, so catching up reads only what is new.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: Space | None = None,
        direction: Direction | None = None,
        settings: Memory | None = None,
    ) -> None:
        """Open the study, or create it if given a space. `settings` are the loop's, for a new study."""
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise InvalidValue(f'storage must be the path of a file, such as "study.db", but is {path!r}.')
        self.path = Path(os.path.expanduser(path)).absolute()
        self._revision = 0
        self._connection: sqlite3.Connection | None = None
        if space is not None and is_vacant(self.path):
            self._create(Study(space, direction or "minimize"), settings or {})
        with transaction(self.path, write=False) as connection:
            stored = _settings(connection)
        if direction not in (None, stored["direction"]):
            raise InvalidValue(
                f"{self.path} is a study to {stored['direction']}, not to {direction}. Use another file."
            )
        super().__init__(self._same_space(stored["space"], space), stored["direction"])
        self.name = stored["name"]
        self.settings = stored["loop"]
        self.space_since = stored["space_since"]
        self._plain_space = stored["space"]
        self._codec = ParamsCodec(self.space)
        self.refresh()

    def refresh(self) -> None:
        with self._lock:
            if self._connection is None:
                with transaction(self.path, write=False) as connection:
                    fetched = self._fetch(connection)
                self._catch_up(*fetched)

    @contextmanager
    def locked(self, patience: float | None = None) -> Iterator[None]:
        with self._lock, transaction(self.path, write=True, patience=patience) as connection:
            self._catch_up(*self._fetch(connection))
            self._connection = connection
            try:
                yield
            finally:
                self._connection = None

    def commit(self, trials: Sequence[Trial], memory: Memory | None = None, space: Space | None = None) -> None:
        connection = self._connection
        assert connection is not None, "commit belongs inside locked()"
        for trial in self._judged(trials, space):
            self._write(connection, trial)
        if memory is not None:
            _set(connection, memory=memory)
        if space is not None:
            ParamsCodec(space)
            earlier = (len(self.trials), time.time(), json.dumps(self._plain_space))
            connection.execute("INSERT INTO earlier_spaces VALUES (?, ?, ?)", earlier)
            _set(connection, space=space_to_plain(space), space_since=len(self.trials))
        fetched = self._fetch(connection)
        connection.execute("COMMIT")
        self._catch_up(*fetched, own_space=space)

    def save_settings(self, settings: Memory) -> None:
        if settings != self.settings:
            with transaction(self.path, write=True) as connection:
                _set(connection, loop=settings)
                connection.execute("COMMIT")
            self.settings = settings

    def _judged(self, trials: Sequence[Trial], new_space: Space | None) -> Sequence[Trial]:
        """The trials to write, marked for readers that lack the predicates. A new space may change old marks."""
        if new_space is None:
            if self.space.predicates:
                locate(self.space, trials)
            return trials
        changed = {trial.number: trial for trial in trials}
        judged = [changed.get(trial.number) or replace(trial) for trial in self.trials]
        locate(new_space, judged)
        return [t for t in judged if t.number in changed or t.feasible != self.trials[t.number].feasible]

    def _create(self, new: Study, settings: Memory) -> None:
        ParamsCodec(new.space)
        with transaction(self.path, write=True, create=True) as connection:
            if not _settings(connection):  # else another process got there first
                _set(connection, name=new.name, direction=new.direction, loop=settings, memory={})
                _set(connection, space=space_to_plain(new.space), space_since=0)
                connection.execute("COMMIT")

    def _same_space(self, stored: Memory, given: Space | None) -> Space:
        if given is None:
            return space_from_plain(stored)
        if found := differences(stored, space_to_plain(given)):
            raise InvalidValue(
                f"The space differs from the one in {self.path}: {'; '.join(found)}. To change the study's "
                "space and keep its trials, use BOLoop.open(path).update_space(space)."
            )
        if given.names == tuple(stored["parameters"]):
            return given
        return Space({name: given.dimensions[name] for name in stored["parameters"]}, given.constraints)

    def _fetch(self, connection: sqlite3.Connection) -> tuple[Memory, list[sqlite3.Row]]:
        stored = _settings(connection)
        if stored["name"] != self.name or not self._is_continued_in(connection):
            raise StorageError(f"{self.path} was replaced by another file while it was open. Open it again.")
        since = self._revision if stored["space"] == self._plain_space else 0
        return stored, connection.execute(_CHANGED_SINCE, (since,)).fetchall()

    def _is_continued_in(self, connection: sqlite3.Connection) -> bool:
        """A restored backup lacks our latest trial or revision, and writing on would corrupt it."""
        if not self.trials:
            return True
        query = "SELECT created_at, (SELECT max(revision) FROM trials) FROM trials WHERE number = ?"
        row = connection.execute(query, (len(self.trials) - 1,)).fetchone()
        return row is not None and row[0] == self.trials[-1].created_at and row[1] >= self._revision

    def _catch_up(self, stored: Memory, rows: list[sqlite3.Row], own_space: Space | None = None) -> None:
        updated = own_space is not None or stored["space"] != self._plain_space
        if updated:
            self.space = own_space or space_from_plain(stored["space"])
            self.space_since = stored["space_since"]
            self._plain_space = stored["space"]
            self._codec = ParamsCodec(self.space)
        self.memory = stored["memory"]
        self._take_in([self._read(row) for row in rows], reindex=updated)
        self._revision = max([self._revision, *(row["revision"] for row in rows)])

    def _read(self, row: sqlite3.Row) -> Trial:
        corrections = (
            Correction(**c | {"params": self._codec.load(c["params"])}) for c in json.loads(row["corrections"])
        )
        diagnostics = json.loads(row["diagnostics"])
        return Trial(
            **{name: row[name] for name in (*_AS_THEY_ARE, "value", "stderr")},
            _params=self._codec.load(row["params"]),
            feasible=not diagnostics.pop(_INFEASIBLE, False),
            diagnostics=diagnostics,
            corrections=tuple(corrections),
            _runner=row["runner"],
            _reruns=row["reruns"],
        )

    def _write(self, connection: sqlite3.Connection, trial: Trial) -> None:
        corrections = [vars(c) | {"params": self._codec.dump(c.params)} for c in trial.corrections]
        row = {name: getattr(trial, name) for name in _AS_THEY_ARE} | {
            "revision": self._revision + 1,
            "params": self._codec.dump(trial._params),
            "diagnostics": _json(trial.diagnostics if trial.feasible else trial.diagnostics | {_INFEASIBLE: True}),
            "corrections": json.dumps(corrections),
            "runner": trial._runner,
            "reruns": trial._reruns,
        }
        connection.execute(f"REPLACE INTO trials ({', '.join(row)}) VALUES (:{', :'.join(row)})", row)
        connection.execute(
            "DELETE FROM measurements WHERE trial = ? AND metric = 'value' AND step IS NULL", (trial.number,)
        )
        if trial.value is not None:
            measurement = (trial.number, trial.value, trial.stderr)
            connection.execute("INSERT INTO measurements VALUES (?, 'value', NULL, ?, ?)", measurement)


def _settings(connection: sqlite3.Connection) -> dict[str, Any]:
    return {name: json.loads(value) for name, value in connection.execute("SELECT name, value FROM settings")}


def _set(connection: sqlite3.Connection, **values: Any) -> None:
    connection.executemany("REPLACE INTO settings VALUES (?, ?)", [(k, _json(v)) for k, v in values.items()])


def _json(value: Any) -> str:
    try:
        return json.dumps(value)
    except TypeError as error:
        raise InvalidValue(
            f"A strategy's memory must be plain lists, dicts and numbers to be stored: {error}."
        ) from None

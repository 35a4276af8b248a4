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
from fbmco.goals import Goals
from fbmco.space import Space
from fbmco.study.judge import Judge
from fbmco.study.plain import ParamsCodec, differences, space_from_plain, space_to_plain
from fbmco.study.storage import records
from fbmco.study.storage.database import WITH_GOALS_OR_STEPS, is_vacant, raise_format, transaction
from fbmco.study.study import Direction, Study
from fbmco.study.trial import Trial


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
        goals: Goals | None = None,
    ) -> None:
        """Open the study, or create it if given a space. `settings` are the loop's, for a new study."""
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise InvalidValue(f'storage must be the path of a file, such as "study.db", but is {path!r}.')
        self.path = Path(os.path.expanduser(path)).absolute()
        self._revision = 0
        self._last_step = 0  # the row of the latest that was read
        self._connection: sqlite3.Connection | None = None
        if space is not None and is_vacant(self.path):
            self._create(Study(space, direction or "minimize", goals), settings or {})
        with transaction(self.path, write=False) as connection:
            stored = _settings(connection)
        self._check_aim(stored, direction, goals)
        super().__init__(self._same_space(stored["space"], space), stored["direction"], _goals(stored))
        self.name = stored["name"]
        self.settings = stored["loop"]
        self.space_since = stored["space_since"]
        self._terms = _terms(stored)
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

    def commit(self, trials: Sequence[Trial], memory: Memory | None = None, judge: Judge | None = None) -> None:
        connection = self._connection
        assert connection is not None, "commit belongs inside locked()"
        new = judge or self.judge
        # Verdicts on params are stored, for readers that lack the code behind them.
        new.locate(trials)
        for trial in self._rejudged(trials, judge) if judge else trials:
            records.write(connection, trial, self._revision + 1, self._codec, has_goals=new.goals is not None)
        if memory is not None:
            _set(connection, memory=memory)
        if new.space is not self.space:
            ParamsCodec(new.space)
            earlier = (len(self.trials), time.time(), json.dumps(self._terms[0]))
            connection.execute("INSERT INTO earlier_spaces VALUES (?, ?, ?)", earlier)
            _set(connection, space=space_to_plain(new.space), space_since=len(self.trials))
        if new.goals is not self.goals:
            _set_goals(connection, new.goals)
            _set(connection, goals_since=len(self.trials))
        fetched = self._fetch(connection)
        connection.execute("COMMIT")
        self._catch_up(*fetched, own_judge=judge)

    def add_step(self, number: int, value: float) -> None:
        assert self._connection is not None, "add_step belongs inside locked()"
        records.write_step(self._connection, number, len(self.trials[number]._curve) + 1, value)
        self.commit([])

    def _set_steps(self, steps: int | None) -> None:
        assert self._connection is not None
        raise_format(self._connection, WITH_GOALS_OR_STEPS)
        _set(self._connection, steps=steps)
        self.commit([])

    def save_settings(self, settings: Memory) -> None:
        if settings != self.settings:
            with transaction(self.path, write=True) as connection:
                _set(connection, loop=settings)
                connection.execute("COMMIT")
            self.settings = settings

    def _create(self, new: Study, settings: Memory) -> None:
        ParamsCodec(new.space)
        with transaction(self.path, write=True, create=True) as connection:
            if not _settings(connection):  # else another process got there first
                _set(connection, name=new.name, direction=new.direction, loop=settings, memory={})
                _set(connection, space=space_to_plain(new.space), space_since=0)
                _set_goals(connection, new.goals)
                connection.execute("COMMIT")

    def _check_aim(self, stored: Memory, direction: Direction | None, goals: Goals | None) -> None:
        own = _goals(stored)
        aim = f"has the goals {own}" if own else f"is a study to {stored['direction']}"
        if goals and (goals != own or (own and goals.objectives != own.objectives)):
            raise InvalidValue(
                f"{self.path} {aim}, and you gave {goals}. To change the study's goals and keep its trials, use "
                "BOLoop.open(path).update_goals(goals)."
            )
        if direction and own:
            raise InvalidValue(f"{self.path} {aim}. Resume it with fbmco.optimize or BOLoop.open, or use another file.")
        if direction not in (None, stored["direction"]):
            raise InvalidValue(f"{self.path} {aim}, not to {direction}. Use another file.")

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

    def _fetch(self, connection: sqlite3.Connection) -> tuple[Memory, records.Changes]:
        stored = _settings(connection)
        if stored["name"] != self.name or not self._is_continued_in(connection):
            raise StorageError(f"{self.path} was replaced by another file while it was open. Open it again.")
        since = self._revision if _terms(stored) == self._terms else 0
        last_step = self._last_step if stored.get("steps") else None
        return stored, records.Changes.since(connection, since, last_step, has_goals="goals" in stored)

    def _is_continued_in(self, connection: sqlite3.Connection) -> bool:
        """A restored backup lacks our latest trial or revision, and writing on would corrupt it."""
        if not self.trials:
            return True
        query = "SELECT created_at, (SELECT max(revision) FROM trials) FROM trials WHERE number = ?"
        row = connection.execute(query, (len(self.trials) - 1,)).fetchone()
        return row is not None and row[0] == self.trials[-1].created_at and row[1] >= self._revision

    def _catch_up(self, stored: Memory, changes: records.Changes, own_judge: Judge | None = None) -> None:
        updated = own_judge is not None or _terms(stored) != self._terms
        if updated:
            space = self.space if stored["space"] == self._terms[0] else space_from_plain(stored["space"])
            self.judge = own_judge or replace(self.judge, space=space, goals=_goals(stored))
            self.space_since = stored["space_since"]
            self._terms = _terms(stored)
            self._codec = ParamsCodec(self.space)
        self.memory = stored["memory"]
        self.goals_since = stored.get("goals_since", 0)
        if stored.get("steps") != self.steps:
            super()._set_steps(stored["steps"])
        for row, number, step, value in changes.steps:
            self._last_step = row
            if self.curves and step == len(self.curves.of(number)) + 1:
                self.curves.add(number, value)
        self._take_in(changes.trials(self._codec), reindex=updated)
        self._revision = max([self._revision, *(row["revision"] for row in changes.rows)])


def _terms(stored: Memory) -> tuple[Memory, list[Any]]:
    """What every trial is judged by: the space, and the goals in their order."""
    return stored["space"], list(stored.get("goals", {}).items())


def _goals(stored: Memory) -> Goals | None:
    return Goals.from_plain(stored["goals"]) if "goals" in stored else None


def _set_goals(connection: sqlite3.Connection, goals: Goals | None) -> None:
    if goals:
        raise_format(connection, WITH_GOALS_OR_STEPS)
        _set(connection, goals=goals.to_plain(), direction=goals.direction)


def _settings(connection: sqlite3.Connection) -> dict[str, Any]:
    return {name: json.loads(value) for name, value in connection.execute("SELECT name, value FROM settings")}


def _set(connection: sqlite3.Connection, **values: Any) -> None:
    connection.executemany("REPLACE INTO settings VALUES (?, ?)", [(k, records.as_json(v)) for k, v in values.items()])

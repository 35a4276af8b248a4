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
from typing import Any, NamedTuple

from fbmco._utils.types import Memory, Params
from fbmco.errors import InvalidValue, StorageError
from fbmco.problem import Goals
from fbmco.space import Space
from fbmco.storage import records
from fbmco.storage.attachments import Attachments, Fetch, fetching, read_knowledge, read_space, same_space
from fbmco.storage.serialization import ParamsCodec
from fbmco.storage.sqlite_file import WITH_GOALS_OR_STEPS, is_vacant, raise_format, transaction
from fbmco.study.scoring import Judge
from fbmco.study.study import Direction, Study
from fbmco.trial import Trial
from fbmco.warm_start import Source


class _News(NamedTuple):
    """What was read under a lock. The space and the knowledge are there only if they have changed."""

    settings: Memory
    changes: records.Changes
    space: Space | None
    knowledge: bytes | None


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
        self.path = path_of(path)
        self._revision = 0
        self._last_step = 0  # the row of the latest that was read
        self._connection: sqlite3.Connection | None = None
        if space is not None and is_vacant(self.path):
            self._create(Study(space, direction or "minimize", goals), settings or {})
        with transaction(self.path, write=False) as connection:
            stored = _settings(connection)
            self._check_aim(stored, direction, goals)
            space = self._same_space(stored["space"], space, fetching(connection))
        super().__init__(space, stored["direction"], _goals(stored))
        self._known: str | None = None  # the digest of the knowledge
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
                self._catch_up(fetched)

    @contextmanager
    def locked(self, patience: float | None = None) -> Iterator[None]:
        with self._lock, transaction(self.path, write=True, patience=patience) as connection:
            self._catch_up(self._fetch(connection))
            self._connection = connection
            try:
                yield
            finally:
                self._connection = None

    def commit(
        self,
        trials: Sequence[Trial],
        memory: Memory | None = None,
        judge: Judge | None = None,
        headings: Memory | None = None,
    ) -> None:
        connection = self._connection
        assert connection is not None, "commit belongs inside locked()"
        new = judge or self.judge
        # Verdicts on params are stored, for readers that lack the code behind them.
        new.locate(trials)
        for trial in self._rejudged(trials, judge) if judge else trials:
            records.write(connection, trial, self._revision + 1, self._codec, has_goals=new.goals is not None)
        if memory is not None:
            _set(connection, memory=memory)
        if headings not in (None, self.headings):
            _set(connection, headings=headings)
        if new.space is not self.space:
            ParamsCodec(new.space)
            earlier = (len(self.trials), time.time(), json.dumps(self._terms[0]))
            connection.execute("INSERT INTO earlier_spaces VALUES (?, ?, ?)", earlier)
            _set_space(connection, new.space, len(self.trials))
        if new.goals is not self.goals:
            _set_goals(connection, new.goals)
            _set(connection, goals_since=len(self.trials))
        fetched = self._fetch(connection, has_space=judge is not None)
        connection.execute("COMMIT")
        self._catch_up(fetched, own_judge=judge)

    def know(self, guesses: Sequence[Params] | None, sources: Sequence[Source] | None) -> None:
        attachments = Attachments()
        digest = attachments.of_knowledge(self.knowledge.with_other(guesses, sources), self._codec)
        if digest != self._known:
            with self.locked():
                assert self._connection is not None
                attachments.write(self._connection)
                if self._known not in (None, digest):
                    self._connection.execute("DELETE FROM attachments WHERE digest = ?", (self._known,))
                _set(self._connection, knowledge=digest)
                self.commit([])

    def add_step(self, number: int, value: float) -> None:
        assert self._connection is not None, "add_step belongs inside locked()"
        records.write_step(self._connection, number, len(self.trials[number]._curve) + 1, value)
        self.commit([])

    def _set_steps(self, steps: int | None) -> None:
        assert self._connection is not None
        raise_format(self._connection, WITH_GOALS_OR_STEPS)
        _set(self._connection, steps=steps)
        self.commit([])

    def _set_direction(self, direction: Direction) -> None:
        assert self._connection is not None
        _set(self._connection, direction=direction, memory={}, goals_since=len(self.trials))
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
                _set_space(connection, new.space, 0)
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

    def _same_space(self, stored: Memory, given: Space | None, fetch: Fetch) -> Space:
        space, found = (read_space(stored, fetch), []) if given is None else same_space(stored, given, fetch)
        if found:
            raise InvalidValue(
                f"The space differs from the one in {self.path}: {'; '.join(found)}. To change the study's "
                "space and keep its trials, use BOLoop.open(path).update_space(space)."
            )
        return space

    def _fetch(self, connection: sqlite3.Connection, has_space: bool = False) -> _News:
        stored = _settings(connection)
        if stored["name"] != self.name or not self._is_continued_in(connection):
            raise StorageError(f"{self.path} was replaced by another file while it was open. Open it again.")
        since = self._revision if _terms(stored) == self._terms else 0
        last_step = self._last_step if stored.get("steps") else None
        fetch = fetching(connection)
        return _News(
            stored,
            records.Changes.since(connection, since, last_step, has_goals="goals" in stored),
            None if has_space or stored["space"] == self._terms[0] else read_space(stored["space"], fetch),
            None if stored.get("knowledge") in (None, self._known) else fetch(stored["knowledge"]),
        )

    def _is_continued_in(self, connection: sqlite3.Connection) -> bool:
        """A restored backup lacks our latest trial or revision, and writing on would corrupt it."""
        if not self.trials:
            return True
        query = "SELECT created_at, (SELECT max(revision) FROM trials) FROM trials WHERE number = ?"
        row = connection.execute(query, (len(self.trials) - 1,)).fetchone()
        return row is not None and row[0] == self.trials[-1].created_at and row[1] >= self._revision

    def _catch_up(self, news: _News, own_judge: Judge | None = None) -> None:
        stored, changes = news.settings, news.changes
        updated = own_judge is not None or _terms(stored) != self._terms
        if updated:
            space = self.space if news.space is None else news.space
            self.judge = own_judge or replace(self.judge, space=space, goals=_goals(stored))
            self.space_since = stored["space_since"]
            self._direction = stored["direction"]
            self._terms = _terms(stored)
            self._codec = ParamsCodec(self.space)
        if stored.get("knowledge") != self._known:
            super().know(*read_knowledge(news.knowledge, self._codec))
            self._known = stored.get("knowledge")
        self.memory = stored["memory"]
        self.headings = stored.get("headings", {})
        self.goals_since = stored.get("goals_since", 0)
        if stored.get("steps") != self.steps or (self.curves and self.curves.sign != self.sign):
            super()._set_steps(stored["steps"])
        for row, number, step, value in changes.steps:
            self._last_step = row
            if self.curves and step == len(self.curves.of(number)) + 1:
                self.curves.add(number, value)
        self._take_in(changes.trials(self._codec), reindex=updated)
        self._revision = max([self._revision, *(row["revision"] for row in changes.rows)])


def path_of(storage: object) -> Path:
    if not isinstance(storage, str | os.PathLike) or "://" in str(storage):
        raise InvalidValue(f'storage must be the path of a file, such as "study.db", but is {storage!r}.')
    return Path(os.path.expanduser(storage)).absolute()


def check_vacant(storage: object, advice: str = "") -> None:
    """For a study that must be a new one. `advice` goes on from "Choose another name"."""
    if storage is not None and not is_vacant(path_of(storage)):
        raise InvalidValue(f"{storage} already exists. Choose another name{advice}.")


def _terms(stored: Memory) -> tuple[Memory, list[Any], str]:
    """What every trial is judged by: the space, the goals in their order, and the direction."""
    return stored["space"], list(stored.get("goals", {}).items()), stored["direction"]


def _goals(stored: Memory) -> Goals | None:
    return Goals.from_plain(stored["goals"]) if "goals" in stored else None


def _set_space(connection: sqlite3.Connection, space: Space, since: int) -> None:
    attachments = Attachments()
    _set(connection, space=attachments.of_space(space), space_since=since)
    attachments.write(connection)


def _set_goals(connection: sqlite3.Connection, goals: Goals | None) -> None:
    if goals:
        raise_format(connection, WITH_GOALS_OR_STEPS)
        _set(connection, goals=goals.to_plain(), direction=goals.direction)


def _settings(connection: sqlite3.Connection) -> dict[str, Any]:
    return {name: json.loads(value) for name, value in connection.execute("SELECT name, value FROM settings")}


def _set(connection: sqlite3.Connection, **values: Any) -> None:
    connection.executemany("REPLACE INTO settings VALUES (?, ?)", [(k, records.as_json(v)) for k, v in values.items()])

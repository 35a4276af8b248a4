"""Storage in a SQLite file, which the processes of one host can share."""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue, StorageError
from fbmco.problem import Cost, Goals, Problem, Steps
from fbmco.space import Linear, Space
from fbmco.storage import records
from fbmco.storage.attachments import Attachments, Fetch, fetching, read_prior_knowledge, read_space, same_space
from fbmco.storage.base import Storage, Transaction
from fbmco.storage.serialization import ParamsCodec
from fbmco.storage.sqlite_file import PLAIN, WITH_GOALS_OR_STEPS, WITH_OPTIONS, connect, is_vacant, raise_format

# The rows of the table `settings` that hold a transaction's fields as they are, and those that hold its problem.
_FIELDS = {name: name for name in ("name", "space_since", "goals_since", "memory", "headings", "trial_directories")}
_FIELDS["loop"] = "settings"
_PROBLEM = {"space", "goals", "direction", "steps", "knowledge", "cost"}


@dataclass(frozen=True)
class _Position:
    """What a reader has seen. The file holds the present state, so what is new is what differs from this."""

    problem: Problem
    codec: ParamsCodec
    settings: dict[str, str] = field(default_factory=dict)  # as JSON
    revision: int = 0  # each transaction stamps its trials with the next one
    last_step: int = 0  # a rowid
    last_trial: tuple[int, float] = (-1, 0.0)  # its number, and when it was created
    is_stale: bool = False  # whether all trials must be decoded again, as the space or the goals have changed

    def after(self, transaction: Transaction) -> _Position:
        trials = [(trial.number, trial.created_at) for trial in transaction.trials.values()]
        return replace(self, last_trial=max([self.last_trial, *trials]))


class SQLiteStorage(Storage):
    """A log in a SQLite file. `space` must match the stored one, and supplies its Python objects."""

    def __init__(self, path: Path, space: Space | None = None) -> None:
        self.path = path
        self.address = os.path.realpath(path)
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
        transaction.trials = rows.trials(position.codec)  # slow for a large study, so writers do not wait for it
        return [transaction] if transaction else [], position.after(transaction)

    def append(self, transaction: Transaction, after: _Position | None) -> _Position | None:
        attachments = Attachments()
        position = _with_settings(transaction, after, attachments)  # first, so that a fault leaves no file behind
        with self._connection(write=True, create=after is None) as connection:
            if self._has_changed(connection, after):
                return None
            attachments.write(connection)
            _write_settings(connection, position, after)
            all_metrics = _has_named_metrics(position.settings)
            for number in sorted(transaction.trials):
                records.write(connection, transaction.trials[number], position.revision, position.codec, all_metrics)
            for step in transaction.steps:
                position = replace(position, last_step=records.write_step(connection, step))
            connection.execute("COMMIT")
            self._locked = None
        return position.after(transaction)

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
        settings = _read_settings(connection)
        seen = after.settings if after else {}
        changed = {name: json.loads(text) for name, text in settings.items() if text != seen.get(name)}
        transaction = Transaction(**{_FIELDS[name]: value for name, value in changed.items() if name in _FIELDS})
        if after and (
            "name" in changed or not records.has_reached(connection, after.last_trial, after.revision, after.last_step)
        ):
            raise StorageError(f"{self.path} was replaced by another file while it was open. Open it again.")
        if after is None or changed.keys() & _PROBLEM:
            after = self._with_problem(after, settings, changed, fetching(connection))
            transaction.problem = after.problem
        rows = records.Rows.since(connection, 0 if after.is_stale else after.revision, _has_named_metrics(settings))
        last_step = after.last_step
        if after.problem.steps:
            transaction.steps, last_step = records.steps_since(connection, last_step, _has_named_metrics(settings))
        revision = max([after.revision, *(row["revision"] for row in rows.trial_rows)])
        position = replace(after, settings=settings, revision=revision, last_step=last_step, is_stale=False)
        return transaction, rows, position

    def _with_problem(
        self, after: _Position | None, settings: dict[str, str], changed: Memory, fetch: Fetch
    ) -> _Position:
        """Decode the parts of the problem that have changed, and keep the others with their Python objects."""
        goals = Goals.from_plain(json.loads(settings.get("goals", "null")), json.loads(settings["direction"]))
        if after is None:
            space = self._checked_space(changed["space"], fetch)
            after = _Position(Problem(space, goals), ParamsCodec(space))
        elif "space" in changed:
            space = read_space(changed["space"], fetch)
            after = replace(after, problem=replace(after.problem, space=space), codec=ParamsCodec(space))
        steps = json.loads(settings.get("steps", "null"))
        parts: Memory = {"goals": goals, "steps": Steps(**steps) if isinstance(steps, dict) else Steps.of(steps)}
        parts["cost"] = (cost := json.loads(settings.get("cost", "null"))) and Cost(**cost)
        if "knowledge" in changed:
            parts |= read_prior_knowledge(changed["knowledge"] and fetch(changed["knowledge"]), after.codec)
        is_stale = after.is_stale or bool(changed.keys() & {"space", "goals", "cost"})
        return replace(after, problem=replace(after.problem, **parts), is_stale=is_stale)

    def _checked_space(self, stored: Memory, fetch: Fetch) -> Space:
        if self._space is None:
            return read_space(stored, fetch)
        space, differences = same_space(stored, self._space, fetch)
        if differences:
            raise InvalidValue(
                f"The space differs from the one in {self.path}: {'; '.join(differences)}. To change the study's "
                "space and keep its trials, use BOLoop.open(path).update_space(space)."
            )
        return space


def _with_settings(transaction: Transaction, after: _Position | None, attachments: Attachments) -> _Position:
    """Return the position that the transaction's settings lead to, and collect the attachments that they name."""
    fields = transaction.values
    values = {name: fields[each] for name, each in _FIELDS.items() if each in fields}
    old, new = after.problem if after else None, transaction.problem
    if new:
        is_new_space = old is None or new.space is not old.space
        codec = after.codec if after and not is_new_space else ParamsCodec(new.space)
        steps = new.steps and new.steps.as_argument()
        values["steps"] = asdict(steps) if isinstance(steps, Steps) else steps
        values |= {"goals": new.goals.to_plain(), "direction": new.goals.direction}
        values["cost"] = new.cost and asdict(new.cost)
        if is_new_space:
            values["space"] = attachments.of_space(new.space)
        if old is None or new.guesses is not old.guesses or new.sources is not old.sources:
            values["knowledge"] = attachments.of_prior_knowledge(new, codec)
        after = replace(after, problem=new, codec=codec, is_stale=is_new_space) if after else _Position(new, codec)
    assert after is not None, "a study's first transaction has its problem"
    # Earlier releases take the mere presence of some settings for their use.
    texts = {name: records.as_json(v) for name, v in values.items() if v is not None or name in after.settings}
    return replace(after, settings=after.settings | texts, revision=after.revision + bool(transaction.trials))


def _has_named_metrics(settings: dict[str, str]) -> bool:
    return "goals" in settings or "cost" in settings


def _read_settings(connection: sqlite3.Connection) -> dict[str, str]:
    return dict(connection.execute("SELECT name, value FROM settings").fetchall())


def _write_settings(connection: sqlite3.Connection, new: _Position, old: _Position | None) -> None:
    before = old.settings if old else {}
    changed = {name: text for name, text in new.settings.items() if text != before.get(name)}
    connection.executemany("REPLACE INTO settings VALUES (?, ?)", changed.items())
    if changed.keys() & _PROBLEM:
        raise_format(connection, _format_for(new))
    if "knowledge" in changed.keys() & before:
        connection.execute("DELETE FROM attachments WHERE digest = ?", [json.loads(before["knowledge"])])
    if old and new.problem.space is not old.problem.space:
        earlier = (old.last_trial[0] + 1, time.time(), before["space"])
        connection.execute("INSERT INTO earlier_spaces VALUES (?, ?, ?)", earlier)


def _format_for(position: _Position) -> int:
    """Return the lowest format that holds a problem, apart from its attachments."""
    problem, has_goals = position.problem, "goals" in position.settings
    options = [
        "cost" in position.settings or problem.space.target_fidelity,
        problem.steps and (has_goals or isinstance(problem.steps.as_argument(), Steps)),
        any(match.arguments().keys() - {"target", "scale"} for match in problem.goals.matches.values()),
        any(isinstance(each, Linear) and each.tolerance for each in problem.space.constraints),
    ]
    return WITH_OPTIONS if any(options) else WITH_GOALS_OR_STEPS if has_goals or problem.steps else PLAIN

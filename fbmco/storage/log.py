"""Storage as a log of numbered entries that never change. The first to write a number has it."""

from __future__ import annotations

import logging
import secrets
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from fbmco.errors import FbmcoError, StorageError
from fbmco.space import Space
from fbmco.storage import settings
from fbmco.storage.attachments import Attachments
from fbmco.storage.base import Step, Storage, Transaction
from fbmco.storage.entries import FORMAT, Entry, from_json
from fbmco.storage.settings import StoredSettings
from fbmco.storage.trials import decode_trial, encode_trial

_WARN_AFTER = 2.0  # seconds of waiting before we say so


@dataclass(frozen=True)
class _Position:
    number: int  # of the last entry seen, from 1
    id: str
    settings: StoredSettings
    trials: int  # how many there are
    is_stale: bool = False  # whether all trials must be decoded again, as this process has changed the space


class LogStorage(Storage):
    """The part that all storages on disk share. `space` must match the stored one, and supplies its objects."""

    is_safe_across_hosts = True
    _patience = 600.0  # seconds to wait for the storage

    def __init__(self, space: Space | None) -> None:
        self._space = space
        self._timeout: float | None = None

    @abstractmethod
    def _entries(self, after: int, last_id: str) -> Iterator[tuple[int, Entry]]:
        """Yield the entries after a number, each with its own. Raise `_replaced` unless that number has `last_id`."""

    @abstractmethod
    def write(self, number: int, entry: Entry) -> bool:
        """Write an entry durably, unless its number is taken. Return whether the log now has this entry."""

    @contextmanager
    def lock(self, timeout: float | None = None) -> Iterator[None]:
        self._timeout = timeout
        try:
            yield
        finally:
            self._timeout = None

    def read(self, after: _Position | None) -> tuple[list[Transaction], _Position]:
        number, merged = self._merged(after)
        if after and merged.id == after.id and not after.is_stale:
            return [], after
        old = after.settings if after else None
        with self._decoding():
            transaction, new = settings.decode(merged, old, self._space, str(self))
            trials = merged.trials
            if after and (after.is_stale or new.codec is not after.settings.codec):
                trials = self._merged(None)[1].trials
            transaction.trials = {number: decode_trial(plain, new.codec) for number, plain in trials.items()}
            transaction.steps = [Step(*step) for step in merged.steps]
            count = _count_of_trials(after, transaction)
            if not all(number in trials for number in range(after.trials if after else 0, count)):
                raise ValueError("a trial is missing")
        return [transaction], _Position(number, merged.id, new, count)

    def append(self, transaction: Transaction, after: _Position | None) -> _Position | None:
        attachments = Attachments()
        old = after.settings if after else None
        new = settings.encode(transaction, old, attachments)
        entry = Entry(
            secrets.token_hex(8),
            after.id if after else "",
            settings={name: from_json(text) for name, text in new.changed_since(old).items()},
            trials={n: encode_trial(transaction.trials[n], new.codec) for n in sorted(transaction.trials)},
            steps=[list(step) for step in transaction.steps],
            attachments=attachments,
        )
        is_new_space = after is not None and new.codec is not after.settings.codec
        if after and is_new_space:
            entry.earlier_spaces.append([after.trials, time.time(), from_json(after.settings.texts["space"])])
        number = after.number + 1 if after else 1
        if not self.write(number, entry):
            return None
        return _Position(number, entry.id, new, _count_of_trials(after, transaction), is_new_space)

    def read_whole(self) -> Entry:
        """Return all that a copy needs, as its first entry."""
        self.read(None)  # so that a damaged study is refused
        return replace(self._merged(None)[1], id=secrets.token_hex(8))

    def _merged(self, after: _Position | None) -> tuple[int, Entry]:
        """Merge the entries after a position into one, and return it with the number of the last."""
        number, last_id = (after.number, after.id) if after else (0, "")
        merged = Entry(last_id, last_id)
        for number, entry in self._entries(number, last_id):  # noqa: B020
            if entry.previous != merged.id:
                raise self._damaged(f"the entry before {number} is missing, or is from another copy of the study")
            with self._decoding():
                merged.merge(entry)
        if not number:
            raise StorageError(f"There is no study at {self}. Check the name, or create it first.")
        return number, merged

    def _load(self, text: str | bytes, name: str) -> Entry:
        try:
            entry = Entry.load(text)
        except ValueError:
            raise self._damaged(f"{name} is cut short, or was edited") from None
        if entry.format > FORMAT:
            raise StorageError(f"{self} has format {entry.format}, newer than this fbmco's {FORMAT}. Upgrade fbmco.")
        return entry

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except FbmcoError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise self._damaged(f"it is damaged or was edited, and cannot be read ({error!r})") from error

    def _damaged(self, fault: str) -> StorageError:
        return StorageError(f"Cannot use {self}: {fault}. Restore it from a backup. Nothing in it was changed.")

    def _replaced(self) -> StorageError:
        return StorageError(f"{self} was deleted, replaced or cut back while it was open. Open it again.")

    def _wait(self, since: float, cause: str) -> None:
        """Pause before another attempt, for longer the longer it has been. Raise once the time is up."""
        waited = time.monotonic() - since
        if waited >= (self._patience if self._timeout is None else self._timeout):
            raise StorageError(f"Cannot use {self}, after {waited:.0f} s of trying: {cause}.") from None
        time.sleep(min(0.002 + waited / 4, 2.0))
        if waited < _WARN_AFTER <= time.monotonic() - since:
            logging.getLogger("fbmco").warning("Waiting for %s: %s. Press Ctrl-C to give up.", self, cause)


def _count_of_trials(before: _Position | None, transaction: Transaction) -> int:
    return max(before.trials if before else 0, max(transaction.trials, default=-1) + 1)

"""Storage for a study that lives only as long as its process."""

from __future__ import annotations

import threading
from dataclasses import replace

from fbmco.storage.base import Storage, Transaction

_lock = threading.Lock()  # not an attribute, so that a study can be copied and pickled


class MemoryStorage(Storage):
    """A log merged into one transaction, so that it grows with the study and not with the number of changes."""

    def __init__(self) -> None:
        self._merged = Transaction()
        self._length = 0

    def exists(self) -> bool:
        return self._length > 0

    def read(self, after: int | None) -> tuple[list[Transaction], int | None]:
        with _lock:
            if (after or 0) == self._length:
                return [], after
            trials = {number: replace(trial) for number, trial in self._merged.trials.items()}
            return [replace(self._merged, trials=trials, steps=list(self._merged.steps))], self._length

    def append(self, transaction: Transaction, after: int | None) -> int | None:
        with _lock:
            if (after or 0) != self._length:
                return None
            self._merged.trials |= transaction.trials
            self._merged.steps += transaction.steps
            vars(self._merged).update(transaction.values)
            self._length += 1
            return self._length
